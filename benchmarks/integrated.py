"""The integrated model against a JAGS program that follows whole animals: agreement, speed, and cost by the years."""

import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

import numpyro_popmodels as pop

from .against_jags import run_jags
from .cases import Case as Race
from .measures import Row, Sampled, bulk_ess, gradient_cost, repeat_seconds

RATES = ("phi_young", "phi_adult", "fecundity", "immigration")
_CENTRES = (-1.0, 0.0, 1.0, -2.5)  # of the normal priors of the intercepts
YEAR_EFFECTS = {f"sigma_{rate}": 0.2 for rate in RATES}
BY_YEAR = dict.fromkeys(RATES, "~ (1 | time)")


@dataclass(frozen=True)
class Case:
    """Simulated data, with the model that made them written both for the package and for JAGS."""

    settings: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def data(self) -> Any:
        return pop.simulate("integrated", **{"years": 12, "N0": 60} | dict(self.settings))[0]

    @property
    def _log_usual(self) -> float:
        return round(float(np.log(np.nanmean(self.data.counts))), 2)

    def _has(self, kind: str) -> np.ndarray:
        return np.array([bool(self.settings.get(f"{kind}_{rate}")) for rate in RATES])

    @property
    def _rates(self) -> np.ndarray:
        return np.array([self.settings.get(rate) != 0 for rate in RATES])

    def ours(self, seed: int = 0, **sampling: Any) -> Sampled:
        options, priors, density = {}, {"N0": f"LogNormal({self._log_usual}, 1)"}, f"I(density - {self._log_usual})"
        for rate, centre, exists, dense, varies in zip(
            RATES, _CENTRES, self._rates, self._has("density"), self._has("sigma")
        ):
            options[rate] = (
                " + ".join(["~ 1", *[density] * int(dense), *["(1 | time)"] * int(varies)]) if exists else "none"
            )
            priors |= (
                {f"beta_{rate}": "Normal(0, 1)", f"beta_{rate}[Intercept]": f"Normal({centre}, 1)"} if exists else {}
            )
            priors |= {f"sigma_{rate}": "HalfNormal(0.5)"} if varies else {}
        age = self.settings.get("first_breeding", 1)
        fit = pop.fit(
            "integrated", self.data, first_breeding=age, priors=priors, seed=seed, quiet=True, **options | sampling
        )
        draws, names = fit.draws, np.array(RATES)
        columns = [draws[f"beta_{rate}"][..., :1] for rate in names[self._rates]]
        columns += [draws[f"beta_{rate}"][..., 1:] for rate in names[self._has("density")]]
        columns += [draws[f"sigma_{rate}"] for rate in names[self._has("sigma")]]
        columns += [draws["reporting" if self.data.recoveries else "p"][..., None], draws["N"]]
        return Sampled(np.concatenate(columns, -1), fit.run["sample_seconds"])

    def jags(self, draws: int, thin: int) -> Sampled:
        data, age, years = self.data, self.settings.get("first_breeding", 1), len(self.data.years)
        dense, varies, (ages, released) = self._has("density"), self._has("sigma"), np.nonzero(data._released)
        known = {"years": years, "age": age, "open": int(self._rates[3]), "dense": int(dense.any())}
        known |= {"centre": _CENTRES, "log_usual": self._log_usual, "dead": int(data.recoveries)}
        known |= {"slope": np.where(dense, np.nan, 0), "spread": np.where(varies, np.nan, 1)}
        known |= {"effect": np.where(varies, np.nan, 0)[:, None] * np.ones(years), "searched": 1 * data.searched}
        known |= {"counts": data.counts[data._counted], "counted": np.flatnonzero(data._counted) + 1}
        known |= {name: getattr(data, name)[data._monitored] for name in ("broods", "young")}
        known |= {"monitored": np.flatnonzero(data._monitored) + 1, "from": released + 1, "is_young": 1 - ages}
        known |= {"releases": data.releases[ages, released], "released": data._released[ages, released]}
        half = np.ceil(np.nanmean(data.counts) / 2)
        cohorts = np.full((age, years), half)
        cohorts[-1, 0] = np.nan
        starts = {"first": 2 * half, "cohort": cohorts, "survivors": np.full(years - 1, half), "met": 0.5}
        starts |= {"immigrants": np.zeros(years - 1), "intercept": _CENTRES}
        sampled = run_jags("integrated", known, starts, draws, thin, 0)
        return Sampled(
            sampled.draws[..., np.concatenate([self._rates, dense, varies, [True] * (1 + years)])], sampled.seconds
        )


CONSTANT = Race(
    "integrated, 30 simulated years",
    "integrated",
    lambda: pop.simulate("integrated", years=30, N0=100)[0],
    "phi_young phi_adult fecundity immigration p",
    {"priors": {"fecundity": "HalfNormal(10)", "N0": "LogNormal(4.6, 2)"}},
)


def stan_inputs(case: Race) -> list[dict[str, Any]]:
    data, years = case.data, len(case.data.years)
    assert data.searched[:-1].all() and data._counted.all()
    intervals = int(data.searched.sum())
    recaught = [[np.trace(each[:, :intervals], wait) for wait in range(years)] for each in data.releases]
    never = [np.pad(each[:intervals, -1][::-1], (0, years - intervals)) for each in data.releases]
    known = {"years": years, "counts": data.counts.astype(int), "recaught": recaught, "never": never, "log_first": 4.6}
    return [known | {"broods": np.nansum(data.broods), "young": np.nansum(data.young)}]


def _differences(name: str, ours: Sampled, theirs: Sampled, is_held: bool = True) -> Iterator[Row]:
    means, spreads = (np.array([how(each.draws, (0, 1)) for each in (ours, theirs)]) for how in (np.mean, np.std))
    ess = f"JAGS's least ESS is {bulk_ess(theirs.draws).min():,.0f}; the least mean N is {means[1, -12:].min():.0f}"
    gap, ratio = np.abs(np.diff(means, axis=0) / spreads[1]).max(), np.abs(spreads[0] / spreads[1] - 1).max()
    yield Row(f"{name}: the greatest gap in a mean, in sd", ess, gap, most=0.2 if is_held else np.inf)
    yield Row(f"{name}: the greatest relative gap in an sd", "", ratio, most=0.15 if is_held else np.inf)


CASES = {
    "first breeding at 2": Case({"first_breeding": 2, "phi_young": 0.3, "phi_adult": 0.65}),
    "first breeding at 4, closed": Case(
        {"first_breeding": 4, "phi_young": 0.4, "phi_adult": 0.8, "fecundity": 2, "immigration": 0}
    ),
    "recoveries": Case({"reporting": 0.15, "marked_young": 200, "marked_adults": 80}),
    "gaps in each kind": Case({"missing": 0.35}),
    "density dependence": Case({"density_fecundity": -0.5, "density_phi_adult": -0.5, "fecundity": 4.0}),
}
SMALL = {f"from {first} females": Case({"N0": first}) for first in (20, 10, 5)}
SMALL["dying out"] = Case({"N0": 12, "phi_adult": 0.3})


def agreement(names: Iterable[str] = (*CASES, *SMALL)) -> Iterator[Row]:
    """Every coefficient and every year's N. The small populations are held to no target."""
    for name in names:
        case = (CASES | SMALL)[name]
        yield from _differences(name, case.ours(draws=5000), case.jags(5000, 8), name in CASES)


def against_jags() -> Iterator[Row]:
    """Year effects on all four rates, over 30 years. JAGS is given starting values, and one run."""
    case = Case(YEAR_EFFECTS | {"years": 30, "N0": 100})
    runs, theirs = [case.ours(seed) for seed in range(4)][1:], case.jags(1500, 2)
    rate = statistics.median(each.rate for each in runs)
    figures = f"{rate:,.0f} and {theirs.rate:.2g} ESS/s; JAGS's least ESS is {bulk_ess(theirs.draws).min():,.0f}"
    yield Row("integrated, year effects on 30 years: over JAGS", figures, rate / theirs.rate, least=20)


def _fit(data: Any, options: Mapping[str, str], seed: int) -> None:
    pop.fit("integrated", data, seed=seed, quiet=True, **options)


def scaling() -> Iterator[Row]:
    """Ten times the years, of a population that density keeps steady, with constant rates and with year effects."""
    for name, settings, options in (("constant", {}, {}), ("year effects", YEAR_EFFECTS, BY_YEAR)):
        settings = settings | {"density_immigration": -1.0, "N0": 200}
        sets = [pop.simulate("integrated", years=years, **settings)[0] for years in (30, 300)]
        short, long = (gradient_cost("integrated", data, **options)[0]() for data in sets)
        figures = f"{1e6 * long:.0f} µs and {1e6 * short:.0f} µs"
        yield Row(f"integrated, {name}: a leapfrog step of 300 years over 30", figures, long / short, most=12)
        short, long = (repeat_seconds(partial(_fit, data, options), 1) for data in sets)
        yield Row(f"integrated, {name}: a whole fit", f"{long:.1f} s and {short:.2f} s", long / short, most=12)
