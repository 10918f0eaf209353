"""The diagnostics that the source works report, with the conventions of R's coda so that the numbers agree."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..lazy import linalg, special

LAGS = (1, 5, 10, 50)


def autocorrelation(chain: np.ndarray, most_lag: int) -> np.ndarray:
    """The sample autocorrelation of one chain at lags 0 to `most_lag`; NaN beyond its length."""
    centred = chain - chain.mean()
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(chain))) ** 2)[: len(chain)]
    with np.errstate(invalid="ignore"):
        return np.append(covariance / covariance[0], np.full(most_lag + 1, np.nan))[: most_lag + 1]


def spectrum_at_zero(chain: np.ndarray) -> float:
    """The spectral density at frequency zero, from the Yule-Walker autoregression of least AIC."""
    length = len(chain)
    if np.ptp(chain) == 0 or length < 3:
        return 0.0
    most = min(length - 2, int(10 * math.log10(length)))
    correlation = autocorrelation(chain, most)
    fits = [np.zeros(0)]
    fits += [linalg.solve_toeplitz(correlation[:order], correlation[1 : order + 1]) for order in range(1, most + 1)]
    variances = np.array([chain.var() * (1 - fit @ correlation[1 : len(fit) + 1]) for fit in fits])
    order = int(np.argmin(length * np.log(variances) + 2 * np.arange(most + 1)))
    return float(variances[order] * length / (length - order - 1) / (1 - fits[order].sum()) ** 2)


def time_series_error(chains: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean of (chain, draw), allowing for autocorrelation."""
    return math.sqrt(np.mean([spectrum_at_zero(chain) for chain in chains]) / chains.size)


def geweke(chain: np.ndarray) -> float:
    """Geweke's z: the mean of a chain's first tenth against that of its last half."""
    early = chain[: math.ceil(1 + 0.1 * (len(chain) - 1))]
    late = chain[math.floor(len(chain) - 0.5 * (len(chain) - 1)) - 1 :]
    variance = sum(spectrum_at_zero(part) / len(part) for part in (early, late))
    return float(early.mean() - late.mean()) / math.sqrt(variance) if variance > 0 else math.nan


def raftery_lewis(
    chain: np.ndarray, quantile: float = 0.025, accuracy: float = 0.005, probability: float = 0.95
) -> tuple[float, float, float, float]:
    """The burn-in, total length, length if independent, and their ratio, needed to estimate a quantile.

    All but the third are NaN if the chain is shorter than an independent one would have to be.
    """
    reach = (special.ndtri((1 + probability) / 2) / accuracy) ** 2
    independent = math.ceil(quantile * (1 - quantile) * reach)
    unknown = math.nan, math.nan, independent, math.nan
    below = (chain <= np.quantile(chain, quantile)).astype(int)
    if len(chain) < independent or below.all():
        return unknown
    thin = next((k for k in range(1, len(chain) // 4) if _is_first_order(below[::k])), None)
    if thin is None:
        return unknown
    states = below[::thin]
    moves = np.bincount(2 * states[:-1] + states[1:], minlength=4).reshape(2, 2)
    if not (moves[0, 1] and moves[1, 0]):
        return unknown
    enter, leave = moves[0, 1] / moves[0].sum(), moves[1, 0] / moves[1].sum()
    rate = enter + leave
    with np.errstate(divide="ignore"):
        burn = thin * np.ceil(np.log(0.001 * rate / max(enter, leave)) / np.log(abs(1 - rate)))
    total = burn + thin * np.ceil(reach * enter * leave * (2 - rate) / rate**3)
    return burn, total, independent, total / independent


def _is_first_order(states: np.ndarray) -> bool:
    """Whether BIC prefers a first-order Markov chain to a second-order one for a 0/1 series."""
    triples = np.bincount(4 * states[:-2] + 2 * states[1:-1] + states[2:], minlength=8).reshape(2, 2, 2)
    middles = np.maximum(triples.sum((0, 2), keepdims=True), 1)
    expected = triples.sum(2, keepdims=True) * triples.sum(0, keepdims=True) / middles
    return bool(2 * special.rel_entr(triples, expected).sum() < 2 * math.log(len(states) - 2))


def gelman_rubin(chains: np.ndarray) -> tuple[float, float]:
    """The potential scale reduction factor of (chain, draw), and its upper 95% limit (Brooks and Gelman 1998)."""
    count, length = chains.shape
    means, variances = chains.mean(1), chains.var(1, ddof=1)
    if count < 2 or not variances.mean() > 0:
        return math.nan, math.nan
    kept, inflation = (length - 1) / length, 1 + 1 / count
    within, between = variances.mean(), means.var(ddof=1)
    within_variance = variances.var(ddof=1) / count
    covariance = np.cov(variances, (means - means.mean()) ** 2)[0, 1] / count
    pooled = kept * within + inflation * between
    pooled_variance = (
        kept**2 * within_variance + 2 * (inflation * between) ** 2 / (count - 1) + 2 * kept * inflation * covariance
    )
    freedom = 2 * pooled**2 / pooled_variance
    limit = special.fdtri(count - 1, 2 * within**2 / within_variance, 0.975)
    estimate, upper = (
        math.sqrt((freedom + 3) / (freedom + 1) * (kept + f * inflation * between / within)) for f in (1, limit)
    )
    return estimate, upper


def multivariate_gelman_rubin(chains: np.ndarray) -> float:
    """The multivariate factor of (chain, draw, variable). Variables that others determine are set aside."""
    count, length, variables = chains.shape
    if count < 2 or variables < 2:
        return math.nan
    chains = chains / chains.std((0, 1))
    values, vectors = np.linalg.eigh(np.mean([np.cov(chain.T) for chain in chains], axis=0))
    kept = values > 1e-10 * values.max()  # shares that sum to one make the covariance singular
    whitened = chains.mean(1) @ (vectors[:, kept] / np.sqrt(values[kept]))
    largest = np.linalg.eigvalsh(np.atleast_2d(np.cov(whitened.T)))[-1]
    # coda has the number of variables here, where Brooks and Gelman have the number of chains.
    return math.sqrt(1 - 1 / length + (1 + 1 / kept.sum()) * largest)


def diagnostics_table(columns: Mapping[str, np.ndarray], accuracy: float = 0.005) -> pd.DataFrame:
    """Every diagnostic for each (chain, draw) column. The multivariate factor is the same in each row."""
    rows = {}
    varying = {name: chains.astype(float) for name, chains in columns.items() if np.ptp(chains) > 0}
    for name, chains in varying.items():
        row = dict(zip(("gelman_rubin", "gelman_rubin_upper"), gelman_rubin(chains)))
        row["time_series_se"] = time_series_error(chains)
        row |= {f"geweke_z[{number}]": geweke(chain) for number, chain in enumerate(chains, 1)}
        correlation = np.mean([autocorrelation(chain, max(LAGS)) for chain in chains], axis=0)
        row |= {f"autocorrelation[{lag}]": correlation[lag] for lag in LAGS}
        # Chains are joined end to end: the default accuracy needs 3,746 draws, more than one chain has.
        needs = raftery_lewis(chains.ravel(), accuracy=accuracy)
        rows[name] = row | dict(
            zip(("raftery_burn_in", "raftery_total", "raftery_minimum", "raftery_dependence"), needs)
        )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
    if 0 < len(varying) <= 500:
        table.insert(2, "gelman_rubin_multivariate", multivariate_gelman_rubin(np.stack(list(varying.values()), -1)))
    return table
