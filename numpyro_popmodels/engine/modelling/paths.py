"""Latent paths with normal errors, as a model function meets them."""

from ..lazy import Array, Numeric, dist, numpyro
from ..spec.parameters import Hints
from .sites import Bounds, Parameterisation, Step


def markov_path(
    first: Numeric,
    first_scale: Numeric,
    step: Step,
    scale: Numeric,
    active: Array,
    *,
    forcing: Array | None = None,
    bounds: Bounds | None = None,
) -> "dist.Distribution":
    """x[0] ~ Normal(first, first_scale), and x[t] ~ Normal(step(x[t-1], forcing[t]), scale), while `active`."""
    from .markov import MarkovPath

    return MarkovPath(first, first_scale, step, scale, forcing, active, bounds)


def sample_path(
    name: str,
    path: "dist.Distribution",
    hints: Hints,
    guide_step: Step | None = None,
    centred: Parameterisation | None = None,
    linear: bool = False,
) -> Array:
    """Sample a `markov_path`, offering the engine both of its parameterisations.

    `guide_step` is a tamer stand-in for its step, and `centred` a model's own centred parameterisation. `linear`
    promises that the step is a straight line in the state.
    """
    offered = {
        "guided": lambda offsets: path.guided(offsets, hints, guide_step, linear),
        "centred": centred or (lambda offsets: path.centred(offsets, hints)),
    }
    return numpyro.sample(name, path.anchored(hints), infer={"parameterisations": offered})
