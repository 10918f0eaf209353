"""Draw new histories for the animals seen, from each posterior draw."""

import numpy as np

from .likelihood import Chances


def replicate_histories(
    rng: np.random.Generator, chances: Chances, animals: int, first: np.ndarray | None, loss: np.ndarray
) -> np.ndarray:
    """From chances of shape (draws, T) to histories (draws, animals, T), given that each animal was seen.

    `first`, if given, holds each animal's first capture. `loss` is the share of each occasion's captures not released.
    """
    draws, occasions = chances.capture.shape
    shape = (draws, animals)
    if first is None:
        reached = np.cumsum(chances.unmarked * chances.capture, axis=1)
        level = rng.random(shape) * reached[:, -1:]
        first = sum((level >= reached[:, t : t + 1] for t in range(occasions - 1)), np.zeros(shape, np.int16))
    histories, alive = np.zeros((*shape, occasions), np.int8), np.zeros(shape, bool)
    for t in range(occasions):
        caught = (first == t) | (alive & (rng.random(shape, np.float32) < chances.capture[:, t : t + 1]))
        histories[..., t] = caught
        staying = chances.survival[:, t : t + 1] * (1 - loss[t] * caught if loss[t] else 1)
        alive = (alive | caught) & (rng.random(shape, np.float32) < staying)
    return histories
