"""The alternatives: whether one matters when the answer is wrong, how often when it is right, and on real data."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import numpyro_popmodels as pop
from numpyro_popmodels.alternatives.headlines import headlines_of

from .checks import SHORT_CHAINS, removal_samples
from .faults import FAULTS, Fault
from .measures import Row, public

_SEED = 1000  # of the first data set


class Ample(NamedTuple):
    """Ample data from a model. `untestable` has the flags that change what no data of this kind can show."""

    model: str
    settings: dict[str, Any]
    options: dict[str, Any] = {}  # noqa: RUF012
    untestable: tuple[str, ...] = ()
    replicates: int = 40


_MLE = {"method": "mle"}
# No data show how many animals are next to uncatchable, or that a ceiling will last, or which part of a population's
# ups and downs is error in large counts, or where a stock's production curve peaks.
_ANIMALS, _CEILING, _NOISE, _SHAPE = "(1 | animal)", "--curve exponential", "negative-binomial", "--curve"
_MARKED, _THREE_PASSES = {"N": 5000, "p": 0.5}, {"N": 20_000, "effort": [70] * 3}
_POISSON, _MORTAL = {"observation": "poisson"}, {"mark_survival": 0.95}
AMPLE = {
    "closed-population": Ample("closed-population", {"N": 3000}, {}, (_ANIMALS,), 20),
    "closed-population, mle": Ample("closed-population", {"N": 3000}, _MLE, (_ANIMALS,)),
    "cormack-jolly-seber": Ample("cormack-jolly-seber", _MARKED, replicates=20),
    "cormack-jolly-seber, mle": Ample("cormack-jolly-seber", _MARKED, _MLE | {"phi": "constant"}),
    "jolly-seber": Ample("jolly-seber", _MARKED, {}, (_ANIMALS,), 20),
    "regional-jolly-seber": Ample("regional-jolly-seber", {"mu": 4.5, "p": 0.5}, {}, (_ANIMALS,), 20),
    "spatial-jolly-seber": Ample("spatial-jolly-seber", _MARKED, replicates=20),
    "multi-state, mle": Ample("multi-state", {"released": 1000}, _MLE),
    "robust-design, mle": Ample("robust-design", {"N": 1000}, _MLE, (_ANIMALS,)),
    "multi-event, mle": Ample("multi-event", {"released": 1000}, _MLE),
    "nest-survival, mle": Ample("nest-survival", {"nests": 2000}, _MLE),
    "live-dead, mle": Ample("live-dead", {"released": 1000}, _MLE),
    "spatial-capture, mle": Ample("spatial-capture", {"D": 20}, _MLE, replicates=20),
    "growth": Ample("growth", {}, {}, (_CEILING,)),
    "state-space": Ample("state-space", {"years": 80}, {}, (_CEILING,), 20),
    "state-space, poisson": Ample("state-space", {"years": 80} | _POISSON, _POISSON, (_CEILING, _NOISE), 20),
    "mark-resight": Ample("mark-resight", {"p": 0.2} | _MORTAL, _MORTAL, (_CEILING,), 20),
    "site-counts": Ample("site-counts", {"sites": 20}, replicates=20),
    "surplus-production": Ample(
        "surplus-production", {"sigma_obs": 0.05}, {"priors": {"psi": "LogNormal(-0.1, 0.1)"}}, (_SHAPE,), 20
    ),
    "depletion": Ample("depletion", {"N": 20_000}),
    "depletion, three passes": Ample("depletion", _THREE_PASSES),
    "depletion, mle": Ample("depletion", {"N": 20_000}, _MLE),
    "catch-at-age": Ample("catch-at-age", {"sigma": 0.03}, replicates=20),
    "occupancy": Ample("occupancy", {"sites": 500}, replicates=20),
    "occupancy, seasons, mle": Ample("occupancy", {"sites": 500, "seasons": 5}, _MLE),
    "n-mixture, mle": Ample("n-mixture", {"sites": 500}, _MLE),
    "integrated": Ample("integrated", {"N0": 500, "marked_young": 400, "marked_adults": 200}, replicates=20),
    "distance, mle": Ample("distance", {"effort": 15}, _MLE),
}


def _tried(model: str, table: pd.DataFrame, by: str, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of series and of alternatives, for the series of a table."""
    with tempfile.TemporaryDirectory() as out:
        fits = pop.fit_each(model, table, by=by, alternatives=True, out=out, report=False, quiet=True, **options)
        tried = pd.read_csv(Path(out, "alternatives.csv"), dtype={by: str}).set_index(by)
    return fits.series.set_index(by), tried.assign(alternative=tried["alternative"].str.lstrip("'"))


def _true_value(truth: dict[str, Any], row: str) -> float:
    """The truth behind a headline, which is a single number, a constant rate, or the last year's value."""
    if row == "trend":
        return float(100 * np.expm1(np.polyfit(np.arange(len(truth["N"])), np.log(truth["N"]), 1)[0]))
    return float(np.ravel(truth[row.partition("[")[0]])[-1])


def _misses(fit: pop.Fit, truth: dict[str, Any]) -> list[bool]:
    """For each headline, whether its interval misses the truth."""
    found = headlines_of(fit._record, fit._result)
    return [not each.estimate.lower <= _true_value(truth, row) <= each.estimate.upper for row, each in found.items()]


def under_faults(faults: Sequence[Fault] = FAULTS) -> Iterator[Row]:
    """Among the fits in which a headline's interval misses the truth, how often some alternative matters.

    The target applies if the fault makes intervals miss: if they miss more often than 95% intervals do by chance.
    """
    for fault in faults:
        is_stock = fault.model == "surplus-production"
        samples = {f"s{seed}": fault.sample(seed) for seed in range(_SEED, _SEED + (20 if is_stock else 30))}
        table = pd.concat(each.frame.assign(series=name) for name, each in samples.items())
        options = fault.options | (SHORT_CHAINS if is_stock else {})
        fits = pop.fit_each(fault.model, table, by="series", quiet=True, **options)
        misses = {name: _misses(fit, samples[name].truth) for name, fit in fits.items()}
        wrong = [name for name, own in misses.items() if any(own)]
        by_chance = 1 - 0.95 ** max(map(len, misses.values()))
        is_fault = bool(stats.binom.sf(len(wrong) - 1, len(fits), by_chance) < 0.01)
        found = 0
        if wrong:
            tried = _tried(fault.model, table[table["series"].isin(wrong)], "series", **options)[1]
            found = tried["matters"].groupby(level=0).any().sum()
        figures = f"{len(wrong)} of {len(fits)} miss{'' if is_fault else ', as by chance'}; one matters in {found}"
        yield Row(f"{fault.model}: {fault.about}", figures, found / max(len(wrong), 1), least=0.8 * is_fault)


def on_ample_data(labels: Sequence[str] = ()) -> Iterator[Row]:
    """How often some alternative matters on ample data from the model, apart from those that no data could rule out."""
    for label in labels or AMPLE:
        case, mattering = AMPLE[label], list[set[str]]()
        for seed in range(_SEED, _SEED + case.replicates):
            data = pop.simulate(case.model, seed=seed, **case.settings)[0]
            fit = pop.fit(case.model, data, quiet=True, **case.options)
            table = fit.analyse("alternatives", quiet=True).tables["alternatives"]
            mattering.append(set(table.index[table["matters"]]))
        testable = [{flags for flags in own if not any(each in flags for each in case.untestable)} for own in mattering]
        commonest = Counter(flags for own in mattering for flags in own).most_common(6)
        figures = (
            f"of {case.replicates}: any in {sum(map(bool, mattering))}, a testable one in {sum(map(bool, testable))}"
        )
        figures += "".join(f"; `{flags}` {count}".replace("|", "\\|") for flags, count in commonest)
        yield Row(f"{label}: an alternative matters", figures, np.mean(list(map(bool, testable))), most=0.1)


def _holding(label: str, series: pd.DataFrame, tried: pd.DataFrame) -> Row:
    fitted = series[series["status"] != "refused"]
    holds, failed = fitted["holds"].eq(True), fitted["failed_checks"] != ""
    asked = (tried["matters"] & (tried["reason"] != "standing")).groupby(level=0).any()
    figures = (
        f"of {len(fitted)}: it holds in {holds.sum()}; a check fails in {failed.sum()}, a failure matters in "
        f"{asked.sum()}; of the {(~failed).sum()} that pass every check, it holds in {(holds & ~failed).sum()}"
    )
    return Row(f"{label}: share whose answer holds", figures, holds.mean())


def real_collections() -> Iterator[Row]:
    """The share of each real collection whose answer holds, under the default fit."""
    for name, table in removal_samples():
        yield _holding(name, *_tried("depletion", table, "sample"))
    yield _holding("gpdd_series", *_tried("state-space", pd.read_csv(public("gpdd_series.csv")), "series"))


def real_stocks() -> Iterator[Row]:
    """The share of the European stocks whose answer holds, and how often the curve or an absolute index matters."""
    table = pd.read_csv(public("european_stocks.csv"))
    series, tried = _tried("surplus-production", table, "Stock", **SHORT_CHAINS)
    yield _holding("european_stocks", series, tried)
    for label, flag in (("the curve", "--curve"), ("an absolute index", "--absolute")):
        own = tried["matters"][tried["alternative"].str.startswith(flag)].groupby(level=0).any()
        yield Row(f"european_stocks: {label} matters", f"{own.sum()} of {len(own)} for which it was tried", own.mean())
