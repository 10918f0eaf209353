"""The tests of Burnham et al. (1987) and Pradel (1993): do animals with different pasts have the same future?

Each component has a two-by-two table for every stratum and occasion. They use the histories alone, so they hold for any
way in which survival and capture vary with time and between strata.

| component | of the animals | rows | columns |
| --- | --- | --- | --- |
| 3.SR | released now | new, or marked before | caught again, or never |
| 3.Sm | released now and caught again | new, or marked before | caught next time, or later |
| 2.CT | marked and caught later | caught now, or missed | caught next time, or later |
| 2.CL | of those, the ones missed next time | caught now, or missed | caught the time after, or later |
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..engine.lazy import special
from .population import Population

_LEAST_EXPECTED = 2  # below this, Fisher's exact test replaces Pearson's, as in U-CARE


class Component(NamedTuple):
    """A component summed over its tables.

    Attributes:
        z: Cochran's, Mantel's and Haenszel's statistic, which is positive if the first row favours the first column.
            It pools the tables before it squares, so it is both sharper than `chi_squared` and sound in sparse data.
    """

    chi_squared: float
    freedom: int
    z: float


def components(population: Population) -> dict[str, Component]:
    """The four components. An occasion on which nobody looked does not count as a next time.

    Those that test what the formulas allow for are left out. Strata by first capture leave TEST3 without a table.
    """
    data, looked, per_group = population.data, population.looked, len(population.binned.units)
    caught, occasions = data.histories, data.occasions
    stratum = data._membership * per_group + population.of_record(population.binned)
    allowed = ("2.CT",) if population.uses("response") else ()
    if population.uses("class"):
        return dict.fromkeys(("3.SR", "3.Sm", "2.CT", "2.CL"), Component(0.0, 0, 0.0))
    earlier = caught.cumsum(1, dtype=np.int16) > caught
    searches = looked.cumsum(1, dtype=np.int16)
    following = np.full(caught.shape, 2 * occasions, np.int16)
    following[:, :-1] = np.minimum.accumulate(np.where(caught, searches, 2 * occasions)[:, :0:-1], axis=1)[:, ::-1]
    again, wait = following < 2 * occasions, following - searches
    present = looked & (earlier | caught) & again

    def component(among: np.ndarray, first_row: np.ndarray, first_column: np.ndarray) -> Component:
        record, occasion = np.nonzero(among)
        cell = 4 * (stratum[record] * occasions + occasion) + 2 * ~first_row[among] + ~first_column[among]
        counts = np.bincount(cell, data.counts[record], 4 * len(population.sampled) * per_group * occasions)
        return _summed(counts.reshape(-1, 2, 2))

    found = {
        "3.SR": component(caught & (again | ~data.removed[:, None]), ~earlier, again),
        "3.Sm": component(caught & again, ~earlier, wait == 1),
        "2.CT": component(present, caught, wait == 1),
        "2.CL": component(present & (wait > 1), caught, wait == 2),
    }
    return found | dict.fromkeys(allowed, Component(0.0, 0, 0.0))


def _summed(tables: np.ndarray) -> Component:
    tables = tables[(tables.sum(1) > 0).all(1) & (tables.sum(2) > 0).all(1)]
    if not len(tables):
        return Component(0.0, 0, 0.0)
    rows, columns, total = tables.sum(2), tables.sum(1), tables.sum((1, 2))
    expected = rows[:, :, None] * columns[:, None, :] / total[:, None, None]
    squares = ((tables - expected) ** 2 / expected).sum((1, 2))
    if (sparse := expected.min((1, 2)) < _LEAST_EXPECTED).any():
        squares[sparse] = special.chdtri(1, np.clip(_fisher(tables[sparse]), 1e-300, 1.0))
    variance = rows.prod(1) * columns.prod(1) / total**2 / (total - 1)
    excess = (tables - expected)[:, 0, 0].sum()
    z = np.sign(excess) * max(abs(excess) - 0.5, 0.0) / np.sqrt(variance.sum())  # corrected for continuity
    return Component(float(squares.sum()), len(tables), float(z))


def _fisher(tables: np.ndarray) -> np.ndarray:
    """The two-sided p value of each table: the chance of one with its margins that is no more likely."""
    rows, columns = tables.sum(2), tables.sum(1)
    # Follow the cell of the smaller row and column, which has the fewest values to take.
    row, column = rows.min(1)[:, None], columns.min(1)[:, None]
    observed = tables[np.arange(len(tables)), rows.argmin(1), columns.argmin(1)].astype(int)
    most, total = np.minimum(row, column), rows.sum(1)[:, None]
    values = np.arange(int(most.max()) + 1)
    cell = np.minimum(values, most)
    logs = -sum(special.gammaln(each + 1) for each in (cell, row - cell, column - cell, total - row - column + cell))
    chances = np.exp(logs - np.max(logs, axis=1, keepdims=True)) * (values <= most)
    as_rare = chances <= chances[np.arange(len(tables)), observed][:, None] * (1 + 1e-7)
    return (chances * as_rare).sum(1) / chances.sum(1)


def overall(found: dict[str, Component]) -> tuple[float, int]:
    """The chi-squared of all components, and its degrees of freedom. Their ratio is ĉ."""
    return sum(each.chi_squared for each in found.values()), sum(each.freedom for each in found.values())


def components_table(found: dict[str, Component]) -> pd.DataFrame:
    """A row for each component that the data allow, and one for their sum."""
    rows = {f"TEST{name}": each for name, each in found.items()} | {"all": Component(*overall(found), np.nan)}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test")).rename(columns={"freedom": "df"})
    table = table[table["df"] > 0]
    return table.assign(
        p_value=special.chdtrc(table["df"], table["chi_squared"]), c_hat=table["chi_squared"] / table["df"]
    )
