"""The checks of a stock assessment."""

import numpy as np

from .._errors import listing
from ..engine.diagnostics.advice import Advice, Remedy, advised, given_names, prior_median, remedy
from ..engine.diagnostics.checks import Checks
from ..engine.diagnostics.evidence import LEVEL, Check, outlier_check, outliers, p_words, times_expected
from ..engine.lazy import special
from ..engine.results.result import Result, evenly
from ..engine.results.thresholds import clear_of
from ..engine.spec.choices import read_choices
from .absolute import absolute_check, ask_whether_absolute
from .by_index import BY_INDEX, values_by_index, without
from .indices import by_index, known_variances, log_residuals, runs_table
from .knowledge import STATUS, is_catch_only
from .status import process_deviations

_RUNS_LEVEL = 0.05  # over all indices. Residuals about a fitted path alternate, so the real rate is far lower.
_MOST_AT_END, _MOST_EVER = 1.2, 1.5  # of B/K
# Medians of priors that are already near those which the advice gives, for sigma_process and for psi.
_LOOSE_PROCESS, _DEPLETED = 0.17, 0.16
_MOST_DRIFTS = 3
_MOST_VARIANCE_KEPT = 1 / 3  # the catches alone, as a lower limit at the prior's median, would leave 0.36


def _among_several(result: Result, suspect: str) -> str:
    """How to fit without one index, and what else might be at fault."""
    kept = [name for name in result.data.names if name != suspect]
    words = {name: tuple(result.options.get(name) or ()) for name in BY_INDEX}
    naming = [f"--{name}" for name, own in words.items() if without(name, own, kept) != own]
    naming += ["--prior"] if any(choice.index == suspect for choice in read_choices(result.given)) else []
    also = f", and take it out of {' and '.join(naming)}" if naming else ""
    return (
        f"See the figure of indices; to fit without {suspect}, give --use {','.join(kept)}{also}. The fault may lie "
        "with another, such as a fleet's index that has grown with its efficiency"
        f"{'' if words['creep'] else ' (see --creep)'}."
    )


def _drifts(result: Result, residuals: np.ndarray) -> tuple[Remedy, ...]:
    """For each of the indices that part most from the others, the creep in catchability that would explain that."""
    data, slopes = result.data, {}
    for place, name in enumerate(data.names):
        if (seen := np.isfinite(residuals[place])).sum() > 2:
            slopes[name] = np.polyfit(data.years[seen], residuals[place, seen], 1)[0]
    creep = dict(zip(data.names, np.nan_to_num(values_by_index(result.options.get("creep", ()), data.names))))
    trials = []
    for name in sorted(slopes, key=lambda name: -abs(slopes[name]))[: _MOST_DRIFTS if len(slopes) > 1 else 0]:
        drift = slopes[name] - np.mean([slope for other, slope in slopes.items() if other != name])
        changed = creep | {name: round((1 + creep[name]) * np.exp(drift) - 1, 3)}
        trials.append({"creep": tuple(f"{each}={rate:g}" for each, rate in changed.items() if rate)})
    return tuple(trials)


def _alone(result: Result) -> Advice | str:
    """More process error lets the stock follow its only index, unless the prior allows as much already."""
    if prior_median(result, "sigma_process") < _LOOSE_PROCESS:
        looser = remedy(priors={"sigma_process": "LogNormal(-1.6,0.3)"})
        return advised("To let the stock follow the index, give {}.", looser)
    return "Look for a change in how the index was made."


def _indices(result: Result) -> list[Check]:
    """Runs in the residuals of an index, and single values that lie far out."""
    if is_catch_only(result):
        message = (
            "With no index, nothing here observes the stock: its status comes from the priors, and the catches only "
            "rule out stocks too small to have yielded them. Do not quote the status as an estimate."
        )
        return [Check("prior", "no-index", False, message, doubts=(*STATUS, "K", "r", "psi"))]
    data, residuals = result.data, log_residuals(result, evenly(result, 500))
    table = runs_table(result, residuals)
    if len(failing := table.index[table["p_value"] < _RUNS_LEVEL / len(table)]):
        several = len(table) > 1
        message = (
            f"The residuals of {listing(failing)} come in runs ({p_words(table['p_value'].min())}): the model misses a "
            f"trend there, {'or the indices conflict, ' * several}so the status is less sure than it looks. "
        )
        advice = _among_several(result, failing[0]) if several else _alone(result)
        runs = Check("fit", "index-runs", False, message + advice, trials=_drifts(result, residuals) if several else ())
    else:
        runs = Check("fit", "index-runs", True, "No index has residuals that come in runs.")
    if "nu" in result.draws:  # which expects some values to lie far out
        return [runs]
    spreads = np.sqrt(by_index(result, "sigma_obs").mean(0)[:, None] ** 2 + known_variances(data, result.options))
    named = []
    for name, row, spread in zip(data.names, residuals, spreads):
        years = np.flatnonzero(np.isfinite(row))
        for year in years[outliers((row / spread)[years], LEVEL / len(table))]:
            named.append(f"{name} in {data._times[year]} is {times_expected(row[year])}")
    advice = (
        "One such value inflates its index's error, and can move the status by a third or more. If it is a mistake, "
        "correct it or blank it. If it is real, give such values less weight with "
    ) + advised("{}.", remedy(observation="student-t"))
    return [runs, outlier_check("index value", named, advice)]


def _productivity(result: Result) -> list[Check]:
    """Under the model each draw's process errors are independent, so runs of good or bad years count against it."""
    chosen = evenly(result, 300)
    if len(result.data.years) < 4 or is_catch_only(result):
        return []
    errors = process_deviations(result, chosen) / result.pooled("sigma_process")[chosen, None]
    z = np.median((errors[:, 1:] * errors[:, :-1]).sum(1) / np.sqrt(errors.shape[1] - 1) / (errors**2).mean(1))
    if (p_value := special.ndtr(-z)) >= LEVEL:
        return [
            Check("assumption", "productivity", True, "There is no sign that the stock's productivity has shifted.")
        ]
    message = (
        f"Good and bad years of production come in runs ({p_words(p_value)}), so the stock's productivity has shifted, "
        "or the index has. MSY and the status average over those periods, and are less sure than they look. "
        "popmodels retrospective DIR shows how they have moved."
    )
    return [Check("assumption", "productivity", False, message)]


def _biomass(result: Result) -> list[Check]:
    levels = np.median(result.pooled("B_K")[evenly(result, 1000)], axis=0)
    levels[-1] = np.median(result.pooled("B_K")[:, -1])
    if levels[-1] <= _MOST_AT_END and levels.max() <= _MOST_EVER:
        return [Check("plausibility", "above-capacity", True, f"Biomass is at most {levels.max():.2f} times K.")]
    year = -1 if levels[-1] > _MOST_AT_END else int(levels.argmax())
    advice = advised(
        "The stock may have been depleted when the series began: say how far, as in {}, or raise the prior for K.",
        remedy(priors={"psi": "LogNormal(-2,0.3)"}),
    )
    if prior_median(result, "psi") <= _DEPLETED:
        advice = Advice("Raise the prior for K, or look for a change in how the index was made.")
    message = (
        f"In {result.data._times[year]} biomass is {clear_of(levels[year], (_MOST_AT_END, _MOST_EVER), 2)} times the "
        f"carrying capacity K, so K and Bmsy are likely too low and the status too good. "
    )
    return [Check("plausibility", "above-capacity", False, message + advice)]


def _scale(result: Result) -> list[Check]:
    """Only an index that answers to the catches shows how large the stock is, and with that how hard it is fished."""
    prior = result.priors.get("K")
    if prior is None or not prior.is_plain_lognormal or "K" in given_names(result) or result.options["preset"]:
        return []
    if is_catch_only(result):
        return []
    if (kept := np.log(result.pooled("K")).var() / prior.args[1] ** 2) <= _MOST_VARIANCE_KEPT:
        return []
    message = (
        f"The catches and the index say little of the stock's size: log K keeps {kept:.0%} "
        "of its default prior's variance. The harvest rate and MSY rest on that prior, and a smaller stock would be "
        "fished harder. Give what you know of the unfished biomass as --prior 'K=LogNormal(LOG_MEDIAN,SD)'."
    )
    if not (result.options.get("absolute") or ask_whether_absolute(result)):
        message += " If an index is an estimate of biomass, put it in the catch's unit, and give --absolute NAME."
    return [Check("prior", "stock-size", False, message, doubts=("K",))]


def _headlines(result: Result) -> list[str]:
    year = result.data._times[-1]
    return [f"B_Bmsy[{year}]", f"H_Hmsy[{year}]", "MSY"]


STOCK_CHECKS = Checks(
    (_indices, _productivity, _biomass, absolute_check, _scale),
    _headlines,
    advice={
        "psi": "Say how far the stock was fished down in the first year: --prior psi=LogNormal(-0.1,0.1) if the series "
        "begins with the fishery, or --prior psi=LogNormal(-0.9,0.25) for about 0.4 K.",
        "r": "Give r a prior from the species' life history, as --prior 'r=LogNormal(LOG_MEDIAN,SD)', in place of any "
        "--resilience.",
        "K": "Give what you know of the unfished biomass as --prior 'K=LogNormal(LOG_MEDIAN,SD)'.",
    },
    question=ask_whether_absolute,
)
