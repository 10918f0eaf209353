"""Pool several assessments of one stock, as a mixture of their posteriors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, quoted
from ...engine.results.analysis import Findings
from ...engine.results.result import Result
from ...engine.results.thresholds import clear_of
from ...engine.spec.options import Option, number, several
from ...engine.spec.parameters import Axis
from ..data import Fishery
from ..figures import assessment_figures, status_in_each
from ..knowledge import is_catch_only
from ..status import is_overfished, is_overfishing, last_medians, status_table, status_words
from . import projection

WEIGHTS = Option("weights", "a weight for each fit (default: equal)", several(number(0)), metavar="2,1,1")
OPTIONS = (WEIGHTS, *projection.OPTIONS)
_YEARLY = ("B", "B_Bmsy", "H_Hmsy")
_MOST_APART = 0.3  # between the log catches of two accounts of one fishery


def _difference(one: Fishery, other: Fishery) -> str | None:
    """Why two sets of data cannot be of one stock at one time."""
    if one.years[-1] != other.years[-1]:
        return f"they end in {one._times[-1]} and in {other._times[-1]}"
    shared = -min(len(one.years), len(other.years))
    with np.errstate(all="ignore"):
        apart = np.log(one.catch[shared:] / other.catch[shared:])
        if (apart := apart[np.isfinite(apart)]).size == 0 or np.sqrt(np.mean(apart**2)) > _MOST_APART:
            return "their catches differ"
        for name in set(one.names) & set(other.names):
            ratios = np.log(
                one.indices[one.names.index(name), shared:] / other.indices[other.names.index(name), shared:]
            )
            if np.isfinite(ratios).sum() > 2 and np.nanmedian(np.abs(ratios - np.nanmedian(ratios))) > 0.02:
                return f"their index {quoted(name)} differs (if these are two versions of it, name them apart)"
    return None


def _shares(fits: Mapping[str, Result], weights: Sequence[float] | None) -> np.ndarray:
    if len(fits) < 2:
        raise InputError("An ensemble needs at least two fits.")
    for name, fit in fits.items():
        if not isinstance(fit.data, Fishery) or "B_Bmsy" not in fit.draws:
            raise InputError(f"{name} is a fit of {fit.model}. An ensemble pools fits of surplus-production.")
    for (first, one), (second, other) in combinations(fits.items(), 2):
        if cause := _difference(one.data, other.data):
            raise InputError(
                f"{first} and {second} seem to be of different stocks, or times: {cause}. An ensemble pools fits of "
                "one stock up to one year."
            )
    shares = np.ones(len(fits)) if weights is None else np.array(weights, float)
    if len(shares) != len(fits) or not shares.any():
        raise InputError(f"There are {len(shares)} weights for {len(fits)} fits. Give one each, and not all zero.")
    return shares / shares.sum()


def _pooled(fits: Sequence[Result], counts: np.ndarray) -> Result:
    """Pool the fits into one result, with `counts[i]` draws of the i-th, over the years that all have."""
    shortest = min(fits, key=lambda fit: len(fit.data.years))
    draws, years = {}, Axis.of("year", shortest.data._times)
    for name in (*_YEARLY, "MSY"):
        parts = [
            fit.pooled(name)[np.linspace(0, fit.draw_count - 1, count).astype(int)] for fit, count in zip(fits, counts)
        ]
        draws[name] = np.concatenate([part[:, -years.size :] if name in _YEARLY else part for part in parts])[None]
    # In random order, since some summaries take only a few of the draws.
    order = np.random.default_rng(0).permutation(counts.sum())
    axes = dict.fromkeys(_YEARLY, (years,)) | {"MSY": ()}
    return replace(shortest, draws={name: each[:, order] for name, each in draws.items()}, axes=axes)  # type: ignore[arg-type]


def ensemble(fits: Mapping[str, Result], options: dict[str, Any]) -> Findings:
    """The pooled status, and the advice from the pooled projections: by default, at Hmsy and by the ICES rule."""
    shares, rng = _shares(fits, options["weights"]), np.random.default_rng(options["seed"])
    counts = np.round(shares * projection.PATHS).astype(int)
    pooled = _pooled(list(fits.values()), counts)
    starts = [projection.at_advice(fit, n, options["interim_catch"], rng) for fit, n in zip(fits.values(), counts)]
    if len({year for year, _ in starts}) > 1:
        raise InputError("Only some of these fits have a catch for their last year, so the interim year is in doubt.")
    if not (options["catches"] or options["harvest_ratios"] or options["rule"]):
        options = options | {"harvest_ratios": (1.0,), "rule": "ices"}
    stock = projection.Stock(*map(np.concatenate, zip(*(stock for _, stock in starts))))
    ahead = projection.project(pooled, starts[0][0], stock, options, rng)
    members = pd.DataFrame(
        [
            {"weight": share, "converged": fit.run["converged"]} | last_medians(fit)
            for share, fit in zip(shares, fits.values())
        ],
        pd.Index(list(fits), name="fit"),
    )
    figures = {"members": status_in_each("Status in each fit", fits)}
    figures |= {name: chart for name, chart in assessment_figures(pooled).items() if name in ("status", "kobe")}
    sentences = [f"Pooled over {len(fits)} fits:", *status_words(pooled), *_disagreement(members), *ahead.sentences]
    sentences[:2] = [f"{sentences[0]} {sentences[1][0].lower()}{sentences[1][1:]}"]
    tables = {"members": members, "status": status_table(pooled), **ahead.tables}
    findings = Findings(
        "Ensemble", sentences, tables, figures | ahead.charts, converged=bool(members["converged"].all())
    )
    for name, fit in fits.items():
        if not fit.run["converged"]:
            findings.warnings.append(f"{name} has not converged; do not use this ensemble.")
        elif is_catch_only(fit):
            findings.warnings.append(f"{name} has no index, so its status comes from its priors.")
    return findings


def _disagreement(members: pd.DataFrame) -> list[str]:
    """Say so if the fits put the stock on different sides of a reference point, which a pooled median hides."""
    weighted, lines = members[members["weight"] > 0], []
    for name, is_bad, question in (
        ("B_Bmsy", is_overfished, "the stock is overfished"),
        ("H_Hmsy", is_overfishing, "there is overfishing"),
    ):
        medians = weighted[name]
        if len(set(is_bad(medians.to_numpy()))) > 1:
            low, high = (f"{clear_of(medians[fit], (1,), 2)} in {fit}" for fit in (medians.idxmin(), medians.idxmax()))
            lines.append(
                f"The fits disagree on whether {question}: the median {name.replace('_', '/')} runs from {low} to "
                f"{high}, so the pooled answer rests on their weights."
            )
    return lines
