"""A closed population: N animals are present throughout, and each is caught on an occasion with probability p.

A formula for p gives the models of Otis et al. (1978): `time` is Mt, `caught_before` Mb, and `mixture` or
`(1 | animal)` Mh. With n animals seen, each caught at all with probability s, and a negative binomial prior on N of
mean m and size a:

    likelihood = ∏ P(history) × (1 + s m/a)^−(n + a)

With covariates of animals the likelihood is ∏ P(history)/s, and each animal stands for 1/s (Huggins 1989).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import distributions
from ..._errors import InputError
from ...engine.lazy import Array, Figure, PRNGKey, jax, jnp
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview
from ...engine.results.pointwise import Pointwise
from ...engine.results.result import Result
from ...engine.results.summary import describe
from ...engine.results.wording import estimate
from ...engine.spec.choices import Priors
from ...engine.spec.options import Option, number, several
from ...engine.spec.parameters import Request, Setup
from ...engine.spec.priors import prior
from ...tables.files import Source
from ..common.findings import MEANINGS, by_group
from ..common.layout import layout_of
from ..common.options import AREA, LIKELIHOOD, SEPARATE, Blocks, Likelihood, P
from ..common.rates import NO_MARKING
from ..common.simulation import (
    BETA_P,
    CALIBRATED_TOTAL,
    CHANCES,
    TOTAL,
    covariate,
    members,
    room_for,
    sample_of,
    with_slope,
)
from ..common.standing import (
    by_time,
    capture_alternatives,
    unlike_animals,
)
from ..data import MAX_OCCASIONS, Captures
from ..histories.bound import BoundHistories
from ..histories.figures import rates_figure, total_panel
from ..histories.findings import density_words, rate_words
from ..histories.layout import Rules, layout_of_animals
from ..histories.maximising import maximum_likelihood
from ..histories.scoring import history_pointwise
from ..histories.setup import SetupMaker
from ..read import captures_with
from . import chao
from .checks import closed_checks, closed_replicates, tallies


@model_function
def closed_population(
    data: "Captures | Source",
    *,
    p: str = "constant",
    separate: Blocks = (),
    area: float | None = None,
    likelihood: Likelihood = "full",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A population with no births, deaths or migration during the study. Reports `N`.

    Args:
        p: Capture "constant", by "time", or a formula such as "~ caught_before + mass".
        separate: "p", if capture differs between groups.
        area: The size of the area sampled, to report densities.
        likelihood: Whether to condition on capture even without covariates of animals.
        **reading: Options of `read_captures`, such as `group` and `covariates`.
    """
    options = {"separate": separate, "area": area, "likelihood": likelihood}
    model: BoundHistories = bind("closed-population", data, priors, p=p, **options, **reading)
    entering, survival, capture = model.occasions == 0, 1.0, model.rate("p")
    histories = distributions.CaptureHistory(entering, survival, capture, given="nothing", sampled=model.sampled)
    population = model.observe(histories)
    model.report_total(population)


_lay_out = partial(layout_of_animals, Rules(("p",), NO_MARKING))


def _setup(data: Captures, request: Request) -> Setup:
    """N is near 1/N, since under a flat prior few recaptures leave a long upper tail, and a constant p is uniform.

    A uniform prior counts as one more capture. One on each occasion would bias N low, so they share that capture.
    """
    if data.occasions_unknown and request.method != chao.METHOD:
        raise InputError(
            f"{data.source} holds capture frequencies, and does not say on how many occasions animals could be caught. "
            "Give --occasions; or give --method chao, whose lower bound does not need it."
        )
    maker = SetupMaker(_lay_out(data, request), ("p",))
    if maker.sampled.any(0).sum() < 2 and not request.keys:
        raise InputError(f"{data.source} has one occasion on which anybody looked. A second is needed to estimate N.")
    rates = maker.rate_parameters()
    if request.options["p"] == "time":
        rates = [replace(rates[0], default=prior("Beta", round(max(1 / data.occasions, 0.05), 3), 1))]
    return maker.finished(Setup(maker.survey, maker.structure, [*maker.total(size=0.01), *rates], maker.totals()))


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[int, dict[str, np.ndarray]]:
    occasions = settings["occasions"] or (len(settings["p"]) if len(settings["p"]) > 1 else 6)
    if len(settings["p"]) not in (1, occasions) or not settings["N"]:
        raise InputError(f"Give N, and for p one value or one for each of the {occasions} occasions.")
    values = {name: np.array(settings[name]) for name in ("N", "response", "sigma_p")}
    values |= {"p": np.resize(np.array(settings["p"], float), occasions)} | with_slope(settings, "beta_p")
    return room_for(sum(settings["N"]), {"entry": values["p"]}), values


def _draw(room: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Animals whose capture depends, on the logit scale, on the occasion, their mass, their nature and their past."""
    keys, (real, group), mass = jax.random.split(key), members(values["N"], room), covariate(key, room)
    logits = jax.scipy.special.logit(values["p"])[:, None]
    if "beta_p" in values:
        logits = jnp.zeros_like(logits) + values["beta_p"][0] + values["beta_p"][1] * mass
    logits = logits + values["sigma_p"] * jax.random.normal(keys[0], (room,))

    def occasion(marked: Array, at: tuple[Array, Array]) -> tuple[Any, Array]:
        caught = real & (at[0] < jax.nn.sigmoid(at[1] + values["response"] * marked))
        return marked | caught, caught

    caught = jax.lax.scan(occasion, jnp.zeros(room, bool), (jax.random.uniform(keys[1], logits.shape), logits))[1]
    return {"caught": caught.T, "removed": jnp.zeros(room, bool), "group": group, "mass": mass}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    sizes, coefficients = np.array(settings["N"]), settings["beta_p"] or ()
    drawn = {name: values for name, values in drawn.items() if name != "mass" or len(coefficients) > 1}
    truth: dict[str, Any] = {"N": sizes, "N_total": sizes.sum()} if len(sizes) > 1 else {"N": sizes[0]}
    if coefficients:
        truth["beta_p"] = coefficients
    elif not settings["response"]:
        truth["p"] = settings["p"] if len(settings["p"]) > 1 else settings["p"][0]
    if any(settings["sigma_p"]):
        truth["sigma_p"] = settings["sigma_p"]
    return sample_of(drawn, len(sizes), np.ones(drawn["caught"].shape[1] - 1)), truth


_SIMULATOR = Simulator(
    (
        Option("N", "animals; several values make several groups", TOTAL.read, (200,)),
        Option("occasions", "number of occasions (6, or as many as p has)", number(2, MAX_OCCASIONS, whole=True)),
        Option("p", "capture probability, one value or one for each occasion", CHANCES, (0.3,)),
        BETA_P,
        Option("response", "change in the logit of p after first capture", number(-20, 20), 0.0),
        Option(
            "sigma_p",
            "standard deviation of the logit of p between animals",
            lambda v: several(number(0, 20))(v)[:1] or (0.0,),
            (0.0,),
        ),
    ),
    _plan,
    _draw,
    _collect,
)


# The answer


def _sentences(result: Result) -> list[str]:
    data = result.data
    about = "By Chao's lower bound, there are at least" if result.method == chao.METHOD else "There are about"
    lines = [f"{about} {estimate(result, 'N_total' if data.group else 'N')} animals; {data.animals:,} were seen."]
    if data.group:
        lines.append(f"By {data.group}: {by_group(result, 'N')}.")
    return [*lines, *density_words(result), *rate_words(result)]


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    """Captures by occasion and animals by their number of captures, with what the model expects."""
    if result.method == chao.METHOD:
        animals = np.bincount(result.data.histories.sum(1), result.data.counts)[1:].astype(int)
        return {"frequencies": pd.DataFrame({"animals": animals}, pd.RangeIndex(1, len(animals) + 1, name="captures"))}
    data, (observed, replicated) = result.data, closed_replicates(result, layout_of(_lay_out, result))
    rows, columns, simulated = pd.RangeIndex(1, data.occasions + 1), {}, tallies(replicated)
    for name, whole in tallies(data.histories, data.counts).items():
        expected = simulated[name].mean(0) * data.animals / len(observed)
        columns[name] = {name: whole.astype(int), f"{name}_expected": expected}
    tables = {}
    if data.summary != "frequencies":
        tables["by_occasion"] = pd.DataFrame(columns["caught"] | columns["new"], rows.rename("occasion"))
    if data.summary != "totals":
        tables["frequencies"] = pd.DataFrame(columns["animals"], rows.rename("captures"))
    return tables


def _figures(result: Result) -> dict[str, Chart]:
    caption = "The data (bars), and the central 95% of data simulated from the fit."
    found = {
        "abundance": Chart("Abundance", "N, with the animals seen as a dashed line.", partial(_plot_total, result), 2.6)
    }
    if result.method == chao.METHOD:
        return found
    return found | {
        "rates": rates_figure(result, "p"),
        "fit": Chart("Goodness of fit", caption, partial(_plot_fit, result), 2.8),
    }


def _plot_total(result: Result, figure: Figure) -> None:
    total_panel(figure.subplots(), result)


def _plot_fit(result: Result, figure: Figure) -> None:
    observed, replicated = (tallies(each) for each in closed_replicates(result, layout_of(_lay_out, result)))
    titles = {
        "caught": ("occasion", "animals caught"),
        "new": ("occasion", "new animals"),
        "animals": ("captures", "animals"),
    }
    shown = {"totals": ("caught", "new"), "frequencies": ("animals",)}.get(result.data.summary, tuple(titles))
    for axes, name in zip(charts.panels(figure, len(shown)), shown):
        at = np.arange(1, result.data.occasions + 1)
        axes.bar(at, observed[name], color="0.8")
        charts.ranges(axes, at, describe(replicated[name], kind="equal-tailed")[2:])
        charts.finish(axes, *titles[name], whole_x=True)


def _pointwise(result: Result) -> Pointwise:
    if (
        result.data.summary == "totals" and result.stats
    ):  # maximum likelihood asks only which parameters move the likelihood
        raise InputError(
            "Schnabel's totals show no animal's history, and so give no LOO or DIC. Compare by --method mle."
        )
    return history_pointwise(result, layout_of(_lay_out, result), "an animal's history given that it was seen")


CLOSED_POPULATION = Model(
    name="closed-population",
    about="abundance of a closed population from capture histories",
    citation="The models of Otis, Burnham, White and Anderson (1978), Huggins (1989) and Pledger (2000).",
    kind=captures_with(layout=_lay_out, summaries=("totals", "frequencies")),
    function=closed_population,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundHistories,
    options=(P, SEPARATE, AREA, LIKELIHOOD),
    overview=Overview(("N", "p"), "N", "The number of animals."),
    sentences=_sentences,
    meanings=MEANINGS,
    checks=closed_checks(_lay_out),
    alternatives=capture_alternatives(_lay_out, by_time("by-occasion", "p"), unlike_animals),
    figures=_figures,
    tables=_tables,
    pointwise=_pointwise,
    methods={"mle": maximum_likelihood("a closed population", closed=True), chao.METHOD: chao.estimates},
    blocks=("p",),
    calibration=Calibration("N p", CALIBRATED_TOTAL | {"p": "Beta(4, 12)"}),
    variants=(
        Calibration(
            "N beta_p sigma_p",
            CALIBRATED_TOTAL | {"beta_p": "Normal([-1], 0.3)", "sigma_p": "Gamma([8], 10)"},
            fit={"p": "~ (1 | animal)"},
        ),
    ),
)
