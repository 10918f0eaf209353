"""One data set for each model, real where there is any, and the package's own speed on it."""

import functools
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import numpyro_popmodels as pop

from .measures import Row, Sampled, bulk_ess, public

CHAINS, WARMUP, DRAWS, RUNS = 4, 300, 1000, 3
SWORDFISH_INDICES = ["BRA_LL2", "SPA_LL1", "SPA_LL2", "JPN_LL1", "JPN_LL2", "URU_LL", "SA_LL"]
JABBA_BASE_CASE = {
    "shape": 0.188,
    "K": "LogNormal(12.20607, 0.833)",
    "r": "LogNormal(-0.8675, 0.37)",
    "psi": "LogNormal(0, 0.246)",
    "q": "LogUniform(1e-20, 1e10)",
    "sigma_process^2": "InverseGamma(4, 0.01)",
    "sigma_obs^2": "InverseGamma(0.001, 0.001)",
}


@dataclass(frozen=True, eq=False)
class Case:
    """A model and its data. ESS is taken over every element of the quantities named in `main`."""

    name: str
    model: str
    read: Callable[[], Any]
    main: str
    options: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def data(self) -> Any:
        return self.read()

    @functools.cached_property
    def fits(self) -> list[pop.Fit]:
        """Default fits. Each gets a copy of the data, so that no table is reused; the first compiles."""
        return [pop.fit(self.model, replace(self.data), seed=seed, quiet=True, **self.options) for seed in range(6)]

    def columns(self, draws: dict[str, Any]) -> np.ndarray:
        """The main quantities side by side, (chain, draw, column)."""
        return np.concatenate([np.reshape(draws[name], (*draws[name].shape[:2], -1)) for name in self.main.split()], 2)

    def against(self, peer: str, runs: list[Sampled], least: float, note: str = "") -> tuple[Row, Row]:
        """Our least ESS per second over a peer's, and how far the two posteriors are apart."""
        ours = [Sampled(self.columns(fit.draws), fit.run["sample_seconds"]) for fit in self.fits[1:]]
        rates = [statistics.median(run.rate for run in side) for side in (ours, runs)]
        figures = f"{rates[0]:,.0f} and {rates[1]:,.{0 if rates[1] > 100 else 1}f} ESS/s" + f"; {note}" * bool(note)
        return (
            Row(f"{self.name}: ours over {peer}", figures, rates[0] / rates[1], least=least),
            Row(f"{self.name}: gap to {peer}'s posterior", "Monte Carlo errors", _gap(ours[0], runs[0]), most=4),
        )


def _gap(ours: Sampled, theirs: Sampled) -> float:
    """The largest difference in mean rank between two samples, in its Monte Carlo errors."""
    pooled = np.sort(np.concatenate([side.draws.reshape(-1, side.draws.shape[2]) for side in (ours, theirs)]), 0)
    ranks = [
        np.stack([np.searchsorted(pooled[:, j], side.draws[..., j]) for j in range(pooled.shape[1])], 2)
        for side in (ours, theirs)
    ]
    error = np.sqrt(sum(side.var((0, 1)) / bulk_ess(side) for side in ranks))
    return float(np.max(np.abs(ranks[0].mean((0, 1)) - ranks[1].mean((0, 1))) / error))


def _dipper() -> Any:
    return pop.read_captures(public("dipper.inp"))


def _swordfish() -> Any:
    files = {"index": public("swordfish_cpue.csv"), "se": public("swordfish_se.csv")}
    return pop.read_fishery(public("swordfish_catch.csv"), use=SWORDFISH_INDICES, **files)


DIPPER = Case("jolly-seber, dipper", "jolly-seber", _dipper, "N p phi")
BEVERTON_HOLT = Case(
    "state-space, BH-GG",
    "state-space",
    lambda: pop.example("nicolette_series"),
    "K lambda sigma_process sigma_obs",
    {"curve": "beverton-holt", "preset": "nicolette2008"},
)
ALBACORE = Case(
    "surplus-production, albacore",
    "surplus-production",
    lambda: pop.read_fishery(public("albacore.csv")),
    "K r sigma_process sigma_obs",
    {"preset": "meyer-millar1999"},
)
SPATIAL = Case(
    "spatial-jolly-seber, simulated",
    "spatial-jolly-seber",
    lambda: pop.simulate("spatial-jolly-seber", regions=18, N=1200)[0],
    "N p sigma",
)
EACH_MODEL = (
    DIPPER,
    Case("cormack-jolly-seber, dipper", "cormack-jolly-seber", _dipper, "p phi"),
    Case(
        "regional-jolly-seber, simulated",
        "regional-jolly-seber",
        lambda: pop.simulate("regional-jolly-seber", regions=50, expected=3000)[0],
        "N p mu sigma omega",
    ),
    SPATIAL,
    Case("growth, grizzly", "growth", lambda: pop.read_counts(public("grizzly.csv")), "r K shape sigma"),
    BEVERTON_HOLT,
    Case(
        "mark-resight, humpback",
        "mark-resight",
        lambda: pop.example("humpback"),
        "K r shape sigma_process",
        {"preset": "nicolette2008"},
    ),
    ALBACORE,
    Case("depletion, bass", "depletion", lambda: pop.read_removals(public("bass.csv")), "N q"),
    Case("catch-at-age, snapper", "catch-at-age", lambda: pop.example("snapper"), "M q sigma sigma_delta"),
)
HARVESTMEN = Case("jolly-seber, harvestmen", "jolly-seber", lambda: pop.example("harvestmen"), "N p phi")
SWORDFISH = Case(
    "surplus-production, swordfish",
    "surplus-production",
    _swordfish,
    "K r sigma_process sigma_obs",
    {"curve": "pella-tomlinson", "added_error": 0.2, "priors": JABBA_BASE_CASE},
)
