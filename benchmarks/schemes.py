"""Monitoring schemes: the log-linear model against R's `glm`, its growth with the sites, and its coverage."""

import subprocess
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import numpyro_popmodels as pop

from .measures import Row, fit_seconds, public, rscript, whole_fit

MODEL = "site-counts"
_GLM = """
counts <- read.csv(commandArgs(TRUE)[1])
counts <- counts[counts$month %in% c({months}) & !is.na(counts$count), ]
counts <- counts[ave(counts$count, counts$site) > 0, ]
once <- function() system.time(glm(count ~ factor(site) + factor(year) {term}, poisson, counts))[["elapsed"]]
cat(median(replicate(6, once())[-1]))
"""
_SURVEYS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "100 sites": ({"sites": 100, "N0": 20, "sigma_site": 1.5, "dispersion": 30, "missing": 0.4}, {}),
    "20 sites": ({"sites": 20, "years": 10, "N0": 10, "missing": 0.4}, {}),
    "100 sites, with rho": ({"sites": 100, "N0": 20, "missing": 0.4}, {"serial_correlation": True}),
}


def against_glm() -> Iterator[Row]:
    """Whole fits, with their checks, against a Poisson regression on the same sites."""
    file = public("oystercatchers.csv")
    cases = {"January": ("1", "", {"where": {"month": 1}}), "3 months": ("1:3", "+ factor(month)", {"within": "month"})}
    for name, (months, term, reading) in cases.items():
        script = _GLM.format(months=months, term=term).strip().replace("\n", "; ")
        peer = float(subprocess.run([rscript("stats"), "-e", script, file], capture_output=True, check=True).stdout)
        data = pop.read_site_counts(file, **reading)
        for method, most in (("mle", 1), ("nuts", 10)):
            ours = fit_seconds(MODEL, data, structure="loglinear", method=method)
            yield Row(
                f"oystercatchers, {name}: {method} over glm", f"{ours:.3f} and {peer:.3f} s", ours / peer, most=most
            )


def scaling() -> Iterator[Row]:
    """Whole fits of 40 years, each in a process of its own."""
    for method in ("mle", "nuts"):
        fit, survey = (
            {"structure": "loglinear", "method": method},
            {"structure": "loglinear", "years": 40, "missing": 0.4},
        )
        small, large = (whole_fit(MODEL, fit, sites=sites, **survey) for sites in (1000, 10_000))
        yield large.memory_row(f"{method}, 10,000 sites")
        for name, unit, (one, other) in zip(
            ("time", "memory"), ("s", "GB"), ((large.seconds, small.seconds), (large.memory, small.memory))
        ):
            yield Row(
                f"{method}: {name} of 10,000 sites over 1,000",
                f"{one:.2f} and {other:.2f} {unit}",
                one / other,
                most=12,
            )


def _covers(rows: pd.DataFrame, truth: np.ndarray) -> float:
    return float(np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])))


def coverage(replicates: int = 400) -> Iterator[Row]:
    """The share of 95% intervals that hold the truth.

    By `mle` the error of `N_imputed` is about the expected total. By NUTS it is about the sum of all the counts, had
    they been made.
    """
    for name, (survey, options) in _SURVEYS.items():
        for method in ("mle", "nuts"):
            shares = defaultdict(list)
            for seed in range(replicates):
                data, truth = pop.simulate(MODEL, structure="loglinear", seed=seed, **survey)
                table = pop.fit(
                    MODEL, data, structure="loglinear", method=method, seed=seed, quiet=True, **options
                ).summary()
                truth["N_imputed"] = truth["N_total" if method == "mle" else "N_imputed"]
                for row in ("trend", "N_total", "N_imputed"):
                    shares[row].append(_covers(table[table.index.str.startswith(row)], truth[row]))
            for row, own in shares.items():
                yield Row(
                    f"{name}, {method}: coverage of {row}", f"{replicates} data sets", float(100 * np.mean(own)), 92, 98
                )
    for method in ("mle", "nuts"):
        own = [_indicator_covers(seed, method) for seed in range(replicates // (1 if method == "mle" else 4))]
        yield Row(
            f"{method}: coverage of the indicator", f"{len(own)} sets of 5 species", float(100 * np.mean(own)), 92, 98
        )


def _indicator_covers(seed: int, method: str) -> float:
    tables, changes = [], np.full((5, 11), np.nan)
    for species, (first, years) in enumerate([(0, 12), (0, 12), (0, 9), (3, 9), (2, 10)]):
        survey = {"sites": 30, "years": years, "first_year": 2000 + first, "N0": 10, "missing": 0.4}
        data, truth = pop.simulate(MODEL, structure="loglinear", seed=5 * seed + species, **survey)
        tables.append(data.to_frame().assign(species=f"species {species}"))
        changes[species, first : first + years - 1] = np.diff(np.log(truth["N_total"]))
    fits = pop.fit_each(MODEL, pd.concat(tables), by="species", structure="loglinear", method=method, quiet=True)
    return _covers(pop.indicator(fits).tables["indicator"][1:], np.exp(np.nanmean(changes, 0).cumsum()))
