"""Maximum likelihood for many sites. The paths are predicted, so their errors have a part that the parameters lack."""

import math
from typing import Any

import numpy as np

from ...distributions.algorithms import kalman
from ...engine.inference.maximum import maximise
from ...engine.record import Job
from ...engine.results.result import Estimates
from ...engine.results.summary import wald_limits
from ...engine.spec.choices import read_choices
from ...engine.spec.data import fingerprint
from ...engine.spec.settings import inflation_of
from .scoring import Fitted, fitted_under
from .system import derived

_DRAWS, _AT_ONCE = 2000, 300_000


def _facts(job: Job) -> dict[str, Any]:
    kind = "one path" if job.binding.setup.structure["shared"] else "separate paths, over their first states"
    data, size = job.data, int(np.isfinite(job.data.counts).sum())
    return {
        "likelihood": f"counts on {kind}",
        "observations": fingerprint(data.years, data.counts),
        "sample_size": size,
    }


def _predictions(fit: Fitted, estimates: Estimates, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draws of what depends on the paths, with the parameters at their estimates."""
    layout, values = fit.layout, {name: each[:1] for name, each in estimates.values.items()}
    found, (paths, years) = fit.without_common(values.__getitem__), layout.sites.anchor.shape
    common = np.zeros((_DRAWS, years - 1))
    if not layout.structure.shared:
        alone = kalman.StateSpace(*(each[0] if each.ndim == 3 else each for each in found.chain))
        information, variance = kalman.of_common_shocks(kalman.filtered(alone))[0], values["sigma_common"] ** 2
        lengths, directions = np.linalg.eigh(information)
        spreads = np.sqrt(variance / (1 + variance * np.maximum(lengths, 0)))
        common = values["common"] + (rng.standard_normal(common.shape) * spreads) @ directions.T
    parts = []
    for some in np.array_split(common, _DRAWS * paths * years // _AT_ONCE + 1):
        noise = rng.standard_normal((len(some), paths, years + 1))
        addition, log_n = kalman.paths(kalman.filtered(found.shocked(some).chain), noise[..., :1], noise[..., 1:])
        own = derived(layout.sites, layout.structure.shared, log_n, values.get("scale")) | {"common": some}
        own["r_each"] = values["r"] + addition[..., 0]
        parts.append({name: each for name, each in own.items() if name in values and (name != "N0" or fit.first)})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _with_noisy_counts(fit: Fitted, estimates: Estimates, imputed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the imputed totals in which the counts that were made are random too."""
    sites, errors = fit.layout.sites, estimates.values["sigma_obs"][0].reshape(-1, 1)
    counts = sites.weights * sites.counts * np.exp(-sites.log_effort)
    spread = np.sqrt((counts**2 * (errors**2 + np.nan_to_num(sites.variance))).sum(0)) / np.median(imputed, 0)
    half = rng.standard_normal((len(imputed) // 2, len(spread)))
    return np.asarray(imputed * np.exp(spread * np.concatenate([half, -half])))


def _add_directions(estimates: Estimates, deviations: dict[str, np.ndarray]) -> None:
    """Extend the roots of the estimates' covariance by those of the predictions' own `deviations`, (draws, ...)."""
    shapes = {name: own.shape[1:] for name, own in deviations.items() if name in estimates.directions}
    joint = np.hstack([deviations[name].reshape(_DRAWS, -1) for name in shapes])
    roots = np.linalg.qr(joint, "r") / np.sqrt(_DRAWS)
    parts = dict(zip(shapes, np.split(roots, np.cumsum([math.prod(each) for each in shapes.values()])[:-1], 1)))
    for name, (spread, *flat) in estimates.directions.items():
        shape = (len(roots), *estimates.values[name].shape[1:])
        further = parts[name].reshape(shape) if name in parts else np.zeros(shape)
        estimates.directions[name] = (np.concatenate([np.nan_to_num(spread), further]), *flat)


def maximum_likelihood(job: Job) -> Estimates:
    """The estimates, with each prediction's own variance added to that which it has from the parameters."""
    estimates, given = maximise(job, _facts), {each.key: each.prior for each in read_choices(job.priors)}
    fit, rng = fitted_under(job.data, job.options, given, "mle"), np.random.default_rng(job.settings.seed)
    predictions, deviations = _predictions(fit, estimates, rng), {}
    for name, draws in predictions.items():
        low = -100.0 if name.startswith("trend") else -np.inf if name in ("common", "r_each") else 0.0
        value, error = estimates.values[name][:2]
        own, moved = draws, np.ones(())
        if low > -np.inf:
            moved = (np.median(draws, 0) - low) / (value - low)
            value = np.median(draws, 0)
            noisy = _with_noisy_counts(fit, estimates, draws, rng) if name == "N_imputed" else draws
            own = np.log(noisy - low) * (value - low)
        deviations[name] = (own - own.mean(0)) * np.sqrt(inflation_of(job.options))
        if name in estimates.directions:
            estimates.directions[name] = (estimates.directions[name][0] * moved, *estimates.directions[name][1:])
        # A variance that is estimated at zero has no error, and leaves none in what follows from it.
        error = np.hypot(np.nan_to_num(error * moved), deviations[name].std(0))
        estimates.values[name] = np.stack([value, error, *wald_limits(value, error, low, np.inf)])
    _add_directions(estimates, deviations)
    return estimates
