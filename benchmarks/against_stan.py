"""The least bulk ESS per second against Stan, on the programs in `stan/`.

pystan needs its own environment; `STAN_PYTHON` names that Python. It offers a diagonal metric only.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from numpyro_popmodels import models
from numpyro_popmodels.captures.quadrature import STEP
from numpyro_popmodels.engine.runtime.driver import cores
from numpyro_popmodels.removals.catch_at_age import by_cohort
from numpyro_popmodels.removals.data import earlier_in_cohort

from .cases import CHAINS, COVARIATE, DRAWS, EACH_MODEL, WARMUP, Case
from .measures import Row, Sampled, Unavailable, with_median

FOLDER = Path(__file__).parent / "stan"


def _captures(case: Case, arrays: Any) -> dict[str, Any]:
    totals = getattr(arrays, "survey", arrays).totals
    known = {"occasions": case.data.occasions, "totals": np.array(totals[:5]).sum((1, 2))}
    if case.model == "regional-jolly-seber":
        seen = arrays.seen[arrays.seen > 0].astype(int)
        known |= {"seen": seen, "found": len(seen), "empty": arrays.seen.size - len(seen)}
    if case.model == "spatial-jolly-seber":
        table, counts = arrays.table, arrays.counts[0]
        known |= dict(zip(("scales", "tallies", "regions"), table.profile.shape))
        known |= {"start": table.start, "step": STEP, "level": table.level @ counts}
        known |= {"profile_of": table.profile, "counts": counts}
    return known


def _ages(data: Any, size_prior: Any) -> dict[str, Any]:
    (births, cohort), caught = by_cohort(data), data.catch > 0
    before = earlier_in_cohort(data._efforts[..., None] * np.eye(len(data.ages)))
    return {
        "cells": caught.sum(),
        "cohorts": len(births),
        "ages": len(data.ages),
        "age": np.nonzero(caught)[1] + 1,
        "y": np.log(data.catch[caught]) - np.asarray(size_prior[0])[cohort[caught]],
        "effort": data._efforts[caught],
        "years_before": earlier_in_cohort(np.ones(caught.shape))[caught],
        "effort_before": before[caught],
        "member": 1.0 * (np.arange(len(births))[:, None] == cohort[caught]),
        "size_spread": size_prior[1],
    }


def _inputs(case: Case) -> list[dict[str, Any]]:
    """Stan's data, with the package's priors, for each parameterisation that the program offers."""
    data, record = case.data, models._RECORDS[case.model]
    binding = record.binding(*record.settle(data, case.options), None, padded=False)
    priors = {name: prior.args for name, prior in binding.in_force.items()}
    known = {f"{name}_prior": priors[name] for name in ("N", "K", "M", "q", "sigma") if name in priors}
    match case.model:
        case "closed-population":
            captures = data.counts @ data.histories.sum(1)
            return [known | {"seen": data.animals, "captures": captures, "occasions": data.occasions}]
        case "growth":
            return [known | {"years": len(data.years), "n": np.log(data.counts)}]
        case "state-space":
            return [{"years": len(data.years), "y": np.log(data.counts), "centred": form} for form in (0, 1)]
        case "mark-resight":
            return [{"years": len(data.years), "seen": data.seen, "resighted": data.resighted, "marked": data.marked}]
        case "surplus-production":
            known = {"years": len(data.years), "landed": data.catch, "y": np.log(data.indices[0])}
            return [known | {"centred": form} for form in (0, 1)]
        case "depletion":
            return [known | {"periods": len(data.catch), "landed": data.catch, "effort": data.effort}]
        case "catch-at-age":
            return [known | _ages(data, priors["N_cohort"])]
    return [known | _captures(case, binding.setup.arrays)]


def run_stan(case: Case, data: dict[str, Any], _: int, program: str = "") -> Sampled:
    """A run of four chains, shared among the cores."""
    if "STAN_PYTHON" not in os.environ:
        raise Unavailable("set STAN_PYTHON to a Python with pystan and setuptools<80")
    job = {
        "program": (FOLDER / "shared.stan").read_text() + (FOLDER / f"{program or case.model}.stan").read_text(),
        "data": {name: np.asarray(value).tolist() for name, value in data.items()},
        "settings": {"num_warmup": WARMUP, "num_samples": DRAWS},
    } | {"chains": CHAINS, "cores": cores(), "main": case.main.split()}
    with tempfile.TemporaryDirectory() as scratch:
        paths = Path(scratch, "job.json"), Path(scratch, "result.json")
        paths[0].write_text(json.dumps(job))
        done = subprocess.run([os.environ["STAN_PYTHON"], FOLDER / "run.py", *paths], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Stan failed on {case.name}: {done.stderr[-2000:]}")
        run = json.loads(paths[1].read_text())
    return Sampled(np.array(run["draws"]), run["seconds"])


def every_model() -> Iterator[Row]:
    """Each model against the best of Stan's parameterisations."""

    def compare(case: Case) -> tuple[Row, Row]:
        names = {None: "", 0: "non-centred", 1: "centred"}
        return case.race(
            "Stan", {names[data.get("centred")]: partial(run_stan, case, data) for data in _inputs(case)}, 1
        )

    yield from with_median("Stan", map(compare, EACH_MODEL))


def covariate() -> Iterator[Row]:
    """One continuous covariate, against a program that is vectorised over the animals and takes each exactly."""
    data = COVARIATE.data
    mass, caught = data.traits["mass"], data.histories
    first, last = caught.argmax(1), data.occasions - 1 - caught[:, ::-1].argmax(1)
    centre = np.average(mass, weights=data.counts)
    inputs = {
        "records": len(mass),
        "counts": data.counts,
        "mass": mass - centre,
        "centre": centre,
        "spread": np.sqrt(np.average((mass - centre) ** 2, weights=data.counts)),
        "survived": data.counts * (last - first),
        "left": data.occasions - 1 - last,
        "recaught": data.counts @ (caught.sum(1) - 1),
    }
    yield from COVARIATE.race("Stan", {"": partial(run_stan, COVARIATE, inputs, program="covariate")}, 10, rounds=1)
