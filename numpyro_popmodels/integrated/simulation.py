"""The simulator of the integrated model, which follows whole animals of every age."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from ..distributions.algorithms.life_cycle import CHANCES, FIRST_COHORTS_CV, VitalRates, moved
from ..engine.lazy import Array, JaxArray, PRNGKey, jax, jnp
from ..engine.modelling.random_counts import binomial, poisson
from ..engine.record import Simulator
from ..engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from .data import Demography
from .layout import VITAL_RATES

OBSERVATIONS = ("poisson", "normal", "lognormal")
FIRST_BREEDING = Option(
    "first_breeding", "the age at which females first breed (default 1)", number(1, 30, whole=True), 1, metavar="AGE"
)
_FIRST_YEAR = 2001
_MOST_FEMALES = 1e12
_RATES = {
    "phi_young": ("survival over the first year", 0.25),
    "phi_adult": ("later survival", 0.55),
    "fecundity": ("young of both sexes for each female", 3.0),
    "immigration": ("immigrants for each female", 0.075),
}
_EFFORT = number(0, 10**6, whole=True)


class Study(NamedTuple):
    """What the simulator is compiled for."""

    years: int
    first_breeding: int
    observation: str
    recoveries: bool


def _plan(settings: dict[str, Any]) -> tuple[Study, dict[str, np.ndarray]]:
    years, values = settings["years"], {}
    for name in VITAL_RATES:
        if len(given := np.atleast_1d(settings[name])) not in (1, years - 1, years):
            raise InputError(f"{name} has {len(given)} values for {years} years. Give one, or one for each year.")
        values[name] = np.pad(given, (0, years - len(given)), "edge")
    numbers = ["N0", "broods", "marked_young", "marked_adults", "missing"]
    numbers += [f"{kind}_{name}" for kind in ("sigma", "density") for name in VITAL_RATES]
    values |= {name: np.asarray(settings[name], float) for name in numbers}
    values |= {"sigma_obs": np.asarray(_sigma_obs(settings)), "met": np.asarray(settings["reporting"] or settings["p"])}
    return Study(years, settings["first_breeding"], settings["observation"], bool(settings["reporting"])), values


def _sigma_obs(settings: dict[str, Any]) -> float:
    return float(settings["sigma_obs"] or 0.1 * (settings["N0"] if settings["observation"] == "normal" else 1))


def _population(study: Study, key: PRNGKey, values: dict[str, Array]) -> tuple[Array, VitalRates]:
    """The breeders in each year, and the rates that held."""
    keys, first = jax.random.split(key, 4), jnp.maximum(jnp.round(values["N0"]), 1.0)
    effects = jax.random.normal(keys[0], (len(VITAL_RATES), study.years))
    usual = VitalRates(*(moved(n, values[n], values[f"sigma_{n}"] * own) for n, own in zip(VITAL_RATES, effects)))
    slopes = {name: values[f"density_{name}"] for name in VITAL_RATES}
    stable = first * usual.in_year(0).stable_younger(study.first_breeding)
    younger = poisson(keys[1], stable * (1 + FIRST_COHORTS_CV * jax.random.normal(keys[2], stable.shape)))

    def advance(females: JaxArray, year: tuple[PRNGKey, VitalRates]) -> tuple[JaxArray, tuple[Array, VitalRates]]:
        """`females` are by age from 1, with all the breeders last."""
        (surviving, arriving), breeders = jax.random.split(year[0]), females[-1]
        rates = year[1].at_density(slopes, jnp.log(jnp.maximum(breeders, 1.0) / first))
        yearlings, immigrants = poisson(arriving, breeders * jnp.stack([rates.yearlings, rates.immigration]))
        older = jnp.append(yearlings, binomial(surviving, females, rates.phi_adult))
        return jnp.minimum(older[:-1].at[-1].add(older[-1] + immigrants), _MOST_FEMALES), (breeders, rates)

    return jax.lax.scan(advance, jnp.append(younger, first), (jax.random.split(keys[3], study.years), usual))[1]


def _marks(study: Study, key: PRNGKey, values: dict[str, Array], rates: VitalRates, worked: Array) -> dict[str, Array]:
    """The matrices of releases. `worked` says in which years animals were marked, and the living looked for."""
    years = jnp.arange(study.years)
    searched = jnp.ones(study.years, bool) if study.recoveries else jnp.append(worked[1:], False)
    worked = worked & (study.recoveries | (years < study.years - 1))

    def advance(state: tuple[JaxArray, JaxArray], at: tuple[Any, ...]) -> tuple[Any, tuple[Array, Array]]:
        """`unmet` are the living animals of each age and year of release that have not been met since."""
        (unmet, recaught), (key, year, rates) = state, at
        surviving, meeting = jax.random.split(key)
        released = worked[year] * jnp.stack([values["marked_young"], values["marked_adults"] + recaught])
        unmet = unmet + (years == year) * released[:, None]
        is_young = (years == year) & (jnp.arange(2) == 0)[:, None]
        alive = binomial(surviving, unmet, jnp.where(is_young, rates.phi_young, rates.phi_adult))
        met = binomial(meeting, unmet - alive if study.recoveries else alive, values["met"] * searched[year])
        return (alive, recaught) if study.recoveries else (alive - met, met.sum()), (released, met)

    start = jnp.zeros((2, study.years)), jnp.zeros(())
    released, met = jax.lax.scan(advance, start, (jax.random.split(key, study.years), years, rates))[1]
    met = jnp.moveaxis(met, 0, -1)
    return {"releases": jnp.dstack([met, released.T - met.sum(-1)]), "searched": searched}


def _draw(study: Study, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    keys, years = jax.random.split(key, 5), jnp.arange(study.years)
    numbers, rates = _population(study, keys[0], values)
    errors = values["sigma_obs"] * jax.random.normal(keys[1], numbers.shape)
    if study.observation == "poisson":
        counts: Array = poisson(keys[1], numbers)
    else:
        counts = jnp.maximum(numbers + errors, 0.0) if study.observation == "normal" else numbers * jnp.exp(errors)
    is_end = (years == 0) | (years == study.years - 1)
    counted, monitored, worked = is_end | (jax.random.uniform(keys[2], (3, study.years)) >= values["missing"])
    monitored &= values["broods"] > 0
    return _marks(study, keys[3], values, rates, worked) | {
        "N": numbers,
        "rates": rates._asdict(),
        "counts": jnp.where(counted, counts, jnp.nan),
        "broods": jnp.where(monitored, values["broods"], jnp.nan),
        "young": jnp.where(monitored, poisson(keys[4], values["broods"] * rates.fecundity), jnp.nan),
    }


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Demography, dict[str, Any]]:
    years, numbers, recoveries = np.arange(settings["years"]), drawn["N"], bool(settings["reporting"])
    marks = {"releases": drawn["releases"].astype(np.int64), "searched": drawn["searched"], "recoveries": recoveries}
    has_marks = drawn["releases"].any()
    data = Demography(
        years=_FIRST_YEAR + years,
        se=np.full(len(years), np.nan),
        **{name: drawn[name] for name in ("counts", "broods", "young")},
        **marks if has_marks else {},
    )
    truth = {"N": numbers, "N0": numbers[0]}
    logs = np.log(np.maximum(numbers, 0.5))  # so that a population that dies out has a trend
    truth["trend"] = 100 * np.expm1(np.polyfit(years, logs, 1)[0])
    for name, by_year in drawn["rates"].items():
        acts_last = data._monitored[-1] if name == "fecundity" else name in CHANCES and data.recoveries
        if settings[f"sigma_{name}"]:
            truth[f"sigma_{name}"] = [settings[f"sigma_{name}"]]
        if by_year.any() and not settings[f"density_{name}"]:
            truth[name] = by_year[: len(years) - 1 + acts_last] if np.ptp(by_year) else by_year[0]
    meeting = "reporting" if recoveries else "p"
    truth |= {meeting: settings[meeting]} if has_marks else {}
    return data, truth | ({} if settings["observation"] == "poisson" else {"sigma_obs": _sigma_obs(settings)})


def _rate_settings(name: str) -> tuple[Option, ...]:
    link, values = ("logit", number(0, 1)) if name in CHANCES else ("log", number(0, 1e6))
    return (
        Option(name, f"{_RATES[name][0]}, or one for each year", several(values), (_RATES[name][1],)),
        Option(f"sigma_{name}", f"standard deviation of the year effects on its {link}", number(0, 5), 0.0),
        Option(f"density_{name}", f"rise in its {link} with the log of N over N0", number(-10, 10), 0.0),
    )


SIMULATOR = Simulator(
    (
        Option("years", "number of years", number(3, 1000, whole=True), 16),
        Option("N0", "breeding females in the first year", number(0, 1e9, above=True), 100.0),
        *(option for name in VITAL_RATES for option in _rate_settings(name)),
        FIRST_BREEDING,
        Option("observation", "how counts err", default="poisson", choices=OBSERVATIONS),
        Option("sigma_obs", "their error, if normal or lognormal (default: a tenth of N0; 0.1)", POSITIVE),
        Option("broods", "broods monitored each year; 0 for none", _EFFORT, 30),
        Option("marked_young", "young marked each year", _EFFORT, 80),
        Option("marked_adults", "adults newly marked each year", _EFFORT, 20),
        Option("p", "chance that a living marked animal is caught", PROBABILITY, 0.6),
        Option("reporting", "chance that a death is reported; if given, the marks are recoveries", PROBABILITY),
        Option("missing", "chance that a year lacks each kind of data", number(0, 0.9), 0.0),
    ),
    _plan,
    _draw,
    _collect,
    carried=("first_breeding", "observation"),
)
