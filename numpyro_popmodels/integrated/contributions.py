"""Which rates drove the changes in growth: a transient life table response experiment (Koons and others 2016)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._errors import InputError
from ..distributions.algorithms.life_cycle import VitalRates
from ..engine.lazy import Figure
from ..engine.results import charts
from ..engine.results.analysis import AnalysisType, Findings, Question
from ..engine.results.charts import Chart
from ..engine.results.result import Result, once_per_result
from ..engine.results.summary import describe
from .scoring import Drawn

WORDS = {
    "phi_young": "the survival of young",
    "phi_adult": "the survival of adults",
    "fecundity": "fecundity",
    "immigration": "immigration",
    "structure": "the age structure",
    "chance": "the chance fates of single animals",
}
_DRAWS, _LEAST_YEARS = 2000, 4
_SURE = 0.9  # the probability from which a change in growth is put down to a cause


@dataclass(frozen=True, eq=False)
class Contributions:
    """Each year's growth, split among its causes.

    Attributes:
        growth: (draws, years), next year's breeders over this year's, from each of the `years`.
        parts: By cause, how far it moved each year's growth from the mean, to first order.
        elasticities: By rate, that of the stable growth at the mean rates, (draws,).
    """

    years: np.ndarray
    growth: np.ndarray
    parts: dict[str, np.ndarray]
    elasticities: dict[str, np.ndarray]

    @property
    def variances(self) -> dict[str, np.ndarray]:
        """Each cause's contribution to the variance of growth: its covariance with the sum of them all."""
        total = sum(self.parts.values())
        return {name: (part * total).mean(1) for name, part in self.parts.items()}

    @property
    def shares(self) -> dict[str, np.ndarray]:
        """Each cause's share of the sum of the contributions."""
        total = sum((variances := self.variances).values())
        return {name: each / total for name, each in variances.items()}

    def change(self, by_year: np.ndarray) -> np.ndarray:
        """The mean over the later half of the years, less that over the earlier half."""
        half = len(self.years) // 2
        return np.asarray(by_year[:, half:].mean(1) - by_year[:, :half].mean(1))


@once_per_result
def contributions_of(result: Result) -> Contributions | None:
    """Split the growth of every year whose recruits were born during the study; None if those are too few.

    With first breeding at the age a, the breeders are expected to grow from the year t by the factor
    phi_adult[t] + immigration[t] + fecundity[b]/2 phi_young[b] phi_adult[b+1] ... phi_adult[t] N[b]/N[t], where
    b = t - a + 1. The last ratio is the age structure, and what that expectation leaves is chance.
    """
    drawn, age = Drawn.of(result, _DRAWS), result.options["first_breeding"]
    years, rates, numbers = np.arange(age - 1, len(result.data.years) - 1), drawn.vital, drawn.numbers
    if len(years) < _LEAST_YEARS:
        return None
    born = years - (age - 1)
    factors = [("phi_young", rates.phi_young[:, born]), ("fecundity", rates.fecundity[:, born])]
    factors += [("phi_adult", rates.phi_adult[:, born + later]) for later in range(1, age)]
    factors += [("structure", numbers[:, born] / numbers[:, years])] * (age > 1)
    means = [values.mean(1, keepdims=True) for _, values in factors]
    growth = numbers[:, years + 1] / numbers[:, years]
    parts = {"phi_adult": rates.phi_adult[:, years], "immigration": rates.immigration[:, years]}
    parts["chance"] = growth - drawn.steps.mean[:, years] / numbers[:, years]
    for place, (name, values) in enumerate(factors):
        sensitivity = np.prod([*means[:place], *means[place + 1 :]], axis=0) / 2
        parts[name] = parts.get(name, 0.0) + sensitivity * values
    names = [name for name in WORDS if name in parts and (name != "immigration" or name in drawn.rates)]
    elasticities = VitalRates(*(each[:, :-1].mean(1) for each in rates)).elasticities(age)._asdict()
    # Rounding makes the part of a constant rate exactly zero.
    centred = {name: np.round(parts[name] - parts[name].mean(1, keepdims=True), 14) for name in names}
    return Contributions(result.data._times[years], growth, centred, elasticities)


def _table(found: Contributions) -> pd.DataFrame:
    """Posterior means, which add up over the causes, with equal-tailed 95% limits."""
    changes = {name: found.change(part) for name, part in found.parts.items()}
    measures = {"elasticity": found.elasticities, "share": found.shares, "variance": found.variances, "change": changes}
    table = pd.DataFrame(index=pd.Index(list(found.parts), name="rate"))
    for measure, by_cause in measures.items():
        names = [name for name in table.index if name in by_cause]
        mean, _, _, lower, upper = describe(np.column_stack([by_cause[name] for name in names]), kind="equal-tailed")
        for ending, values in (("", mean), ("_lower", lower), ("_upper", upper)):
            table[measure + ending] = pd.Series(values, names)
    return table


def contribution_words(result: Result) -> list[str]:
    """What drove the ups and downs of growth, and any lasting change in it."""
    if (found := contributions_of(result)) is None:
        return []
    table = _table(found)
    if not table["variance"].reindex(list(VitalRates._fields)).any():
        return ["The rates are constant here. To learn which drove the changes, give each the formula '~ (1 | time)'."]
    first, second = table["share"].nlargest(2).index
    lines = [
        f"Of the variance of yearly growth, {table['share'][first]:.0%} (from {table['share_lower'][first]:.0%} to "
        f"{table['share_upper'][first]:.0%}) comes from {WORDS[first]}, and {table['share'][second]:.0%} from "
        f"{WORDS[second]}."
    ]
    change = found.change(found.growth)
    sign = np.sign(change.mean())
    if np.mean(change * sign > 0) >= _SURE:
        cause = (table["change"] * sign).idxmax()
        lines.append(
            f"From {found.years[len(found.years) // 2]} on, yearly growth was {abs(100 * change.mean()):.1f} "
            f"percentage points {'higher' if sign > 0 else 'lower'} than before. The largest part of that, "
            f"{abs(100 * table['change'][cause]):.1f} points, is due to {WORDS[cause]}."
        )
    return lines


def contribution_charts(result: Result) -> dict[str, Chart]:
    """The figure of the causes, if there are enough years for it."""
    if (found := contributions_of(result)) is None:
        return {}
    caption = (
        "Left: each cause's share of the variance of yearly growth, with its 95% interval. Right: how far each moved "
        "the growth from each year to the next, about its mean."
    )
    return {"contributions": Chart("What drove the changes", caption, partial(_draw, found), 3.4)}


def _draw(found: Contributions, figure: Figure) -> None:
    (left, right), table = figure.subplots(1, 2, width_ratios=(1, 2)), _table(found)
    above, below = np.zeros((2, len(found.years)))
    for series, (name, part) in enumerate(found.parts.items()):
        row, mean, colour = table.loc[name], part.mean(0), charts.colour(series)
        left.barh(name, row["share"], color=colour)
        left.hlines(name, row["share_lower"], row["share_upper"], color=charts.INK)
        right.bar(range(len(mean)), mean, bottom=np.where(mean > 0, above, below), color=colour)
        above, below = above + mean.clip(min=0), below + mean.clip(max=0)
    left.invert_yaxis()
    right.axhline(0, color=charts.INK, linewidth=0.5)
    charts.name_ticks(right, found.years.tolist(), 8)
    charts.finish(left, "share of the variance")
    charts.finish(right, "year", "effect on lambda")


def _analyse(question: Question) -> Findings:
    result = question.result
    if (found := contributions_of(result)) is None:
        raise InputError(f"Contributions need {result.options['first_breeding'] + _LEAST_YEARS} years of data or more.")
    table = _table(found)
    variance, explained = found.growth.var(1).mean(), table["variance"].sum()
    leading = table["elasticity"].idxmax()
    sentences = [
        *contribution_words(result),
        f"Growth is most sensitive to {WORDS[leading]}: if that were 1% higher, the population would grow "
        f"{table['elasticity'][leading]:.2f}% more each year.",
        f"The contributions are approximate, and add up to {explained / variance:.1%} of the variance of growth.",
    ]
    if table["variance"].get("immigration", 0.0):
        sentences.append("Immigration is not observed, so it is credited with whatever the other rates do not explain.")
    totals = pd.Series({"variance_of_growth": variance, "sum_of_contributions": explained}).rename_axis("measure")
    by_year = pd.DataFrame(
        {name: part.mean(0) for name, part in found.parts.items()}, pd.Index(found.years, name="year")
    )
    tables = {"contributions": table, "variance": totals.to_frame("value"), "by_year": by_year}
    return Findings("Contributions to growth", sentences, tables, contribution_charts(result))


CONTRIBUTIONS = AnalysisType(
    "contributions", "each rate's elasticity, and its share of the changes in growth", _analyse
)
