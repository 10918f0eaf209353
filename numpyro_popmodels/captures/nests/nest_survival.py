"""The daily survival of nests (Dinsmore et al. 2002).

A nest that is active on day d is still so on day d + 1 with probability phi[d]. It is found on day i and last seen
active on day j. If it failed, that is seen on day k, and it may have failed on any day between:

    P = phi[i] … phi[j − 1] × (1 − phi[j] … phi[k − 1])

The second factor is left out for a nest that did not fail. Its `success` is the product of phi over a whole period.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.standing import Alternative, from_advice
from ...engine.lazy import Array, Figure, PRNGKey, jax, jnp, numpyro
from ...engine.modelling.arrays import run_sums
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.linear import rate_at
from ...engine.modelling.parts import model_function
from ...engine.modelling.sites import report
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview
from ...engine.results.pointwise import Pointwise, Values, over_blocks
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import PROBABILITY, Option, number, several
from ...engine.spec.parameters import Quantity, Request, Setup, capacity
from ...engine.spec.settings import inflation_of
from ...tables.files import Source
from ..common.checks import prior_advice
from ..common.findings import rate_sentence
from ..common.layout import layout_of
from ..common.options import AGES, SEPARATE, Blocks
from ..common.simulation import covariate, with_slope
from ..common.standing import capture_alternatives
from ..data import MAX_OCCASIONS
from ..states.checks import identifiability, on_bounds
from ..states.findings import rates_chart
from ..states.scoring import maximum_likelihood, pointwise
from .checks import age_check, exposure, few_failures, season_check, weekly_table
from .data import AGE_FOUND, Nests, nests_of
from .layout import NestLayout
from .likelihood import log_likelihood
from .read import NESTS_KIND

_MOST_LISTED = 5


@model_function
def nest_survival(
    data: "Nests | Source",
    *,
    phi: str = "constant",
    period: int | None = None,
    separate: Blocks = (),
    age_classes: Sequence[float] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """The chance `phi` that a nest survives a day, from checks at any intervals.

    Args:
        phi: "constant", or a formula in `Time`, `Age` and covariates of nests or days.
        period: The days from a nest's start to hatching or fledging, to report its `success`.
        separate: "phi", if survival differs between groups.
        age_classes: The ages at which the levels of `age` begin, such as those of laying and incubation.
        **reading: Options of `read_nests`, such as `group` and `covariates`.
    """
    options = {"period": period, "separate": separate, "age_classes": age_classes}
    model: BoundModel = bind("nest-survival", data, priors, phi=phi, **options, **reading)
    numpyro.factor("nests", log_likelihood(model.rate("phi"), model.arrays))
    if model.structure.period and model.derive:
        report(success=_success(model))


def _success(model: BoundModel) -> Array:
    """The chance of surviving the whole period, for a nest that starts on the typical day."""
    period, shape = model.structure.period, model.structure.success_shape
    if model.arrays.period is None:
        return model.draw("phi") ** period
    daily = jnp.broadcast_to(model.rate_in("phi", model.arrays.period).ravel(), (math.prod(shape) * period,))
    return jnp.exp(jnp.log(daily).reshape(*shape, period).sum(-1))


def _setup(data: Nests, request: Request) -> Setup:
    """Lay the model out. By default daily survival is uniform, and under a formula its logit is near 3."""
    layout, period = NestLayout(data, request), request.options["period"]
    axes = layout.success[0] if period else ()
    setup = layout.setup([Quantity("success", axes, judged=True, high=1.0, leading=True)] * bool(period))
    structure = {"period": period, "success_shape": tuple(axis.size for axis in axes)}
    return replace(setup, structure=setup.structure | structure)


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[tuple[int, int], dict[str, np.ndarray]]:
    if settings["days"] + settings["period"] > MAX_OCCASIONS or settings["nests"] * settings["period"] > 10**8:
        raise InputError(f"The season and the period can come to {MAX_OCCASIONS:,} days at most. Simulate fewer.")
    values = {name: np.asarray(settings[name]) for name in ("phi", "days", "interval", "age_slope")}
    return (capacity(settings["nests"], least=1024), settings["period"]), values | with_slope(settings, "beta_phi")


def _draw(static: tuple[int, int], key: PRNGKey, values: dict[str, Array]) -> dict[str, Array]:
    """Each nest is found active in the first half of its period, and checked at even steps until it ends."""
    (room, period), (finding, ageing, failing), cover = static, jax.random.split(key, 3), covariate(key, static[0])
    found = jnp.floor(values["days"] * jax.random.uniform(finding, (room,))).astype(int)
    age = 1 + jnp.floor(-(-period // 2) * jax.random.uniform(ageing, (room,))).astype(int)
    level = jax.scipy.special.logit(values["phi"]) + 0 * cover
    if "beta_phi" in values:
        level = values["beta_phi"][0] + values["beta_phi"][1] * cover
    ages = age[:, None] + jnp.arange(period)
    survival = jax.nn.sigmoid(level[:, None] + values["age_slope"] * ages)
    fails = (jax.random.uniform(failing, ages.shape) >= survival) & (ages <= period)
    failed, lived, left = fails.any(1), fails.argmax(1), period + 1 - age
    present = jnp.where(failed, lived - lived % values["interval"], left)
    checked = jnp.minimum(present + values["interval"], left)
    return {"days": found + jnp.stack([0 * found, present, checked]), "failed": failed, "age": age, "cover": cover}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Nests, dict[str, Any]]:
    count, line = settings["nests"], settings["beta_phi"] or ()
    traits = {AGE_FOUND: 1.0 * drawn["age"][:count]} | ({"cover": drawn["cover"][:count]} if len(line) > 1 else {})
    names = [f"nest {number}" for number in range(1, count + 1)]
    data = nests_of(drawn["days"][:, :count], drawn["failed"][:count], np.ones(count), names, traits=traits)
    if line or settings["age_slope"]:
        level = line or [np.log(settings["phi"] / (1 - settings["phi"]))]
        return data, {"beta_phi": [*level, *[settings["age_slope"]] * bool(settings["age_slope"])]}
    return data, {"phi": settings["phi"]}


_PERIOD = Option(
    "period", "days from a nest's start to its success", number(1, MAX_OCCASIONS, whole=True), metavar="DAYS"
)
_SIMULATOR = Simulator(
    (
        Option("nests", "number of nests", number(1, whole=True), 200),
        Option("days", "days over which nests are found", number(1, MAX_OCCASIONS, whole=True), 30),
        replace(_PERIOD, default=25),
        Option("interval", "days between checks", number(1, MAX_OCCASIONS, whole=True), 4),
        Option("phi", "daily survival", PROBABILITY, 0.96),
        Option(
            "beta_phi",
            "intercept and slope on a standard normal covariate, cover, in place of phi",
            several(number(-50, 50)),
        ),
        Option("age_slope", "change in the logit of phi with each day of a nest's age", number(-5, 5), 0.0),
    ),
    _plan,
    _draw,
    _collect,
    carried=("period",),
)


# The answer


def _sentences(result: Result) -> list[str]:
    layout, lines = layout_of(NestLayout, result), [rate_sentence(result, "phi", "Daily survival", _MOST_LISTED)]
    if period := result.options["period"]:
        lines.append(
            rate_sentence(result, "success", f"The chance that a nest survives all {period} days", _MOST_LISTED)
        )
        plan = layout.plans["phi"]
        days = [f"starts on day {layout.days_of_period[0] + 1}"] * bool(plan.uses("occasion"))
        ages = [f"is followed from the age of {layout.first_age} to {layout.first_age + period - 1}"] * bool(
            plan.uses("marking")
        )
        if typical := " and ".join(days + ages):
            lines.append(f"That chance is for a nest that {typical}.")
    return lines


def _figures(result: Result) -> dict[str, Chart]:
    caption = "Nests that failed in each week (points), and the 95% range that the fit expects."
    return {
        "fit": Chart("Failures through the season", caption, partial(_fit, result), 3.0),
        "rates": rates_chart(result, {"phi": "daily survival", "success": "success"}),
    }


def _fit(result: Result, figure: Figure) -> None:
    axes, weeks = figure.subplots(), weekly_table(result)
    reach = 1.96 * np.sqrt(weeks["expected"] * inflation_of(result.options))
    charts.ranges(
        axes, weeks.index, (weeks["failures"], np.maximum(weeks["expected"] - reach, 0), weeks["expected"] + reach)
    )
    charts.finish(axes, "first day of the week", "failures", whole_x=True, from_zero=True)


def _pointwise(result: Result) -> Pointwise:
    """The data do not say how long a nest that failed would have been followed, so a replicate keeps its days at risk.

    It is the number of failures that those days would give, as a Poisson count.
    """
    layout, data = layout_of(NestLayout, result), result.data

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        days, (rate,) = exposure(result), layout.rates()

        def expected(values: Values) -> np.ndarray:
            hazards = (1 - rate_at(rate, values))[:, layout.cell_of_day] * days.at_risk / data.counts[days.record]
            return np.asarray(run_sums(hazards, days.record, len(data.counts), 1))

        means = over_blocks(expected, result.pooled, rate.site, len(days.day))
        return {"observed": rng.poisson(means.repeat(data.counts, 1)).astype(np.int16)}

    return replace(pointwise(NestLayout, result), observed={"observed": data.failed.astype(int)}, replicate=replicate)


_ASSUMPTIONS = {
    "season": "whether survival changes through the season",
    "nest-age": "whether survival changes with a nest's age",
    "few-failures": "how it was estimated",
    "on-bound": "how it was estimated",
}


def _standing(result: Result) -> list[Alternative]:
    remedies = layout_of(NestLayout, result).remedies(result)
    return [
        *from_advice(_ASSUMPTIONS["season"], remedies.term("phi", "Time")),
        *from_advice(_ASSUMPTIONS["nest-age"], remedies.term("phi", "Age")),
    ]


NEST_SURVIVAL = Model(
    name="nest-survival",
    about="daily survival and success of nests, from the days on which they were checked",
    citation="The model of Dinsmore et al. (2002).",
    kind=NESTS_KIND,
    function=nest_survival,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(
        rate_option("phi", "daily survival: constant (default), or a formula", "constant"),
        _PERIOD,
        SEPARATE,
        AGES[1],
    ),
    overview=Overview(("phi", "success"), "phi", "Daily survival."),
    sentences=_sentences,
    meanings={"phi": "daily survival"},
    checks=Checks(
        (season_check, age_check, few_failures, partial(identifiability, NestLayout), partial(on_bounds, NestLayout)),
        lambda result: ("success",) if result.options["period"] else ("phi",),
        advice=prior_advice,
    ),
    alternatives=replace(
        capture_alternatives(NestLayout), standing=_standing, assumptions=_ASSUMPTIONS, chances=("phi", "success")
    ),
    figures=_figures,
    tables=lambda result: {"by_week": weekly_table(result)},
    pointwise=_pointwise,
    methods={"mle": maximum_likelihood(NestLayout, starts=6)},
    calibration=Calibration("phi", {"phi": "Beta(96, 4)"}, {"nests": 100}),
    variants=(Calibration("beta_phi", {"beta_phi": "Normal([3, 0.4], 0.3)"}, {"nests": 60}, {"phi": "~ cover"}),),
)
