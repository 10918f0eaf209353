"""From a study's saved replicates to its tables, figures and verdict."""

import itertools
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, how_many, listing
from ..engine.lazy import Figure
from ..engine.results import charts
from ..engine.results.analysis import Findings
from ..engine.results.charts import Chart
from ..tables.writing import write_csv
from .measures import COLUMNS, measure, uniformity
from .store import Folder

_FIELDS = ("truth", "mean", "sd", "median", "lower", "upper", "rank", "at_limit")
_MAX_FAILED = 0.01
_CALIBRATION_LEVEL = 0.01  # the chance that a right study fails, over all its parameters together
_BINS, _MOST_PANELS = 10, 12


def _rows(records: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each replicate and parameter; a fit that gave nothing has one row, with its error."""
    rows = [
        (
            record["scenario"],
            record["replicate"],
            prefix + name,
            *values,
            fit["converged"],
            fit["tries"],
            fit.get("error", ""),
        )
        for record in records
        for prefix, fit in record["fits"].items()
        for name, values in (fit["rows"] or {"": [None] * 7 + [False]}).items()
    ]
    columns = ["scenario", "replicate", "parameter", *_FIELDS, "converged", "tries", "error"]
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_FIELDS[:-1], float))


def summarise(folder: Folder, scratch: Path) -> Findings:
    """Write `replicates.csv` into `scratch`, holding one scenario in memory at a time, and return the findings."""
    performance, ranks, tally, errors = {}, {}, Counter[str](), Counter[str]()
    patchy: dict[str, str] = {}
    checks: dict[tuple[int, str], list[bool]] = {}
    for scenario, group in itertools.groupby(folder.records(), key=lambda record: record["scenario"]):
        records = list(group)
        rows = _rows(records)
        write_csv(rows, scratch / "replicates.csv", append=True)
        fits = [fit for record in records for fit in record["fits"].values()]
        tally.update(fits=len(fits), failed=sum(not fit["converged"] for fit in fits), replicates=len(records))
        tally.update(redrawn=sum(record["redrawn"] for record in records))
        errors.update(fit["error"] for fit in fits if "error" in fit)
        for prefix, fit in (each for record in records for each in record["fits"].items()):
            for name, passed in fit.get("checks", {}).items():
                checks.setdefault((scenario, prefix + name), []).append(passed)
        for name, own in rows[rows["error"] == ""].groupby("parameter", sort=False):
            counts = {"replicates": len(records), "failed": len(records) - int(own["converged"].sum())}
            performance[scenario, name] = measure(own) | counts
            for lacking in (own[field].isna() for field in ("mean", "lower")):
                if lacking.any() and not lacking.all():
                    patchy[f"{name} in scenario {scenario}"] = f"{lacking.sum()} of {len(own)}"
            if (placed := own["rank"][own["sd"] > 0].dropna()).size:
                ranks[scenario, name] = (uniformity(placed.to_numpy()), np.histogram(placed, _BINS, (0, 1))[0])
    if not performance:
        cause = (
            f"Every fit failed; the commonest cause: {errors.most_common(1)[0][0]}"
            if errors
            else "It has no results yet; run it."
        )
        raise InputError(f"The study in {folder.path} has nothing to summarise. {cause}")
    table = pd.DataFrame(
        list(performance.values()), pd.MultiIndex.from_tuples(performance, names=["scenario", "parameter"]), COLUMNS
    )
    findings = Findings("Simulation study", [], {"performance": table, "scenarios": _scenarios(folder.outline)}, {})
    _conclude(findings, folder.outline, tally, errors)
    findings.tables["performance"] = table.drop(columns=["power", "power_se"])  # which only a plan reports
    if checks:
        findings.tables["checks"] = _failures(checks)
    if patchy:
        findings.warnings.append(
            "Some fits gave no estimate or no interval, and the measures are over the rest: "
            f"{listing(f'{share} for {where}' for where, share in patchy.items())}. See replicates.csv."
        )
    if folder.outline["calibrate"] and ranks:
        _calibration(findings, ranks)
    else:
        for name, words in (("coverage", "Coverage"), ("relative_bias", "Relative bias"), ("width", "Interval width")):
            count = min(table.index.get_level_values("parameter").nunique(), _MOST_PANELS)
            caption = "By scenario, with bars of two Monte Carlo errors."
            findings.charts[name] = Chart(
                words, caption, partial(_by_scenario, table, name, count), charts.grid_height(count)
            )
    return findings


def _failures(checks: dict[tuple[int, str], list[bool]]) -> pd.DataFrame:
    """In how many of the fits that ran a check it failed."""
    index = pd.MultiIndex.from_tuples(checks, names=["scenario", "check"])
    table = pd.DataFrame([(len(each), each.count(False)) for each in checks.values()], index, ["fits", "failed"])
    rate = table["failed"] / table["fits"]
    return table.assign(rate=rate, rate_se=np.sqrt(rate * (1 - rate) / table["fits"]))


def _scenarios(outline: dict[str, Any]) -> pd.DataFrame:
    """What differs between the scenarios, or everything if there is one."""
    rows = [
        {"model": scenario["estimators"][0]["model"]}
        | {name: str(value) for name, value in scenario["settings"].items()}
        for scenario in outline["scenarios"]
    ]
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="scenario")).fillna("")
    return table.loc[:, (table.nunique() > 1) | (len(rows) == 1)]


def _conclude(findings: Findings, outline: dict[str, Any], tally: Counter[str], errors: Counter[str]) -> None:
    table, planned = findings.tables["performance"], outline["replicates"] * len(outline["scenarios"])
    findings.converged = tally["failed"] <= _MAX_FAILED * tally["fits"]
    partial_ = f" That is {tally['replicates']:,} of the design's {planned:,} replicates." * (
        tally["replicates"] < planned
    )
    findings.sentences.append(
        f"The study made {how_many(tally['fits'], 'fit')}, of which {tally['failed']:,} failed or did not "
        f"converge.{partial_}"
    )
    if (coverage := table["coverage"].dropna()).size:
        scenario, name = coverage.idxmin()
        findings.sentences.append(
            f"The 95% intervals covered the truth {coverage.mean():.1%} of the time on average, and least often for "
            f"{name} in scenario {scenario}: {coverage.min():.1%}, with a Monte Carlo error of "
            f"{table['coverage_se'][scenario, name]:.1%}."
        )
    if not findings.converged:
        findings.warnings.append(
            "Over 1% of the fits failed or did not converge, so the measures are in doubt. See replicates.csv."
        )
    if errors:
        findings.warnings.append(
            f"{how_many(errors.total(), 'fit')} gave no estimate, and had to be left out of the measures. The "
            f"commonest cause: {errors.most_common(1)[0][0]}"
        )
    if tally["redrawn"]:
        findings.warnings.append(
            f"{how_many(tally['redrawn'], 'simulation')} gave no usable data, such as no captures or a collapse, "
            "and had to be drawn again."
        )
    if target := outline["target"]:
        _plan(findings, target)


def _with_settings(scenarios: pd.DataFrame, number: int) -> str:
    """A scenario's number, and what sets it apart from the others."""
    varied = [name for name in scenarios if scenarios[name].astype(str).nunique() > 1]
    return (
        f"{number} ({listing((f'{name} {scenarios[name][number]}' for name in varied), 3)})" if varied else str(number)
    )


def _plan(findings: Findings, target: dict[str, Any]) -> None:
    """Which scenarios give the precision, or the power, that is wanted."""
    table, name = findings.tables["performance"], target["parameter"]
    own = table[table.index.get_level_values("parameter") == name].droplevel("parameter")
    if own.empty:
        findings.warnings.append(f"The target's parameter, {name}, was not measured. Name one of the table's.")
        return
    if "power" in target:
        reached, met = own[["power", "power_se"]], own["power"] >= target["power"]
        aim = f"The 95% interval shows the sign of {name} at least {target['power']:.0%} of the time"
        best = f"{own['power'].fillna(0).idxmax()}, does so {own['power'].max():.0%} of the time"
    else:
        reach = (own["relative_width"] / 2).rename("within")
        reached, met = reach.to_frame(), reach <= target["within"]
        aim = f"On average the 95% interval gives {name} to within ±{100 * target['within']:.3g}%"
        best = f"{reach.fillna(np.inf).idxmin()}, gives ±{reach.min():.0%}"
    findings.tables["planning"] = findings.tables["scenarios"].join(reached, how="inner").assign(met=met)
    verdict = (
        f"scenario {listing(map(partial(_with_settings, findings.tables['scenarios']), own.index[met]), 30)}"
        if met.any()
        else f"no scenario; the best, {best}"
    )
    findings.sentences.insert(0, f"{aim} in {verdict}.")


def _calibration(findings: Findings, ranks: dict[tuple[int, str], tuple[float, np.ndarray]]) -> None:
    table = pd.DataFrame(
        {"p_value": [p for p, _ in ranks.values()]}, pd.MultiIndex.from_tuples(ranks, names=["scenario", "parameter"])
    )
    table["passed"] = table["p_value"] >= _CALIBRATION_LEVEL / len(table)
    findings.tables["calibration"], failing = (
        table,
        [f"{name} in scenario {number}" for number, name in table.index[~table["passed"]]],
    )
    verdict = (
        f"Calibration fails for {listing(failing)}."
        if failing
        else f"Calibration passes for all {len(table)} quantities."
    )
    findings.sentences.insert(0, verdict)
    if failing:
        findings.warnings.append(f"{verdict} The simulator and the fitted model or its priors do not agree.")
    for scenario, own in itertools.islice(table.groupby("scenario"), 20):
        shown = {name: ranks[scenario, name] for _, name in own["p_value"].nsmallest(6).index}
        caption = (
            "The truth's rank among the draws, for the least uniform quantities. "
            "Bars should mostly end within the band."
        )
        findings.charts[f"ranks_{scenario}"] = Chart(
            f"Ranks in scenario {scenario}", caption, partial(_ranks, shown), charts.grid_height(len(shown), each=1.4)
        )


def _by_scenario(table: pd.DataFrame, name: str, count: int, figure: Figure) -> None:
    for axes, (parameter, own) in zip(charts.panels(figure, count), table.groupby("parameter", sort=False)):
        centre, reach = own[name].to_numpy(), 2 * own[f"{name}_se"].to_numpy()
        charts.ranges(axes, own.index.get_level_values("scenario"), (centre, centre - reach, centre + reach))
        axes.axhline(0.95 if name == "coverage" else 0, color=charts.INK, linestyle="--", linewidth=0.7)
        axes.set_title(charts.text(parameter), fontsize="medium")
        charts.finish(axes, whole_x=True)
    figure.supxlabel("scenario", fontsize="medium")


def _ranks(shown: dict[str, tuple[float, np.ndarray]], figure: Figure) -> None:
    for axes, (name, (p_value, counts)) in zip(charts.panels(figure, len(shown)), shown.items()):
        reach = 2 * np.sqrt(counts.mean() * (1 - 1 / _BINS))
        axes.axhspan(counts.mean() - reach, counts.mean() + reach, color="0.88")
        axes.stairs(counts, np.linspace(0, 1, _BINS + 1), fill=True, color=charts.colour(0), alpha=0.6)
        axes.set_title(f"{charts.text(name)} (p = {p_value:.2g})", fontsize="medium")
        charts.finish(axes, from_zero=True)
