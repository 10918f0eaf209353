"""From a user's own NumPyro model to a posterior that the sampler can run.

The density is NumPyro's own `potential_energy`, as under its `MCMC`. It is recorded on every fit (see `recording`),
so a change to the model, or to anything that it reads, is never missed.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import listing, unknown
from ..lazy import Array, handlers, jax, jnp, numpyro
from ..modelling.parts import RunningPart
from ..runtime import memory
from ..runtime.driver import Task
from ..runtime.packing import Packed
from ..runtime.programs import Call, apply
from ..runtime.recording import Closure, record, record_with_gradient
from ..spec.choices import Priors, read_choices
from ..spec.parameters import Site
from ..spec.priors import Prior
from ..spec.settings import Settings
from .inspection import SPREAD, Inspection, inspect_model
from .overrides import Overrides
from .target import Density, Posterior, Shapes, as_key, buffer_rows, shapes_of, split


@dataclass(frozen=True, eq=False)
class OwnModel:
    """A user's model, ready to sample.

    Attributes:
        observed: The values at each observed site.
        unscored: Why no log-likelihood is kept for each observation, if none is.
        unscored_sites: The sites that add to the density, and that LOO therefore leaves out.
        parts: The built-in models that it calls.
    """

    posterior: Posterior
    priors: dict[str, Prior]
    warnings: list[str]
    observed: dict[str, np.ndarray]
    unscored: str
    unscored_sites: list[str]
    parts: list[RunningPart]


def own_model(
    model: Callable[..., object],
    data: object,
    options: Mapping[str, object],
    priors: Priors | None,
    settings: Settings,
    pointwise: bool,
) -> Task[OwnModel]:
    """Prepare `model(data, **options)`. With `pointwise`, each draw also scores and replicates the observations."""
    options = dict(options)
    choices = [] if "priors" in inspect.signature(model).parameters else read_choices(priors)
    if priors and not choices:
        options["priors"] = priors
    overrides, arguments = Overrides(choices), () if data is None else (data,)

    def prepare(wide: bool) -> tuple[Inspection, Callable[[str], Density], str]:
        with jax.enable_x64(wide):
            args, kwargs = _widened((arguments, options)) if wide else (arguments, options)
            run = overrides.applied(lambda: model(*args, **kwargs))
            found = inspect_model(run)
            for choice in choices:
                if choice.key not in overrides.in_force:
                    raise unknown("parameter", choice.name, found.starts)
            unscored = _why_unscored(found, settings) if pointwise else "None was asked for."

        @functools.cache
        def density(parameterisation: str) -> Density:
            with jax.enable_x64(wide):
                return _density(run, found, parameterisation, wide, scored=not unscored)

        density(_parameterisations(found)[0])
        return found, density, unscored

    warnings = []
    try:
        found, density, unscored = prepare(wide=True)
    except TypeError:  # as when the carry of a scan is declared float32
        found, density, unscored = prepare(wide=False)
        warnings.append(
            "The model fixes some of its arrays at 32 bits, so it was fitted in single precision. For double "
            "precision, leave out their dtype."
        )
    memory.require_room_for_draws(settings, found.reported_size)
    (probed,) = yield [Call(apply, found.probe.function, (Packed(found.probe.arguments),))]
    sites = [
        Site(name, np.ones(shape, bool))  # a part's own coordinates are offsets from a good guess
        if name in found.offers
        else Site(name, np.ones(shape, bool), probed["starts"][name].astype(float), SPREAD, probed["reaches"][name])
        for name, shape in _shapes(found)
    ]
    size = found.reported_size + (0 if unscored else 2 * found.observed_size)
    headlines = {
        part.prefix + quantity.name: quantity.exist
        for part in found.parts
        for quantity in part.binding.setup.quantities
        if quantity.judged and quantity.name in part.axes and part.binding.free.get(quantity.name, np.True_).all()
    }
    judged = headlines | probed["varies"]
    posterior = Posterior(density, _parameterisations(found), sites, buffer_rows(size), dict, judged)
    warnings += [*dict.fromkeys(overrides.warnings), *_doubts(found)]
    unscored_sites = [*found.factors, *(found.observations if unscored else ())]
    return OwnModel(posterior, overrides.in_force, warnings, probed["observed"], unscored, unscored_sites, found.parts)


def _parameterisations(found: Inspection) -> tuple[str, ...]:
    """The parameterisations that the model's parts offer, in the order to try them."""
    offered = (each for part in found.parts if found.offers for each in part.binding.setup.parameterisations)
    return tuple(dict.fromkeys(offered)) or ("",)


def _placed(
    run: Callable[[], object], found: Inspection, parameterisation: str, position: Array
) -> tuple[Callable[[], object], dict[str, Array]]:
    """The model with the sites that offer this parameterisation in place, and the coordinates of all the others."""
    coordinates = split(position, _shapes(found))
    offsets = {name: coordinates.pop(name) for name, offered in found.offers.items() if parameterisation in offered}

    def place(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["name"] not in offsets:
            return None
        value, log_jacobian = site["infer"]["parameterisations"][parameterisation](offsets[site["name"]])
        log_jacobians.append(log_jacobian)
        return value

    def model() -> None:
        log_jacobians.clear()
        handlers.substitute(run, substitute_fn=place)()
        numpyro.factor("_log_jacobian_of_parts", sum(log_jacobians))

    log_jacobians: list[Array] = []
    return model if offsets else run, coordinates


def _widened(arguments: Any) -> Any:
    """Raise float32 arrays to float64, so that a carry which starts from the data keeps one type."""

    def widen(leaf: Any) -> Any:
        narrow = isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype == np.float32
        return leaf.astype(np.float64) if narrow else leaf

    if type(arguments) is dict:  # by hand, since JAX would sort the keys
        return {name: _widened(item) for name, item in arguments.items()}
    if type(arguments) in (list, tuple):
        return type(arguments)(map(_widened, arguments))
    return widen(arguments)


def _shapes(found: Inspection) -> Shapes:
    """The sites' coordinates, smallest first, since correlations are learnt among the leading ones."""
    sites = [Site(name, np.ones(shape, bool)) for name, shape in sorted(found.starts.items())]
    return shapes_of(sorted(sites, key=lambda site: site.active.size))


def _density(run: Callable[[], object], found: Inspection, parameterisation: str, wide: bool, scored: bool) -> Density:
    shapes, precision = _shapes(found), np.float64 if wide else np.float32
    position = np.zeros(sum(math.prod(shape) for _, shape in shapes), precision)

    def potential(position: Array) -> Array:
        model, coordinates = _placed(run, found, parameterisation, position)
        seeded = handlers.seed(found.enumerating(model), 0)
        return numpyro.infer.util.potential_energy(seeded, (), {}, coordinates, enum=bool(found.enumerated))

    def quantities(position: Array, key: Array) -> dict[str, Any]:
        keys = jax.random.split(as_key(key))
        model, coordinates = _placed(run, found, parameterisation, position)
        with handlers.trace() as trace:
            numpyro.infer.util.potential_energy(handlers.seed(model, keys[0]), (), {}, coordinates)
        drawn: dict[str, dict[str, Array]] = {
            "values": {name: jnp.asarray(trace[name]["value"]) for name in found.reported}
        }
        if scored:
            observed = {name: trace[name] for name in found.observations}
            drawn["likelihoods"] = {name: _log_likelihood(site) for name, site in observed.items()}
            drawn["replicates"] = _replicates(observed, keys[1])
        return drawn

    value, draw = (potential, quantities) if wide else (_folding_constants(potential), _folding_constants(quantities))
    recorded = record_with_gradient(value, position), record(draw, position, np.zeros(2, np.uint32))
    closures = [
        Closure(each.function if wide else _Narrowed(each.function), Packed(each.arguments)) for each in recorded
    ]
    return Density(closures[0], closures[1])


@dataclass(frozen=True)
class _Narrowed:
    """A function of single precision, which takes and gives the sampler's double precision."""

    function: Callable[..., Any]

    def __call__(self, constants: object, position: Array, *rest: Array) -> Any:
        narrow = position.astype(np.float32)
        with jax.enable_x64(False):
            results = self.function(constants, narrow, *rest)
        return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype == np.float32 else leaf, results)


def _folding_constants(function: Callable[..., Any]) -> Callable[..., Any]:
    """Work out constants while recording: JAX 0.12 cannot compile lgamma of a 32-bit literal under x64."""

    def folded(*args: Array) -> Any:
        with jax.ensure_compile_time_eval():
            return function(*args)

    return folded


def _log_likelihood(site: Mapping[str, Any]) -> Array:
    density = site["fn"].log_prob(site["value"])
    return density if site["scale"] is None else site["scale"] * density


def _replicates(observed: Mapping[str, Any], key: Array) -> dict[str, Array]:
    """New data from each observed site's distribution, where it can be drawn from."""
    drawn = {}
    for number, (name, site) in enumerate(observed.items()):
        distribution, shape = site["fn"], jnp.shape(site["value"])
        batch = jnp.broadcast_shapes(distribution.batch_shape, shape[: len(shape) - distribution.event_dim])
        try:
            drawn[name] = distribution.expand(batch).sample(jax.random.fold_in(key, number))
        except Exception:  # a density need have no sampler, and the fit does not depend on one
            continue
    return drawn


def _why_unscored(found: Inspection, settings: Settings) -> str:
    if not found.observed_size:
        return "The model observes nothing with numpyro.sample(..., obs=...)."
    if found.enumerated:
        return (
            f"The sites {listing(found.enumerated)} are summed out over the whole model, which leaves no term for "
            "each observation. Write the sum in the observed distribution, as with MixtureSameFamily."
        )
    needed = memory.bytes_for_draws(settings, found.reported_size + 2 * found.observed_size)
    if needed > memory.available() / 2:
        return (
            f"Its {found.observed_size:,} observations would need {memory.in_words(needed)} of memory over all "
            "draws. Fit with fewer draws."
        )
    return ""


def _doubts(found: Inspection) -> list[str]:
    messages = []
    if found.unreported:
        messages.append(
            f"{listing(found.unreported)} cannot be reported, since they depend on the discrete sites "
            f"{listing(found.enumerated)}, which are summed out. Draw them with Predictive(..., infer_discrete=True)."
        )
    if found.subsampled:
        messages.append(
            f"The plate {listing(found.subsampled)} is subsampled, so NUTS sees one fixed part of the data, scaled up, "
            "and this is not the posterior of the whole. Leave out subsample_size."
        )
    return messages
