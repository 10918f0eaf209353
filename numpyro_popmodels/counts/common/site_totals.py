"""What every structure of `site-counts` does with its totals: weights, the base year, words, and their plausibility."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, how_many, listing, quoted
from ...engine.diagnostics.advice import Advice, advised, dropping, given_names, remedy
from ...engine.diagnostics.evidence import Check
from ...engine.lazy import Axes, Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.wording import estimate, rounded
from ...engine.spec.options import Option, switch
from ...tables.covariates import has_value
from ..data import SiteCounts
from .covariates import column_named

LOGLINEAR = "loglinear"
MOST_COUNTS = 2_000_000  # sites times years times months
WEIGHTS = Option("weights", "the column of each site's weight in the totals", str, metavar="COLUMN")
BASE_YEAR = Option("base_year", "the year in which the index is 1 (default: the first)", str, metavar="YEAR")
SERIAL = switch("serial_correlation", "under loglinear, let a site's errors be correlated from year to year")
# The options that only the models of paths take, with their defaults.
OF_PATHS: dict[str, object] = {"curve": "exponential", "observation": "lognormal", "detection_limit": None}
OF_PATHS |= {"growth": "constant", "detectability": "constant", "separate": ()}
_MOST_PANELS = 24
_FAR_BELOW, _FAR_ABOVE, _FEW_ANIMALS = 2 / 3, 1.75, 20
_SWING, _SOON, _POORLY_COVERED = 3.0, 6, 0.25  # a ratio, the years within which it comes, and a share of the animals


def is_loglinear(options: Mapping[str, Any]) -> bool:
    return bool(options.get("structure") == LOGLINEAR)


def of_each_site(data: SiteCounts, name: str, use: str) -> np.ndarray:
    """A column's one value for each row of the counts. `use` says what it is wanted for."""
    column, values = column_named(data, name, use)
    values = np.broadcast_to(values, data.counts.shape).reshape(len(data._places), -1)
    is_known = has_value(values)
    first = values[np.arange(len(values)), is_known.argmax(1)]
    faults = {"has no value for": ~is_known.any(1), "changes within": (is_known & (values != first[:, None])).any(1)}
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            sites = listing(map(quoted, np.array(data._places)[is_faulty]), 3)
            raise InputError(f"{quoted(column)} {fault} these sites: {sites}. For {use}, give each site one value.")
    return first.repeat(len(data.months) or 1)


def site_weights(data: SiteCounts, options: Mapping[str, Any]) -> np.ndarray:
    """The weight of each row of the counts."""
    if (name := options.get(WEIGHTS.name)) is None:
        return np.ones(len(data.sites))
    weights = of_each_site(data, name, WEIGHTS.flag)
    if weights.dtype.kind != "f":
        raise InputError(f"{quoted(name)} holds words, such as {quoted(weights[0])}. For --weights, give numbers.")
    for site in np.flatnonzero(weights < 0):
        raise InputError(
            f"{quoted(name)} is {weights[site]:g} for site {quoted(data.sites[site])}, and a weight cannot be "
            "negative. Correct it, or give 0 to leave the site out of the totals."
        )
    if not weights.any():
        raise InputError(f"{quoted(name)} is zero for every site, so there is no total. Correct it.")
    return weights


def base_place(data: SiteCounts, options: Mapping[str, Any], default: int = 0) -> int:
    """The place among the years of that in which the index is 1."""
    year = options.get(BASE_YEAR.name)
    return default if year is None else data._place_of(year, BASE_YEAR.flag)


def counted_totals(data: SiteCounts, options: Mapping[str, Any]) -> np.ndarray:
    """The weighted sum of each year's counts, per effort."""
    return np.asarray(site_weights(data, options) @ np.nan_to_num(data.counts / data._efforts))


def imputed_share(result: Result) -> np.ndarray:
    """For each year, the share of the imputed total that was not counted."""
    totals = np.maximum(result.ranges("N_imputed")[0], 1e-300)
    shares = np.clip(1 - counted_totals(result.data, result.options) / totals, 0, 1)
    return np.where(np.isnan(result.data.counts).any(0), shares, 0.0)


def imputed_words(result: Result, year: object) -> list[str]:
    """A year's imputed total, and how much of it was counted."""
    data, place = result.data, result.data._place_of(year)
    ways = ["weighted"] * bool(result.options.get(WEIGHTS.name)) + ["per effort"] * (data.effort is not None)
    ways += [f"summed over each {data.within}"] * bool(data.months)
    how = f" ({listing(ways)})" if ways else ""
    counted, total = rounded(counted_totals(data, result.options)[place]), estimate(result, f"N_imputed[{year}]")
    if np.isfinite(data.counts[:, place]).all():
        return [f"In {year} every site was counted, and the total{how} is {counted} animals."]
    return [f"In {year}, {counted} animals were counted. With the other sites imputed, the total{how} is {total}."]


def _counts_made(data: SiteCounts) -> np.ndarray:
    """How many counts each site has in each year."""
    return np.isfinite(data.counts).reshape(len(data._places), -1, len(data.years)).sum(1)


def site_table(data: SiteCounts) -> pd.DataFrame:
    """How often each site was counted, and when first and last."""
    made = _counts_made(data)
    ends = {"first": data._times[(made > 0).argmax(1)], "last": data._times[::-1][(made > 0)[:, ::-1].argmax(1)]}
    return pd.DataFrame({"counts": made.sum(1)} | ends, pd.Index(data._places, name="site"))


def _sites_counted(data: SiteCounts) -> np.ndarray:
    return (_counts_made(data) > 0).sum(0)


def year_table(result: Result) -> pd.DataFrame:
    """The index of each year, and how well that was covered."""
    data = result.data
    years = pd.DataFrame({"sites_counted": _sites_counted(data)}, pd.Index(data._times, name="year"))
    years[["index", "lower", "upper"]] = result.ranges("index").T
    if "N_imputed" in result.axes:
        years["counted"], years["N_imputed"] = counted_totals(data, result.options), result.ranges("N_imputed")[0]
    return years


def total_chart(result: Result, name: str) -> Chart:
    """A total through the years, over the number of sites that were counted."""
    points = "" if name == "N" else " Points are the animals counted."
    caption = f"{name}, with its 95% interval.{points} Bars are the sites counted in each year."
    return Chart("Abundance", caption, partial(_total, result, name), 3.8)


def _total(result: Result, name: str, figure: Figure) -> None:
    (above, below), data, rows = figure.subplots(2, sharex=True, height_ratios=[4, 1]), result.data, result.ranges(name)
    charts.ribbon(above, data.years, rows)
    counted = np.where(data._counted & (name != "N"), counted_totals(data, result.options), np.nan)
    above.plot(data.years, counted, "o", color=charts.INK, markersize=3)
    above.set_ylim(0, min(above.get_ylim()[1], 3 * np.nanmax([*rows[0], *counted])))
    charts.finish(above, "", "animals")
    below.bar(data.years, _sites_counted(data), color=charts.colour(7))
    charts.finish(below, data._axis_title, "sites", whole_x=True)


def sites_chart(caption: str, count: int, draw: Callable[[int, Figure], None]) -> Chart:
    """A panel for each of the largest of so many sites. `draw` is told how many to show."""
    shown = min(count, _MOST_PANELS)
    caption += f" These are the {shown} largest of {count:,} sites." * (shown < count)
    return Chart("Each site", caption, partial(draw, shown), charts.grid_height(shown, 4, 1.6))


def finish_site_panel(axes: Axes, site: str) -> None:
    """Name one of those panels, and fit its ticks to its size."""
    axes.set_title(charts.text(site), fontsize="small")
    axes.locator_params("x", nbins=3)
    axes.tick_params(labelsize="x-small")
    charts.finish(axes, whole_x=True, from_zero=True)


def as_loglinear(result: Result) -> Advice:
    """The remedy that turns a fit of paths into a log-linear one, without the options and priors of paths."""
    unused = [name for name, default in OF_PATHS.items() if result.options[name] != default]
    words = advised(" (without {})", [Option(name, "").flag for name in unused], between=" or ").words
    advice = remedy(structure=LOGLINEAR).together_with(words, **dict.fromkeys(unused))
    return dropping(result, advice, sorted(given_names(result)))


def total_check(result: Result, totals: np.ndarray | None = None, for_swing: Sequence[Advice] = ()) -> list[Check]:
    """Whether the yearly `totals` are far below the animals counted, far above what the counts bear, or swing unseen.

    The counts bear the animals counted, with each other site at the most that it ever had. One count can be far out by
    chance, so the year's most telling is always set aside. `for_swing` are any further remedies for the last fault.
    """
    data, totals = result.data, result.ranges("N_total")[0] if totals is None else totals
    counts = site_weights(data, result.options)[:, None] * data.counts / data._efforts
    greatest, made = np.fmax.reduce(counts, 1, initial=0.0)[:, None], np.nan_to_num(counts)
    counted, most = made.sum(0), np.where(np.isnan(counts), greatest, counts).sum(0)
    few = 0.0 if (data.counts % 1 > 0).any() else _FEW_ANIMALS
    is_low = (totals < np.maximum(_FAR_BELOW * (counted - made.max(0)), counted / 10)) & (counted > few)
    is_high = totals > _FAR_ABOVE * (most + np.fmax.reduce(greatest - counts, 0, initial=0.0)) + few
    times, remedies = data._times, [] if is_loglinear(result.options) else [as_loglinear(result)]
    if is_low.any():
        year = np.argmax(is_low * counted / totals)
        finding = (
            f"The total for {times[year]} is {rounded(totals[year])}, though {rounded(counted[year])} animals were"
        )
        finding += f" counted; it is below the count in {how_many((totals < counted).sum(), 'year')}."
    elif (is_high := is_high & data._counted).any():
        year = np.argmax(is_high * totals / np.maximum(most, 1e-300))
        finding = f"The total for {times[year]} is {rounded(totals[year])}, though the counts come to only"
        finding += f" {rounded(most[year])} with each uncounted site at the most that it ever had."
    elif swing := _unseen_swing(counts, totals):
        first, last = swing
        finding = f"The total goes from {rounded(totals[first])} in {times[first]} to {rounded(totals[last])} in"
        finding += (
            f" {times[last]}, when few of the large sites were counted, and their own counts show no such change."
        )
        remedies += for_swing
    else:
        return [Check("plausibility", "totals", True, "The totals are in keeping with the animals counted.")]
    cause = " This model weighs every site alike, whatever its size, so its totals and trend follow the small ones."
    advice = advised(cause + " Try {}.", remedies, " Keep only the years that are better covered.")
    return [Check("plausibility", "totals", False, finding + advice)]


def _unseen_swing(counts: np.ndarray, totals: np.ndarray) -> tuple[int, int] | None:
    """Two years, one poorly covered, between which the total changes far more than lines through each site's counts."""
    years, is_made = np.arange(len(totals)), np.isfinite(counts)
    if is_made.all():
        return None
    lines = np.array(
        [np.interp(years, years[own], row[own]) if own.any() else 0 * years for row, own in zip(counts, is_made)]
    )
    covered, sums = lines.mean(1) @ is_made, lines.sum(0)
    is_poor = covered < _POORLY_COVERED * lines.mean(1).sum()
    inside = (years >= years[is_made.any(0)][0]) & (years <= years[is_made.any(0)][-1]) & (sums > 0)
    logs, swings = np.log(totals / np.where(inside, sums, np.nan)), [(0.0, 0, 0)]
    for lag in range(1, min(_SOON, len(years) - 1) + 1):
        # The part of the change that is the total's own, and not that of the lines.
        sizes = np.minimum(np.abs(logs[lag:] - logs[:-lag]), np.abs(np.log(totals[lag:] / totals[:-lag])))
        sizes = np.nan_to_num(sizes) * (is_poor[lag:] | is_poor[:-lag])
        swings.append((float(sizes.max()), int(sizes.argmax()), int(sizes.argmax()) + lag))
    size, first, last = max(swings)
    return (first, last) if size > np.log(_SWING) else None
