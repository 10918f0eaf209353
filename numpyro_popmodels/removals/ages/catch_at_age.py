"""Kinas's model of catch at age: cohorts run along the diagonals of a year × age table.

Each cohort is depleted as in `depletion`, at a catchability that depends on age:

    F[year, age] = (q + delta[age]) × selectivity[age] × effort[year]
    log catch ~ Normal(log(N_cohort × P(caught at that age)), sigma)
    log(q + delta[age]) = log q + sigma_delta × (effect[age] − effect[oldest]),   effect ~ Normal(0, 1)
"""

from typing import Any, Literal, get_args

import numpy as np

from ... import distributions
from ..._errors import InputError, how_many, listing
from ...distributions.algorithms.catch_equation import log_survival_before
from ...engine.lazy import Array, JaxArray, PRNGKey, jax, jnp
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.parts import model_function
from ...engine.modelling.sites import report
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results.overview import Overview
from ...engine.results.pointwise import Pointwise, of_lognormals
from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ...engine.spec.binding import Binding
from ...engine.spec.choices import Priors
from ...engine.spec.data import fingerprint
from ...engine.spec.options import POSITIVE, Option, number, several
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ...engine.spec.priors import prior
from ...tables.files import Source
from ..common.cohorts import KINAS, Cells, draw_mortality, log_size_draws, observe_lognormal_catches, size_parameter
from ..common.simulation import SEASON, SPREAD, effort_series, one_or_each, one_period
from ..data import AgeTable
from ..read import AGE_TABLE
from .checks import AGE_ALTERNATIVES, AGE_CHECKS
from .cohort_analysis import pope, vpa
from .effects import age_contrasts, sample_age_effects
from .figures import age_figures, log_expected_catches
from .regressions import along_cohorts, regression, two_groups
from .strategy import strategy

Variance = Literal["common", "age"]


@model_function
def catch_at_age(
    data: "AgeTable | Source", *, variance: Variance = "common", priors: Priors | None = None, **reading: object
) -> None:
    """Cohorts that run along the diagonals of a year × age table, caught with lognormal error `sigma`.

    Age j has catchability `q` + `delta[j]`, with `delta` zero for the oldest. Reports `delta`, `N_cohort`, and `N`
    and `F` by year and age.

    Args:
        variance: One `sigma`, or one for each age.
        **reading: Options of `read_removals`, such as `ages`, `periods` and `selectivity`.
    """
    model: BoundModel = bind("catch-at-age", data, priors, variance=variance, **reading)
    cells, ages = model.arrays, model.arrays.real_ages
    spread = model.draw("sigma_delta")
    effects = spread * sample_age_effects(cells.contrasts, spread)
    oldest = jnp.arange(len(ages)) == ages.sum() - 1
    ratio = jnp.exp(effects - (effects * oldest).sum())
    natural, q = draw_mortality(model, cells.rate * (ratio * ages).sum() / ages.sum())
    deaths, fishing = natural * cells.duration, q * ratio * cells.effort
    removals = distributions.Removals(None, fishing, deaths, cells.season, validate_args=False)
    sizes = observe_lognormal_catches(model, "N_cohort", removals.log_chances)

    if model.derive:
        by_cohort = {"N": sizes[:, None] * jnp.exp(log_survival_before(deaths, fishing)), "F": fishing}
        report(
            delta=jnp.where(oldest, 0.0, q * (ratio - 1)),  # fused arithmetic can leave a rounding error in the zero
            **{k: jnp.where(cells.places < 0, jnp.nan, v.ravel()[cells.places]) for k, v in by_cohort.items()},
        )


def _latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the cohorts' log sizes and of the ages' standardised effects."""
    log_ratios, spread = np.log1p(result.draws["delta"] / result.draws["q"][..., None]), result.draws["sigma_delta"]
    effects = log_ratios / np.where(spread > 0, spread, 1.0)[..., None]
    # The data see only differences between the effects, so their mean keeps its prior.
    mean = np.random.default_rng(result.run["seed"]).normal(0, effects.shape[-1] ** -0.5, (*spread.shape, 1))
    return log_size_draws(result, binding, "N_cohort") | {
        "_age_effects": effects - effects.mean(-1, keepdims=True) + mean
    }


# Parameters and default priors


def _setup(data: AgeTable, request: Request) -> Setup:
    (births, cohort), caught = by_cohort(data), data.catch > 0
    if caught.sum() < len(births) + 3:
        raise InputError(
            f"{data.source} has {caught.sum()} catches of {len(births)} cohorts, too few to follow them. "
            "Give more years or ages."
        )
    ages, years = (
        Axis.of(name, labels, request.size(len(labels))) for name, labels in (("age", data.ages), ("year", data._times))
    )
    cohorts = Axis.of("cohort", births, years.size + ages.size - 1 if request.padded else len(births))
    inside, column = cohort >= 0, np.broadcast_to(np.arange(len(data.ages)), cohort.shape)

    def laid(values: float | np.ndarray) -> np.ndarray:
        cells = np.zeros((cohorts.size, ages.size), np.asarray(values).dtype)
        cells[cohort[inside], column[inside]] = np.broadcast_to(values, cohort.shape)[inside]
        return cells

    rate, catch, effort = data._efforts.mean(), laid(np.nan_to_num(data.catch)), laid(1.0 * data._efforts)
    cells = Cells(
        catch,
        laid(caught),
        effort,
        laid(1.0),
        laid(data.season[:, None]),
        np.asarray(rate),
        np.asarray(0.3 / rate),
        np.arange(ages.size) < len(data.ages),
        pad(np.where(inside, cohort * ages.size + column, -1), years.size, ages.size, fill=-1),
        contrasts=age_contrasts(catch, effort, len(data.ages)) if request.method == "nuts" else None,
    )
    # The sizes' prior is very wide, since a narrower one, repeated over the cohorts, would set the scale of q.
    sizes, latents = size_parameter("N_cohort", request, np.log(2 * cells.catch.sum(1)[: len(births)]), 10, (cohorts,))
    parameters = [
        Parameter("M", prior("LogNormal", np.log(0.3), 0.8), 0.3, closed=True, spread=0.4),
        Parameter("q", prior("LogNormal", np.log(0.3 / rate), 1), 0.3 / rate, spread=0.5),
        Parameter(
            "sigma", prior("Gamma", 2, 4), 0.4, axes=(ages,) if request.options["variance"] == "age" else (), spread=0.4
        ),
        Parameter("sigma_delta", prior("HalfNormal", 0.3), 0.15, closed=True),
        sizes,
    ]
    quantities = [Quantity("delta", (ages,)), Quantity("N", (years, ages)), Quantity("F", (years, ages))]
    return Setup(
        cells, {}, parameters, quantities, [Site("_age_effects", cells.real_ages), *latents], _table_warnings(data)
    )


def by_cohort(data: AgeTable) -> tuple[np.ndarray, np.ndarray]:
    """The cohorts with any catch, by year of birth, and each cell's index among them, or -1."""
    births = np.unique(data._births[data.catch > 0])
    return births, np.where(np.isin(data._births, births), np.searchsorted(births, data._births), -1)


def _table_warnings(data: AgeTable) -> list[str]:
    """Say which cells have no logarithm."""
    fished, messages = data.effort[:, None] > 0, []
    of_zeros = " Many zeros bias mortality downward; drop sparse ages with --ages."
    for cells, what, advice in (
        ((data.catch == 0) & fished, "zero, which has no logarithm,", of_zeros),
        (np.isnan(data.catch) & fished, "missing", ""),
    ):
        if cells.any():
            where = listing((f"age {data.ages[j]} in {data.years[i]}" for i, j in np.argwhere(cells)), 4)
            messages.append(
                f"The fit leaves out {how_many(cells.sum(), 'catch', 'catches')} for being {what}: {where}.{advice}"
            )
    return messages


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    years, ages = settings["years"], settings["ages"]
    values = {
        name: np.asarray(settings[name], dtype=float)
        for name in ("q", "M", "recruits", "sigma_recruits", "sigma_delta")
    }
    values |= {name: one_or_each(settings, name, ages) for name in ("delta", "selectivity", "sigma")}
    values |= {"effort": effort_series(settings, years, 1000), "season": one_or_each(settings, "season", years)}
    values["N_cohort"] = one_or_each(
        settings | {"N_cohort": settings["N_cohort"] or (np.nan,)}, "N_cohort", years + ages - 1
    )
    if values["delta"][-1] or (values["q"] + values["delta"] <= 0).any():
        raise InputError("delta must be 0 for the oldest age, and leave every q + delta above zero. Correct it.")
    return settings["deaths"] == "random", values


def _draw(random: bool, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Cohorts that recruit at random sizes, die or are caught, and are counted with lognormal error."""
    keys, years, ages = jax.random.split(key, 4), len(values["effort"]), len(values["delta"])
    effects = values["sigma_delta"] * jax.random.normal(keys[0], (ages,))
    catchability = (values["q"] + values["delta"]) * jnp.exp(effects - effects[-1])
    fishing = values["effort"][:, None] * values["selectivity"] * catchability
    # Cohorts older than the table have been through the mean mortality.
    spent = jnp.maximum(ages - 1 - jnp.arange(years + ages - 1), 0) * (values["M"] + fishing.mean())
    sizes = values["recruits"] * jnp.exp(values["sigma_recruits"] * jax.random.normal(keys[1], spent.shape) - spent)
    sizes = jnp.where(jnp.isnan(values["N_cohort"]), sizes, values["N_cohort"])
    sizes = jnp.round(sizes) if random else sizes

    def year(older: JaxArray, at: tuple[Any, ...]) -> tuple[Any, tuple[Any, Any]]:
        alive = jnp.append(at[1], older)
        survivors, caught = one_period(at[0], alive, values["M"], at[2], at[3], random)
        return survivors[:-1], (alive, caught)

    steps = (jax.random.split(keys[2], years), sizes[ages - 1 :], fishing, values["season"])
    numbers, catch = jax.lax.scan(year, sizes[: ages - 1][::-1], steps)[1]
    truth = {"N": numbers, "F": fishing, "delta": (catchability - values["q"]).at[-1].set(0.0)}
    return {"catch": catch * jnp.exp(values["sigma"] * jax.random.normal(keys[3], catch.shape)), "truth": truth}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[AgeTable, dict[str, Any]]:
    values = _plan(settings)[1]
    data = AgeTable(
        years=settings["first_year"] + np.arange(settings["years"]),
        ages=settings["first_age"] + np.arange(settings["ages"]),
        catch=drawn["catch"],
        **{name: values[name] for name in ("effort", "season", "selectivity")},
    )
    truth = {"M": settings["M"], "q": settings["q"], "sigma": np.squeeze(settings["sigma"])} | drawn["truth"]
    return data, truth | {"N_cohort": truth["N"].ravel()[np.unique(data._births, return_index=True)[1]]}


_SIMULATOR = Simulator(
    (
        Option("years", "number of years", number(2, 1000, whole=True), 12),
        Option("ages", "number of ages", number(2, 100, whole=True), 8),
        Option("first_year", "label of the first year", number(-(10**6), 10**6, whole=True), 2001),
        Option("first_age", "the youngest age", number(0, 500, whole=True), 3),
        Option("M", "natural mortality", number(0), 0.25),
        Option("q", "catchability of the oldest age", POSITIVE, 3e-4),
        Option("delta", "what each age adds to q", several(number()), (0.0,)),
        Option("sigma_delta", "spread of further random age effects on log catchability", SPREAD, 0.0),
        Option("selectivity", "known selectivity of each age", several(POSITIVE), (1.0,)),
        Option("effort", "effort in each year (400 to 1,600)", several(number(0))),
        SEASON,
        Option("recruits", "median size of a cohort at the youngest age", POSITIVE, 1e6),
        Option("sigma_recruits", "its spread on the log scale", SPREAD, 0.5),
        Option(
            "N_cohort", "each cohort's size on first appearing, oldest first, in place of recruits", several(POSITIVE)
        ),
        Option("sigma", "lognormal error of the catches, common or by age", several(SPREAD), (0.2,)),
        Option(
            "deaths",
            "random deaths and captures, or their expected numbers",
            default="random",
            choices=("random", "expected"),
        ),
    ),
    _plan,
    _draw,
    _collect,
)


# The answer


def _sentences(result: Result) -> list[str]:
    """The answer in words, followed by the strategy's steps if it was run."""
    ages = "the oldest age" if result.draws else "the ages that have no delta"
    by_age = f" That value is for {ages}. For any other age, add its row delta." if "delta" in result.axes else ""
    lines = [
        f"Natural mortality M is {estimate(result, 'M')} a year.",
        f"Catchability q is {estimate(result, 'q')} per unit of effort.{by_age}",
    ]
    if "N_cohort" in result.axes:
        born = result.labels("N_cohort")[-1]
        lines.append(
            f"The youngest cohort estimated, born in {born}, "
            f"numbered {estimate(result, f'N_cohort[{born}]')} on first appearing."
        )
    return lines + (list(result.tables["steps"]["finding"]) if "steps" in result.tables else [])


def _pointwise(result: Result) -> Pointwise:
    """Each cell's catch."""
    data, (year, age) = result.data, np.nonzero(result.data.catch > 0)
    sigma = result.pooled("sigma")
    sigma = np.broadcast_to(sigma.reshape(len(sigma), -1), (len(sigma), len(data.ages)))
    return of_lognormals(
        "the catch of one age in one year",
        fingerprint(data.years, data.ages, data.catch),
        data.catch[year, age],
        lambda part: (log_expected_catches(result, year[part], age[part]), sigma[:, age[part]]),
        (log_expected_catches(result, year, age).mean(0), sigma.mean(0)[age]),
        {"year": data.years[year], "age": data.ages[age]},
    )


def _ages(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else several()(value)
    return tuple("+".join(map(str, item)) if isinstance(item, list | tuple) else str(item) for item in items)


_REGRESSIONS = ("regression", "along-cohorts")


CATCH_AT_AGE = Model(
    name="catch-at-age",
    about="mortality and cohort sizes from catch by year and age, with effort",
    citation=f"{KINAS}, chapters 3 and 4.",
    kind=AGE_TABLE,
    function=catch_at_age,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(
        Option(
            "variance",
            "one sigma (default), or one for each age",
            default="common",
            choices=get_args(Variance),
            methods=("nuts",),
        ),
        Option(
            "deltas",
            "ages with their own catchability: all, or 8,9+10 where + shares one",
            _ages,
            (),
            metavar="AGES",
            methods=_REGRESSIONS,
        ),
        Option(
            "form",
            "how deltas enter (default nonlinear)",
            default="nonlinear",
            choices=("nonlinear", "linearised"),
            methods=_REGRESSIONS,
        ),
        Option(
            "q0",
            "the q to linearise about (default: the constant model's)",
            POSITIVE,
            metavar="Q",
            methods=_REGRESSIONS,
        ),
        Option(
            "ratios",
            "each age's known catchability over that of the age before",
            several(POSITIVE),
            metavar="1.2,1",
            methods=_REGRESSIONS,
        ),
        Option(
            "weights",
            "a weight for each age, year or cohort",
            several(POSITIVE),
            metavar="1,2,1",
            methods=(*_REGRESSIONS, "strategy"),
        ),
        Option(
            "weight_by",
            "what weights go by; alone, weights by inverse residual variance",
            choices=("age", "year", "cohort"),
            methods=(*_REGRESSIONS, "strategy"),
        ),
    ),
    overview=Overview(("M", "q", "N_cohort[last]"), "N_cohort", "Each cohort's size, by year of birth."),
    sentences=_sentences,
    checks=AGE_CHECKS,
    alternatives=AGE_ALTERNATIVES,
    figures=age_figures,
    pointwise=_pointwise,
    latents=_latents,
    methods={
        "regression": regression,
        "along-cohorts": along_cohorts,
        "two-groups": two_groups,
        "strategy": strategy,
        "cohort-analysis": pope,
        "vpa": vpa,
    },
    calibration=Calibration(
        "M q sigma delta",
        {
            "M": "LogNormal(-1.4, 0.3)",
            "q": "LogNormal(-8, 0.3)",
            "sigma": "Gamma(10, 40)",
            "sigma_delta": "Gamma(5, 30)",
            "N_cohort": f"LogNormal({[12] * 12}, 1)",
        },
        {"years": 8, "ages": 5, "deaths": "expected"},
    ),
)
