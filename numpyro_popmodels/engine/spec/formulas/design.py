"""A formula's design matrix, term by term, and the scaled columns on which the default priors are set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._errors import InputError, listing
from ....tables.kinds import first_rows, row_kinds
from .columns import Cells, Coded, Coder, Variables, collapsed
from .syntax import Formula, Term

INTERCEPT = "Intercept"
MAX_COLUMNS = 500
_MAX_VALUES = 30_000_000  # in one term's matrix
_CHUNK = 2_000_000  # values factorised at once
_DEPENDENT = 1e-9  # the share of a column that the earlier ones leave unexplained


@dataclass(eq=False)
class _Block:
    """A term's columns: which of its factors have a column for every level, and which columns are kept."""

    term: Term
    whole: list[bool]
    is_factor: list[bool]
    names: list[str]
    kept: np.ndarray

    @property
    def title(self) -> str:
        return ":".join(map(str, self.term)) or "the intercept"

    @property
    def variables(self) -> set[str]:
        return {name for part in self.term for name in part.names}


class Design:
    """The columns that a formula gives for some data. Factors have treatment contrasts.

    Attributes:
        columns: The coefficients' names.
        unscale: The triangular matrix that takes the coefficients of the scaled columns to those of the plain ones.
        is_base: For each column, whether it sets the rate's level: the intercept, or a factor in its place.
        term_sizes: For each column, how many its term has.
        mean_offset: The mean of what the formula's offsets add, or 0 if it has none.
    """

    def __init__(self, formula: Formula, variables: Variables, cells: Cells) -> None:
        self.formula, self.coder, self._ndim = formula, Coder(cells), cells.used.ndim
        self._blocks: list[_Block] = []
        self._base: _Block | None = None
        for term in formula.terms:
            self._add(term, variables)
        root = self._drop_dependent(_root(self.matrices(variables), *_distinct_rows(formula, variables, cells)))
        self.columns = [block.names[place] for block in self._blocks for place in block.kept]
        if len(set(self.columns)) < len(self.columns):
            twice = next(name for name in self.columns if self.columns.count(name) > 1)
            raise InputError(f"two coefficients would both be called {twice}. Rename a column or a level.")
        owners = [block for block in self._blocks for _ in block.kept]
        self.is_base = np.array([block is self._base for block in owners])
        self.term_sizes = np.array([len(block.kept) for block in owners])
        self.unscale = self._unscaling(root, owners)
        offset = self.offset(variables)
        in_use = None if offset is None else collapsed(cells.used, offset.shape, np.any)
        self.mean_offset = 0.0 if offset is None else float(offset[in_use].mean())

    def offset(self, variables: Variables) -> np.ndarray | None:
        """The sum of the formula's offsets, over only the axes along which it changes; None if it has none."""
        parts = [self.coder.code(part, variables).values[..., 0] for part in self.formula.offsets]
        return sum(parts[1:], parts[0]) if parts else None

    def matrices(self, variables: Variables) -> tuple[np.ndarray, ...]:
        """Each term's columns along a last axis, over only the axes along which its own variables change."""
        found = []
        for block in self._blocks:
            matrix = np.ones([1] * (self._ndim + 1))
            for part, whole in zip(block.term, block.whole):
                columns = _columns(self.coder.code(part, variables), whole)
                product = columns[..., :, None] * matrix[..., None, :]
                matrix = product.reshape(*product.shape[:-2], -1)
            found.append(matrix[..., block.kept])
        return tuple(found)

    def _add(self, term: Term, variables: Variables) -> None:
        parts = [self.coder.code(part, variables) for part in term]
        is_base = self._base is None and all(coded.is_factor for coded in parts)
        earlier = [set(block.term) for block in self._blocks] + ([set()] if self._base else [])
        whole = [set(term) - {part} not in earlier for part in term]
        labels = [c.labels[c.is_factor and not full :] for c, full in zip(parts, whole)]
        for part, coded in zip(term, parts):
            if coded.is_factor and len(coded.labels) < 2:
                raise InputError(f"{part} has the one value {listing(coded.labels)} in these data. Leave it out.")
        count = math.prod(map(len, labels))
        cells = math.prod(np.broadcast_shapes(*(coded.values.shape[: self._ndim] for coded in parts)))
        total = count + sum(len(block.names) for block in self._blocks)
        if total > MAX_COLUMNS or count * cells > _MAX_VALUES:
            raise InputError(
                f"the design is too large: {':'.join(map(str, term))} alone has {count:,} columns for {cells:,} rows, "
                f"and the limits are {MAX_COLUMNS} columns in all and {_MAX_VALUES:,} values in a term. Cross fewer "
                "variables, pool some levels, or give a factor of many levels a random effect, (1 | NAME)."
            )
        names = [""]
        for part, own in zip(term, labels):
            names = [f"{before}:{part}{label}" for label in own for before in names]
        names = [name[1:] or INTERCEPT for name in names]
        self._blocks.append(_Block(term, whole, [coded.is_factor for coded in parts], names, np.arange(count)))
        if is_base:
            self._base = self._blocks[-1]

    def _drop_dependent(self, root: np.ndarray) -> np.ndarray:
        """Leave out the combinations of an interaction that never occur, and refuse any other dependence."""
        basis, kept, owners, start = np.zeros((len(root), 0)), list[int](), list[_Block](), 0
        for block in self._blocks:
            for place in range(len(block.names)):
                column = root[:, start + place]
                rest = column - basis @ (basis.T @ column)
                rest -= basis @ (basis.T @ rest)
                if np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(column):
                    basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
                    kept.append(start + place)
                    owners.append(block)
                    continue
                block.kept = block.kept[block.kept != place]
                if len(block.term) < 2 or not any(block.is_factor) or not block.kept.size:
                    raise _deficient(block, column, root[:, kept], owners)
            start += len(block.names)
        return root[:, kept]

    def _unscaling(self, root: np.ndarray, owners: Sequence[_Block]) -> np.ndarray:
        """Each column is centred, freed of the earlier ones made of its own variables, and given a variance of 1.

        So neither a covariate's unit nor its origin changes the prior, and no level of a factor is special.
        """
        unscale = np.eye(len(owners))
        for place, block in enumerate(owners):
            if block is not self._base:
                margins = [i for i in range(place) if owners[i] is self._base or owners[i].variables <= block.variables]
                scaled = root @ unscale[:, margins]
                unscale[:, place] -= unscale[:, margins] @ np.linalg.lstsq(scaled, root[:, place], rcond=None)[0]
                unscale[:, place] /= np.linalg.norm(root @ unscale[:, place])
        return unscale


def _columns(coded: Coded, whole: bool) -> np.ndarray:
    if not coded.is_factor:
        return coded.values
    return 1.0 * (coded.values[..., None] == np.arange(0 if whole else 1, len(coded.labels)))


def _distinct_rows(formula: Formula, variables: Variables, cells: Cells) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """A cell for each distinct row, and its weight: its animals if there are covariates, and else equal."""
    own = [variables[name] for name in formula.fixed_names]
    shape = np.broadcast_shapes((1,) * cells.used.ndim, *(each.values.shape for each in own))
    used = collapsed(cells.used, shape, np.any)
    kinds = row_kinds((np.broadcast_to(each.values, shape)[used] for each in own), int(used.sum()))
    weights = np.ones(kinds.max() + 1)
    if any(each.levels is None and not each.stepwise for each in own):
        weights = np.bincount(kinds, collapsed(cells.weights, shape, np.sum)[used]) + 1e-3
    firsts = first_rows(kinds)
    return tuple(index[firsts] for index in np.nonzero(used)), weights / weights.sum()


def _root(matrices: Sequence[np.ndarray], rows: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
    """A small matrix whose columns have the lengths and angles of the design's."""
    root = np.zeros((0, sum(matrix.shape[-1] for matrix in matrices)))
    step = _CHUNK // root.shape[1]
    for first in range(0, len(weights), step):
        part = slice(first, first + step)
        picked = [m[tuple(index[part] * (size > 1) for index, size in zip(rows, m.shape))] for m in matrices]
        root = np.asarray(np.linalg.qr(np.vstack([root, np.hstack(picked) * np.sqrt(weights[part, None])]), mode="r"))
    return root


def _deficient(block: _Block, column: np.ndarray, earlier: np.ndarray, owners: Sequence[_Block]) -> InputError:
    unit = earlier / np.linalg.norm(earlier, axis=0)
    shares = np.abs(np.linalg.lstsq(unit, column, rcond=None)[0])
    causes = [each.title for each, share in zip(owners, shares) if share > 1e-6 * shares.max() and each.term]
    cause = f"is determined by {listing(dict.fromkeys(causes))}" if causes else "does not vary"
    return InputError(
        f"the design is rank-deficient: in these data {block.title} {cause}, so its effect cannot be estimated. "
        f"Leave out {'one of them' if causes else 'that term'}."
    )
