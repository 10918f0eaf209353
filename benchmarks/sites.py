"""Counts at many sites: against JAGS, against Stan, and with ten times the sites."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import numpyro_popmodels as pop

from .against_jags import run_jags
from .against_stan import run_stan
from .cases import Case
from .measures import Row, public, whole_fit

_SCALES, _FIRST = {"sigma_r": 0.1, "sigma_common": 0.8, "sigma_process": 0.8, "sigma_obs": 0.8}, (7, 4)

PENGUINS = Case(
    "site-counts, penguins",
    "site-counts",
    lambda: pop.read_site_counts(public("african_penguin.csv")),
    f"r {' '.join(_SCALES)}",
    {"priors": {name: f"HalfNormal({scale})" for name, scale in _SCALES.items()} | {"N0": f"LogNormal{_FIRST}"}},
)


def _known(data: Any) -> dict[str, Any]:
    return {"sites": len(data.sites), "years": len(data.years), "scales": list(_SCALES.values()), "first": _FIRST}


def against_stan() -> Iterator[Row]:
    """Stan's program integrates out what ours does."""
    logs = np.log(PENGUINS.data.counts.T)
    inputs = _known(PENGUINS.data) | {"logs": np.nan_to_num(logs), "present": 1.0 * np.isfinite(logs)}
    yield from PENGUINS.race("Stan", {"": partial(run_stan, PENGUINS, inputs)}, 3)


def against_jags() -> Iterator[Row]:
    """JAGS samples the paths, as it does in JARA."""
    data = PENGUINS.data
    site, year = np.nonzero(np.isfinite(data.counts))
    known = _known(data) | {
        "values": len(site),
        "site": site + 1,
        "year": year + 1,
        "y": np.log(data.counts[site, year]),
    }
    paths = [np.interp(range(len(data.years)), year[site == s], known["y"][site == s]) for s in range(len(data.sites))]
    starts = {"x": np.array(paths), "r": 0, "sigma": [0.05, 0.2, 0.2, 0.1]}
    yield from PENGUINS.race("JAGS", {"": partial(run_jags, "site_counts", known, starts, 4000, 5)}, 50)


def scaling() -> Iterator[Row]:
    """Whole fits of 30 years with half the counts missing, each in a process of its own."""
    few, many = (whole_fit("site-counts", sites=count, years=30, missing=0.5) for count in (50, 500))
    figures = f"{few.seconds:.1f} → {many.seconds:.1f} s"
    yield Row("site-counts, 50 → 500 sites: a fit with its checks", figures, many.seconds / few.seconds, most=12)
    yield many.memory_row("site-counts, 500 sites")
