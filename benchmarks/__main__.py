"""Run the benchmarks and print a Markdown table."""

import argparse
import platform
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.runtime.devices import cores

from . import (
    against_jags,
    against_stan,
    against_stock,
    against_tmb,
    alternatives,
    checks,
    commands,
    counts,
    events,
    every_model,
    formulas,
    gpu,
    h100,
    integrated,
    libraries,
    limits,
    plane,
    real_data,
    replicates,
    scaling,
    schemes,
    series,
    sites,
    states,
    stocks,
    strangers,
    studies,
    unmarked,
)
from .measures import Row, Unavailable

BENCHMARKS: dict[str, Callable[[], Iterator[Row]]] = {
    "repeat": against_stock.repeat_fit,
    "stock": every_model.stock,
    "stan": every_model.stan,
    "jags": against_jags.stocks,
    "jags-counts": counts.against_jags,
    "nimble": counts.against_nimbles_defaults,
    "tmb": against_tmb.survival,
    "netcdf": libraries.netcdf,
    "optimiser": libraries.optimiser,
    "jags-captures": against_jags.augmented,
    "start-up": commands.start_up,
    "memory": commands.memory,
    "animals": scaling.animals,
    "regions": scaling.regions,
    "years": scaling.years,
    "indices": scaling.indices,
    "cells": scaling.cells,
    "limits": limits.at_the_limits,
    "reading": series.reading,
    "strangers": strangers.told_apart,
    "series": series.pace,
    "series-memory": series.memory,
    "study": studies.pace,
    "study-cores": studies.second_core,
    "study-memory": studies.memory,
    "replicate": replicates.on_a_core,
    "lanes": replicates.lanes,
    "host": replicates.on_the_host,
    "h100": h100.estimate,
    "gpu": gpu.studies,
    "formulas": formulas.cost,
    "stan-covariate": against_stan.covariate,
    "jags-states": states.against_jags,
    "states": states.scaling,
    "stan-events": events.against_stan,
    "jags-events": events.against_jags,
    "patterns": events.against_built_in,
    "jags-plane": plane.against_jags,
    "plane": plane.scaling,
    "plane-large": plane.large,
    "sites": sites.scaling,
    "large-survey": real_data.large_survey,
    "real-commands": real_data.whole_commands,
    "glm": schemes.against_glm,
    "scheme-sites": schemes.scaling,
    "scheme-coverage": schemes.coverage,
    "unmarked": unmarked.against_unmarked,
    "jags-unmarked": unmarked.against_jags,
    "stan-unmarked": unmarked.against_stans,
    "unmarked-sites": unmarked.scaling,
    "integrated-agreement": integrated.agreement,
    "jags-integrated": integrated.against_jags,
    "integrated-years": integrated.scaling,
    "jags-stocks": stocks.options,
    "european": stocks.european,
    "checks": checks.cost,
    "false-alarms": checks.false_alarms,
    "power": checks.power,
    "real-stocks": checks.stocks,
    "real-counts": checks.series,
    "real-removals": checks.electrofishing,
    "alternatives-faults": alternatives.under_faults,
    "alternatives-ample": alternatives.on_ample_data,
    "alternatives-real": alternatives.real_collections,
    "alternatives-stocks": alternatives.real_stocks,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run on an otherwise idle machine.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--models", metavar="A,B", default="", help="for gpu and h100, the models (default: all)")
    parser.add_argument("--hlo", metavar="DIR", type=Path, help="for h100, write each optimised program as MODEL.hlo")
    arguments = parser.parse_args()
    names, chosen = arguments.names or list(BENCHMARKS), list(filter(None, arguments.models.split(",")))
    if unknown := set(chosen) - set(models._RECORDS):
        parser.error(f"unknown model {unknown.pop()}; popmodels models lists them")
    if (chosen and not {"gpu", "h100"} & set(names)) or (arguments.hlo and "h100" not in names):
        parser.error("--models is an option of gpu and h100, and --hlo of h100")
    if names == ["h100"]:  # it compiles for a card without opening one
        jax.config.update("jax_platforms", "cpu")
    benchmarks = BENCHMARKS | {
        "gpu": partial(gpu.studies, chosen),
        "h100": partial(h100.estimate, chosen, arguments.hlo),
    }
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {unknown.pop()}")
    warnings.simplefilter("ignore", pop.FitWarning)
    print(f"Python {platform.python_version()}, JAX {version('jax')}, NumPyro {version('numpyro')}, {cores()} cores\n")
    print("| measure | figures | ratio | target | met |\n| --- | --- | --- | --- | --- |")
    missed = False
    for name in names:
        try:
            for row in benchmarks[name]():
                print(row, flush=True)
                missed |= not row.met
        except Unavailable as reason:
            print(f"| {name} | skipped: {reason} | | | |")
    if "h100" in names:
        print(f"\n{h100.ASSUMPTIONS}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
