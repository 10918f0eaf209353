"""The checks: what they cost, how often they cry wolf, their power, and what they make of real collections."""

import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import numpyro_popmodels as pop
from numpyro_popmodels.engine.diagnostics.checks import checked
from numpyro_popmodels.engine.diagnostics.evidence import NAMES

from .cases import EACH_MODEL
from .faults import FAULTS, Fault
from .measures import Row, public

REPLICATES = 200
SHORT_CHAINS: dict[str, Any] = {"chains": 2, "draws": 500, "min_ess": 100}
_MLE = {"method": "mle"}
_SMALL_SAMPLE = {"N": "Uniform(20, 200)", "q": "Uniform(0.4, 1.4)", "effort": [1, 1, 1]}
# Each simulator at its defaults, and variants: (model, settings, options of the fit).
_SCHEME = {"structure": "loglinear", "sites": 60, "missing": 0.4}
FROM_THE_MODEL: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    **{model: (model, {}, {}) for model in (case.model for case in EACH_MODEL)},
    "jolly-seber, 150 animals": ("jolly-seber", {"N": 150}, {}),
    "cormack-jolly-seber, mle": ("cormack-jolly-seber", {}, {"method": "mle", "phi": "constant"}),
    "state-space, exponential": ("state-space", {"curve": "exponential", "r": 0.0}, {"curve": "exponential"}),
    "state-space, poisson": ("state-space", {"observation": "poisson", "K": 100}, {"observation": "poisson"}),
    "state-space, negative-binomial": (
        "state-space",
        {"observation": "negative-binomial", "K": 100, "sigma_obs": 0.3},
        {"observation": "negative-binomial"},
    ),
    "surplus-production, known psi": ("surplus-production", {}, {"priors": {"psi": "LogNormal(-0.1, 0.1)"}}),
    "depletion, three passes": ("depletion", _SMALL_SAMPLE, {}),
    "depletion, carle-strub": ("depletion", _SMALL_SAMPLE, {"method": "carle-strub"}),
    "depletion, leslie": ("depletion", {}, {"method": "leslie"}),
    "catch-at-age, precise catches": ("catch-at-age", {"sigma": 0.03}, {}),
    "cormack-jolly-seber, ~ mass": ("cormack-jolly-seber", {"beta_phi": [0.8, 0.6]}, {"phi": "~ mass"}),
    **{model: (model, {}, {}) for model in ("multi-state", "robust-design", "live-dead", "multi-event")},
    "multi-event, memory": ("multi-event", {"pattern": "example:memory"}, {}),
    "multi-event, deaths": ("multi-event", {"pattern": "example:causes_of_death"}, {"priors": {"found_hunted": 0.6}}),
    "nest-survival": ("nest-survival", {}, {}),
    "nest-survival, mle": ("nest-survival", {"beta_phi": [3, 0.5]}, {"phi": "~ cover", "method": "mle"}),
    "site-counts": ("site-counts", {}, {}),
    "site-counts, shared": ("site-counts", {"structure": "shared", "sites": 4}, {"structure": "shared"}),
    "site-counts, poisson": (
        "site-counts",
        {"observation": "poisson", "sites": 6, "years": 12},
        {"observation": "poisson"},
    ),
    "site-counts, loglinear": ("site-counts", _SCHEME, {"structure": "loglinear"}),
    "site-counts, loglinear, mle": ("site-counts", _SCHEME, {"structure": "loglinear", "method": "mle"}),
    "spatial-capture, mle": ("spatial-capture", {"detector": "multi"}, {"method": "mle"}),
    "closed-population, mle": ("closed-population", {}, {"method": "mle"}),
    "catch-at-age, regression": ("catch-at-age", {}, {"method": "regression"}),
    **{model: (model, {}, {}) for model in ("occupancy", "n-mixture", "distance")},
    **{f"{model}, mle": (model, {}, _MLE) for model in ("occupancy", "n-mixture", "distance")},
    "occupancy, covariates": (
        "occupancy",
        {"beta_psi": [0.3, 0.8], "beta_p": [-0.5, 0.5], "visits": 12, "missing": 0.2},
        _MLE | {"psi": "~ x1", "p": "~ w1"},
    ),
    "occupancy, seasons": ("occupancy", {"seasons": 6, "visits": 3, "missing": 0.1}, _MLE),
    "occupancy, abundance": ("occupancy", {"abundance": 1.5, "p": 0.25, "visits": 5}, _MLE | {"abundance": "constant"}),
    "n-mixture, negative-binomial": ("n-mixture", {"size": 2}, _MLE | {"distribution": "negative-binomial"}),
    "n-mixture, removal": ("n-mixture", {"protocol": "removal"}, _MLE | {"protocol": "removal"}),
    "distance, bands": (
        "distance",
        {"transect": "point", "transects": 200, "beta_density": [-0.3, 0.4]},
        _MLE | {"bins": "0,20,40,60,80,100", "density": "~ x1"},
    ),
    "integrated": ("integrated", {}, {}),
    "integrated, closed": ("integrated", {"immigration": 0, "phi_adult": 0.625}, {"immigration": "none"}),
    "integrated, closed, year effects": (
        "integrated",
        {"immigration": 0, "phi_adult": 0.63, "sigma_phi_adult": 0.3, "missing": 0.2},
        {"immigration": "none", "phi_adult": "~ (1 | time)"},
    ),
    "integrated, closed, recoveries": (
        "integrated",
        {"immigration": 0, "phi_adult": 0.78, "first_breeding": 3, "reporting": 0.2, "observation": "lognormal"},
        {"immigration": "none", "first_breeding": 3, "observation": "lognormal"},
    ),
    "distance, hazard-rate": ("distance", {"detection": "hazard-rate"}, _MLE | {"detection": "hazard-rate"}),
}


def cost() -> Iterator[Row]:
    """The time of a warm fit's checks, over that of the rest of the fit."""
    for case in EACH_MODEL:
        shares, spent = [], []
        for seed in range(8):
            began = time.perf_counter()
            fit = pop.fit(case.model, replace(case.data), seed=seed, quiet=True, **case.options)
            fitted = time.perf_counter()
            checked(fit._result, fit._record.checks)
            spent.append(time.perf_counter() - fitted)
            shares.append(spent[-1] / (fitted - began - spent[-1]))
        figures = f"{1000 * statistics.median(spent[1:]):.1f} ms"
        yield Row(f"{case.name}: checks over the warm fit", figures, statistics.median(shares[1:]), most=0.2)


def false_alarms(labels: Sequence[str] = tuple(FROM_THE_MODEL)) -> Iterator[Row]:
    """A study of each model on its own data. The ratio is the worst share of failures among those that are limited."""
    for label in labels:
        model, settings, options = FROM_THE_MODEL[label]
        with tempfile.TemporaryDirectory() as out:
            design = {"model": model, "simulate": settings, "fit": options, "checks": True}
            tables = pop.study(design, replicates=REPLICATES, out=out, quiet=True, report=False).tables
        rates = (tables["checks"]["failed"] / REPLICATES).droplevel("scenario").reindex(NAMES[1:]).dropna()
        # No series can show that its ceiling is real, or that its marks never die.
        excused = ["prior", "assumption"] if model in ("growth", "state-space", "mark-resight") else ["prior"]
        figures = ", ".join(f"{name} {rate:.1%}" for name, rate in rates.items())
        yield Row(f"{label}: false alarms", figures, rates.drop(excused, errors="ignore").max(), most=0.05)
        if label == "depletion, three passes":
            coverage = tables["performance"].loc[(1, "N"), "coverage"]
            yield Row(f"{label}: coverage of N", f"{coverage:.1%}", coverage, least=0.93)


def _fit_each(model: str, table: pd.DataFrame, by: str, **options: Any) -> dict[str, pop.Fit]:
    fits = pop.fit_each(model, table, by=by, quiet=True, **options)
    return {label: fits[label] for label, status in zip(fits.series[by], fits.series["status"]) if status != "refused"}


def _failed(fit: pop.Fit, name: str | None = None, words: str = "") -> bool:
    return any(not c["passed"] and name in (None, c["name"]) and words in c["message"] for c in fit.checks)


def power(faults: Sequence[Fault] = FAULTS) -> Iterator[Row]:
    """How often each fault fails the check that is meant for it."""
    for fault in faults:
        replicates = 20 if fault.model == "surplus-production" else 100  # a stock that does not fit is slow to sample
        table = pd.concat([fault.draw(seed).assign(series=f"s{seed}") for seed in range(replicates)])
        fits = _fit_each(fault.model, table, "series", **SHORT_CHAINS, **fault.options)
        found = sum(_failed(fit, fault.check, fault.words) for fit in fits.values())
        yield Row(f"{fault.model}: {fault.about}", f"{fault.check} fails in {found} of {len(fits)}", found / len(fits))


def _flagged(label: str, fits: dict[str, pop.Fit]) -> Row:
    counts = Counter({name: sum(_failed(fit, name) for fit in fits.values()) for name in NAMES})
    figures = f"of {len(fits)}: " + ", ".join(f"{name} {count}" for name, count in counts.items())
    return Row(f"{label}: share with a failed check", figures, np.mean([_failed(fit) for fit in fits.values()]))


def _none(measure: str, cases: dict[str, bool]) -> Row:
    """`cases` says of each whether it went unflagged."""
    missed = [name for name, silent in cases.items() if silent]
    return Row(measure, f"{len(missed)} of {len(cases)} {' '.join(missed)}".strip(), len(missed), most=0)


def stocks() -> Iterator[Row]:
    """Sixty European stocks, against their official fishing mortality."""
    fits = _fit_each("surplus-production", pd.read_csv(public("european_stocks.csv")), "Stock")
    reference = pd.read_csv(public("european_stocks_reference.csv"), index_col="Stock")
    official = reference["last_F"] / pd.to_numeric(reference["FMSY"], errors="coerce")
    yield _flagged("european_stocks", fits)
    high = {name: fit for name, fit in fits.items() if np.median(fit.draws["B_K"][..., -1]) > 1.2}
    yield _none("stocks that end above 1.2 K unflagged", {name: not _failed(fit) for name, fit in high.items()})
    over = {name: np.mean(fit.draws["H_Hmsy"][..., -1] < 1) for name, fit in fits.items() if official[name] > 1}
    yield Row(
        "stocks officially above Fmsy whose median is below", f"of {len(over)}", sum(p > 0.5 for p in over.values())
    )
    yield _none(
        "and that are 80% surely below, unflagged", {name: not _failed(fits[name]) for name in over if over[name] > 0.8}
    )


def series() -> Iterator[Row]:
    """Real counts, among which some have halved."""
    fits = _fit_each("state-space", pd.read_csv(public("gpdd_series.csv")), "series")
    yield _flagged("gpdd_series", fits)
    halved = {}
    for name, fit in fits.items():
        span = np.ptp(fit.data.years[np.isfinite(fit.data.counts)])
        if (1 + np.median(fit.draws["trend"]) / 100) ** span <= 0.5:
            halved[name] = not _failed(fit, "assumption")
    yield _none("series that halved and pass `assumption`", halved)


def removal_samples() -> Iterator[tuple[str, pd.DataFrame]]:
    """Each collection of electrofishing samples, as a table of sample, period, catch and effort."""
    passes = ["first", "second", "third", "fourth", "set1", "set2", "set3"]
    for name in ("jones_stockwell", "greens_creek", "brook_trout"):
        wide = pd.read_csv(public(f"{name}.csv")).filter(passes)
        table = wide.set_axis(range(1, wide.shape[1] + 1), axis=1).rename_axis(index="sample", columns="period")
        yield name, table.stack().dropna().rename("catch").reset_index().assign(effort=1)


def electrofishing() -> Iterator[Row]:
    """Samples of three or four passes, against Carle and Strub's estimate."""
    for name, table in removal_samples():
        fits, standard = (_fit_each("depletion", table, "sample", method=each) for each in ("nuts", "carle-strub"))
        yield _flagged(name, fits)
        twice = sum(np.median(fit.draws["N"]) > 2 * standard[key].summary()["mean"]["N"] for key, fit in fits.items())
        yield Row(f"{name}: N over twice Carle–Strub's", f"{twice} of {len(fits)}", twice / len(fits), most=0.02)
