"""A set of chains on one posterior: where they start, how they warm up, and their draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..diagnostics.convergence import Verdict
from ..lazy import jax
from ..runtime.driver import Task
from ..runtime.programs import Call
from ..spec.settings import Settings
from . import kernels
from .mass_matrix import MassMatrix
from .nuts import STATS
from .target import Posterior, coordinates_of
from .warm_up import FIRST_STEP, WINDOWS, Run, State, after_window, first_tuning, shared_step, window_lengths

Draws = dict[str, dict[str, np.ndarray]]  # by group and name, each (chain, draw, ...)

_NEAR_TRIES, _WIDE_TRIES = 40, 100


class Chains:
    """Chains that share a mass matrix and a step size, and are called one by one. Methods are tasks for the driver."""

    def __init__(
        self,
        posterior: Posterior,
        parameterisation: str,
        count: int,
        rng: np.random.Generator,
        tick: Callable[[int], object],
    ) -> None:
        self.posterior, self.rng, self.tick = posterior, rng, tick
        self.parameterisation, self.density = parameterisation, posterior.density(parameterisation)
        active, centre, spread = coordinates_of(posterior.sites)
        self.centre, self.spread = centre * active, spread * active
        self.state = State(np.zeros((count, len(active))), MassMatrix.unit(active), np.asarray(FIRST_STEP))
        self.gradients = 0

    def start(self) -> Task[None]:
        """Disperse the chains until each start is valid."""
        waiting, attempt = np.arange(len(self.state.positions)), 0
        while len(waiting):
            self._disperse(waiting, attempt)
            calls = self._advance(self.state.positions[waiting], np.zeros((len(waiting), 5)), 0, 0.0)
            runs = yield [*calls, replace(self._derive(self.state.positions), wanted=False)]
            waiting, attempt = waiting[[not run.valid[0] for run in runs[:-1]]], attempt + 1

    def warm_up(self, iterations: int, accept: float) -> Task[None]:
        """Learn the mass matrix and the step size."""
        for window, length in enumerate(window_lengths(iterations)):
            if length:
                run = yield from self.run(length, accept)
                if window < len(WINDOWS):
                    with np.errstate(all="ignore"):
                        self.state = after_window(self.state, run, length, window)

    def retune(self, iterations: int, accept: float) -> Task[None]:
        """Learn the step size alone."""
        yield from self.run(iterations, accept)

    def summarise(self, settings: Settings) -> Task[tuple[Verdict, dict[str, np.ndarray]] | None]:
        """The verdict and each quantity's summary, if these chains can show convergence without giving their draws."""
        yield from ()
        return None

    def draw(self, count: int) -> Task[Draws]:
        """Make draws, and give their `values`, their `stats`, and whatever else the model derives."""
        rows, stats, draws = self.posterior.rows, [], Draws()
        for done in range(0, count, rows):  # a block at a time, so that the positions are never all held
            run = yield from self.run(length := min(rows, count - done))
            flat = run.positions.reshape(-1, len(self.centre))
            parts = yield [self._derive(flat[first : first + rows]) for first in range(0, len(flat), rows)]
            _insert(draws, self._tidied(parts, len(run.last), length), done, count)
            stats.append(run.stats)
        return draws | {"stats": named(np.concatenate(stats, axis=1))}

    def run(self, iterations: int, accept: float = 0.0) -> Task[Run]:
        """Advance every chain, tuning the step size toward `accept` if it is given."""
        positions, tuning, parts = self.state.positions, first_tuning(self.state), []
        for done in range(0, iterations, self.posterior.rows):
            count = min(self.posterior.rows, iterations - done)
            fields = list(zip(*(yield self._advance(positions, tuning, count, accept))))
            parts.append([np.concatenate([chain[:, :count] for chain in field]) for field in fields[:3]])
            positions, tuning, valid = map(np.concatenate, fields[3:])
            require_proper(valid.all())
            self.tick(count)
        draws, gradients, stats = (np.concatenate(part, axis=1) for part in zip(*parts))
        self.gradients += int(named(stats)["n_steps"].sum())
        self.state = State(positions, self.state.mass, shared_step(tuning) if accept else self.state.step_size)
        return Run(draws, gradients, stats, positions, tuning, valid)

    def _tidied(self, parts: list[Draws], chains: int, length: int) -> Draws:
        raw = jax.tree.map(
            lambda *each: np.concatenate(each)[: chains * length].reshape(chains, length, *each[0].shape[1:]), *parts
        )
        return raw | {"values": self.posterior.tidy(raw["values"])}

    def _disperse(self, chains: np.ndarray, attempt: int) -> None:
        """Start some chains about the data-based guess, nearer or further as attempts fail.

        At last try where stock NumPyro does: within two units of the origin.
        """
        if attempt >= _NEAR_TRIES + _WIDE_TRIES:
            raise InputError(
                "No valid starting point was found: the data are impossible, or the density is not finite, under "
                "these priors and fixed values. Check the fixed values, and widen any bounded prior."
            )
        shifts, positions = self.rng.uniform(-1, 1, (len(chains), len(self.centre))), np.array(self.state.positions)
        if attempt < _NEAR_TRIES:
            positions[chains] = self.centre + 0.7 ** (attempt % 10) * 2 ** (attempt // 10) * self.spread * shifts
        else:
            positions[chains] = 2 * self.state.mass.scale * shifts
        self.state = self.state._replace(positions=positions)

    def _seeds(self, count: int) -> np.ndarray:
        return self.rng.bit_generator.random_raw(count)

    def _advance(self, positions: Any, tuning: Any, count: int, accept: float) -> list[Call]:
        (function, arguments), rows = self.density.potential, self.posterior.rows
        shared = self.state.mass, np.asarray(count), np.asarray(rows), np.asarray(float(accept))
        return [
            Call(
                kernels.in_turn,
                (function, rows),
                (arguments, kernels.Leg(start, state, seed, *shared)),
                kernels.advance_all,
            )
            for start, state, seed in zip(positions[:, None], tuning[:, None], self._seeds(len(positions))[:, None])
        ]

    def _derive(self, positions: Any) -> Call:
        function, arguments = self.density.quantities
        block = np.resize(positions, (self.posterior.rows, positions.shape[1]))
        return Call(kernels.derive, function, (arguments, block, self._seeds(1)[0]), kernels.derive_all)


def _insert(draws: Draws, block: Draws, first: int, count: int) -> None:
    """Write a block into room for `count` draws. Keeping the blocks to join them would take twice the memory."""
    for group, values in block.items():
        held = draws.setdefault(group, {})
        for name, new in values.items():
            if name not in held:
                held[name] = np.empty((len(new), count, *new.shape[2:]), new.dtype)
            # A count that outgrows the integers turns all of its draws to floats.
            held[name] = held[name].astype(np.result_type(held[name], new), copy=False)
            held[name][:, first : first + new.shape[1]] = new


def joined(blocks: list[Draws]) -> Draws:
    """Join blocks of draws end to end, emptying them on the way, so that only one quantity is ever held twice."""
    return {
        group: {name: np.concatenate([each[group].pop(name) for each in blocks], axis=1) for name in list(values)}
        for group, values in blocks[0].items()
    }


def named(stats: Any) -> dict[str, np.ndarray]:
    """The sampler's statistics by name, from their last axis."""
    return {name: stats[..., place] for place, name in enumerate(STATS)}


def require_proper(stayed_finite: object) -> None:
    """Refuse to go on with chains that reached an infinite density."""
    if not stayed_finite:
        raise InputError(
            "The density is infinite at a point that a chain reached, so the posterior is improper. "
            "Use priors that keep scales away from zero."
        )
