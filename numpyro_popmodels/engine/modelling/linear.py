"""A rate that is linear in covariates on its link scale: in a model function, or over the draws of a finished fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..lazy import Array, dist, jax, jnp, numpyro
from ..spec.formulas.regression import Link, Predictor, Regression
from .arrays import namespace
from .sites import BoundModel, report

_REACH = 30.0  # of a linear predictor, beyond which a probability would round to 1


class Coefficients(NamedTuple):
    """The fixed effects, the sampled random ones, and the scales of the random ones; each (..., number)."""

    beta: Array
    effects: Array | None = None
    scales: Array | None = None


def linear(predictor: Predictor, coefficients: Coefficients) -> Array:
    """The linear predictor, (..., *cells)."""
    beta, effects, scales = coefficients
    xp, start, parts = namespace(beta, *predictor.terms), 0, []
    for matrix in predictor.terms:
        parts.append(xp.tensordot(beta[..., start : start + matrix.shape[-1]], matrix, ([-1], [-1])))
        start += matrix.shape[-1]
    if effects is not None:
        with_none = xp.concatenate([effects, xp.zeros_like(effects[..., :1])], -1)
        parts += [with_none[..., places] for places in predictor.effects]
    if scales is not None and predictor.nodes is not None:
        parts.append(scales[..., -1].reshape(*beta.shape[:-1], *[1] * predictor.nodes.ndim) * predictor.nodes)
    return sum(parts[1:], parts[0])


def inverse_link(kind: str, predictor: Array) -> Array:
    """A probability for the logit link, and else a positive number."""
    xp = namespace(predictor)
    bounded = xp.clip(predictor, -_REACH, _REACH)
    return 1 / (1 + xp.exp(-bounded)) if kind == "logit" else xp.exp(bounded)


def has_formula(model: BoundModel, rate: str) -> bool:
    """Whether the rate follows a formula."""
    return model.has(f"beta_{rate}")


def draw_coefficients(model: BoundModel, rate: str) -> Coefficients:
    """Sample a formula's coefficients, and report them with the rate for each combination of its factors."""
    layout, name = model.blocks[rate], f"beta_{rate}"
    beta = model.assemble(name)
    if model.has(f"scaled_{rate}"):
        beta = layout.from_given @ beta + layout.from_scaled @ model.draw(f"scaled_{rate}")
    if not model.is_site(name):
        numpyro.deterministic(name, beta)
    scales = model.draw(f"sigma_{rate}") if model.has(f"sigma_{rate}") else None
    effects = None
    if scales is not None and len(layout.scale_of):
        effects = _sample_effects(f"effect_{rate}", scales[layout.scale_of], layout.information)
    coefficients = Coefficients(beta, effects, scales)
    if any(name == rate and Link(kind).stands_alone for name, kind, _ in model.structure.formulas):
        report(**{rate: reported_rate(model, rate, coefficients)})
    return coefficients


def reported_rate(model: BoundModel, rate: str, coefficients: Coefficients) -> Array:
    """A rate for each of its rows in the summary."""
    kind, shape = next(own[1:] for own in model.structure.formulas if own[0] == rate)
    values = inverse_link(kind, linear(model.blocks[rate].reported, coefficients)).ravel()
    return jnp.broadcast_to(values, (int(np.prod(shape)),)).reshape(shape)


def _sample_effects(name: str, scales: Array, information: Array) -> Array:
    def guided(offsets: Array) -> tuple[Array, Array]:
        """Non-centred where the data say little of an effect, and centred where they say much."""
        spreads = jax.lax.rsqrt(scales**-2 + information)
        return offsets * spreads, jnp.log(spreads).sum()

    normal = dist.Normal(0.0, scales, validate_args=False).to_event(1)
    return jnp.asarray(numpyro.sample(name, normal, infer={"parameterisations": {"guided": guided}}))


def coefficients_of(regression: Regression, values: Callable[[str], np.ndarray]) -> Coefficients:
    """A finished fit's coefficients, from its draws by name."""
    rate = regression.name
    effects = values(f"effect_{rate}") if regression.groupings else None
    return Coefficients(values(f"beta_{rate}"), effects, values(f"sigma_{rate}") if regression.formula.random else None)
