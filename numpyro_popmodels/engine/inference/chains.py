"""A set of chains on one posterior: where they start, how they warm up, and their draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..diagnostics.convergence import Verdict
from ..diagnostics.peaks import Restart
from ..lazy import jax
from ..runtime.driver import Task
from ..runtime.programs import Call
from ..spec.settings import Settings
from . import kernels
from .mass_matrix import MassMatrix
from .nuts import STATS
from .starts import Starts
from .target import Posterior
from .warm_up import FIRST_STEP, WINDOWS, Run, State, adapted_steps, after_window, first_tuning, window_lengths

Draws = dict[str, dict[str, np.ndarray]]  # by group and name, each (chain, draw, ...)

_DRAWS_TO_WEIGH = 300  # enough to learn a dense mass matrix from one chain


class Chains:
    """Chains that share a mass matrix, and are called one by one. Their methods are tasks for the driver.

    Attributes:
        restarts: Each time that warm-up moved a chain off a peak, until the sampler takes the list.
        drew_by_surrogate: Whether any of their draws had its trajectory built on a surrogate of the density.
    """

    drew_by_surrogate = False

    def __init__(
        self,
        posterior: Posterior,
        parameterisation: str,
        settings: Settings,
        rng: np.random.Generator,
        tick: Callable[[int], object],
    ) -> None:
        self.posterior, self.settings, self.rng, self.tick = posterior, settings, rng, tick
        self.parameterisation, self.density = parameterisation, posterior.density(parameterisation)
        self.starts = starts = Starts(posterior.sites, settings.chains, rng)
        self.state = State(starts.positions, MassMatrix.unit(starts.active), np.full(settings.chains, FIRST_STEP))
        self.gradients = 0
        self.restarts: list[Restart] = []

    def start(self) -> Task[None]:
        """Move the starts until the density is finite at each, and none lies hopelessly far out."""
        starts = self.starts
        waiting, potentials = np.arange(len(starts.positions)), np.zeros(len(starts.positions))
        while len(waiting):
            calls = self._advance(starts.positions[waiting], np.zeros((len(waiting), 5)), 0, 0.0)
            *runs, _ = yield [*calls, replace(self._needed_next(calls[0]), wanted=False)]
            potentials[waiting] = [named(run.stats)["potential_energy"][0, 0] for run in runs]
            invalid = waiting[[not run.valid[0] for run in runs]]
            starts.replace_invalid(invalid)
            waiting = invalid if len(invalid) else starts.bring_in_steep(potentials)
        self.state = self.state._replace(positions=starts.positions)

    def warm_up(self, iterations: int, accept: float) -> Task[None]:
        """Learn the mass matrix and the step size."""
        for window, length in enumerate(window_lengths(iterations)):
            if length:
                run = yield from self.run(length, accept)
                if window < len(WINDOWS):
                    with np.errstate(all="ignore"):
                        self.state, relative_masses = after_window(self.state, run, length, window)
                    for chain in np.flatnonzero(relative_masses):
                        self.restarts.append(Restart(int(chain) + 1, "warm-up", float(relative_masses[chain])))

    def retune(self, iterations: int, accept: float) -> Task[None]:
        """Learn the step size alone."""
        yield from self.run(iterations, accept)

    def log_masses(self) -> Task[np.ndarray]:
        """Estimate the log mass of each chain's peak from further draws, but for a constant. A normal one is exact.

        That is its log volume less its mean potential. The mean is steadied by a control variate: a draw's distance
        from the centre times its gradient, whose expectation is the same on every peak (Stein's identity).
        """
        run = yield from self.run(_DRAWS_TO_WEIGH)
        every_draw = np.ones((1, _DRAWS_TO_WEIGH), bool)
        with np.errstate(all="ignore"):
            fitted = (self.state.mass.refit(x[None], g[None], every_draw) for x, g in zip(run.positions, run.gradients))
            volumes = np.array([mass.log_volume for mass in fitted])
        outward = ((run.positions - run.positions.mean(1, keepdims=True)) * run.gradients)[..., self.starts.active]
        return volumes - (named(run.stats)["potential_energy"] - outward.sum(-1) / 2).mean(1)

    def summarise(self) -> Task[tuple[Verdict, dict[str, np.ndarray]] | None]:
        """The verdict and each quantity's summary, if these chains can show convergence without giving their draws."""
        yield from ()
        return None

    def draw(self, count: int) -> Task[Draws]:
        """Make draws, and give their `values`, their `stats`, and whatever else the model derives."""
        rows, stats, draws = self.posterior.rows, [], Draws()
        for done in range(0, count, rows):  # a block at a time, so that the positions are never all held
            run = yield from self.run(length := min(rows, count - done))
            _insert(draws, self._tidied((yield from self._derived(run)), len(run.last), length), done, count)
            stats.append(run.stats)
        return draws | {"stats": named(np.concatenate(stats, axis=1))}

    def run(self, iterations: int, accept: float = 0.0) -> Task[Run]:
        """Advance every chain, tuning the step size toward `accept` if it is given."""
        positions, tuning, parts = self.state.positions, first_tuning(self.state), []
        for done in range(0, iterations, self.posterior.rows):
            count = min(self.posterior.rows, iterations - done)
            fields = list(zip(*(yield from self._advanced(self._advance(positions, tuning, count, accept)))))
            parts.append([np.concatenate([chain[:, :count] for chain in field]) for field in fields[:3]])
            positions, tuning, valid = map(np.concatenate, fields[3:])
            require_proper(valid.all())
            self.tick(count)
        draws, gradients, stats = (np.concatenate(part, axis=1) for part in zip(*parts))
        self.gradients += int(named(stats)["n_steps"].sum())
        self.state = State(positions, self.state.mass, adapted_steps(tuning) if accept else self.state.step_sizes)
        return Run(draws, gradients, stats, positions, tuning, valid)

    def _needed_next(self, advance: Call) -> Call:
        """The call whose program is compiled beside that of the first call to `advance` a chain."""
        return self._derive(self.starts.positions)

    def _advanced(self, calls: list[Call]) -> Task[list[Run]]:
        """Make the calls that advance each chain by up to a block of iterations."""
        return (yield calls)

    def _derived(self, run: Run) -> Task[list[Draws]]:
        """The quantities at the draws of the latest run, in parts that follow the chains in turn."""
        flat, rows = run.positions.reshape(-1, run.positions.shape[-1]), self.posterior.rows
        return (yield [self._derive(flat[first : first + rows]) for first in range(0, len(flat), rows)])

    def _tidied(self, parts: list[Draws], chains: int, length: int) -> Draws:
        raw = jax.tree.map(
            lambda *each: np.concatenate(each)[: chains * length].reshape(chains, length, *each[0].shape[1:]), *parts
        )
        return raw | {"values": self.posterior.tidy(raw["values"])}

    def _seeds(self, count: int) -> np.ndarray:
        return self.rng.bit_generator.random_raw(count)

    def _kernel(self, rows: int) -> kernels.Kernel:
        settings = self.settings
        return kernels.Kernel(self.density.potential.function, rows, settings.sampler, settings.max_tree_depth)

    def _advance(self, positions: Any, tuning: Any, count: int, accept: float) -> list[Call]:
        arguments, rows = self.density.potential.arguments, self.posterior.rows
        shared = self.state.mass, np.asarray(count), np.asarray(rows), np.asarray(float(accept))
        return [
            Call(
                kernels.in_turn,
                self._kernel(rows),
                (arguments, kernels.Segment(start, state, seed, *shared)),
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
