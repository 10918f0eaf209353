"""What every kind of typed data has in common."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from ..._errors import InputError, quoted
from ...tables.accounting import COVARIATE, PASSED_OVER, Account
from ...tables.notices import Notice, as_notice
from ..lazy import jax

_AnyData = TypeVar("_AnyData", bound="Data")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Data:
    """Checked data, with where it came from and what was assumed in reading it.

    Fields hold only NumPy arrays and plain values, since they are stored with a fit under their names.
    `roles` pairs each column of the file with what became of it; the notices say the same, and are what is stored.
    """

    source: str = ""
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    roles: tuple[tuple[str, str], ...] = field(default=(), metadata={"stored": False})

    def __repr__(self) -> str:
        return "\n".join((f"{type(self).__name__}: {self._outline()}", *self.notices, *self.warnings))

    def to_frame(self) -> pd.DataFrame:
        """Return the data as a table that its reader accepts."""
        raise NotImplementedError

    def _outline(self) -> str:
        raise NotImplementedError

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        """The labels along each axis of a simulated truth: by default the years, or else numbers from 1."""
        years = getattr(self, "years", ())
        return [years if axis == 0 and len(years) == size else range(1, size + 1) for axis, size in enumerate(shape)]

    def _spelt(self, quantity: str, variable: str, value: str) -> tuple[str, str]:
        """One index of a quantity's row, and what it indexes, as the user's file names them."""
        return variable, value

    def _truth_within(self, whole: Self, truth: dict[str, Any]) -> dict[str, Any]:
        """The true values for these data, given those for the `whole` from which they may have been cut."""
        return truth

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """The further tables and the options, by name, that the reader needs to read `to_frame()` back."""
        return {}, {}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Series(Data):
    """Data on an unbroken run of equal steps.

    Attributes:
        years: The years; a season's first; or, for steps of another length, their numbers from 1.
        labels: How the file writes each step, such as 1998/99, unless that is the number in `years`.
        step: The length of a step, in words.
    """

    years: np.ndarray
    labels: tuple[str, ...] = ()
    step: str = "year"

    @property
    def _times(self) -> np.ndarray:
        """Each step as results name it."""
        return np.array(self.labels) if self.labels else self.years

    @property
    def _period(self) -> str:
        """One step, to follow a rate: "year", or else "step"."""
        return "year" if self.step == "year" else "step"

    @property
    def _span(self) -> str:
        steps = "" if self.step == "year" else f", in {len(self.years):,} steps"
        return f"from {self._times[0]} to {self._times[-1]}{steps}"

    @property
    def _axis_title(self) -> str:
        """What `years` counts, for a figure."""
        return "year" if self.step == "year" else f"steps ({self.step}), with {self.labels[0]} as 1"

    def _place_of(self, label: object, option: str = "The time") -> int:
        """The place among the steps of the one that a user names, by its label or its number in `years`."""
        for names in (self._times, self.years):
            if (text := str(label).strip().removesuffix(".0")) in (known := list(map(str, names))):
                return known.index(text)
        raise InputError(f"{option} cannot be {quoted(label)}: the data run {self._span}. Give one of those times.")

    def _year_of(self, label: str | int) -> int:
        """The number in `years` of the step that results name so."""
        return int(self.years[self.labels.index(label)]) if isinstance(label, str) else label


def with_finding(data: _AnyData) -> _AnyData:
    """End the notices with what was found, so that the user can tell at once whether the file was understood."""
    return replace(data, notices=(*data.notices, Notice("found", f"Found {data._outline()}.")))


def with_used(data: _AnyData, columns: Sequence[str]) -> _AnyData:
    """Account for columns that were passed over in reading, and that a formula then uses."""
    spare = [column for column, role in data.roles if role == PASSED_OVER]
    if not (used := [column for column in columns if column in spare]):
        return data
    kept = (
        each for each in map(as_notice, data.warnings) if each.code != "column-not-used" or each.columns[0] not in used
    )
    return replace(
        data,
        notices=tuple(each.with_covariates(used) if isinstance(each, Account) else each for each in data.notices),
        warnings=tuple(kept),
        roles=tuple((column, COVARIATE if column in used else role) for column, role in data.roles),
    )


def fingerprint(*arrays: Any) -> str:
    """Digest numbers, to tell whether two fits saw the same observations."""
    digest = hashlib.sha256()
    for array in arrays:
        values = np.nan_to_num(np.ascontiguousarray(array, dtype=float), nan=-1.0)
        digest.update(repr(values.shape).encode() + values.tobytes())
    return digest.hexdigest()


def pass_through_jit(kind: type[Data]) -> None:
    """Let a type of data be the argument of a jitted function, as `jit_model_args=True` makes it."""
    with suppress(ValueError):  # already registered
        jax.tree_util.register_static(kind)
