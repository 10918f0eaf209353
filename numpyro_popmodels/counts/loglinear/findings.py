"""The words, tables and figures of a log-linear fit, and its outlook."""

from functools import partial

import numpy as np
import pandas as pd

from ..._errors import how_many
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ..analyses.trend import trend_class
from ..analyses.viability import Outlook
from ..common.findings import per
from ..common.site_totals import finish_site_panel, imputed_words, site_table, sites_chart, total_chart, year_table
from .layout import scheme_of


def sentences(result: Result) -> list[str]:
    """The trend with its class, the latest total, and the scatter of the counts."""
    data, scheme = result.data, scheme_of(result)
    last, base = data._times[np.flatnonzero(scheme.is_counted)[-1]], data._times[scheme.base]
    trend = (
        f"Over {how_many(len(scheme.weights), 'site')}, the trend is {estimate(result, 'trend', '%')} {per(data.step)}"
    )
    lines = [
        trend + f', which is classed as "{trend_class(*result.ranges("trend")[1:])}"' * (data.step == "year") + "."
    ]
    lines += imputed_words(result, last)
    if last != base:
        lines.append(f"The index for {last} is {estimate(result, f'index[{last}]')}, with {base} as 1.")
    if not scheme.known_dispersion:
        lines.append(f"A count's variance over its mean, the dispersion, is {estimate(result, 'dispersion')}.")
    if "rho" in result.axes:
        lines.append(f"A site's errors in successive years have the correlation {estimate(result, 'rho')}.")
    return lines


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """A row for each year, and one for each site with its share of the total and how far it departs from the model."""
    scheme, sites = scheme_of(result), site_table(result.data)
    found, sizes = scheme.solution, scheme.weights * scheme.solution.levels
    sites = sites[scheme.coverage.is_kept].assign(share_of_total=sizes / sizes.sum())
    sites["dispersion"] = found.by_site(found.residuals**2) / np.maximum(sites["counts"] - 1, 1)
    return {"years": year_table(result), "sites": sites}


def figures(result: Result) -> dict[str, Chart]:
    """The total, the index, and the counts of the largest sites."""
    count = len(scheme_of(result).weights)
    caption = "Points are the counts, per effort, and lines their expectations."
    caption += f" Both are means over each {result.data.within} that was counted." * bool(result.data.months)
    return {
        "abundance": total_chart(result, "N_imputed"),
        "index": Chart("Index", "With 95% intervals. The line has the slope of the trend.", partial(_index, result)),
        "sites": sites_chart(caption, count, partial(_sites, result)),
    }


def _index(result: Result, figure: Figure) -> None:
    axes, data, rows = figure.subplots(), result.data, result.ranges("index")
    first, last = np.flatnonzero(scheme_of(result).is_counted)[[0, -1]]
    years, logs = data.years[first : last + 1], np.log(rows[0, first : last + 1])
    charts.ranges(axes, data.years, rows)
    line = logs.mean() + np.log1p(result.ranges("trend")[0] / 100) * (years - years.mean())
    axes.plot(years, np.exp(line), **charts.line(1))
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * rows[0].max()))
    charts.finish(axes, data._axis_title, "index", whole_x=True)


def _sites(result: Result, shown: int, figure: Figure) -> None:
    data, scheme = result.data, scheme_of(result)
    coverage, largest = scheme.coverage, np.sort(np.argsort(-scheme.solution.levels, kind="stable")[:shown])
    names, counts = np.array(data._places)[coverage.is_kept], coverage.by_time(data.counts / data._efforts)
    for axes, site in zip(charts.panels(figure, shown, 4), largest):
        is_made = coverage.is_made[site]
        made = coverage.by_year(is_made)
        used = is_made | np.tile(made == 0, coverage.months)
        line = coverage.by_year(scheme.expected[site] * used) / coverage.by_year(used)
        axes.plot(data.years, line, **charts.line(0))
        points = coverage.by_year(np.nan_to_num(counts[site])) / np.where(made, made, np.nan)
        axes.plot(data.years, points, "o", color=charts.INK, markersize=2)
        finish_site_panel(axes, names[site])


def outlook(result: Result, chosen: np.ndarray, rng: np.random.Generator) -> Outlook:
    """Carry on the total as a random walk, with the mean and the spread of each draw's own past changes."""
    counted = np.flatnonzero(scheme_of(result).is_counted)
    totals, gaps = result.pooled("N_total")[chosen][:, counted], np.diff(counted)
    changes = np.diff(np.log(totals))
    drift = changes.sum(1) / gaps.sum()
    sigma = np.sqrt(((changes - drift[:, None] * gaps) ** 2 / gaps).sum(1) / max(len(gaps) - 1, 1))
    drift = rng.normal(drift, sigma / np.sqrt(gaps.sum()))
    note = (
        "The log-linear model has no dynamics, so the total is projected as a random walk like its own past. That "
        "takes the error of each year's total for real change, and so overstates the spread."
    )
    return Outlook(int(result.data.years[counted[-1]]), totals[:, -1], lambda _: drift, sigma, notes=(note,))
