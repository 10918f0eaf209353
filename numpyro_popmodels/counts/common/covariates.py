"""The formulas of the counts models: `growth` adds to each year's log growth, and `detectability` to each log count."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, quoted, unknown
from ...engine.lazy import Array
from ...engine.modelling.linear import Coefficients, coefficients_of, linear, rate_at
from ...engine.results.pointwise import Values
from ...engine.results.result import Result
from ...engine.spec.data import with_used
from ...engine.spec.formulas.columns import Cells, Variable
from ...engine.spec.formulas.regression import Link, Regression
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.formulas.syntax import Formula, is_formula, parse
from ...engine.spec.parameters import Parameter
from ...engine.spec.priors import prior
from ...engine.spec.rates import Rate
from ...tables.covariates import KEYS, blank_of, has_value, matched_rows, one_along
from ...tables.headers import simplified
from ..data import Counts

GROWTH = rate_option("growth", "a formula that adds to the log growth from each year to the next", "constant")
DETECTABILITY = rate_option("detectability", "a formula that adds to the log of each expected count", "constant")
_FAR = 5.0  # standard deviations from a covariate's mean to zero


def _formulas(options: Mapping[str, Any]) -> dict[str, Formula]:
    given = {name: parse(options[name]) for name in ("growth", "detectability") if is_formula(options.get(name))}
    return {name: formula for name, formula in given.items() if formula.names}


def count_regressions(data: Counts, options: Mapping[str, Any], one_path: bool = True) -> dict[str, Regression]:
    """Each formula over (sites, years). Growth is needed from every year but the last, whether counted or not."""
    counted, found = np.isfinite(np.atleast_2d(data.counts)), {}
    for name, formula in _formulas(options).items():
        if () not in formula.terms:
            raise InputError(f"The formula for {name} adds to the model's own level, so it must keep its intercept.")
        used = counted if name != GROWTH.name else np.broadcast_to(data.years < data.years[-1], counted.shape)
        need = "every year but the last, counted or not" if name == GROWTH.name else "every count"
        variables = variables_of(data, formula.names, name, used, need)
        terms = [[each for part in term for each in part.names] for term in formula.terms if term]
        terms += [offset.names for offset in formula.offsets]
        for names in (*terms, *([each] for each in formula.random)):
            sites, years = np.broadcast_shapes(*(variables[each].values.shape for each in names))
            if name == GROWTH.name and one_path and sites > 1:
                raise InputError(
                    f"{':'.join(names)} differs between sites, so it cannot act on the growth of a shared path. Give "
                    "--structure separate, or use its mean for each year."
                )
            if name != GROWTH.name and years == 1:
                raise InputError(
                    f"{':'.join(names)} does not change over the years, so its effect on detectability cannot be told "
                    "from abundance. Leave it out."
                )
        cells = Cells(used, np.ones((len(used), 1)))
        found[name] = Regression(name, Link("added", relative=True), formula, variables, cells)
    return found


def variables_of(data: Counts, names: Sequence[str], rate: str, used: np.ndarray, need: str) -> dict[str, Variable]:
    """What some names stand for in a rate's formula, over (sites, years). `need` says in words where it is `used`."""
    sources = _sources(data)
    return {name: _variable(data, sources, name, rate, used, need) for name in names}


def _sources(data: Counts) -> dict[str, np.ndarray]:
    """Every variable, (sites or 1, years or 1), with NaN or "" where it is missing."""
    times, table = data.years[None], data.covariates
    found = {"time": data._times.astype(str)[None], "Time": 1.0 * (times - times.min()), "year": 1.0 * times}
    found |= {"site": np.array(data._sites)[:, None]} if data._sites else {}
    found |= {name: _collapsed(np.atleast_2d(values)) for name, values in data.variables.items()}
    if table:
        steps = {"year": data.years, "occasion": np.arange(len(data.years)) + 1}
        across = next(((key, 1.0 * own) for key, own in steps.items() if key in table), None)
        rows = matched_rows(table, data._sites if "region" in table else None, across)
        for name in table.keys() - set(KEYS):
            if name in data.variables:
                raise InputError(f"{quoted(name)} is a column of {data.source} and of the covariates. Rename one.")
            found[name] = np.where(rows < 0, blank_of(table[name]), table[name][rows])
    return found


def _collapsed(values: np.ndarray) -> np.ndarray:
    """A column with one value for each site, or for each year, is known even where there was no count."""
    for axis in (1, 0):
        if (one := one_along(values, axis)) is not None and has_value(values).sum(axis).max() > 1:
            return one
    return values


def column_named(data: Counts, name: str, use: str) -> tuple[str, np.ndarray]:
    """The variable that a name means, with its values as `_sources` has them. `use` says what it is wanted for."""
    return _among(data, _sources(data), name, use)


def _among(data: Counts, sources: Mapping[str, np.ndarray], name: str, use: str) -> tuple[str, np.ndarray]:
    alike = [each for each in (*data.faults, *sources) if simplified(each) == simplified(name)]
    column = name if name in sources else next(iter(alike), name)
    if column in data.faults:
        raise InputError(data.faults[column])
    if column not in sources:
        if name in data._sites:
            raise InputError(f"{quoted(name)} was read as a site. If it is a covariate, list the sites with --sites.")
        raise InputError(
            f"{unknown(f'variable for {use}', name, sources)} Or give a table of it, as --covariates FILE."
        )
    return column, sources[column]


def _variable(
    data: Counts, sources: Mapping[str, np.ndarray], name: str, rate: str, used: np.ndarray, need: str
) -> Variable:
    column, values = _among(data, sources, name, rate)
    known = has_value(values)
    for site, year in np.argwhere(used & ~known)[:1]:
        places = [f"site {quoted(data._sites[site])}"] if len(values) > 1 else []
        places += [f"{data.step} {data._times[year]}"] if values.shape[1] > 1 else []
        raise InputError(
            f"{quoted(column)} has no value for {' in '.join(places)}. Add it: the formula for {rate} needs {need}."
        )
    values = np.where(known, values, np.broadcast_to(values, used.shape)[used][0])
    if values.dtype.kind == "f":
        return Variable(values)
    levels = data._times.astype(str) if column == "time" else np.unique(values)
    numbered = {level: place for place, level in enumerate(levels.tolist())}
    return Variable(np.vectorize(numbered.get, [float])(values), tuple(numbered))


def count_rates(regressions: Mapping[str, Regression], sites: int, years: int, precision: np.ndarray) -> list[Rate]:
    """What each formula adds, padded to so many sites and years. `precision` is roughly that of each log count."""

    def rate(regression: Regression) -> Rate:
        variables = {name: each.padded(0, sites).padded(1, years) for name, each in regression.variables.items()}
        return replace(Rate.of_formula(regression, regression.predictor(variables)), information=precision)

    return list(map(rate, regressions.values()))


def terms_at(regressions: Mapping[str, Regression], values: Values) -> dict[str, np.ndarray]:
    """What each formula adds at some draws of a finished fit, (draws, sites or 1, years or 1)."""
    rates = (Rate.of_formula(each, each.predictor(each.variables)) for each in regressions.values())
    return {rate.name: rate_at(rate, values) for rate in rates}


def centred_growth(added: Array, steps: Array, curve: str) -> Array:
    """What the growth formula adds, (..., sites, years), less its mean over the `steps` if the curve has a K.

    Left uncentred, it would move the level at which the population settles away from K.
    """
    return added if curve == "exponential" else added - (added * steps).sum((-2, -1), keepdims=True) / steps.sum()


def _distance_to_zero(regression: Regression) -> float:
    """How far the intercept is extrapolated, in standard deviations of the covariates."""
    return float(np.linalg.norm(regression.design.unscale[0, 1:][~regression.design.is_base[1:]]))


def widened(parameters: Sequence[Parameter], regressions: Mapping[str, Regression], curve: str) -> list[Parameter]:
    """Widen the default priors of what a formula's zero decides, so that they say no more than they did."""
    reach = {name: _distance_to_zero(each) for name, each in regressions.items()}
    more = dict.fromkeys(("N0", "K"), reach.get("detectability", 0.0))
    more["r"] = reach.get("growth", 0.0) * (curve == "exponential")

    def wider(parameter: Parameter) -> Parameter:
        centre, spread = parameter.default.args
        spread = round(float(np.hypot(spread, more[parameter.name])), 2)
        return replace(parameter, default=prior(parameter.default.family, centre, spread))

    return [wider(each) if more.get(each.name) else each for each in parameters]


def _scaled(regression: Regression) -> list[str]:
    """The numbers in the terms that lie far from zero, each inside scale(), which centres it."""
    design, variables = regression.design, regression.variables
    ends = np.cumsum([matrix.shape[-1] for matrix in design.matrices(variables)])
    distances = np.split(np.abs(design.unscale[0]), ends[:-1])
    far = [term for term, own in zip(regression.formula.terms, distances) if np.linalg.norm(own) > 1]
    parts = dict.fromkeys(part for term in far for part in term if not design.coder.code(part, variables).is_factor)
    return [f"scale({part})" for part in parts if (part.kind, part.text) != ("call", "scale")]


def formula_warnings(regressions: Mapping[str, Regression], curve: str) -> list[str]:
    """Say so if an intercept is far from anything that was seen."""
    meanings = {"detectability": "N is the count expected"} | (
        {"growth": "r is the growth"} if curve == "exponential" else {}
    )
    return [
        f"{meanings[name]} where the covariates of {name} are zero, which is far from their values. The trend is "
        f"unharmed. To have it at their means, write {' and '.join(_scaled(each))} in the formula."
        for name, each in regressions.items()
        if name in meanings and _distance_to_zero(each) > _FAR and _scaled(each)
    ]


def future_growth(
    result: Result, chosen: np.ndarray, rng: np.random.Generator, one_path: bool = True
) -> Callable[[], np.ndarray] | None:
    """What the formula adds in a year to come, (paths, sites or 1). Each path relives a fitted year at random."""
    if (regression := count_regressions(result.data, result.options, one_path).get(GROWTH.name)) is None:
        return None
    drawn, years = coefficients_of(regression, lambda name: result.pooled(name)[chosen]), len(result.data.years) - 1
    designs = [
        regression.predictor(
            {
                key: replace(each, values=each.values.take([t], 1, mode="clip"))
                for key, each in regression.variables.items()
            }
        )
        for t in range(years)
    ]

    def term(year: int, paths: np.ndarray | slice) -> np.ndarray:
        own = Coefficients(drawn.beta[paths], *(None if each is None else each[paths] for each in drawn[1:]))
        return np.asarray(linear(designs[year], own))[..., 0]

    centre = np.zeros((len(chosen), 1))
    if result.options["curve"] != "exponential":
        centre = np.mean([term(year, slice(None)).mean(1, keepdims=True) for year in range(years)], 0)

    def next_year() -> np.ndarray:
        order = rng.permutation(len(chosen))
        parts = [term(year, paths) for year, paths in zip(rng.permutation(years), np.array_split(order, years))]
        return np.concatenate(parts)[np.argsort(order)] - centre

    return next_year


def account(data: Counts, options: Mapping[str, Any]) -> Counts:
    """Note the columns that the formulas use, and any of weights."""
    formulas = (parse(option) for option in options.values() if is_formula(option))
    names = {simplified(name) for formula in formulas for name in formula.names}
    names |= {simplified(options["weights"])} if options.get("weights") else set()
    return with_used(data, [column for column in data.variables if simplified(column) in names])
