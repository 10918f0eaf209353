"""A fit's likelihood unit by unit, with its data and replicates of them: what LOO and ArviZ are given."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._errors import InputError, listing
from .result import Result

Values = Callable[[str], np.ndarray]  # from a quantity's name to its draws, (draws, ...)

_BLOCK_VALUES = 500_000

Moments = tuple[np.ndarray, np.ndarray]  # the mean and the standard deviation of each log, (draws, units)


def in_blocks(values: Values, name: str, size: int) -> Iterator[Values]:
    """Split the draws into blocks of at most `size`. `name` is any quantity that has draws, to count them by."""

    def part(first: int, wanted: str) -> np.ndarray:
        return values(wanted)[first : first + size]

    size = max(size, 1)
    return (partial(part, first) for first in range(0, len(values(name)), size))


def over_blocks(function: Callable[[Values], np.ndarray], values: Values, name: str, cost: float) -> np.ndarray:
    """Apply a function to the draws in blocks that memory can hold, given the numbers that it makes for each draw."""
    return np.concatenate([function(block) for block in in_blocks(values, name, int(_BLOCK_VALUES / cost))])


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A fit's likelihood, unit by unit. Equal units, such as animals with one history, are held once.

    Attributes:
        unit: What is left out in turn, which is also the likelihood that DIC uses.
        observations: A digest of the data; fits compare only if it and the unit agree.
        counts: How many times each distinct unit occurs.
        at_draws: From a slice of the units to their log-likelihoods, (draws, units).
        at_mean: The log-likelihoods at the posterior mean. Without them, pD is half the deviance's variance.
        observed: The data, each (units, ...); the one named `observed` has a number for each unit.
        replicate: Draws new data like those, each (draws, units, ...), with equal units written out.
        labels: What tells the units apart, such as their years, each (units,).
        most_stored: The most log-likelihoods that a saved fit holds. Without repeats they compress poorly.
        stores_replicates: Whether a saved fit holds replicates too, which it does not if they are slow to draw.
        unscored: The names of any likelihoods of the model that have no units here.
    """

    unit: str
    observations: str
    counts: np.ndarray
    at_draws: Callable[[slice], np.ndarray]
    at_mean: np.ndarray | None
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    replicate: Callable[[np.random.Generator], dict[str, np.ndarray]] = lambda _: {}
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    most_stored: int = 50_000_000
    stores_replicates: bool = True
    unscored: tuple[str, ...] = ()


def of_lognormals(
    unit: str,
    observations: str,
    observed: np.ndarray,
    at_draws: Callable[[slice], Moments],
    at_mean: Moments,
    labels: dict[str, np.ndarray],
) -> Pointwise:
    """The pointwise likelihood of observations with lognormal error."""
    logs = np.log(observed)

    def log_densities(moments: Moments, part: slice) -> np.ndarray:
        mean, scale = moments
        return -(((logs[part] - mean) / scale) ** 2 + np.log(2 * np.pi)) / 2 - np.log(scale) - logs[part]

    return Pointwise(
        unit,
        observations,
        np.ones(len(observed)),
        lambda part: log_densities(at_draws(part), part),
        log_densities(at_mean, slice(None)).ravel(),
        {"observed": observed},
        lambda rng: {"observed": rng.lognormal(*at_draws(slice(None)))},
        labels,
    )


def of_observed_sites(result: Result) -> Pointwise:
    """The pointwise likelihood of a user's own model: one unit for each element of an observed site."""
    if not result.likelihoods:
        cause = result.run.get(
            "unscored", "The model needs numpyro.sample(..., obs=...) sites. Fit it again with them."
        )
        raise InputError(f"This fit has no pointwise likelihood. {cause}")
    matrix = np.concatenate([v.reshape(v.shape[0] * v.shape[1], -1) for v in result.likelihoods.values()], axis=1)
    matrix = matrix[:, matrix.any(0)]  # what is masked is no observation
    unit = "one element of an observed site (pD from the variance of the deviance)"
    return Pointwise(unit, result.run["observations"], np.ones(matrix.shape[1]), lambda part: matrix[:, part], None)


def of_own_model(result: Result, parts: Mapping[str, Pointwise]) -> Pointwise:
    """The units of each built-in part of a user's own model, by its prefix, and then those of its observed sites."""
    pieces = [*parts.values(), *([of_observed_sites(result)] if result.likelihoods or not parts else [])]
    unscored = tuple(result.run.get("unscored_sites", ()))
    if len(pieces) == 1:
        return replace(pieces[0], unscored=unscored)
    starts = np.cumsum([0, *(len(piece.counts) for piece in pieces)]).tolist()

    def at_draws(units: slice) -> np.ndarray:
        first, end, _ = units.indices(starts[-1])
        return np.hstack(
            [
                piece.at_draws(slice(max(first - start, 0), min(end, stop) - start))
                for piece, (start, stop) in zip(pieces, pairwise(starts))
                if first < stop and start < end
            ]
        )

    at_means = [piece.at_mean for piece in pieces if piece.at_mean is not None]
    return Pointwise(
        "; or ".join(dict.fromkeys(piece.unit for piece in pieces)),
        " ".join(piece.observations for piece in pieces),
        np.concatenate([piece.counts for piece in pieces]),
        at_draws,
        np.concatenate(at_means) if len(at_means) == len(pieces) else None,
        unscored=unscored,
    )


def unscored_warnings(names: Sequence[str]) -> list[str]:
    """Name the likelihoods that have no term for each observation."""
    if not names:
        return []
    return [
        f"LOO, WAIC and DIC leave out {listing(names)}, which give{'s' * (len(names) == 1)} no term for each "
        "observation. If that is the likelihood of some data, observe them with numpyro.sample(..., obs=...)."
    ]
