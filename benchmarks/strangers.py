"""How often a column that is no site is told from the sites, by its values alone."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

import numpyro_popmodels as pop

from .measures import Row

_SITES = ("Ash", "Birch", "Cedar", "Dale", "Elm", "Fir", "Gorse", "Hazel", "Ivy", "Larch")
_ADDED = {"rainfall": (600, 1000), "observers": (1, 6), "like a site": (60, 110)}
_TABLES, _YEARS = 200, 15


def _clean_table(rng: np.random.Generator, sites: int, spread: float) -> pd.DataFrame:
    """Poisson counts about a shared random walk, with a further error of 15% at each site."""
    sizes, path = 80 * np.exp(spread * rng.normal(size=sites)), np.exp(rng.normal(-0.03, 0.08, _YEARS).cumsum())
    counts = rng.poisson(sizes * path[:, None] * np.exp(0.15 * rng.normal(size=(_YEARS, sites))))
    return pd.DataFrame(counts, columns=_SITES[:sites]).assign(year=range(2001, 2001 + _YEARS))


def told_apart() -> Iterator[Row]:
    """The share of clean tables that get a warning, and of tables with a further column in which it is named."""
    rng = np.random.default_rng(1)
    for sites, spread in product((4, 10), (0.5, 1.0)):
        alarms, named = 0, dict.fromkeys(_ADDED, 0)
        for _ in range(_TABLES):
            table = _clean_table(rng, sites, spread)
            alarms += bool(pop.read_site_counts(table).warnings)
            for kind, (low, high) in _ADDED.items():
                data = pop.read_site_counts(table.assign(Quince=rng.integers(low, high, _YEARS)))
                named[kind] += "'Quince'" in " ".join(data.warnings)
        figures = "; ".join(f"{kind} {count / _TABLES:.0%}" for kind, count in named.items())
        yield Row(f"false alarms, with {sites} sites whose log sizes have sd {spread}", figures, alarms / _TABLES)
