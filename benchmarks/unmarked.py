"""The models of unmarked animals: against unmarked, JAGS and CmdStan, and at 100,000 sites."""

import itertools
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import numpyro_popmodels as pop
from numpyro_popmodels.engine.diagnostics.checks import checked

from . import against_stan
from .against_jags import run_jags
from .cases import Case
from .measures import Row, public, rscript, whole_fit

_JAY = {"transect": "point", "units": "m,ha", "bins": "0,100,200,300"}


def _standardised(name: str) -> pd.DataFrame:
    """A wide file with each covariate centred and scaled, as unmarked's optimiser needs."""
    table = pd.read_csv(public(f"unmarked/{name}.csv"))
    stems = table.columns.str.replace(r"\.[0-9]+$", "", regex=True)
    for stem in set(stems) - {"site", "y"}:
        values = table.loc[:, stems == stem].to_numpy(float)
        table[table.columns[stems == stem]] = (values - np.nanmean(values)) / np.nanstd(values)
    return table


def _case(model: str, name: str, rates: dict[str, str], reading: dict[str, Any] | None = None, **options: Any) -> Case:
    read = pop.read_distances if model == "distance" else pop.read_visits
    label = ", ".join([model, name.replace("_", " "), *map(str, options.values())])
    main = " ".join(f"beta_{rate}" for rate in rates)
    return Case(label, model, lambda: read(_standardised(name), **reading or {}), main, rates | options)


_MALLARD_RATES = {"abundance": "~ length + elev + forest", "p": "~ ivel + date + I(date^2)"}
_YEARLY = {"psi": "~ 1"} | dict.fromkeys(("colonisation", "extinction", "p"), "~ season - 1")
CROSSBILLS = _case("occupancy", "crossbill_1999", {"psi": "~ elev + I(elev^2) + forest", "p": "~ date"})
MALLARDS = _case("n-mixture", "mallard", _MALLARD_RATES)
JAYS = _case(
    "distance",
    "island_scrub_jay",
    {"density": "~ chaparral + I(chaparral^2) + elevation", "sigma": "~ chaparral"},
    _JAY,
)
CASES = (CROSSBILLS, MALLARDS, JAYS)

# Each case, with its file, unmarked's name for the model, and the least ratio of their times.
_AGAINST_UNMARKED = (
    (CROSSBILLS, "crossbill_1999", "occu", 1),
    (
        _case("occupancy", "crossbill_1999", {"abundance": "~ elev + forest", "p": "~ date"}),
        "crossbill_1999",
        "occuRN",
        1,
    ),
    (_case("occupancy", "crossbill_9x3", _YEARLY, {"seasons": 9}), "crossbill_9x3", "colext", 10),
    (MALLARDS, "mallard", "P", 10),
    (_case("n-mixture", "mallard", _MALLARD_RATES, distribution="negative-binomial"), "mallard", "NB", 10),
    (_case("n-mixture", "mallard", _MALLARD_RATES, distribution="zero-inflated"), "mallard", "ZIP", 10),
    (_case("n-mixture", "great_tit_2013", {"abundance": "~ elev", "p": "~ 1"}), "great_tit_2013", "P", 10),
    (
        _case("n-mixture", "ovenbird_removal", {"abundance": "~ ufc + trba", "p": "~ 1"}, protocol="removal"),
        "ovenbird_removal",
        "multinomPois",
        1,
    ),
    (JAYS, "island_scrub_jay", "distsamp", 1),
)


def _maximised(case: Case) -> tuple[float, float, float]:
    """The median seconds of a warm fit without its checks, and with them; and its log-likelihood."""
    times = []
    for seed in range(8):
        began = time.perf_counter()
        fit = pop.fit(case.model, replace(case.data), method="mle", seed=seed, quiet=True, **case.options)
        whole = time.perf_counter() - began
        began = time.perf_counter()
        checked(fit._result, fit._record.checks, partial(fit._record.can_follow, fit._result))
        times.append((whole - (time.perf_counter() - began), whole))
    without, whole = (statistics.median(each) for each in zip(*times[1:]))
    return without, whole, -fit.run["minus_two_log_likelihood"] / 2


def against_unmarked() -> Iterator[Row]:
    """Maximum likelihood with standard errors. unmarked has its default bound for N, one start, and makes no checks."""
    for case, name, function, least in _AGAINST_UNMARKED:
        formulas = [case.options[rate.removeprefix("beta_")] for rate in case.main.split()]
        with tempfile.TemporaryDirectory() as scratch:
            _standardised(name).to_csv(file := Path(scratch, "data.csv"), index=False)
            command = [rscript("unmarked"), Path(__file__).with_suffix(".R"), file, function]
            printed = subprocess.check_output([*command, *(formulas if function == "colext" else formulas[::-1])])
        theirs, their_maximum = map(float, printed.split()[-2:])
        ours, with_checks, maximum = _maximised(case)
        figures = (
            f"{1000 * ours:.0f} ms ({1000 * with_checks:.0f} with checks) and {1000 * theirs:,.0f} ms; "
            f"our log-likelihood is higher by {maximum - their_maximum:.4f}"
        )
        yield Row(f"{case.name}: unmarked's {function} over ours", figures, theirs / ours, least=least)


def _inputs(case: Case) -> dict[str, Any]:
    """The data, and the scaled designs with the package's priors. Any sites with a detection come first."""
    binding, inputs = case.binding(), dict[str, Any]()
    arrays = binding.setup.arrays
    if case.model == "distance":
        counts = arrays.weights.astype(int)
        band, site = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        inputs = {"counts": counts, "band": band + 1, "site": site + 1, "detections": len(band), "bands": len(counts)}
        inputs |= {"edges": arrays.edges, "covered": arrays.survey.covered[0], "least": counts.sum(0)}
        rows: list[Any] = [slice(None), slice(None)]
    else:
        order = np.argsort(arrays.counts.max(1) == 0, kind="stable")
        site, visit = np.nonzero(arrays.sampled[order])
        inputs = {"y": arrays.counts[order[site], visit].astype(int), "site": site + 1, "visits": len(site)}
        inputs["least"] = arrays.counts[order].max(1).astype(int)
        rows = [order, (order[site], visit)]
    for part, name, own in zip(("state", "detection"), case.main.split(), rows):
        regression = binding.setup.regressions[name.removeprefix("beta_")]
        terms, cells = regression.design.matrices(regression.variables), regression.cells.used.shape
        design = np.concatenate([np.broadcast_to(each, (*cells, each.shape[-1])) for each in terms], -1).squeeze()
        prior = np.array(binding.in_force[f"scaled_{regression.name}"].args)
        inputs |= {f"{part}_design": design[own] @ regression.design.unscale, f"{part}_prior": prior}
        inputs |= {f"{part}_unscale": regression.design.unscale, f"{part}_terms": design.shape[-1]}
    return inputs | {"sites": len(inputs["least"]), "rows": len(inputs["detection_design"])}


def stan_inputs(case: Case) -> list[dict[str, Any]]:
    """The data of a case's Stan program."""
    return [_inputs(case)]


def against_stans() -> Iterator[Row]:
    """Programs with the states summed out, each vectorised over the sites."""
    for case in CASES:
        yield from case.race("CmdStan", against_stan.forms(case, *stan_inputs(case)), 3)


def against_jags() -> Iterator[Row]:
    """Programs with a node for each site's state, as the textbooks write them."""
    for case in CASES:
        inputs, name = _inputs(case), case.model.replace("-", "_")
        source = Path(__file__).parent.joinpath("bugs", f"{name}.bug").read_text()
        known = {key: value for key, value in inputs.items() if re.search(rf"\b{key}\b", source)}
        starts = {"z": inputs["least"], "a": inputs["state_prior"][0], "b": inputs["detection_prior"][0]}
        yield from case.race("JAGS", {"": partial(run_jags, name, known, starts, 2500, 2)}, 50)


_LARGE: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "occupancy": ({"beta_psi": [0.3, 0.5, -0.5, 0.3], "beta_p": [-0.4, 0.4, -0.3]}, {"psi": "~ x1 + x2 + x3"}),
    "n-mixture": (
        {"beta_abundance": [0.5, 0.3, -0.3, 0.2], "beta_p": [-0.4, 0.4, -0.3]},
        {"abundance": "~ x1 + x2 + x3"},
    ),
}


def scaling() -> Iterator[Row]:
    """Whole fits of 5 visits and 5 covariates (three of sites, two of visits), each in a process of its own."""
    for method, (model, (settings, options)) in itertools.product(("mle", "nuts"), _LARGE.items()):
        fit = options | {"p": "~ w1 + w2", "method": method}
        small, large = (whole_fit(model, fit, sites=sites, visits=5, **settings) for sites in (10_000, 100_000))
        yield large.memory_row(f"{model}, {method}, 100,000 sites")
        figures = f"{large.seconds:.1f} s and {small.seconds:.1f} s"
        yield Row(f"{model}, {method}: 100,000 sites over 10,000", figures, large.seconds / small.seconds, most=12)
