"""Lay the removal models out for a data set, with priors that scale with it."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, listing
from ..engine.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.priors import FIXED, prior
from .data import AgeTable, Removals


class Cells(NamedTuple):
    """Each (cohorts, steps): a cohort's way through periods or ages, with no duration or effort outside the data.

    Attributes:
        present: Whether the catch is observed.
        rate: A scalar, the mean effort per unit of time; `q_start` is the catchability that chains start at.
        places: For an age table, each (year, age)'s flat index into the cells, or -1 for a cohort never caught.
    """

    catch: Any
    present: Any
    effort: Any
    duration: Any
    season: Any
    rate: Any
    q_start: Any
    real_ages: Any = None
    places: Any = None


def has_contrast(data: Removals) -> bool:
    """Whether effort per unit of time, or the season, varies enough to tell M from q."""
    return bool(max(np.std(values) / np.mean(values) for values in (data.effort / data.duration, data.season)) > 0.02)


def declines(data: Removals) -> bool:
    """Whether catch per effort falls as the catch accumulates."""
    fished, before = data.effort > 0, np.cumsum(data.catch) - data.catch
    rates = data.catch[fished] / data.effort[fished]
    return bool((before[fished] - before[fished].mean()) @ (rates - rates.mean()) < -1e-9 * rates.mean() * before.max())


def observation(data: Removals, options: Any) -> str:
    """The error model in force: multinomial for whole catches, unless the user chooses."""
    return options["observation"] or ("lognormal" if (data.catch % 1).any() else "multinomial")


def _sizes(
    name: str, request: Request, log_guess: Any, spread: float, axes: tuple[Axis, ...] = ()
) -> tuple[Parameter, list[Site]]:
    """Cohort sizes under lognormal error. With a lognormal prior they are sampled given everything else."""
    default = prior("LogNormal", log_guess, spread)
    if not request.priors.get(name, default).is_plain_lognormal:
        return Parameter(name, default, np.exp(log_guess), axes=axes, spread=0.3), []
    active = np.arange(axes[0].size) < len(axes[0].labels) if axes else np.ones(1, bool)
    return Parameter(name, default, 0.0, axes=axes, kind="lognormal"), [Site("_log_size", active)]


def depletion_setup(data: Removals, request: Request) -> Setup:
    """Lay out `depletion`."""
    fished, total, warnings = data.effort > 0, data.catch.sum(), []
    lognormal = observation(data, request.options) == "lognormal"
    present = fished & ((data.catch > 0) | (not lognormal))
    if present.sum() < 2 + lognormal or not total:
        raise InputError(
            f"{data.source} has {(data.catch > 0).sum()} period(s) with a catch, too few to show a depletion. "
            "Give more."
        )
    if (fractional := data.catch % 1 > 0).any():
        if not lognormal:
            raise InputError(
                f"{data.source}: "
                f"the catch of {data.catch[fractional][0]:g} in period {data.periods[fractional][0]} is not "
                "a whole number, as a multinomial one must be. Use --observation lognormal."
            )
        warnings += ["The catches are not whole numbers, so they get lognormal error."] * (
            not request.options["observation"]
        )
    size, rate = request.size(len(fished), least=16), data.effort.sum() / data.duration.sum()
    rows = (
        pad(values[None], size) for values in (1.0 * data.catch, present, 1.0 * data.effort, data.duration, data.season)
    )
    q_start = 0.7 / data.effort.sum()
    parameters = [
        Parameter("q", prior("LogNormal", -np.log(data.effort.sum()), 1.5), q_start, spread=0.5),
        Parameter("M", prior(FIXED, 0), q_start * rate, closed=True, spread=0.5),
    ]
    if lognormal:
        total_size, latents = _sizes("N", request, np.log(2 * total), 3)
        parameters = [total_size, *parameters, Parameter("sigma", prior("Gamma", 2, 4), 0.3)]
    else:
        chosen = request.priors.get("N")
        if chosen and chosen.family == FIXED and np.any(np.less(chosen.args[0], total)):
            raise InputError(f"N cannot be fixed at {chosen}, since {total:,.0f} animals were caught. Raise it.")
        parameters, latents = (
            [Parameter("N", prior("NegativeBinomial2", max(1e6, 1e3 * total), 1), 0.0, kind="count"), *parameters],
            [],
        )
    quantities = [
        Quantity("N", judged=True, whole=not lognormal),
        Quantity("Z"),
        Quantity("remaining", whole=not lognormal),
    ]
    cells = Cells(*rows, np.asarray(rate), np.asarray(q_start))  # type: ignore[call-arg]
    return Setup(cells, {"lognormal": lognormal}, parameters, quantities, latents, warnings)


def by_cohort(data: AgeTable) -> tuple[np.ndarray, np.ndarray]:
    """The cohorts with any catch, by year of birth, and each cell's index among them, or -1."""
    births = np.unique(data._births[data.catch > 0])
    return births, np.where(np.isin(data._births, births), np.searchsorted(births, data._births), -1)


def catch_at_age_setup(data: AgeTable, request: Request) -> Setup:
    """Lay out `catch-at-age`."""
    (births, cohort), caught = by_cohort(data), data.catch > 0
    if caught.sum() < len(births) + 3:
        raise InputError(
            f"{data.source} has {caught.sum()} catches of {len(births)} cohorts, too few to follow them. "
            "Give more years or ages."
        )
    ages, years = (
        Axis.of(name, labels, request.size(len(labels))) for name, labels in (("age", data.ages), ("year", data.years))
    )
    cohorts = Axis.of("cohort", births, years.size + ages.size - 1 if request.padded else len(births))
    inside, column = cohort >= 0, np.broadcast_to(np.arange(len(data.ages)), cohort.shape)

    def laid(values: Any) -> np.ndarray:
        cells = np.zeros((cohorts.size, ages.size), np.asarray(values).dtype)
        cells[cohort[inside], column[inside]] = np.broadcast_to(values, cohort.shape)[inside]
        return cells

    rate = data._efforts.mean()
    cells = Cells(
        laid(np.nan_to_num(data.catch)),
        laid(caught),
        laid(1.0 * data._efforts),
        laid(1.0),
        laid(data.season[:, None]),
        np.asarray(rate),
        np.asarray(0.3 / rate),
        np.arange(ages.size) < len(data.ages),
        pad(np.where(inside, cohort * ages.size + column, -1), years.size, ages.size, fill=-1),
    )
    # The sizes' prior is very wide, since a narrower one, repeated over the cohorts, would set the scale of q.
    sizes, latents = _sizes("N_cohort", request, np.log(2 * cells.catch.sum(1)[: len(births)]), 10, (cohorts,))
    parameters = [
        Parameter("M", prior("LogNormal", np.log(0.3), 0.8), 0.3, closed=True, spread=0.4),
        Parameter("q", prior("LogNormal", np.log(0.3 / rate), 1), 0.3 / rate, spread=0.5),
        Parameter(
            "sigma", prior("Gamma", 2, 4), 0.4, axes=(ages,) * (request.options["variance"] == "age"), spread=0.4
        ),
        Parameter("sigma_delta", prior("HalfNormal", 0.3), 0.15, closed=True),
        sizes,
    ]
    quantities = [Quantity("delta", (ages,)), Quantity("N", (years, ages)), Quantity("F", (years, ages))]
    return Setup(
        cells, {}, parameters, quantities, [Site("_age_effects", cells.real_ages), *latents], table_warnings(data)
    )


def table_warnings(data: AgeTable) -> list[str]:
    """Say which cells have no logarithm."""
    fished, messages = data.effort[:, None] > 0, []
    for cells, what in (
        ((data.catch == 0) & fished, "zero, which has no logarithm,"),
        (np.isnan(data.catch) & fished, "missing"),
    ):
        if cells.any():
            where = listing((f"age {data.ages[j]} in {data.years[i]}" for i, j in np.argwhere(cells)), 4)
            advice = " Many zeros bias mortality downward; drop sparse ages with --ages." if "zero" in what else ""
            messages.append(f"{cells.sum()} catch(es) are {what} and were left out of the fit: {where}.{advice}")
    return messages
