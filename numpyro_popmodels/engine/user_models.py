"""From a user's own NumPyro model to a posterior that the sampler can run."""

import hashlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import init_to_median
from numpyro.primitives import Messenger

from .._errors import InputError, unknown
from .binding import bind
from .chains import Posterior
from .choices import Choice, fixed_value, read_choices
from .data import fingerprint
from .distributions import build
from .driver import Task, on_device
from .parameters import Parameter, Setup, Site
from .posteriors import buffer_rows, layout
from .priors import FIXED, Prior
from .programs import TRACING, Call
from .record import Lazy
from .target import Target

_MAX_POINTWISE = 10_000  # observations whose log-likelihoods are kept for every draw


class Override(Messenger):
    """Give named sites other priors than the model's own, or fixed values."""

    def __init__(self, choices: list[Choice]) -> None:
        self.choices = {choice.name: choice for choice in choices}
        self.in_force: dict[str, Prior] = {}
        self.warnings: list[str] = []
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample" or msg["is_observed"] or msg["name"] not in self.choices:
            return
        choice, own = self.choices[msg["name"]], msg["fn"]
        if choice.index is not None:
            raise InputError(f"{choice.key}: in your own model a prior covers a whole site. Drop the index.")
        if choice.prior.family == FIXED and np.ndim(choice.prior.args[0]):
            binding = None
        else:
            support = getattr(own.support, "base_constraint", own.support)
            ends = [getattr(support, *end) for end in (("lower_bound", -np.inf), ("upper_bound", np.inf))]
            low, high = (end if isinstance(end, int | float) else far for end, far in zip(ends, (-np.inf, np.inf)))
            parameter = Parameter(choice.name, choice.prior, 0.0, low, high, closed=True)
            binding = bind(Setup(None, {}, [parameter], []), [choice], padded=False)
            self.warnings += binding.warnings
        self.in_force |= binding.in_force if binding else {choice.key: choice.prior}
        if binding and choice.prior.family != FIXED:
            chosen = build(binding.forms[choice.name].pieces[0], binding.blocks[choice.name]["pieces"][0])
            msg["fn"] = chosen.expand(own.shape()).to_event(own.event_dim)
        else:
            msg.update(type="deterministic", value=jnp.broadcast_to(fixed_value(choice.prior), own.shape()))


@dataclass(frozen=True)
class _Probe:
    """A function that is identified by the text of its trace."""

    digest: str
    run: Callable[[Any], Any] = field(compare=False, repr=False)


def run_probe(probe: _Probe, arguments: Any) -> Any:
    """The program that finds where chains start, and what was observed."""
    found = probe.run(arguments)
    return found["starts"], found["observed"]


def user_posterior(
    model: Callable[..., Any], data: Any, options: Mapping[str, Any], priors: Any
) -> Task[tuple[Posterior, dict[str, Prior], list[str], str]]:
    """Return the posterior of `model(data, **options)`, the priors in force, warnings and the data's digest.

    Arrays become arguments of the program, so new data of the same shape reuse it. The model is traced once
    on every fit and known by that trace, so a change to it, or to a variable it reads, is never missed.
    """
    options = dict(options)
    choices = [] if "priors" in inspect.signature(model).parameters else read_choices(priors)
    if priors and not choices:
        options["priors"] = priors
    leaves, tree = jax.tree.flatten((() if data is None else (data,), options))
    override = Override(choices)
    traced = [i for i, x in enumerate(leaves) if isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "biuf"]

    def call(arguments: list[Any], derive: bool = True) -> None:
        given = dict(zip(traced, arguments))
        args, kwargs = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        with override:
            model(*args, **kwargs)

    def probe(arguments: list[Any]) -> dict[str, Any]:
        with handlers.substitute(substitute_fn=init_to_median(num_samples=201)), handlers.seed(rng_seed=0):
            return _survey(handlers.trace(call).get_trace(arguments))

    with TRACING, jax.enable_x64(True):
        try:
            lowered = jax.jit(probe).lower([leaves[i] for i in traced])
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # the model needs its data's values
            traced.clear()
            lowered = jax.jit(probe).lower([])
        digest = hashlib.sha256(lowered.as_text().encode()).hexdigest()
    shapes = lowered.out_info
    for choice in choices:
        if choice.key not in override.in_force:
            raise unknown("parameter", choice.name, shapes["starts"])
    arguments = on_device([leaves[i] for i in traced])
    ((starts, observed),) = yield [
        Call(Lazy("engine.user_models:run_probe"), _Probe(digest, probe), (arguments,), lasting=False)
    ]
    sites = [Site(name, np.ones(start.shape, bool), start, 1.0) for name, start in starts.items()]
    sites.sort(key=lambda site: site.active.size)
    observations = sum(math.prod(shape.shape) for shape in shapes["likelihoods"].values())
    size = sum(math.prod(shape.shape) for shape in shapes["values"].values())
    pointwise = observations <= _MAX_POINTWISE
    target = Target(digest, call, layout(sites), "", buffer_rows(size + pointwise * observations), pointwise)
    judged = {name: np.True_ for name in starts if not name.startswith("_")}
    posterior = Posterior(
        target, arguments, sites, ("",), False, dict, judged or dict.fromkeys(shapes["values"], np.True_)
    )
    return (posterior, override.in_force, list(dict.fromkeys(override.warnings)), fingerprint(*observed.values()))


def _survey(trace: Mapping[str, Any]) -> dict[str, Any]:
    """Starts at the priors' medians, and everything else that a program made from this model depends on."""
    found: dict[str, Any] = {"starts": {}, "values": {}, "likelihoods": {}, "densities": {}, "observed": {}}
    for name, site in trace.items():
        if site["type"] == "deterministic":
            found["values"][name] = jnp.asarray(site["value"])
        if site["type"] != "sample":
            continue
        density = site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
        if site["is_observed"]:
            found["densities"][name] = density
            if not isinstance(site["fn"], dist.Unit):
                found["likelihoods"][name], found["observed"][name] = density, site["value"]
            continue
        if site["fn"].is_discrete:
            raise InputError(
                f"The site {name!r} is discrete, and NUTS cannot sample it. Sum it out with numpyro.factor, "
                "or pass its observed values."
            )
        transform = dist.biject_to(site["fn"].support)
        start = transform.inv(site["value"])
        # A vague prior's median can lie at the very edge of a bounded support.
        sane = jnp.abs(start) < (jnp.inf if isinstance(transform, dist.transforms.IdentityTransform) else 25)
        found["starts"][name] = jnp.where(sane, start, 0.0)
        found["values"][name], found["densities"][name] = transform(start), density
    return found
