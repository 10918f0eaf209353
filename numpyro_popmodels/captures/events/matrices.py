"""From the values of a pattern's names to its matrices, and from those to the terms of the forward algorithm.

The functions take JAX arrays in a model, and NumPy ones when scoring a finished fit or simulating.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ...distributions.algorithms.hidden_markov import HiddenMarkov, times
from ...engine.lazy import Array, Numeric
from ...engine.modelling.arrays import joined, namespace
from ...engine.modelling.linear import inverse_link
from ...engine.spec.rates import RateArrays
from ..states.survey import Rates, Survey, over_parts, parts_of_steps
from .cells import Matrix, Shares
from .pattern import Pattern

Values = dict[str, Array]  # by a cell's name, (..., latent class, occasion, stratum)
Known = tuple[Numeric, Numeric]  # 1 where a chance is fixed, and 0 where not; and its value there


class Chain(NamedTuple):
    """A pattern arranged for the forward algorithm. It is part of what a program is compiled for.

    The states that the algorithm follows come first, and then those in which an animal's history can only end. The
    events are "not seen", then those that show the state, and then those that do not.

    Attributes:
        states: Each state's place in the pattern; `followed` is how many are followed.
        events: Each event's place in the pattern.
        after: The state in which each event that shows the state leaves an animal, or -1 for one not followed.
    """

    initial: tuple[Matrix, ...]
    transition: tuple[Matrix, ...]
    emission: tuple[Matrix, ...]
    states: tuple[int, ...]
    followed: int
    events: tuple[int, ...]
    after: tuple[int, ...]
    shares: tuple[Shares, ...]
    per_unit: tuple[str, ...]


class Conditions(NamedTuple):
    """What differs between the S strata over T + 1 occasions, beside the formulas.

    Attributes:
        looked: (T + 1, S), whether anybody looked; None if they always did.
        known: By name, where the pattern fixes it, and at what value; each (T + 1 or 1, S or 1).
        reported: By name, the arrays of the cases in the summary, if it shares a multinomial logit.
    """

    looked: Array | None
    known: dict[str, Known]
    reported: dict[str, RateArrays]


def possible(matrices: Sequence[Matrix]) -> np.ndarray:
    """Which cells of a product of matrices can be above zero."""
    marks = (np.array([[cell != 0 for cell in row] for row in matrix]) for matrix in matrices)
    return reduce(np.matmul, marks)


@lru_cache(maxsize=32)
def chain_of(pattern: Pattern) -> Chain:
    """Arrange a pattern, leaving out of the recursion the states, such as death, from which no animal is seen again."""
    moves, shows = possible(pattern.transition), possible(pattern.emission)[:, 1:]
    has_future = moves @ shows.any(1)
    for _ in pattern.states:
        has_future |= moves @ has_future
    # A last state, such as newly dead, is followed too if an event does not tell it from one that has a future.
    is_followed = has_future | (shows & shows[has_future].any(0)).any(1)
    states = np.argsort(~is_followed, kind="stable")
    sources = shows[states[: is_followed.sum()]]
    is_vague = sources.sum(0) > 1
    events = np.append(0, 1 + np.argsort(is_vague, kind="stable"))
    after = tuple(int(column.argmax()) if column.any() else -1 for column in sources.T[~is_vague])
    return Chain(
        _arranged(pattern.initial, [0], states),
        _arranged(pattern.transition, states, states),
        _arranged(pattern.emission, states, events),
        tuple(states.tolist()),
        int(is_followed.sum()),
        tuple(events.tolist()),
        after,
        tuple(dict.fromkeys(pattern.shares.values())),
        pattern.per_unit,
    )


def _arranged(matrices: Sequence[Matrix], rows: Sequence[int] | np.ndarray, columns: np.ndarray) -> tuple[Matrix, ...]:
    """A product of matrices with its rows and its columns in another order."""
    found = [tuple(matrices[0][i] for i in rows), *matrices[1:]]
    return (*found[:-1], tuple(tuple(row[j] for j in columns) for row in found[-1]))


def shared_out(shares: Shares, weights: Mapping[str, Array], known: Mapping[str, Known], are_logits: bool) -> Values:
    """The chances in one kind of row, with that of its `*`.

    Args:
        weights: By name, its chance; or, if they `are_logits`, its log odds against the `*`. Names that are known
            everywhere may be left out.
        known: The names that are fixed somewhere. The others share what those leave, in proportion.
    """
    repeats = dict(zip(shares.names, shares.repeats))
    xp = namespace(*weights.values(), *(value for _, value in known.values()))
    chances: Values = dict(weights)
    rest: Numeric
    if are_logits or known:
        if are_logits:
            chances, rest = {name: inverse_link("log", each) for name, each in weights.items()}, 1.0
        else:
            everywhere = sum(repeats[name] * known[name][1] for name in repeats if name not in weights)
            rest = shares.room - everywhere - sum(repeats[name] * each for name, each in chances.items())
        free = {name: each * (1 - known.get(name, (0, 0))[0]) for name, each in chances.items()}
        fixed = {name: known[name][0] * known[name][1] if name in known else 0.0 for name in repeats}
        left = shares.room - sum(repeats[name] * each for name, each in fixed.items())
        total = rest + sum(repeats[name] * each for name, each in free.items())
        scale = left / xp.where(total > 0, total, 1.0)
        chances = {name: fixed[name] + free.get(name, 0.0) * scale for name in repeats}
    taken = sum(repeats[name] * each for name, each in chances.items())
    return chances | {shares.rest: xp.maximum(shares.room - taken, 0.0)}


def product_of(matrices: Sequence[Matrix], values: Mapping[str, Array]) -> Array:
    """The product of some matrices, (..., rows, columns), with these values in the cells that have names."""

    def filled(matrix: Matrix) -> Array:
        cells = list(dict.fromkeys(cell for row in matrix for cell in row))
        columns = (values[cell][..., None] if isinstance(cell, str) else np.array([cell]) for cell in cells)
        return joined(*columns)[..., np.array([[cells.index(cell) for cell in row] for row in matrix])]

    return reduce(times, map(filled, matrices))


def given_seen(emission: Array) -> Array:
    """Each event's chance at a first capture, (..., K, E - 1). A state that is never seen has a row of zeros."""
    seen = emission[..., 1:]
    total = seen.sum(-1, keepdims=True)
    return seen / namespace(emission).where(total > 0, total, 1.0)


def cell_values(
    shares: Sequence[Shares],
    rates: Mapping[str, Array],
    known: Mapping[str, Known],
    logits: Sequence[str],
    held: Sequence[str],
) -> Values:
    """The value of every name and of every `*`.

    Args:
        logits: The names whose rates are log odds in a multinomial logit.
        held: The names in shared rows that the user has fixed, wherever they are not `known`.
    """
    values: Values = {}
    for each in shares:
        own = {name: known[name] for name in each.names if name in known}
        are_logits = any(name in logits for name in each.names)
        if own or are_logits:
            for name in (name for name in each.names if name in held):
                where, value = own.get(name, (0.0, 0.0))
                own[name] = 1.0, where * value + (1 - where) * rates[name]
        weights = {name: rates[name] for name in each.names if name in rates and not (name in held and name in own)}
        values |= shared_out(each, weights, own, are_logits)
    return values


class Equations(NamedTuple):
    """A chain, with the roles of its names under one fit's formulas and priors; see `cell_values`."""

    chain: Chain
    logits: tuple[str, ...]
    held: tuple[str, ...]

    def matrices(self, survey: Survey, rates: Rates) -> tuple[Array, Array, Array]:
        """The initial row, the followed states' transitions, and the emissions: (..., C, times, S, rows, columns)."""
        chain, conditions = self.chain, survey.own
        # A rate's axes of past captures and of states have the length 1 here.
        own = {name: rate[..., 0, :, :, 0] for name, rate in rates.items() if name in self.names}
        values = cell_values(chain.shares, own, conditions.known, self.logits, self.held)
        leaving = {name: each[..., :-1, :] if each.shape[-2] > 1 else each for name, each in values.items()}
        if survey.intervals is not None:
            lengths = (survey.intervals[..., None] / parts_of_steps(survey))[..., 0, 0]
            for shares in (each for each in chain.shares if each.names[0] in chain.per_unit):
                (name,), xp = shares.names, namespace(*leaving.values())
                leaving[name] = xp.maximum(leaving[name], xp.finfo(leaving[name].dtype).tiny) ** lengths
                leaving[shares.rest] = 1 - leaving[name]
        if survey.repeats is None:
            transition = product_of((chain.transition[0][: chain.followed], *chain.transition[1:]), leaving)
        else:
            transition = over_parts(survey, product_of(chain.transition, leaving))[..., : chain.followed, :]
        common = np.zeros((*np.broadcast_shapes(*(each.shape[:-2] for each in own.values())), 1, 1, 1, 1))
        return (
            common + product_of(chain.initial, values),
            common + transition,
            common + product_of(chain.emission, values),
        )

    @property
    def names(self) -> list[str]:
        return [name for each in self.chain.shares for name in each.names]

    def hidden_markov(self, survey: Survey, rates: Rates) -> HiddenMarkov:
        """Split each step's transition matrix by the event that ends it, and score the event at first capture."""
        initial, transition, emission = self.matrices(survey, rates)
        xp, followed, shown = namespace(initial, transition, emission), self.chain.followed, len(self.chain.after)
        at_first = xp.swapaxes(initial, -1, -2) * given_seen(emission)
        first = at_first.sum(-2)
        if (looked := survey.own.looked) is not None:
            emission = xp.where(looked[..., None, None] > 0, emission, np.eye(emission.shape[-1])[0])
        emission = emission[..., 1:, :, :, :] if emission.shape[-4] > 1 else emission

        def by_step(values: Array, axes: int = 2) -> Array:
            shape = (*values.shape[: -2 - axes], len(survey.lanes.going), *values.shape[-1 - axes :])
            return xp.broadcast_to(values, shape)

        missed = transition * emission[..., None, :, 0]
        histories = HiddenMarkov(
            unseen=by_step(missed[..., :followed]),
            seen=by_step(times(transition, emission[..., 1 : 1 + shown])),
            died=by_step(missed[..., followed:].sum(-1), axes=1),
            first=first,
        )
        if first.shape[-1] == shown:
            return histories
        opening = xp.swapaxes(at_first[..., :followed, shown:], -1, -2)
        return histories._replace(
            unknown=by_step(transition[..., :followed]),
            unknown_as=by_step(emission[..., :followed, 1 + shown :]),
            opening=opening / xp.where(first > 0, first, 1.0)[..., shown:, None],
        )
