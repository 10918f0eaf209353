"""Add rates to a model's set-up, ahead of the model function, so that one implementation serves every model.

A rate `phi` that follows a formula gains these parameters:

- `beta_phi`, the coefficients in the covariates' own units. Only those that the user gives a prior are sampled as such.
- `scaled_phi`, the others, as coefficients of centred and scaled columns. These have the default priors.
- `sigma_phi` and `effect_phi`, the scales and values of any random effects.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError, unknown
from ...lazy import Array
from ..options import Option
from ..parameters import Axis, Parameter, Quantity, Request, Setup, Site, selected
from ..priors import prior
from ..rates import Rate, RateArrays
from .columns import collapsed
from .design import INTERCEPT
from .regression import SPATIAL, Cases, Regression
from .syntax import is_formula, parse

RATES = "_rate_arrays"  # the block that holds the arrays of every rate
_TERM_WIDTH = 0.6  # of a logistic prior, so that each term moves the predictor with a standard deviation near 1


class FormulaArrays(NamedTuple):
    """The arrays of one rate's formula.

    Attributes:
        from_scaled: With `from_given`, the matrices that make the coefficients from the two parameters.
        reported: The arrays of the rate's rows in the summary, if it has any.
        scale_of: For each random effect, its place in `sigma`; `information` is roughly its precision in the data.
        distances: Between the last of the random effects, if those are correlated by distance.
    """

    from_scaled: Array
    from_given: Array
    reported: RateArrays | None
    scale_of: Array
    information: Array
    distances: Array | None


def rate_option(name: str, about: str, default: str, *words: str, **meanings: str) -> Option:
    """An option that takes a formula, or one of some words. `meanings` are the formulas for any unusual words."""

    def read(value: object) -> str:
        if is_formula(value):
            return parse(str(value).strip().removeprefix(name)).text
        if value not in (default, *words):
            refusal = unknown(name, value, dict.fromkeys((default, *words)))
            raise InputError(f"{refusal} Or give a formula, which begins with ~.")
        return str(value)

    choices = "|".join(dict.fromkeys((default, *words)))
    meant = tuple(({"constant": "~ 1", "time": "~ time"} | meanings).items())
    return Option(name, about, read, default, metavar=f"{choices}|'~ FORMULA'", takes_formula=True, meanings=meant)


def with_rates(setup: Setup, request: Request, rates: Sequence[Rate]) -> Setup:
    """A set-up whose function can ask for these rates by name. It must list their plain parameters itself."""
    structure = setup.structure | {"rates": tuple((rate.name, rate.form) for rate in rates), "reported": ()}
    blocks = setup.blocks | {RATES: {rate.name: rate.arrays for rate in rates}}
    regressions = {rate.name: rate.regression for rate in rates if rate.regression}
    setup = replace(setup, structure=structure, blocks=blocks, regressions=regressions)
    leading: list[Quantity] = []
    for rate in rates:
        if rate.regression:
            setup = _with_formula(setup, request, rate, rate.regression)
            if rate.regression.link.stands_alone:
                high = 1.0 if rate.regression.link.kind == "logit" else np.inf
                leading.append(Quantity(rate.name, case_axes(rate.regression, rate.name), high=high, leading=True))
    return replace(setup, quantities=leading + setup.quantities)


def _with_formula(setup: Setup, request: Request, rate: Rate, regression: Regression) -> Setup:
    """Add the parameters and arrays of one rate's formula, and its random effects."""
    name, priors, quantities, latents = rate.name, dict(setup.priors), list(setup.quantities), list(setup.latents)
    for key in (key for key in request.keys if key.partition("[")[0] == name):
        raise InputError(
            f"{name} follows a formula, so {key} cannot be fixed or given a prior. Do that for its coefficients, "
            f"beta_{name}[TERM]; or give --{name} without a formula, as constant or time."
        )
    parameters, from_scaled, from_given = _coefficients(regression, request)
    if len(parameters) > 1 and regression.negative in parameters[1].axes[0].labels:
        priors[f"scaled_{name}[{regression.negative}]"] = prior("Logistic", 0, _TERM_WIDTH, high=0)
    if regression.formula.random:
        axis = Axis.of(f"{name}_grouping", sorted(regression.formula.random, key=regression.integrated.__eq__))
        parameters.append(Parameter(f"sigma_{name}", prior("HalfNormal", 1), 0.5, axes=(axis,)))
    if regression.distances is not None:
        parameters.append(range_parameter(regression.distances))
    levels = [f"{grouping}{level}" for grouping, own in regression.groupings.items() for level in own]
    if levels:
        if request.method != "nuts":
            grouping = next(iter(regression.groupings))
            term, instead = f"(1 | {grouping})", "give it fixed effects"
            if regression.distances is not None:
                term, instead = "correlated effects", f"leave out {SPATIAL}"
            raise InputError(f"--method {request.method} cannot integrate out {term}. Fit by NUTS, or {instead}.")
        quantities.append(Quantity(f"effect_{name}", (Axis.of(f"{name}_effect", levels),), True, low=-np.inf))
        latents.append(Site(f"effect_{name}", np.ones(len(levels), bool)))
    reported, shapes = rate.shares_reported, setup.structure["reported"]
    if regression.link.stands_alone:
        reported = case_axes(regression, name), RateArrays(regression.at(regression.reported))
    if reported:
        shapes += ((name, (regression.link.kind, tuple(axis.size for axis in reported[0]))),)
    scale_of = np.repeat(np.arange(len(regression.groupings)), [len(own) for own in regression.groupings.values()])
    information = _information(regression, rate.information, len(levels))
    arrays = FormulaArrays(
        from_scaled, from_given, reported[1] if reported else None, scale_of, information, regression.distances
    )
    return replace(
        setup,
        structure=setup.structure | {"reported": shapes},
        parameters=[*setup.parameters, *parameters],
        quantities=quantities,
        latents=latents,
        priors=priors,
        blocks=setup.blocks | {name: arrays},
    )


def range_parameter(distances: np.ndarray) -> Parameter:
    """The distance over which the correlation between two places falls by the factor e."""
    usual = float(np.median(distances[distances > 0])) / 3
    return Parameter("range", prior("LogNormal", np.log(usual), 1), usual)


def _coefficients(regression: Regression, request: Request) -> tuple[list[Parameter], np.ndarray, np.ndarray]:
    name, design, link = f"beta_{regression.name}", regression.design, regression.link
    axis, unscale = Axis.of(f"{regression.name}_term", design.columns), design.unscale
    given = np.any([selected(name, (axis,), key) for key in ("", *request.keys)], axis=0)
    # Coefficients are unscale @ scaled. Those that the user gives take the place of their scaled ones.
    mixing = unscale @ np.linalg.inv(np.where(given[:, None], unscale, np.eye(len(given))))
    mixing[given] = np.eye(len(given))[given]
    narrowing = np.where(design.is_base, 1.0, design.term_sizes**-0.5)
    start = np.where(
        design.is_base, link.start - design.mean_offset, -0.5 * (np.array(design.columns) == regression.negative)
    )
    spread = 0.5 * narrowing
    parameters = [
        Parameter(
            name,
            prior("Normal", 0, 1),
            unscale @ start,
            -np.inf,
            axes=(axis,),
            known=np.where(given, np.nan, 0.0),
            spread=np.diag(unscale) * spread,
            made=None if given.any() else ~(link.relative & design.is_base),  # a relative intercept is held at zero
        )
    ]
    scaled = ~given & ~(link.relative & (np.array(design.columns) == INTERCEPT))
    if link.relative:
        mixing[~scaled & ~given] = 0.0
    if scaled.any():
        widths = np.where(design.is_base, link.width, _TERM_WIDTH * narrowing).round(4)
        default = prior("Logistic", ((link.centre - design.mean_offset) * design.is_base)[scaled], widths[scaled])
        axes = (Axis.of(f"{regression.name}_scaled_term", np.array(design.columns)[scaled]),)
        details = {"axes": axes, "spread": spread[scaled], "auxiliary": True}
        parameters.append(Parameter(f"scaled_{regression.name}", default, start[scaled], -np.inf, **details))
    return parameters, mixing[:, scaled], mixing * given


def case_labels(column: pd.Series) -> list[str | int]:
    """A column of cases as the rows of a summary name them."""
    texts = [each if isinstance(each, str) else f"{each + 0.0:.10g}" for each in column]
    return (
        [int(text) for text in texts]
        if all(text.isdecimal() and text == str(int(text)) for text in texts)
        else [*texts]
    )


def case_axes(cases: Cases, name: str) -> tuple[Axis, ...]:
    """The axes of a rate's rows: one for each factor if every combination occurs, and else one for those that do."""
    labels = {key: case_labels(cases.reported[key]) for key in cases.keys}
    axes = tuple(Axis.of(f"{name}_by_{key}", dict.fromkeys(own)) for key, own in labels.items())
    if math.prod(axis.size for axis in axes) == len(cases.reported):
        return axes
    return (Axis.of_cases(f"{name}_case", labels),)


def _information(regression: Regression, by_cell: np.ndarray, count: int) -> np.ndarray:
    total = np.zeros(count + 1)
    for places in regression.predictor(regression.variables).effects if count else ():
        np.add.at(total, places, collapsed(by_cell, places.shape, np.sum))
    return total[:-1]
