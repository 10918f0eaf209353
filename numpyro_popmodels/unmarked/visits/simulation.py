"""The design of a simulated survey of visits, which `occupancy` and `n-mixture` share."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.lazy import Array, PRNGKey, jax
from ...engine.spec.options import PROBABILITY, Option, number
from ..common.simulation import coefficients_setting, draw_rate, named
from ..data import MAX_CELLS, Visits

Shape = tuple[int, int, int]  # the sites, the seasons, and the visits in each

DESIGN = (
    Option("sites", "number of sites", number(2, MAX_CELLS, whole=True), 100),
    Option("visits", "visits to each in a season", number(1, 1000, whole=True), 4),
    Option("missing", "share of the visits after a site's first that are not made", number(0, 0.99), 0.0),
    Option("p", "chance of detection on a visit", PROBABILITY, 0.4),
    coefficients_setting("p", "logit", "w"),
)


def shape_of(settings: dict[str, Any]) -> Shape:
    """The shape of a simulated survey, if it is within the limit."""
    shape = settings["sites"], settings.get("seasons", 1), settings["visits"]
    if np.prod(shape, dtype=float) > MAX_CELLS:
        raise InputError(f"That is over {MAX_CELLS:,} visits in all. Give fewer sites or visits.")
    return shape


def draw_visits(key: PRNGKey, values: dict[str, Array], shape: Shape) -> tuple[Array, dict[str, Array]]:
    """The chance of detection on each visit, which is 0 if it is not made; and arrays for `collect_visits`."""
    making, detecting = jax.random.split(key)
    is_first = np.arange(shape[1] * shape[2]).reshape(shape[1:]) == 0
    made = is_first | (jax.random.uniform(making, shape) >= values["missing"])
    p, of_visits = draw_rate(detecting, values, "p", "logit", shape)
    return p * made, {"made": made, "of_visits": of_visits}


def collect_visits(drawn: dict[str, Any]) -> Visits:
    """The data, from the `counts`, the covariates `of_sites`, and what `draw_visits` gave."""
    counts = np.where(drawn["made"], drawn["counts"], np.nan)
    if not (counts > 0).any():
        raise InputError("No animal was found in the simulated survey. Give more sites or visits, or higher rates.")
    covariates = named(drawn["of_sites"][..., None, None], "x") | named(drawn["of_visits"], "w")
    sites, seasons = (tuple(str(number + 1) for number in range(size)) for size in counts.shape[:2])
    return Visits(sites=sites, seasons=seasons, counts=counts, covariates=covariates)
