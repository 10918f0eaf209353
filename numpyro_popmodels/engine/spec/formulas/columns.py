"""From one part of a term, such as `sex` or `poly(mass, 2)`, to its columns.

A rate has a value in each *cell* of an array whose last axis is time. Every variable is an array that broadcasts over
the cells, so one that is the same along an axis is held, and evaluated, only once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError, listing, quoted
from ....tables.headers import natural_order
from .syntax import Node

_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}


@dataclass(frozen=True, eq=False)
class Variable:
    """Numbers, or for a factor its places among `levels`; NaN where there is none.

    Attributes:
        of_time: Whether the occasion alone decides it, so that the rate is reported by occasion.
        stepwise: Whether a number takes a few values, at each of which the rate is reported.
    """

    values: np.ndarray
    levels: tuple[str, ...] | None = None
    of_time: bool = False
    stepwise: bool = False

    def as_factor(self) -> "Variable":
        """The variable as a factor: unchanged if it is one, and else with a level for each distinct number."""
        if self.levels is not None:
            return self
        present = np.unique(self.values[np.isfinite(self.values)])
        places = np.where(np.isfinite(self.values), np.searchsorted(present, self.values), np.nan)
        return Variable(places, tuple(f"{value + 0.0:.10g}" for value in present), self.of_time)

    def padded(self, axis: int, size: int) -> "Variable":
        """The variable with its last value along an axis repeated up to a size, if it varies along that axis."""
        return self.taken(axis, np.arange(size))

    def taken(self, axis: int, places: np.ndarray) -> "Variable":
        """The variable at some indices along an axis, if it varies along it. An index beyond the end takes the last."""
        return (
            self if self.values.shape[axis] == 1 else replace(self, values=self.values.take(places, axis, mode="clip"))
        )

    def places_in(self, levels: tuple[str, ...]) -> np.ndarray:
        """Each value's place among other levels, or -1."""
        own, known = self.as_factor(), {level: place for place, level in enumerate(levels)}
        places = np.array([*(known.get(level, -1) for level in own.levels or ()), -1])
        return places[np.nan_to_num(own.values, nan=-1).astype(int)]

    @classmethod
    def of(cls, values: np.ndarray) -> "Variable":
        """A number from floats, or from texts a factor whose levels are in natural order. A missing text is ""."""
        if values.dtype.kind == "f":
            return cls(values)
        texts, places = np.unique(values, return_inverse=True)
        levels = sorted(filter(None, texts.tolist()), key=natural_order)
        place_of = {level: place for place, level in enumerate(levels)}
        order = np.array([place_of.get(text, np.nan) for text in texts.tolist()], float)
        return cls(order[places].reshape(values.shape), tuple(levels))


Variables = Mapping[str, Variable]


def collapsed(values: np.ndarray, shape: tuple[int, ...], how: Callable[..., np.ndarray]) -> np.ndarray:
    """Reduce the axes along which an array of this shape does not vary, and broadcast along the others."""
    axes = tuple(axis for axis, size in enumerate(shape) if size == 1)
    return np.broadcast_to(how(values, axis=axes, keepdims=True), shape)


class Cells(NamedTuple):
    """Where the likelihood needs a rate, and how many animals or regions each series of cells stands for."""

    used: np.ndarray
    weights: np.ndarray

    def present(self, values: np.ndarray) -> np.ndarray:
        """The values in cells that are used."""
        return values[collapsed(self.used, values.shape, np.any)]

    def sample(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and weights for a mean or a quantile: over all the animals, and over the occasions in use."""
        weights = collapsed(self.weights, values.shape, np.sum) * np.isfinite(values)
        if values.shape[-1] > 1:
            weights = weights * collapsed(self.used, values.shape, np.any)
        return values[weights > 0], weights[weights > 0]


class Coded(NamedTuple):
    """A factor's places and levels, or else columns along a last axis and the endings of their names."""

    values: np.ndarray
    labels: tuple[str, ...]
    is_factor: bool


class Coder:
    """Evaluates parts of terms. Levels, means and knots are learnt from the data, and kept for new values."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self._learnt = cells, dict[Node, Any]()

    def code(self, node: Node, variables: Variables) -> Coded:
        """The part's values in each cell."""
        if node.kind == "call" and node.text in ("poly", "bs"):
            values, count = self._number(node.parts[0], variables), int(node.parts[1].text)
            basis = self._learn(node, lambda: _BASES[node.text](node, *self._cells.sample(values), count))
            return Coded(basis(np.nan_to_num(values)), tuple(map(str, range(1, count + 1))), False)
        variable = variables[node.names[0]]
        if (node.kind, node.text) == ("call", "factor") or (node.kind == "name" and variable.levels is not None):
            levels = self.levels(node, variable)
            return Coded(variable.places_in(levels), levels, True)
        return Coded(np.nan_to_num(self._number(node, variables))[..., None], ("",), False)

    def levels(self, node: Node, variable: Variable) -> tuple[str, ...]:
        """The levels of a factor that the data use."""

        def used() -> tuple[str, ...]:
            factor = variable.as_factor()
            return tuple((factor.levels or ())[int(place)] for place in np.unique(self._cells.present(factor.values)))

        levels: tuple[str, ...] = self._learn(node, used)
        return levels

    def _learn(self, node: Node, learn: Callable[[], Any]) -> Any:
        if node not in self._learnt:
            self._learnt[node] = learn()
        return self._learnt[node]

    def _number(self, node: Node, variables: Variables) -> np.ndarray:
        if node.kind == "number":
            return np.array(float(node.text))
        if node.kind == "name":
            if variables[node.text].levels is not None:
                raise InputError(f"{node} is a factor, and cannot be used as a number. Write it by itself.")
            return variables[node.text].values
        if node.is_comparison:
            return self._compared(node, variables)
        parts = [self._number(part, variables) for part in node.parts]
        with np.errstate(all="ignore"):
            if node.kind == "sign":
                values = -parts[0] if len(parts) == 1 else _ARITHMETIC[node.text](*parts)
            elif node.text == "scale":
                mean, spread = self._learn(node, lambda: _moments(node, *self._cells.sample(parts[0])))
                values = (parts[0] - mean) / spread
            else:
                values = _ELEMENTWISE.get(node.text, np.asarray)(parts[0])
        lost = ~(np.abs(values) < 1e100) & np.isfinite(sum(parts))
        if lost.any():
            where = "".join(
                f" where {name} is {np.broadcast_to(variables[name].values, lost.shape)[lost][0]:g}"
                for name in node.names[:1]
            )
            raise InputError(f"{node} is not a finite number{where}. Correct the value, or change the formula.")
        return np.asarray(values)

    def _compared(self, node: Node, variables: Variables) -> np.ndarray:
        """1 where a comparison holds, 0 where it does not, and NaN where a value is missing."""
        if level := next((part for part in node.parts if part.kind == "text"), None):
            variable = variables[node.names[0]]
            self._learn(node, lambda: _require_level(node, variable, level.text))
            left, right = np.where(np.isnan(variable.values), np.nan, variable.places_in((level.text,))), np.zeros(())
        else:
            left, right = (self._compared_number(part, variables) for part in node.parts)
        return np.where(np.isnan(left + right), np.nan, _COMPARISONS[node.text](left, right))

    def _compared_number(self, node: Node, variables: Variables) -> np.ndarray:
        """One side of a comparison of numbers. A factor such as `time` stands for the numbers that name its levels."""
        if node.kind != "name" or (levels := variables[node.text].levels) is None:
            return self._number(node, variables)
        try:
            numbers = np.array([*(float(level.removesuffix("+")) for level in levels), np.nan])
        except ValueError:
            example = f"I({node} == '{levels[0]}')"
            raise InputError(f"{node} is a factor. Set it against one of its levels, as in {example}.") from None
        return numbers[np.nan_to_num(variables[node.text].values, nan=-1).astype(int)]


def _require_level(comparison: Node, variable: Variable, level: str) -> None:
    name = comparison.names[0]
    if variable.levels is None:
        raise InputError(f"{name} holds numbers, so it cannot equal the text {quoted(level)}. Leave out the quotes.")
    if level not in variable.levels:
        raise InputError(f"{name} is never {quoted(level)}. Choose from: {listing(variable.levels)}.")


def _moments(node: Node, values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    _require_values(node, values, 2)
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(weights @ (values - mean) ** 2 / (weights.sum() - 1))


def _require_values(node: Node, values: np.ndarray, least: int) -> None:
    if (count := len(np.unique(values))) < least:
        raise InputError(f"{node} needs {least} distinct values, and the data have {count}. Simplify the formula.")


Basis = Callable[[np.ndarray], np.ndarray]


def _polynomials(node: Node, values: np.ndarray, weights: np.ndarray, degree: int) -> Basis:
    """Polynomials that are uncorrelated in the data, each with variance 1."""
    _require_values(node, values, degree + 1)
    mean, spread = _moments(node, values, weights)

    def powers(at: np.ndarray) -> np.ndarray:
        return np.polynomial.hermite_e.hermevander((at - mean) / spread, degree)

    root = np.linalg.qr(powers(values) * np.sqrt(weights / weights.sum())[:, None], mode="r")
    mixing = np.linalg.inv(root * np.sign(np.diag(root))[:, None])[:, 1:]
    return lambda at: powers(at) @ mixing


def _splines(node: Node, values: np.ndarray, weights: np.ndarray, count: int) -> Basis:
    """Cubic B-splines with knots at quantiles, less the first, as in R."""
    from scipy.interpolate import BSpline

    _require_values(node, values, count + 1)
    inner = np.quantile(np.unique(values), np.linspace(0, 1, count - 1))
    return BSpline(np.pad(inner, 3, mode="edge"), np.eye(count + 1)[:, 1:], 3)


_BASES = {"poly": _polynomials, "bs": _splines}
