"""The depletion of one cohort of N animals, which die at rate M and are caught at rate q × effort.

Period i lasts d[i], and its effort f[i] is spent in the first fraction s[i] of it:

    Z[i] = M s[i] d[i] + q f[i]
    P(caught in i) = exp(−Σ_{j<i} (M d[j] + q f[j])) × (q f[i] / Z[i]) × (1 − e^−Z[i])

The catches are multinomial, with N summed out, or lognormal about N × those chances. If catchability changes, q is that
of the first period, and q e^q_change that of all later ones, or of the last at the end of a steady drift.
"""

from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from ... import distributions
from ..._errors import InputError, how_many
from ...engine.lazy import Array, Figure, PRNGKey, dist, jax, jnp, numpyro, special
from ...engine.modelling import random_counts
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.parts import model_function
from ...engine.modelling.sites import report
from ...engine.modelling.summed_total import draw_unseen, log_sum_over_total
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview, by_label
from ...engine.results.pointwise import Moments, Pointwise, Values, of_lognormals
from ...engine.results.result import Result
from ...engine.results.wording import estimate, rounded
from ...engine.spec.choices import Priors
from ...engine.spec.data import fingerprint
from ...engine.spec.options import POSITIVE, Option, number, several
from ...engine.spec.parameters import Parameter, Quantity, Request, Setup, pad
from ...engine.spec.priors import FIXED, Prior, prior
from ...tables.files import Source
from ...tables.series import MAX_STEPS
from ..common.cohorts import KINAS, Cells, draw_mortality, log_size_draws, observe_lognormal_catches, size_parameter
from ..common.simulation import SEASON, SPREAD, effort_series, one_or_each, one_period
from ..data import Removals, has_lognormal_error
from ..read import REMOVALS
from .carle_strub import carle_strub
from .chances import Catchability, centres, change_weights, period_chances
from .checks import DEPLETION_CHECKS
from .methods import beverton_holt, chapman, delury, leslie, mle, paloheimo
from .standing import DEPLETION_ALTERNATIVES

Observation = Literal["multinomial", "lognormal"]


@model_function
def depletion(
    data: "Removals | Source",
    *,
    observation: Observation | None = None,
    catchability: Catchability = "constant",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """One cohort of `N` animals, which die at rate `M` and are caught at rate `q` × effort.

    `M` is 0 unless given a prior or a value. Reports `N`, the mean total mortality rate `Z`, and the number
    `remaining` at the end.

    Args:
        observation: The error of the catches; by default multinomial if they are whole numbers.
        catchability: Constant, or changed by the factor e^`q_change` after the first period, or in a steady trend.
        **reading: Options of `read_removals`, such as `periods`.
    """
    model: BoundModel = bind("depletion", data, priors, observation=observation, catchability=catchability, **reading)
    cells = model.arrays
    natural, q = draw_mortality(model, cells.rate)
    fishing = q * cells.effort
    if model.has("q_change"):
        fishing = fishing * jnp.exp(model.draw("q_change") * cells.change)
    removals = distributions.Removals(None, fishing, natural * cells.duration, cells.season, validate_args=False)
    report(Z=natural + fishing.sum() / cells.duration.sum())
    if model.structure.lognormal:
        size = observe_lognormal_catches(model, "N", removals.log_chances)[0]
        report(remaining=size * removals.probability_surviving.sum())
    else:
        _observe_whole_catches(model, removals)


def _observe_whole_catches(model: BoundModel, removals: "dist.Distribution") -> None:
    """Condition on multinomial catches with `N` marginalised, and draw back `N` and the number `remaining`."""
    cells, total = model.arrays, model.blocks["N"]
    caught, chance_caught = cells.catch.sum(), jnp.where(cells.present, jnp.exp(removals.log_chances), 0.0).sum()
    numpyro.factor("catches", (cells.catch * removals.log_chances).sum())
    numpyro.factor("never_caught", log_sum_over_total(caught, chance_caught, total))
    if (key := model.key()) is not None:
        chance_caught, survival = jax.lax.stop_gradient((chance_caught, removals.probability_surviving.sum()))
        keys = jax.random.split(key)
        missed = draw_unseen(keys[0], caught, chance_caught, total)
        remaining = random_counts.binomial(keys[1], missed, survival / jnp.maximum(1 - chance_caught, 1e-30))
        report(N=caught + missed, remaining=remaining)


# Parameters and default priors


def _setup(data: Removals, request: Request) -> Setup:
    fished, total, warnings = data.effort > 0, data.catch.sum(), []
    chosen_error, fractional = request.options["observation"], data.catch % 1 > 0
    lognormal = has_lognormal_error(data, chosen_error)
    present = fished & ((data.catch > 0) | (not lognormal))
    if present.sum() < 2 + lognormal or not total:
        raise InputError(
            f"{data.source} has {how_many((data.catch > 0).sum(), 'period')} with a catch, too few to show a "
            "depletion. Give more."
        )
    if fractional.any():
        if not lognormal:
            raise InputError(
                f"{data.source}: "
                f"the catch of {data.catch[fractional][0]:g} in period {data.periods[fractional][0]} is not "
                "a whole number, as a multinomial one must be. Use --observation lognormal."
            )
        if not chosen_error:
            warnings.append("The catches are not whole numbers, so they get lognormal error.")
    size, rate = request.size(len(fished), least=16), data.effort.sum() / data.duration.sum()
    rows = (
        pad(values[None], size) for values in (1.0 * data.catch, present, 1.0 * data.effort, data.duration, data.season)
    )
    q_start = 0.7 / data.effort.sum()
    total_prior, q_prior = _default_priors(data, lognormal or request.defaults == 1)
    parameters = [
        Parameter("q", q_prior, q_start, spread=0.5),
        Parameter("M", prior(FIXED, 0), q_start * rate, closed=True, spread=0.5),
    ]
    change = None
    if (kind := request.options["catchability"]) != "constant":
        if present.sum() < 3:
            raise InputError(
                f"{data.source} has {present.sum()} periods, too few to show a change in catchability. "
                "Give three or more, or leave out --catchability."
            )
        parameters.append(Parameter("q_change", prior("Normal", 0, 0.5), 0.0, -np.inf, spread=0.2))
        change = pad(change_weights(data.effort, kind)[None], size)
    if lognormal:
        total_size, latents = size_parameter("N", request, np.log(2 * total), 3)
        parameters = [total_size, *parameters, Parameter("sigma", prior("Gamma", 2, 4), 0.3)]
    else:
        chosen = request.priors.get("N")
        if chosen and chosen.family == FIXED and np.any(np.less(chosen.args[0], total)):
            raise InputError(f"N cannot be fixed at {chosen}, since {total:,.0f} animals were caught. Raise it.")
        parameters, latents = [Parameter("N", total_prior, 0.0, kind="count"), *parameters], []
    quantities = [
        Quantity("N", judged=True, whole=not lognormal),
        Quantity("Z"),
        Quantity("remaining", whole=not lognormal),
    ]
    cells = Cells(*rows, np.asarray(rate), np.asarray(q_start), change=change)  # type: ignore[call-arg, misc]
    return Setup(cells, {"lognormal": lognormal}, parameters, quantities, latents, warnings)


def _default_priors(data: Removals, flat: bool) -> tuple[Prior, Prior]:
    """The default priors of an integer N, and of q. Under a flat N, a small sample leaves a long upper tail.

    So N is near 1/N, far past any catch, and the chance of capture in a period of mean effort is uniform.
    """
    reach = max(1e6, 1e3 * data.catch.sum())
    if flat:
        return prior("NegativeBinomial2", reach, 1), prior("LogNormal", -np.log(data.effort.sum()), 1.5)
    return prior("NegativeBinomial2", 0.01 * reach, 0.01), prior("Gamma", 1, data.effort[data.effort > 0].mean())


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    lengths = [len(settings[name] or ()) for name in ("effort", "duration", "season")]
    periods = settings["periods"] or (max(lengths) if max(lengths) > 1 else 12)
    values = {name: np.asarray(settings[name], dtype=float) for name in ("N", "q", "M", "sigma")}
    values |= {name: one_or_each(settings, name, periods) for name in ("duration", "season")}
    values["effort"] = effort_series(settings, periods, 10)
    values["q"] = values["q"] * np.exp(
        settings["q_change"] * change_weights(values["effort"], settings["catchability"])
    )
    return settings["observation"] == "lognormal", values


def _draw(lognormal: bool, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """One cohort: whole animals, or their expected catch with lognormal error."""
    dying, erring = jax.random.split(key)
    steps = (
        jax.random.split(dying, len(values["effort"])),
        values["M"] * values["duration"],
        values["q"] * values["effort"],
        values["season"],
    )
    start = values["N"] if lognormal else jnp.round(values["N"])
    remaining, catch = jax.lax.scan(
        lambda alive, at: one_period(at[0], alive, *at[1:4], random=not lognormal), start, steps
    )
    return {
        "catch": catch * jnp.exp(lognormal * values["sigma"] * jax.random.normal(erring, catch.shape)),
        "remaining": remaining,
    }


def _collect(drawn: dict[str, np.ndarray], settings: dict[str, Any]) -> tuple[Removals, dict[str, Any]]:
    lognormal, values = _plan(settings)
    design = {name: values[name] for name in ("effort", "duration", "season")}
    names = ["N", "q", "M", "sigma"] if lognormal else ["N", "q", "M"]
    if settings["catchability"] != "constant":
        names.append("q_change")
    truth = {name: settings[name] for name in names} | {"remaining": drawn["remaining"]}
    return Removals(periods=np.arange(1, len(drawn["catch"]) + 1), catch=drawn["catch"], **design), truth


_SIMULATOR = Simulator(
    (
        Option("N", "animals at the start", number(1, 1e15), 2000.0),
        Option("q", "catchability", POSITIVE, 0.01),
        Option("M", "natural mortality per unit of time", number(0), 0.0),
        Option("periods", "number of periods (12, or as many as the lists imply)", number(2, MAX_STEPS, whole=True)),
        Option("effort", "effort in each period (4 to 16)", several(number(0))),
        Option("duration", "length of each period", several(POSITIVE), (1.0,)),
        SEASON,
        Option("observation", "how catches err", default="multinomial", choices=get_args(Observation)),
        Option("sigma", "lognormal error", SPREAD, 0.2),
        Option("catchability", "how q changes", default="constant", choices=get_args(Catchability)),
        Option("q_change", "log of the last period's q over the first's, if it changes", number(-10, 10), -0.5),
    ),
    _plan,
    _draw,
    _collect,
    carried=("observation", "catchability"),
)


# The answer


def _sentences(result: Result) -> list[str]:
    phrases = {
        "N": f"At the start the cohort was about {{}}, of which {rounded(result.data.catch.sum())} were caught.",
        "remaining": "About {} remained at the end.",
        "q": "Catchability q is {} per unit of effort.",
        "q_change": "That catchability is the first period's; by the last, its logarithm has changed by {}.",
        "p": "The chance of capture in a period is {}.",
        "M": "Natural mortality M is {} per unit of time.",
        "Z": "Total mortality Z is {} per unit of time.",
    }
    if "M" in result.axes and not result.is_estimated("M"):
        phrases["M"] = "Natural mortality M is taken to be {} per unit of time."
    return [phrase.format(estimate(result, name)) for name, phrase in phrases.items() if name in result.axes]


def _review(result: Result) -> list[str]:
    zeros = int(((result.data.catch == 0) & (result.data.effort > 0)).sum())
    if zeros and "sigma" in result.axes:
        return [
            f"Zero has no logarithm, so {how_many(zeros, 'empty catch was', 'empty catches were')} left out, which "
            "flatters N."
        ]
    return []


def _pointwise(result: Result) -> Pointwise:
    """Each period's catch: lognormal, or binomial given N and the catches before it."""
    data, lognormal = result.data, "sigma" in result.axes
    units = np.flatnonzero((data.effort > 0) & ((data.catch > 0) | (not lognormal)))

    digest, labels = fingerprint(data.catch, data.effort), {"period": data.periods[units]}

    def moments(values: Values, part: slice) -> Moments:
        return np.log(values("N")[:, None] * period_chances(result, values)[:, units[part]]), values("sigma")[:, None]

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        chances, catch = period_chances(result, values), data.catch[units[part]]
        left = values("N")[:, None] - (np.cumsum(data.catch) - data.catch)[units[part]]
        hazard = np.minimum(chances / (1 - np.cumsum(chances, 1) + chances), 1.0)[:, units[part]]
        ways = special.gammaln(left + 1) - special.gammaln(catch + 1) - special.gammaln(left - catch + 1)
        return ways + special.xlogy(catch, hazard) + special.xlog1py(left - catch, -hazard)

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        chances = period_chances(result, result.pooled)[:, units]
        cells = np.column_stack([chances, np.maximum(1 - chances.sum(1), 0.0)])
        return {"observed": rng.multinomial(result.pooled("N").astype(np.int64), cells / cells.sum(1)[:, None])[:, :-1]}

    if lognormal:
        at_draws, at_mean = partial(moments, result.pooled), moments(centres(result), slice(None))
        return of_lognormals("a period's catch", digest, data.catch[units], at_draws, at_mean, labels)
    return Pointwise(
        "a period's catch given N and the catches before it",
        digest,
        np.ones(len(units)),
        partial(log_probabilities, result.pooled),
        log_probabilities(centres(result), slice(None))[0],
        {"observed": data.catch[units].astype(np.int64)},
        replicate,
        labels,
    )


def _figures(result: Result) -> dict[str, Chart]:
    """Catch per effort as the cohort is removed, and the posterior of N."""
    caption = "Catch per effort, and the fitted line, against time and against the catch so far."
    found = {"depletion": Chart("Depletion", caption, partial(_plot_depletion, result))}
    if result.draws:
        found["abundance"] = Chart(
            "Abundance", "Posteriors of the number at the start and at the end.", partial(_plot_abundance, result), 2.6
        )
    return found


def _plot_depletion(result: Result, figure: Figure) -> None:
    data, expected = result.data, None
    fished = data.effort > 0
    if result.draws:
        expected = result.pooled("N")[:, None] * period_chances(result, result.pooled)
    elif "fitted" in result.tables:
        expected = result.tables["fitted"]["expected"].to_numpy()[None]
    for axes, x, words in zip(
        figure.subplots(1, 2, sharey=True),
        (data.periods, np.cumsum(data.catch) - data.catch),
        ("period", "catch before the period"),
    ):
        if expected is not None:
            charts.band(axes, x[fished], expected[:, fished] / data.effort[fished])
        axes.plot(x[fished], data.catch[fished] / data.effort[fished], "o", color=charts.INK, markersize=4)
        charts.finish(axes, words, "catch per effort" if words == "period" else "", whole_x=True)
    axes.set_ylim(bottom=0)


def _plot_abundance(result: Result, figure: Figure) -> None:
    for axes, name in zip(figure.subplots(1, 2), ("N", "remaining")):
        charts.histogram(axes, result.pooled(name))
        axes.locator_params("x", nbins=5)
        charts.finish(axes, name)


_ON_LOGS = ("paloheimo", "beverton-holt", "chapman")


DEPLETION = Model(
    name="depletion",
    about="abundance and mortality from the catch and effort of one cohort",
    citation=f"{KINAS}, chapters 1 and 2.",
    kind=REMOVALS,
    function=depletion,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(
        Option(
            "observation",
            "error of the catches (default: multinomial if they are whole)",
            choices=get_args(Observation),
            methods=("nuts",),
        ),
        Option(
            "catchability",
            "constant (default), different after the first period, or in a steady trend",
            default="constant",
            choices=get_args(Catchability),
            methods=("nuts",),
        ),
        Option(
            "covariance",
            "errors of the log catches (default independent)",
            default="independent",
            choices=("independent", "multinomial"),
            methods=_ON_LOGS,
        ),
        Option(
            "form",
            "chapman's mid-period form (default), or iterated to the exact",
            default="approximate",
            choices=("approximate", "exact"),
            methods=("chapman",),
        ),
    ),
    overview=Overview(
        ("N", "q", "remaining"),
        caption="The catch of each period.",
        points=lambda data: by_label(data.periods, data.catch),
    ),
    sentences=_sentences,
    checks=DEPLETION_CHECKS,
    alternatives=DEPLETION_ALTERNATIVES,
    review=_review,
    figures=_figures,
    pointwise=_pointwise,
    latents=partial(log_size_draws, name="N"),
    methods={
        "leslie": leslie,
        "delury": delury,
        "carle-strub": carle_strub,
        "paloheimo": paloheimo,
        "beverton-holt": beverton_holt,
        "chapman": chapman,
        "mle": mle,
    },
    calibration=Calibration(
        "N q M remaining", {"N": "NegativeBinomial2(300, 20)", "q": "LogNormal(-4.5, 0.3)", "M": "LogNormal(-3, 0.5)"}
    ),
    defaults=2,
)
