"""The words, tables and figures of a fit of many sites, and its outlook."""

from functools import partial

import numpy as np
import pandas as pd

from ..._errors import how_many, quoted
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.summary import Z_95, describe
from ...engine.results.wording import estimate, per_cent
from ...engine.spec.parameters import EACH
from ...engine.spec.settings import inflation_of
from ..analyses.viability import Outlook, path_outlook
from ..common.covariates import future_growth
from ..common.curves import CURVES, growth_rate
from ..common.findings import curve_words, last_counted, per, scale_words, total_name
from ..common.site_totals import (
    base_place,
    finish_site_panel,
    imputed_words,
    site_table,
    site_weights,
    sites_chart,
    total_chart,
    year_table,
)
from ..common.typical import growth_tables, growth_words
from .scoring import fitted

_MOST_NAMED = 40
_ROOM, _PATCHY = 2.0, 0.1
_NEAR = 2  # years from a count, within which a site's N is hardly an extrapolation


def _is_shared(result: Result) -> bool:
    return fitted(result).layout.structure.shared


def total_logs(result: Result) -> np.ndarray:
    """A rough log of the total, in the years with any count."""
    layout = fitted(result).layout
    return np.where(layout.present.any(0), np.log(np.exp(layout.sites.anchor).sum(0)), np.nan)


def extrapolated_share(result: Result) -> np.ndarray:
    """For each year, the share of the total that is at sites with no count for some years on either side."""
    layout, years = fitted(result).layout, result.data.years
    sizes, near = (
        np.exp(layout.sites.anchor) * layout.sites.weights,
        layout.present @ (np.abs(years[:, None] - years) <= _NEAR),
    )
    return (sizes * ~near).sum(0) / sizes.sum(0)


def _is_patchy(result: Result) -> bool:
    """Whether many counts are missing, or are zero. Several indices of one population have no sum worth quoting."""
    counts = result.data.counts
    are_animals = not (_is_shared(result) and (counts % 1 > 0).any())
    return len(counts) > 1 and are_animals and bool(np.mean(~(counts > 0)) > _PATCHY)


def sentences(result: Result) -> list[str]:
    """The trend, the latest abundance, and how the sites differ."""
    data, shared = result.data, _is_shared(result)
    first, last, step = data._times[base_place(data, result.options)], data._times[last_counted(result)], per(data.step)
    trend = f"Over {how_many(len(data.sites), 'site')}, the trend is {estimate(result, 'trend', '%')} {step}."
    if result.draws:
        trend += f" The chance of a decline is {per_cent(np.mean(result.pooled('trend') < 0))}."
    size = f"on the scale of {quoted(data.sites[0])}" if shared else "in all"
    total = estimate(result, f"{total_name(result)}[{last}]")
    lines = [
        trend,
        f"In {last} there were about {total} animals {size}, "
        f"which is {estimate(result, f'index[{last}]')} times the number in {first}.",
        *scale_words(result),
    ]
    if "N_imputed" in result.axes and _is_patchy(result):
        lines += imputed_words(result, last)
    if shared:
        return [*lines, *curve_words(result)[1:]]
    trends = result.ranges("trend_site")[0]
    low, high = (
        f"{estimate(result, f'trend_site[{data.sites[s]}]', '%')} at {quoted(data.sites[s])}"
        for s in (trends.argmin(), trends.argmax())
    )
    lines.append(f"The sites' own trends run from {low} to {high}.")
    if result.options["curve"] == "exponential":
        lines += growth_words(result, "The growth rate r of a typical site", step)
        lines.append("The trend is that of the total, in which large sites count for more.")
    return lines


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """A row for each site, one for each year with how well it was covered, and any growth rates by level."""
    sites, years = site_table(result.data), year_table(result)
    if not _is_shared(result):
        sites[["trend", "lower", "upper"]] = result.ranges("trend_site").T
        latest = (
            describe(result.pooled("_last"))[2]
            if result.draws
            else _expected_counts(result, False)[0, :, last_counted(result)]
        )
        sites["latest_N"], years["extrapolated"] = latest, extrapolated_share(result)
    return {"sites": sites, "years": years} | growth_tables(result)


def _expected_counts(result: Result, scaled: bool = True) -> np.ndarray:
    """The median and the 95% limits of each site's N, or if the path is shared of its scale times N: (3, S, T)."""
    fit = fitted(result)
    if "N" in result.axes and not fit.layout.structure.shared:
        return result.ranges("N")
    found = fit.at(lambda name: result.some(name, 40))
    mean, variance = fit.expected(found)
    scale = np.log(result.some("scale", 40))[..., None] if scaled and "scale" in result.axes else 0.0
    mean = mean - found.offset + scale
    spread = np.sqrt((variance.mean(0) + mean.var(0)) * inflation_of(result.options))
    return np.exp(mean.mean(0) + np.multiply.outer([0, -Z_95, Z_95], spread))


def figures(result: Result) -> dict[str, Chart]:
    """The total, each site's counts, and the sites' trends."""
    count, shared = len(result.data.sites), _is_shared(result)
    caption = "Points are the counts, per effort. Lines and bands are the median and 95% interval of true abundance."
    found = {
        "abundance": total_chart(result, total_name(result)),
        "sites": sites_chart(caption, count, partial(_sites, result)),
    }
    if not shared:
        found["trends"] = Chart(
            "Trends by site", "With 95% intervals. The line is the trend of the total.", partial(_trends, result), 3.8
        )
    return found


def _sites(result: Result, shown: int, figure: Figure) -> None:
    data, rows = result.data, _expected_counts(result)
    points = data.counts / data._efforts
    largest = np.sort(np.argsort(-np.nanmean(points, 1), kind="stable")[:shown])
    for axes, site in zip(charts.panels(figure, shown, 4), largest):
        charts.ribbon(axes, data.years, rows[:, site])
        axes.plot(data.years, points[site], "o", color=charts.INK, markersize=2)
        top = max(np.nanmax(points[site]), rows[0, site].max())
        axes.set_ylim(0, min(axes.get_ylim()[1], 2 * top))
        finish_site_panel(axes, data.sites[site])


def _trends(result: Result, figure: Figure) -> None:
    axes, rows = figure.subplots(), result.ranges("trend_site")
    order = np.argsort(rows[0])
    charts.ranges(axes, np.arange(len(order)), rows[:, order])
    axes.axhline(0, color=charts.INK, linewidth=0.5)
    axes.axhline(float(result.ranges("trend")[0]), **charts.line(1))
    if len(order) <= _MOST_NAMED:
        charts.name_ticks(axes, [result.data.sites[site] for site in order], _MOST_NAMED)
    charts.finish(axes, "sites, in order" * (len(order) > _MOST_NAMED), f"per cent {per(result.data.step)}")


def outlook(result: Result, chosen: np.ndarray, rng: np.random.Generator) -> Outlook:
    """Carry on every site from the last year with a count, under shocks of its own and common ones."""
    if _is_shared(result):
        return path_outlook(result, chosen, rng)
    curve, push = result.options["curve"], future_growth(result, chosen, rng, one_path=False)

    def of(name: str) -> np.ndarray:
        return result.pooled(name)[chosen].reshape(len(chosen), -1)

    values, common = {name: of(name + EACH * (name == CURVES[curve][0])) for name in CURVES[curve]}, of("sigma_common")

    weights = np.maximum(site_weights(result.data, result.options), 1e-12)

    def rate(log_n: np.ndarray) -> np.ndarray:
        growth = np.asarray(growth_rate(curve, values, log_n - np.log(weights)))
        return growth + rng.normal(0, common) + (push() if push else 0.0)

    ahead = Outlook(int(result.data.years[last_counted(result)]), weights * of("_last"), rate, of("sigma_process"))
    if curve != "exponential":
        return ahead
    # Otherwise one small site that is growing would in time outweigh the loss of all the rest.
    layout = fitted(result).layout
    highest = np.where(layout.present, layout.sites.anchor, -np.inf).max(1) + np.log(weights)
    note = f"In the projections no site grows past {_ROOM:g} times the most that it has held."
    return ahead._replace(ceiling=np.log(_ROOM) + np.maximum(highest, np.log(ahead.start)), notes=(note,))
