"""A set of chains on one posterior: where they start, how they warm up, and their draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..lazy import jax
from ..runtime.driver import Task
from ..runtime.programs import Call
from .kernels import advance, derive
from .mass_matrix import MassMatrix
from .target import Posterior

# Shares of the warm-up after each of which the mass matrix is learnt anew; the rest tunes the step size alone.
_WINDOWS = (0.03, 0.04, 0.08, 0.15, 0.45)
_NEAR_TRIES, _WIDE_TRIES = 40, 100
STATS = ("potential_energy", "energy", "acceptance_rate", "n_steps", "diverging")


class Chains:
    """Chains that share a mass matrix and a step size. Each method is a task for the driver."""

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
        sites = posterior.sites
        active = np.concatenate([site.active.ravel() for site in sites])
        self.centre, self.spread = (
            np.concatenate([np.broadcast_to(getattr(site, field), site.active.shape).ravel() for site in sites])
            for field in ("start", "spread")
        )
        self.centre, self.spread = self.centre * active, self.spread * active
        self.mass = MassMatrix.unit(active)
        self.positions = np.tile(self.centre, (count, 1))
        self.step_size = 0.1
        self.gradients = 0

    def start(self) -> Task[None]:
        """Disperse the chains about the data-based guess, drawing in until each start is valid.

        Failing that, try where stock NumPyro does: within two units of the origin.
        """
        waiting = list(range(len(self.positions)))
        for attempt in range(_NEAR_TRIES + _WIDE_TRIES):
            shifts = self.rng.uniform(-1, 1, (len(waiting), len(self.centre)))
            if attempt < _NEAR_TRIES:
                reach = 0.7 ** (attempt % 10) * 2 ** (attempt // 10)
                self.positions[waiting] = self.centre + reach * self.spread * shifts
            else:
                self.positions[waiting] = 2 * self.mass.scale * shifts
            calls = [self._advance(chain, np.zeros(5), 0, 0.0) for chain in waiting]
            results = yield [*calls, replace(self._derive(self.positions[:1]), wanted=False)]
            waiting = [chain for chain, result in zip(waiting, results) if not result["valid"]]
            if not waiting:
                return
        raise InputError(
            "No valid starting point was found: the data are impossible, or the density is not finite, under "
            "these priors and fixed values. Check the fixed values, and widen any bounded prior."
        )

    def warm_up(self, iterations: int, accept: float) -> Task[None]:
        """Learn the mass matrix and the step size."""
        lengths = [round(share * iterations) for share in _WINDOWS]
        for window, length in enumerate(lengths):
            if length:
                run = yield from self.run(length, accept)
                # At first a chain may only be slow to arrive, and restarting it would hide a second mode.
                kept = self._in_the_running(run["stats"][:, length // 2 :, 0], restart=window >= 2)
                settled = slice(length // 5, None)
                if length > 2:
                    self.mass = self.mass.refit(run["positions"][kept, settled], run["gradients"][kept, settled])
                    self.step_size = max(self.step_size, 0.05)
        if iterations > sum(lengths):
            yield from self.run(iterations - sum(lengths), accept)

    def run(self, iterations: int, accept: float = 0.0) -> Task[dict[str, np.ndarray]]:
        """Advance every chain, tuning the step size toward `accept` if it is given."""
        log_step = np.log(self.step_size)
        tuning = [np.array([log_step, log_step, 0.0, 0.0, log_step])] * len(self.positions)
        parts: dict[str, list[np.ndarray]] = {"positions": [], "stats": []} | ({"gradients": []} if accept else {})
        for done in range(0, iterations, self.posterior.rows):
            count = min(self.posterior.rows, iterations - done)
            results = yield [self._advance(chain, state, count, accept) for chain, state in enumerate(tuning)]
            for chain, result in enumerate(results):
                if not result["valid"]:
                    raise InputError(
                        "The density is infinite at a point that a chain reached, so the posterior is improper. "
                        "Use priors that keep scales away from zero."
                    )
                self.positions[chain], tuning[chain] = result["positions"][count - 1], result["tuning"]
            for name, part in parts.items():
                part.append(np.stack([result[name][:count] for result in results]))
            self.gradients += int(parts["stats"][-1][..., STATS.index("n_steps")].sum())
            self.tick(count)
        if accept:
            self.step_size = float(np.exp(np.clip(np.median([state[1] for state in tuning]), -30, 3)))
        return {name: np.concatenate(part, axis=1) for name, part in parts.items()}

    def quantities(self, positions: np.ndarray) -> Task[dict[str, Any]]:
        """Evaluate the model's quantities at positions of shape (chain, draw, coordinates)."""
        flat, rows = positions.reshape(-1, positions.shape[-1]), self.posterior.rows
        blocks = yield [self._derive(flat[first : first + rows]) for first in range(0, len(flat), rows)]
        raw = jax.tree.map(
            lambda *parts: np.concatenate(parts)[: len(flat)].reshape(*positions.shape[:2], *parts[0].shape[1:]),
            *blocks,
        )
        return raw | {"values": self.posterior.tidy(raw["values"])}

    def _in_the_running(self, energies: np.ndarray, restart: bool) -> np.ndarray:
        """Mark the chains whose density is not negligible beside another's, and if asked restart the rest."""
        level = energies.mean(1)
        kept = level <= level.min() + 25 + 3 * np.sqrt(np.count_nonzero(self.mass.scale))
        self.positions[~kept & restart] = self.positions[np.argmin(level)]
        return kept

    def _key(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def _advance(self, chain: int, tuning: np.ndarray, count: int, accept: float) -> Call:
        state = {"position": self.positions[chain].copy(), "tuning": tuning, "key": self._key()}
        state |= {"scale": self.mass.scale, "basis": self.mass.basis}
        state |= {"count": np.asarray(count), "accept": np.asarray(accept, dtype=float)}
        function, arguments = self.density.potential
        return Call(advance, (function, self.posterior.rows), (arguments, state))

    def _derive(self, positions: np.ndarray) -> Call:
        block = {"positions": np.resize(positions, (self.posterior.rows, positions.shape[1])), "key": self._key()}
        function, arguments = self.density.quantities
        return Call(derive, (function, self.posterior.rows), (arguments, block))
