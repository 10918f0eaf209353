"""One of the package's models, bound to data, as a posterior: functions of one flat, unconstrained vector."""

import functools
import inspect
import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ..lazy import Array, Numeric, PRNGKey, dist, handlers, jax, jnp
from ..modelling.bound import BoundModel
from ..record import Model
from ..runtime import recording
from ..runtime.packing import Packed
from ..runtime.recording import Closure
from ..spec.binding import Arguments, Binding
from ..spec.priors import CUSTOM
from .splitmix import as_quick_key
from .target import Density, Posterior, Shapes, as_counts, buffer_rows, shapes_of, split

DRAWS_VERIFIED = 8  # at which an approximate likelihood is set against the exact one
_COSTLY_DATA = 3000  # numbers, from which a gradient takes several times as long as a surrogate's


@dataclass(frozen=True)
class Target:
    """All that one of the package's models compiles from, apart from the shapes of its arguments.

    Attributes:
        static: The model's structure and how its parameters are assembled, from `Binding.static`.
        sites: The name and unconstrained shape of each block of coordinates, in order.
        parameterisation: Which to take where a site offers several.
        outputs: The quantities to return. The rest are never computed.
    """

    function: Callable[..., object]
    static: tuple[Any, ...]
    sites: Shapes
    parameterisation: str = ""
    outputs: tuple[str, ...] = ()


class Place:
    """Gives each latent site its value from unconstrained coordinates, under `substitute`, and sums the log Jacobians.

    A site may offer parameterisations under `infer["parameterisations"]`, each from offsets to (value, log Jacobian).
    One under `infer["shortcut"]` folds the site's own density into that term. Any other site takes NumPyro's
    usual transform. A function under `infer["rearrange"]` first maps the coordinates of several sites jointly,
    preserving volume. With `totals`, an observed site's `infer["total"]` stands in for its density.
    """

    def __init__(self, target: Target, position: Array, totals: bool = False) -> None:
        self.parameterisation, self.totals, self.offsets = (
            target.parameterisation,
            totals,
            split(position, target.sites),
        )
        self.log_jacobian: Numeric = 0.0

    def __call__(self, site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        if self.totals and (total := site["infer"].get("total")):
            self.log_jacobian += total()
            site["fn"] = site["fn"].mask(False)
        if site["value"] is not None:
            return None
        if rearrange := site["infer"].get("rearrange"):
            self.offsets |= rearrange(self.offsets)
        offsets, offered = self.offsets[site["name"]], site["infer"].get("parameterisations", {})
        if self.parameterisation in offered:
            value, log_jacobian = offered[self.parameterisation](offsets)
        elif shortcut := site["infer"].get("shortcut"):
            (value, log_jacobian), site["fn"] = shortcut(offsets), site["fn"].mask(False)
        else:
            transform = dist.biject_to(site["fn"].support)
            value = transform(offsets)
            log_jacobian = jnp.sum(transform.log_abs_det_jacobian(offsets, value))
        self.log_jacobian += log_jacobian
        return value


class _Unsettled:
    """Stands for a model function's options when the engine runs it, since the set-up has applied them already."""

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("A model function may only pass its options to bind. Read them from the bound model.")

    __eq__ = __ne__ = __hash__ = __bool__ = __iter__ = __float__ = _refuse


def trace_model(target: Target, arguments: Arguments, place: Place, key: PRNGKey | None = None) -> dict[str, Any]:
    """Run a model at a position. With a key, it also derives its quantities."""
    arrays, blocks = jax.tree.map(jnp.asarray, arguments)
    equations = inspect.unwrap(target.function)  # the trace has all that the function would return
    options = dict.fromkeys(equations.__kwdefaults__ or (), _Unsettled())
    placed = handlers.substitute(handlers.seed(equations, 0 if key is None else key), substitute_fn=place)
    return handlers.trace(placed).get_trace(BoundModel(target.static, arrays, blocks, key is not None), **options)


def log_densities(trace: Mapping[str, Any], only_observed: bool = False) -> Array:
    """The sum of the log densities at a trace's sample sites."""
    total = jnp.zeros(())
    for site in trace.values():
        if site["type"] == "sample" and (site["is_observed"] or not only_observed):
            density = site["fn"].log_prob(site["value"])
            total += jnp.sum(density if site["scale"] is None else site["scale"] * density)
    return total


def potential(target: Target, arguments: Arguments, position: Array) -> Array:
    """Minus the log posterior density of the coordinates, up to a constant."""
    place = Place(target, position, totals=True)
    return -(log_densities(trace_model(target, arguments, place)) + place.log_jacobian)


def potential_and_gradient(target: Target, arguments: Arguments, position: Array) -> tuple[Array, Array]:
    """The potential, with its gradient in the coordinates."""
    return jax.value_and_grad(potential, 2)(target, arguments, position)


def quantities(target: Target, arguments: Arguments, position: Array, key: Array) -> dict[str, Any]:
    """The target's outputs at one position, given the data of a key."""
    trace = trace_model(target, arguments, Place(target, position), as_quick_key(key))
    return {"values": {name: jnp.asarray(trace[name]["value"]) for name in target.outputs}}


def potential_and_quantities(target: Target, arguments: Arguments, position: Array, key: Array) -> dict[str, Any]:
    """The `quantities` with the `potential`, from one pass over the data."""
    place = Place(target, position, totals=True)
    trace = trace_model(target, arguments, place, as_quick_key(key))
    values = {name: jnp.asarray(trace[name]["value"]) for name in target.outputs}
    return {"values": values, "potential": -(log_densities(trace) + place.log_jacobian)}


@dataclass(frozen=True)
class _Applied:
    """A function with a target as its first argument. Unlike a `partial`, it equals another like it."""

    function: Callable[..., Any]
    target: Target

    def __call__(self, *args: object) -> Any:
        return self.function(self.target, *args)


def _density(target: Target, binding: Binding, parameterisation: str) -> Density:
    with_gradient = _Applied(potential_and_gradient, replace(target, parameterisation=parameterisation, outputs=()))
    derived = _Applied(quantities, replace(target, parameterisation=parameterisation))
    if all(prior.family != CUSTOM for prior in binding.in_force.values()):
        arguments = Packed(binding.arguments)
        is_costly = sum(buffer.size for buffer in arguments.buffers) >= _COSTLY_DATA
        both = replace(derived, function=potential_and_quantities) if is_costly else None
        return Density(Closure(with_gradient, arguments), Closure(derived, arguments), both)
    # Such a prior is the user's code, which may read anything.
    position, key = np.zeros(sum(site.active.size for site in binding.sites)), np.zeros(2, np.uint32)
    with jax.enable_x64(True):
        recorded = [
            recording.record(functools.partial(with_gradient, binding.arguments), position),
            recording.record(functools.partial(derived, binding.arguments), position, key),
        ]
    found = [Closure(each.function, Packed(each.arguments)) for each in recorded]
    return Density(found[0], found[1])


def trimmed(binding: Binding, raw: Mapping[str, np.ndarray], leading: int) -> dict[str, np.ndarray]:
    """A program's outputs in the order of the summary, without padding or copies for groups, after `leading` axes."""
    shared = {p.name for p in binding.setup.parameters if p.groups and not p.separate}
    found = {}
    for name, own in binding.axes.items():
        if name in raw:
            first = (0,) if name in shared else ()
            found[name] = raw[name][(*[slice(None)] * leading, *first, *(slice(len(axis.labels)) for axis in own), ...)]
    return found


def bound_posterior(record: Model, binding: Binding, only: Container[str] | None = None) -> Posterior:
    """Describe the posterior of a binding that was made with padding, to report and judge everything or `only` some."""
    setup, axes = binding.setup, binding.axes
    size = sum(math.prod(axis.size for axis in own) for own in axes.values())
    axes = {name: own for name, own in axes.items() if only is None or name in only}
    whole = {quantity.name for quantity in setup.quantities if quantity.whole}

    def tidy(raw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: as_counts(draws) if name in whole else np.ascontiguousarray(draws, dtype=float)
            for name, draws in trimmed(binding, raw, 2).items()
        }

    judged: dict[str, Any] = {quantity.name: quantity.exist for quantity in setup.quantities if quantity.judged}
    judged |= {name: free for name, free in binding.free.items() if binding.assemblies[name].kind != "derived"}
    if only is not None:
        # What is made from an auxiliary parameter has no coordinates of its own to be judged by.
        judged |= {each.name: each.made for each in setup.parameters if each.made is not None}
        judged = {name: judged[name] for name in axes if name in judged} or dict.fromkeys(axes, np.True_)
    target = Target(record.function, binding.static, shapes_of(binding.sites), outputs=tuple(axes))
    density = functools.cache(functools.partial(_density, target, binding))
    return Posterior(density, setup.parameterisations, binding.sites, buffer_rows(size), tidy, judged)
