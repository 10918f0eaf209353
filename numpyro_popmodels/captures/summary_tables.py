"""Write summarised captures back as the table that they came from, since their records are no real histories."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Records(NamedTuple):
    """H records over T occasions, with the `times` that name those.

    Attributes:
        ended: (H,), whether the record ends in a loss on capture, or in a death.
        groups: (H,) labels for each column that groups the records.
    """

    histories: np.ndarray
    counts: np.ndarray
    ended: np.ndarray
    groups: Mapping[str, np.ndarray]
    times: Sequence[str]

    def summed(self, columns: Mapping[str, np.ndarray], occasions: int) -> pd.DataFrame:
        """The numbers of animals for which each of some columns is true, by group and by first occasion."""
        keys = pd.DataFrame({**self.groups, "occasion": pd.Categorical(self.histories.argmax(1), range(occasions))})
        numbers = pd.DataFrame({name: self.counts * marks for name, marks in columns.items()})
        table = numbers.groupby([keys[name] for name in keys], observed=False).sum().reset_index()
        return table.assign(occasion=np.array(self.times)[table["occasion"].astype(int)])


def _m_array(records: Records) -> pd.DataFrame:
    met = records.histories & (records.histories.cumsum(1) == 2)
    return records.summed(dict(zip(records.times[1:], met.T[1:])) | {"never": met.sum(1) == 0}, len(records.times) - 1)


def _known_fates(records: Records) -> pd.DataFrame:
    return records.summed({"at_risk": np.ones(len(records.counts), bool), "deaths": records.ended}, len(records.times))


def _totals(records: Records) -> pd.DataFrame:
    histories, counts = records.histories, records.counts
    so_far = histories.cumsum(1)
    was_marked, is_gone = so_far > histories, records.ended[:, None] & (so_far == so_far[:, -1:]) & ~histories
    columns = {"caught": histories, "recaptured": histories & was_marked, "marked": was_marked & ~is_gone}
    return pd.DataFrame({"occasion": records.times} | {name: counts @ marks for name, marks in columns.items()})


def _frequencies(records: Records) -> pd.DataFrame:
    rows = pd.DataFrame({**records.groups, "captures": records.histories.sum(1), "freq": records.counts})
    return rows.groupby([*records.groups, "captures"], as_index=False).sum()


SUMMARY_TABLES: dict[str, Callable[[Records], pd.DataFrame]] = {
    "m-array": _m_array,
    "known fates": _known_fates,
    "totals": _totals,
    "frequencies": _frequencies,
}
