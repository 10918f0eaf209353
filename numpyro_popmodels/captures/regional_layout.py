"""Lay the regional model out for a data set."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, listing, quoted
from ..engine.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.priors import prior
from .data import Captures, distinct_rows
from .layout import Plan, Survey
from .places import required_places
from .totals import Totals, sampled_by, totals_by

MAX_CELLS = 20_000  # groups × regions × occasions, beyond which numbers by region and occasion are not kept


class Regions(NamedTuple):
    """R regions, whose S patterns of visits are the survey's strata.

    Attributes:
        pattern: (R,), each region's stratum.
        seen: (G, R), the animals seen there.
        visited: (R,), whether it was ever searched; `predicted`, whether it is real and was not.
        totals: Each (G, R, T), or None if numbers by region and occasion are not kept.
        all_occupied: Whether to take every predicted region as occupied.
    """

    survey: Survey
    pattern: Any
    seen: Any
    visited: Any
    predicted: Any
    totals: Totals | None
    all_occupied: Any


def home_regions(data: Captures) -> np.ndarray:
    """Each record's one region."""
    places = required_places(data)
    home = places.max(1).astype(int)
    for record, occasion in np.argwhere((places >= 0) & (places != home[:, None]))[:1]:
        both = sorted((data.regions[places[record, occasion]], data.regions[home[record]]))
        raise InputError(
            f"{data.source}: {data.names[record]} was caught in two regions, {quoted(both[0])} and {quoted(both[1])}, "
            "but this model keeps each animal in one. Correct it, merge the regions, or use spatial-jolly-seber."
        )
    if (home < 0).any():
        raise InputError(f"{data.source}, {data.names[np.argmin(home)]}: the region is missing. Fill it in.")
    return home


def visit_patterns(data: Captures) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct patterns of visits, (S, T), and each region's index into them."""
    home = home_regions(data)
    visits = sampled_by(data, home, len(data.regions), "give the visits in a table with --visits")
    everywhere = data.unsampled.all(0)
    visits &= ~everywhere & (True if data.visits is None else data.visits)
    for record, occasion in np.argwhere(data.histories & ~visits[home])[:1]:
        raise InputError(
            f"{data.source}, {data.names[record]}: a capture in region {quoted(data.regions[home[record]])} on "
            f"occasion {occasion + 1}, when nobody looked there. Correct the capture or the visits."
        )
    firsts, pattern = distinct_rows(visits)
    return visits[firsts], pattern


def regional_setup(data: Captures, request: Request) -> Setup:
    """Lay out `regional-jolly-seber`."""
    plan = Plan(data, request, ("entry", "phi", "p"))
    home, (patterns, pattern) = home_regions(data), visit_patterns(data)
    groups, regions = len(plan.seen), Axis.of("region", data.regions, request.size(len(data.regions)))
    visited = np.asarray(patterns.any(1))[pattern]
    strata = pad(patterns, request.size(len(patterns), least=1), data.occasions)
    cells = data._membership * regions.size + home
    seen = np.bincount(cells, data.counts, groups * regions.size).reshape(groups, -1)
    detailed = groups * len(data.regions) * data.occasions <= MAX_CELLS
    arrays = Regions(
        survey=plan.survey(np.broadcast_to(strata, (groups, *strata.shape)), pattern[home]),
        pattern=pad(pattern, regions.size),
        seen=seen,
        visited=pad(visited, regions.size),
        predicted=pad(~visited, regions.size),
        totals=totals_by(data, cells, seen.shape, plan.occasions.size) if detailed else None,
        all_occupied=np.asarray(request.options["unvisited"] == "occupied"),
    )
    logs, sampled = np.log(2 * seen[seen > 0]), np.tile(patterns.any(0), (groups, 1))
    each_group: dict[str, Any] = {"groups": plan.groups, "separate": True}
    parameters = [
        plan.entry(),
        *plan.rates(sampled),
        Parameter("mu", prior("Normal", 0, 10), logs.mean(), low=-np.inf, spread=0.5, **each_group),
        Parameter("sigma", prior("Gamma", 0.1, 0.1, power=-2), max(logs.std(), 0.3)),
        Parameter(
            "omega",
            prior("Beta", 1, 1),
            0.95 * logs.size / (groups * visited.sum()),
            high=1.0,
            closed=True,
            **each_group,
        ),
    ]
    quantities = [*plan.abundance(), Quantity("N_unvisited", plan.by_group, whole=True)]
    if not visited.all():
        quantities.append(Quantity("alive_unvisited", (*plan.by_group, plan.occasions), whole=True))
    quantities.append(Quantity("N_region", (*plan.by_group, regions), whole=True))
    if detailed:
        quantities.append(Quantity("alive_region", (*plan.by_group, regions, plan.occasions), whole=True))
    quantities.append(Quantity("_log_rate", (Axis.of("_log_rate_group", range(groups)), regions)))
    latents = [Site("_log_rate", np.tile(arrays.visited, (groups, 1)))]
    return Setup(
        arrays,
        plan.structure,
        parameters,
        quantities,
        latents,
        plan.warnings(sampled) + _warnings(data, visited, detailed),
    )


def _warnings(data: Captures, visited: np.ndarray, detailed: bool) -> list[str]:
    messages = []
    if data.visits is None:
        messages.append(
            "Without a visits table the fit knows of no empty region, and takes every region as visited on every "
            "occasion; omega and mu will be too high if some were empty. Give one with --visits."
        )
    if visited.sum() < 5:
        names = listing(np.array(data.regions)[visited])
        messages.append(f"With so few visited regions ({names}), mu, sigma and any prediction rest on their priors.")
    if not detailed:
        messages.append(
            f"Numbers by region and occasion (alive_region) are left out, as there would be over {MAX_CELLS:,} of "
            "them. N_region and the totals by occasion are kept."
        )
    return messages
