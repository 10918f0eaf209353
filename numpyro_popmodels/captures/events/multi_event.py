"""The multi-event model (Pradel 2005): a hidden Markov model whose events need not show an animal's state.

A pattern gives three matrices. At its first capture an animal is in state i with probability initial[i]. Over each
interval it goes from state i to state j with probability transition[i, j], and then has the event e with probability
emission[j, e], where the first event is not being seen. Given its first capture, a history has the probability

    initial diag(first[:, e1]) × Π over later occasions of transition diag(emission[:, e]) × 1

in which first[i, e] = emission[i, e] / (1 − emission[i, not seen]).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import listing
from ...engine.diagnostics.standing import Alternative, from_advice
from ...engine.lazy import Figure
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.parameters import Request, Setup
from ...tables.files import Source
from ..common.findings import mixture_words, range_words, rate_sentence
from ..common.layout import layout_of
from ..common.options import AGES, SEPARATE, Blocks
from ..common.standing import ASSUMPTIONS, capture_alternatives
from ..data import Captures
from ..read import captures_with
from ..read.events import PATTERN
from ..states.checks import state_checks, transients, trap_response
from ..states.findings import state_figures, state_tables
from ..states.scoring import maximum_likelihood, pointwise
from .bound import BoundEvents
from .cells import REST
from .formulas import FORMULA
from .layout import PatternLayout
from .pattern import PatternSource
from .simulation import SIMULATOR

_MOST_SENTENCES, _MOST_LISTED, _MOST_PANELS = 12, 4, 8


@model_function
def multi_event(
    data: "Captures | Source",
    *,
    pattern: PatternSource | None = None,
    formula: str | Sequence[str] | Mapping[str, str] = (),
    separate: Blocks = (),
    initial_age: str | Sequence[float] | None = None,
    age_classes: Sequence[float] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Survival, transitions and capture of animals whose states are not always seen for what they are.

    Args:
        pattern: The states, events and matrices: a TOML file, "example:NAME", or a dictionary. Data that were read
            or simulated under a pattern keep it.
        formula: Formulas for any of the pattern's names, as "phi ~ time" or {"phi": "~ time"}.
        separate: The names that differ between groups.
        initial_age: The column of ages at first capture, or an age for each group, from which `age` and `Age` start.
        age_classes: The ages at which the levels of `age` begin.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    options = {"pattern": pattern, "formula": formula, "separate": separate}
    ages = {"initial_age": initial_age, "age_classes": age_classes}
    model: BoundEvents = bind("multi-event", data, priors, **options, **ages, **reading)
    model.observe(model.structure.equations.hidden_markov(model.survey, model.rates_of_names()))


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default the names in each row, with its rest, have a flat Dirichlet prior."""
    return PatternLayout(data, request).pattern_setup()


def _layout(result: Result) -> PatternLayout:
    return layout_of(PatternLayout, result)


def _headlines(result: Result) -> list[str]:
    """The answer is taken to be survival, or every name if none decides that."""
    return _layout(result).of_survival or list(_layout(result).plans)


def _sentences(result: Result) -> list[str]:
    layout = _layout(result)
    kinds = dict.fromkeys(layout.plans, ", which bears on the state at first capture,")
    kinds |= dict.fromkeys(layout.roles.of_sightings, ", which bears on how a state is recorded,")
    kinds |= dict.fromkeys(layout.roles.of_steps, ", which bears on changes of state,")
    kinds |= dict.fromkeys(layout.of_capture, ", a chance of being seen,")
    kinds |= dict.fromkeys(layout.of_survival, ", which bears on survival,")
    names = [name for name in dict.fromkeys([*layout.of_survival, *layout.plans]) if result.is_estimated(name)]
    lines = [rate_sentence(result, name, name + kinds[name], _MOST_LISTED) for name in names[:_MOST_SENTENCES]]
    if others := names[_MOST_SENTENCES:]:
        lines.append(f"The summary also has {listing(others)}.")
    return [*lines, *mixture_words(result)]


def _standing(result: Result) -> list[Alternative]:
    """Transients are left to their check: where states are hidden, a term for them widens survival on any data."""
    return list(from_advice(ASSUMPTIONS["by-occasion"], _layout(result).remedies(result).by_time("p")))


def _figures(result: Result) -> dict[str, Chart]:
    layout = _layout(result)
    constant = [name for name in layout.plans if not result.axes[name]]
    varying = [name for name in layout.plans if result.axes[name]][:_MOST_PANELS]
    found = state_figures(result, layout, dict.fromkeys(varying, "chance"))
    if not varying:
        del found["rates"]
    if not constant:
        return found
    draw = partial(_constants, result, constant)
    return {"parameters": Chart("Parameters", range_words(result), draw, 0.9 + 0.22 * len(constant))} | found


def _constants(result: Result, names: list[str], figure: Figure) -> None:
    axes, (centre, lower, upper) = figure.subplots(), np.transpose([result.ranges(name) for name in names])
    axes.hlines(range(len(names)), lower, upper, charts.colour(0))
    axes.plot(centre, range(len(names)), "o", color=charts.colour(0), markersize=4)
    axes.set_yticks(range(len(names)), map(charts.text, names))
    axes.set(xlim=(-0.02, 1.02), ylim=(len(names) - 0.5, -0.5))
    charts.finish(axes, "chance")


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    pattern = _layout(result).pattern
    rows = [
        (
            part,
            number,
            row_number,
            " ".join(
                REST if str(cell)[0] == REST else f"{cell:{'' if isinstance(cell, str) else 'g'}}" for cell in row
            ),
        )
        for part in ("initial", "transition", "emission")
        for number, matrix in enumerate(getattr(pattern, part), 1)
        for row_number, row in enumerate(matrix, 1)
    ]
    written = pd.DataFrame(rows, columns=["part", "matrix", "row", "cells"]).set_index("part")
    return {"pattern": written} | state_tables(result, _layout(result))


def _advice(result: Result) -> dict[str, str]:
    """What to do when the answer rests on the prior of a name."""
    return {
        prefix + name: f"Give what you know of it as --prior {given}, or fix it."
        for name in _layout(result).plans
        for prefix, given in (
            ("", f"{name}=Beta(A,B)"),
            ("row_", f"{name}=Beta(A,B)"),
            ("scaled_", f"'beta_{name}[TERM]=Normal(MEAN,SD)'"),
        )
    }


MULTI_EVENT = Model(
    name="multi-event",
    about="survival and transitions when states are misjudged or hidden, from capture histories with events",
    citation="The model of Pradel (2005), with patterns in the manner of Choquet et al. (2009).",
    kind=captures_with(PATTERN, form="states", layout=PatternLayout),
    function=multi_event,
    setup=_setup,
    simulator=SIMULATOR,
    bound=BoundEvents,
    options=(FORMULA, SEPARATE, *AGES),
    sentences=_sentences,
    checks=replace(state_checks(PatternLayout, (transients, trap_response)), headlines=_headlines, advice=_advice),
    alternatives=replace(capture_alternatives(PatternLayout), standing=_standing),
    figures=_figures,
    tables=_tables,
    pointwise=partial(pointwise, PatternLayout),
    methods={"mle": maximum_likelihood(PatternLayout, starts=24)},
    calibration=Calibration(
        "phi_b phi_r breed rest sure_b",
        {"pi": "Beta(8, 8)", "phi_b": "Beta(16, 4)", "phi_r": "Beta(14, 6)", "rest": "Beta(5, 15)"}
        | {"breed": "Beta(8, 12)", "p_b": "Beta(14, 6)", "p_r": "Beta(8, 10)"}
        | {"sure_b": "Beta(14, 6)", "sure_r": "Beta(10, 10)"},
        {"released": 60},
    ),
    variants=(
        Calibration(
            "hunted natural found_hunted told",
            {"hunted": "Beta(8, 42)", "natural": "Beta(6, 44)", "p": "Beta(10, 10)", "told": "Beta(14, 6)"}
            | {"found_hunted": "Beta(14, 6)", "found_natural": "Beta(20, 80)"},
            {"released": 60, "pattern": "example:causes_of_death"},
        ),
    ),
)
