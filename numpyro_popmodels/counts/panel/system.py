"""The linear Gaussian state-space form of `site-counts`, and the quantities that are derived from its paths of log N.

Where the model is not linear and Gaussian that form only approximates it, and `correction` makes the density exact.
The functions take JAX arrays in a model, and NumPy ones with a leading axis of draws.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

from ...distributions.algorithms.kalman import StateSpace
from ...engine.lazy import Array
from ...engine.modelling.arrays import log_normal_density, namespace, shifted, special_functions
from ..common.count_errors import log_whole_count
from ..common.covariates import centred_growth
from ..common.curves import CURVES, growth_rate
from .zeros import Zeros

Values = Mapping[str, Array]
_SECANT = 0.05  # half the width, in log N, of the secant by which a growth curve is linearised


class CommonGuide(NamedTuple):
    """A Gaussian approximation to the likelihood of the common shocks, which sets the sampler's coordinates for them.

    Attributes:
        directions: The eigenvectors, as columns, of the shocks' information matrix under rough parameters.
        information: The precision along each direction.
        information_vector: The precision times the estimated mean growth, along each direction.
        weights: (4, directions). The information at other parameters is the rough one divided by
            (sigma_process², sigma_obs², sigma_r², 1) @ weights.
    """

    directions: Array
    information: Array
    information_vector: Array
    weights: Array


class Sites(NamedTuple):
    """The counts of S sites in T years. They follow P latent paths: one for each site, or one that all share.

    Attributes:
        counts: (S, T), as are `present` and `log_effort`.
        value: (S, T), a Gaussian pseudo-observation of the log of each count's expectation.
        variance: (S, T), the variance of `value`, apart from `sigma_obs`.
        log_limit: (S, 1), the log of the detection limit, below which a lognormal count reads zero.
        anchor: (P, T), a rough log N, about which the growth curve is linearised.
        real: (P, 1), 1 for a path that is not padding.
        moves: (T,), 1 for each year after the first that is not padding.
        trend_weights: (T,), the weights that give the least-squares slope of a path on year.
        last: (T,), 1 in the last year with a count, and `base` in that in which the index is 1.
        weights: (S, 1), each site's in the totals.
        zeros: The lognormal counts that read zero, if their values are sampled and not the paths.
    """

    counts: Array
    present: Array
    log_effort: Array
    value: Array
    variance: Array
    log_limit: Array
    anchor: Array
    real: Array
    moves: Array
    trend_weights: Array
    last: Array
    base: Array
    weights: Array
    guide: CommonGuide | None = None
    zeros: Zeros | None = None


class System(NamedTuple):
    """The model's state and observation equations, at given values of its parameters.

    Attributes:
        chain: The linear Gaussian state-space model that the Kalman filter runs on.
        curve: The growth curve's parameters.
        push: What a formula and any common shocks add to the growth from each year.
        growth: The mean change in log N from each year, at the anchor and without common shocks.
        offset: The log of each count's expectation, less log N.
        precision: The precision of each count's pseudo-observation, or 0 where there is no count.
        variance: The square of `sigma_obs`.
    """

    chain: StateSpace
    curve: dict[str, Array]
    push: Array
    growth: Array
    offset: Array
    precision: Array
    variance: Array

    def shocked(self, common: Array) -> "System":
        """The system with the `common` shocks, (..., T − 1), added to the growth of every path."""
        xp, chain = namespace(common, self.push), self.chain
        push = xp.concatenate([common, xp.zeros_like(common[..., :1])], -1)[..., None, :]
        return self._replace(chain=chain._replace(drift=chain.drift + shifted(push, 1)), push=self.push + push)


def system(sites: Sites, structure: SimpleNamespace, values: Values) -> System:
    """Build the system from `values`: parameters, formulas' terms, and the first log N's mean and variance."""
    xp, lead = namespace(*values.values()), values["sigma_process"].ndim
    zero = xp.zeros((*values["sigma_process"].shape, 1, 1))

    def of(name: str, otherwise: float = 0.0) -> Array:
        if name not in values:
            return zero + otherwise
        return values[name][(..., *[None] * (lead + 2 - values[name].ndim))]

    offset, variance = sites.log_effort + xp.log(of("scale", 1.0)) + of("detectability"), of("sigma_obs") ** 2
    precision = sites.present / xp.where(sites.present, variance + sites.variance, 1.0)
    value, pooled = sites.value - offset, precision
    if structure.shared:
        pooled = precision.sum(-2, keepdims=True)
        value = (precision * value).sum(-2, keepdims=True) / xp.where(pooled > 0, pooled, 1.0)
    curve, push, later = {name: of(name) for name in CURVES[structure.curve]}, of("growth"), sites.moves > 0
    if structure.curve == "exponential":
        growth = curve["r"] + push + xp.zeros_like(sites.moves)
        slope, drift, spread = sites.moves, shifted(growth, 1), of("sigma_r") ** 2
    else:
        rate = CURVES[structure.curve][0]
        curve[rate] = of(f"{rate}_each") if not structure.shared else curve[rate]
        push = centred_growth(push, sites.real * shifted(sites.moves, -1), structure.curve)
        shift = (of("detectability") * sites.present).sum((-2, -1), keepdims=True) / sites.present.sum()
        anchor = sites.anchor - shift
        below, above = (growth_rate(structure.curve, curve, anchor + side * _SECANT) for side in (-1, 1))
        bend, growth = xp.clip((above - below) / (2 * _SECANT), -3.0, 1.0), (above + below) / 2 + push
        slope, drift, spread = shifted(1 + bend, 1) * sites.moves, shifted(growth - bend * anchor, 1), zero
    noise = xp.where(later, of("sigma_process") ** 2 + 1e-14, of("first_variance") + 1e-14)
    chain = StateSpace(slope, xp.where(later, drift, of("first_mean")), noise, sites.moves, spread, value, pooled)
    return System(chain, curve, push, growth, offset, precision, variance)


def log_counts(sites: Sites, observation: str, censored: bool, expected: Array, variance: Array) -> Array:
    """The log probability of each count, given the log of its expectation; 0 where there is none."""
    xp, counts = namespace(expected), sites.counts
    functions = special_functions(expected)
    expected = xp.where(sites.present, expected, 0.0)
    if observation == "lognormal":
        error = xp.sqrt(xp.where(sites.present, variance + sites.variance * (counts > 0), 1.0))
        logs = log_normal_density(sites.value, expected, error) - sites.value
        if censored:
            below = functions.log_ndtr(xp.where(counts > 0, 0.0, (sites.log_limit - expected) / error))
            logs = xp.where(counts > 0, logs, below)
        return xp.where(sites.present, logs, 0.0)
    return xp.where(sites.present, log_whole_count(observation, counts, expected, variance), 0.0)


def correction(sites: Sites, structure: SimpleNamespace, found: System, log_n: Array) -> Array:
    """The log density of the counts and the paths `log_n` under the model, less that under its linear Gaussian form."""
    chain = found.chain
    total = log_counts(sites, structure.observation, structure.censored, log_n + found.offset, found.variance).sum()
    total += (chain.precision * (log_n - chain.value) ** 2).sum() / 2
    if structure.curve == "exponential":
        return total
    straight = log_n - chain.slope * shifted(log_n, 1) - chain.drift
    curved = log_n - shifted(log_n + growth_rate(structure.curve, found.curve, log_n) + found.push, 1)
    return total + (sites.real * sites.moves * (straight**2 - curved**2) / chain.noise).sum() / 2


def derived(sites: Sites, shared: bool, log_n: Array, scale: Array | None = None) -> dict[str, Array]:
    """The abundances, the index and the trends in per cent a year, from paths of log N, (..., P, T).

    `scale` is what each site counts of a shared path, (..., S).
    """
    xp = namespace(log_n)
    sizes = xp.exp(xp.clip(log_n, -200, 200))
    total = sizes[..., 0, :] if shared else (sites.weights * sizes).sum(-2)
    found = {"index": total / (total @ sites.base)[..., None]}
    found["trend"] = 100 * xp.expm1(xp.log(total) @ sites.trend_weights)
    expected = sizes if scale is None else sizes * scale[..., None]
    imputed = xp.where(sites.present, sites.counts * xp.exp(-sites.log_effort), expected)
    found["N_imputed"] = (sites.weights * imputed).sum(-2)
    if shared:
        return found | {"N": total, "N0": total[..., 0]}
    found |= {"N": sizes, "N0": sizes[..., 0], "N_total": total, "_last": sizes @ sites.last}
    return found | {"trend_site": 100 * xp.expm1(log_n @ sites.trend_weights)}
