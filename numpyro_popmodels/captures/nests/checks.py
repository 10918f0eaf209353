"""The checks of a fit to nests: whether survival changes through the season, or with a nest's age."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import how_many
from ...engine.diagnostics.advice import advised
from ...engine.diagnostics.evidence import Check
from ...engine.lazy import Array
from ...engine.modelling.linear import rate_at
from ...engine.results.pointwise import in_blocks
from ...engine.results.result import Result, once_per_result
from ..common.checks import too_few
from ..common.evidence import Evidence, judged, of_chi_squared
from ..common.layout import layout_of
from .data import AGE_FOUND
from .layout import NestLayout

FEW_FAILURES = 10
_DRAWS, _AT_ONCE, _WEEK = 200, 2_000_000, 7


class Exposure(NamedTuple):
    """Each day over which each record's nests were followed. A failure is shared among the days of its last interval.

    Attributes:
        at_risk: The nests that are expected to have been active at the day's start, and `failures` to have failed in
            it.
        hazard: The fit's chance of failing on that day.
    """

    record: np.ndarray
    day: np.ndarray
    at_risk: np.ndarray
    failures: np.ndarray
    hazard: np.ndarray


@once_per_result
def exposure(result: Result) -> Exposure:
    """The nests' days under the fit's mean daily survival."""
    layout, data = layout_of(NestLayout, result), result.data
    (rate,), followed = layout.rates(), layout.paths.followed
    blocks = in_blocks(partial(result.some, most=_DRAWS), rate.site, _AT_ONCE // len(layout.cell_of_day))
    totals, counts = zip(*((each.sum(0), len(each)) for each in (rate_at(rate, values) for values in blocks)))
    survival = np.full(followed.shape, 0.5)
    survival[followed] = np.clip(sum(totals) / sum(counts), 1e-9, 1 - 1e-9)[layout.cell_of_day]
    is_last = followed & (np.arange(data.occasions - 1) >= data.days[1][:, None])
    reached = np.where(is_last, survival, 1.0).cumprod(1) / survival
    failing = is_last * reached * (1 - survival)
    failing /= np.maximum(failing.sum(1, keepdims=True), 1e-300)
    at_risk = 1 - (failing.cumsum(1) - failing)
    record, day = layout.followed_days
    counts = data.counts[record]
    return Exposure(record, day, counts * at_risk[followed], counts * failing[followed], 1 - survival[followed])


def _score_test(result: Result, covariate: np.ndarray) -> Evidence | None:
    """The score test for a line and a curve in a covariate of the nests' days, beyond the fit's own terms."""
    layout, days = layout_of(NestLayout, result), exposure(result)
    if days.failures.sum() < FEW_FAILURES or np.ptp(covariate) == 0:
        return None
    own: list[Array] = [np.ones((len(days.day), 1))]
    if predictor := layout.rates()[0].arrays.predictor:
        own += [np.atleast_2d(term).take(layout.cell_of_day, 0, mode="clip") for term in predictor.terms]
    elif result.options["separate"]:
        own.append(np.eye(len(result.data.groups))[result.data._membership[days.record]])
    root = np.sqrt(days.at_risk * days.hazard * (1 - days.hazard) + 1e-300)
    standard = (covariate - covariate.mean()) / covariate.std()
    design, added = root[:, None] * np.hstack(own), root[:, None] * np.column_stack([standard, standard**2])
    beyond = added - design @ np.linalg.lstsq(design, added, rcond=None)[0]
    directions, lengths, _ = np.linalg.svd(beyond, full_matrices=False)
    if not (is_new := lengths > 1e-4 * np.linalg.norm(added)).any():
        return None
    residuals = (days.failures - days.at_risk * days.hazard) / root
    return of_chi_squared(float(((residuals @ directions[:, is_new]) ** 2).sum()), int(is_new.sum()), result.options)


def season_check(result: Result) -> list[Check]:
    """Whether nests fail through the season as the fit expects."""
    remedies = layout_of(NestLayout, result).remedies(result)
    return judged(
        "fit",
        "season",
        _score_test(result, 1.0 * exposure(result).day),
        "The failures through the season agree with the model",
        "Nests fail more in some parts of the season than the model allows ({}), so survival and success are averages "
        "over the days on which nests happened to be followed.",
        lambda: advised(" Try {}.", [remedies.term("phi", each) for each in ("Time", "poly(Time, 2)")]),
    )


def age_check(result: Result) -> list[Check]:
    """Whether nests fail as the fit expects at each age or, if ages are unknown, time since they were found."""
    days, remedies = exposure(result), layout_of(NestLayout, result).remedies(result)
    ages = result.data.traits.get(AGE_FOUND, np.full(len(result.data.counts), np.nan))
    are_known = bool(np.isfinite(ages).all())
    since = days.day - result.data.days[0][days.record]
    what = "age" if are_known else "the time since it was found"
    return judged(
        "assumption",
        "nest-age",
        _score_test(result, 1.0 * since + (ages[days.record] if are_known else 0.0)),
        f"There is no sign that a nest's survival changes with {what}, beyond the model",
        f"A nest's survival changes with {what} ({{}}): stages differ in risk, or the worst-placed nests fail first. "
        "Young nests are seldom found, so success is biased.",
        lambda: advised(
            " Try {}.",
            [remedies.term("phi", each) for each in ("Age", "poly(Age, 2)") if are_known],
            " Give each nest's age when it was found, as AgeFound, and put Age in the formula.",
        ),
    )


def few_failures(result: Result) -> list[Check]:
    """Whether enough nests failed to tell the rate."""
    if (failures := int(result.data.counts @ result.data.failed)) >= FEW_FAILURES:
        return []
    consequence = "the prior bears on survival, and more so on success. Give one that you can defend."
    return too_few("few-failures", f"With only {how_many(failures, 'failed nest')}", result, consequence, "phi")


def weekly_table(result: Result) -> pd.DataFrame:
    """For each week of the season, the days that nests were at risk, their failures, and the number expected."""
    days = exposure(result)
    columns = {"nest_days": days.at_risk, "failures": days.failures, "expected": days.at_risk * days.hazard}
    return pd.DataFrame(columns).groupby(pd.Index(days.day // _WEEK * _WEEK + 1, name="from_day")).sum()
