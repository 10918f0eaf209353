"""The values of a rate in its cells: from JAX arrays in a model, or from the draws of a finished fit in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..lazy import Array
from ..spec.formulas.regression import Predictor, Regression
from ..spec.rates import Rate, RateArrays, RateForm
from .arrays import namespace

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
    if predictor.offset is not None:
        parts.append(predictor.offset)
    return sum(parts[1:], parts[0])


def linear_change(predictor: Predictor, direction: Array) -> Array:
    """How far the linear predictor moves, (..., *cells), when the fixed effects move by `direction`."""
    return linear(predictor._replace(offset=None), Coefficients(direction))


def inverse_link(kind: str, predictor: Array) -> Array:
    """A probability for the logit link, and else a positive number."""
    xp = namespace(predictor)
    bounded = xp.clip(predictor, -_REACH, _REACH)
    return 1 / (1 + xp.exp(-bounded)) if kind == "logit" else xp.exp(bounded)


def rate_values(form: RateForm, arrays: RateArrays, source: Coefficients | Array) -> Array:
    """A rate in each cell, (..., *cells), from its formula's coefficients or its flattened plain parameter."""
    if isinstance(source, Coefficients):
        assert arrays.predictor is not None
        values = linear(arrays.predictor, source)
        values = values if form.link == "added" else inverse_link(form.link, values)
    elif arrays.places is None:
        values = source.reshape(*source.shape[:-1], *form.shape)
    else:
        values = source[..., arrays.places]
    if arrays.weights is not None:
        values = values * arrays.weights
    if form.link != "shares":
        return values
    odds = values if arrays.reference is None else values + arrays.reference
    return odds / odds.sum(-1, keepdims=True)


def coefficients_of(regression: Regression, values: Callable[[str], np.ndarray]) -> Coefficients:
    """A finished fit's coefficients, from its draws by name."""
    rate = regression.name
    effects = values(f"effect_{rate}") if regression.groupings else None
    return Coefficients(values(f"beta_{rate}"), effects, values(f"sigma_{rate}") if regression.formula.random else None)


def rate_at(rate: Rate, values: Callable[[str], np.ndarray]) -> np.ndarray:
    """A rate in each cell at some draws of a finished fit, which `values` gives by name: (draws, *cells)."""
    if rate.regression:
        return np.asarray(rate_values(rate.form, rate.arrays, coefficients_of(rate.regression, values)))
    draws = values(rate.site)
    return np.asarray(rate_values(rate.form, rate.arrays, draws.reshape(len(draws), -1)))
