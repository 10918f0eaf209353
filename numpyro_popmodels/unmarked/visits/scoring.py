"""A finished fit of visits to sites, on NumPy: its likelihood by site, what each site held, and replicates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...distributions.algorithms.mixed_poisson import MixedPoisson
from ...distributions.algorithms.n_mixture import Seen, removal_counts, repeated_counts
from ...distributions.algorithms.occupancy import (
    Evidence,
    Filtered,
    Turnover,
    forward,
    occupied_given_abundance,
    royle_nichols,
)
from ...distributions.algorithms.windows import TERMS
from ...engine.modelling.linear import rate_at
from ...engine.record import Job
from ...engine.results.pointwise import Pointwise, Values, over_blocks
from ...engine.results.result import Result
from ...engine.spec.data import fingerprint
from ..common.abundance import further_values
from .bound import with_effort
from .layout import VisitLayout, lay_out, layout_of
from .variables import DETECTION

_QUADRATURE = 100  # numbers made for each term of a lognormal abundance


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model's rates at some draws, for some of its sites. What it gives has the axes (draws, sites, seasons, ...)."""

    layout: VisitLayout
    values: Values
    sites: slice | np.ndarray

    def rate(self, name: str) -> np.ndarray:
        """A rate, with an axis of the length 1 wherever it does not change."""
        rate = self.layout.rates[name]
        if predictor := rate.arrays.predictor:
            own = predictor.mapped(lambda each: each[self.sites] if len(each) > 1 else each)
            rate = replace(rate, arrays=rate.arrays._replace(predictor=own))
        return rate_at(rate, self.values)

    @property
    def counts(self) -> np.ndarray:
        return self.layout.counts[self.sites]

    @property
    def made(self) -> np.ndarray:
        return self.layout.made[self.sites]

    @cached_property
    def p(self) -> np.ndarray:
        effort = self.layout.effort
        return np.asarray(with_effort(self.rate(DETECTION), None if effort is None else effort[self.sites]))

    @cached_property
    def abundance(self) -> MixedPoisson:
        further = further_values(self.layout.options.get("distribution", ""), self.values)
        further |= {"sigma": self.values("sigma_abundance")[:, -1]} if self.layout.is_lognormal else {}
        return MixedPoisson(
            self.rate("abundance")[..., 0], **{name: each[:, None, None] for name, each in further.items()}
        )

    @property
    def has_animals(self) -> bool:
        """Whether a site's state is a number of animals, and not only whether it is occupied."""
        return "abundance" in self.layout.links

    @cached_property
    def turnover(self) -> Turnover:
        psi = self.rate("psi")[:, :, 0, 0]
        if self.layout.seasons == 1:
            return Turnover(psi, np.zeros(1), np.zeros(1))
        return Turnover(psi, self.rate("colonisation")[..., 0], self.rate("extinction")[..., 0])

    @cached_property
    def filtered(self) -> Filtered:
        return forward(self.turnover, Evidence.of(self.counts, self.p, self.made))

    @cached_property
    def seen(self) -> Seen:
        known = self.abundance, self.p, self.made, self.counts
        return (
            removal_counts(*known)
            if self.layout.is_removal
            else repeated_counts(*known, self.layout.overlaps[self.sites])
        )

    def log_likelihoods(self) -> np.ndarray:
        """The log probability of each site's data, (draws, sites)."""
        if self.layout.is_counted:
            return np.asarray(self.seen.log_likelihood()).sum(-1)
        if self.has_animals:
            return np.asarray(royle_nichols(self.abundance.rate, self.p, self.made, self.counts)).sum(-1)
        return np.asarray(self.filtered.log_likelihood())

    def expected_states(self) -> np.ndarray:
        """Each site's chance of being occupied, or its expected number of animals, before its data are seen."""
        if self.layout.is_counted:
            expected = self.abundance.mean
        else:
            expected = (
                -np.expm1(-self.abundance.rate) if self.has_animals else self.turnover.expected(self.layout.seasons)
            )
        return np.broadcast_to(expected, (len(expected), *self.made.shape[:2]))

    def states(self) -> np.ndarray:
        """The mean and the variance of each site's state given its data, (draws, 2, sites, seasons)."""
        if self.layout.is_counted:
            return np.stack(self.seen.moments(), 1)
        if self.has_animals:
            chances = occupied_given_abundance(self.abundance.rate, self.p, self.made, self.counts)
        else:
            chances = self.filtered.smoothed()
        return np.stack([chances, np.maximum(chances * (1 - chances), 0.0)], 1)

    def simulate(self, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
        """New data for the same visits: a set from each draw, or `count` sets from the one."""
        shape, p = (count or len(self.p), *self.made.shape), self.p * self.made
        if not self.has_animals:
            states = self.turnover.from_levels(rng.random((shape[2], *shape[:2])))
            return 1.0 * (states[..., None] & (rng.random(shape, np.float32) < p))
        animals = self.abundance.simulate(rng, shape[:-1])
        if not self.layout.is_counted:
            return 1.0 * (rng.random(shape) > (1 - p) ** animals[..., None])
        counts = np.zeros(shape)
        for visit in range(shape[-1]):
            counts[..., visit] = counted = rng.binomial(animals, p[..., visit])
            animals = animals - counted * self.layout.is_removal
        return counts


def at_draws(
    function: Callable[[Fitted], np.ndarray],
    layout: VisitLayout,
    values: Values,
    sites: slice | np.ndarray = slice(None),
) -> np.ndarray:
    """Apply a function to the fit at some draws and sites, a block of draws at a time."""
    made, terms = layout.made[sites], layout.made.shape[2]
    if layout.is_counted:
        terms += 1 if layout.is_removal else min(layout.overlaps.shape[-1], 2 * TERMS)
    elif "abundance" in layout.links:
        terms *= TERMS
    cost = made[..., 0].size * terms * (_QUADRATURE if layout.is_lognormal else 1)
    return over_blocks(lambda block: function(Fitted(layout, block, sites)), values, layout.rates[DETECTION].site, cost)


def observations(layout: VisitLayout) -> str:
    """A digest of the data that were fitted."""
    return fingerprint(np.where(layout.made, layout.counts, np.nan))


def facts_of(job: Job) -> dict[str, Any]:
    """What tells whether two maximised likelihoods compare, and AICc's sample size, which is the sites."""
    layout = lay_out(job.data, job.options, job.method)
    likelihood = "counts at sites" if layout.is_counted else "detections at sites"
    return {"likelihood": likelihood, "observations": observations(layout), "sample_size": len(layout.made)}


def site_pointwise(result: Result) -> Pointwise:
    """The likelihood of each site's data."""
    layout = layout_of(result)
    logs = partial(at_draws, Fitted.log_likelihoods, layout)

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"observed": at_draws(lambda each: each.simulate(rng).sum((2, 3)), layout, result.pooled)}

    return Pointwise(
        f"a site's {'counts' if layout.is_counted else 'detections'}",
        observations(layout),
        np.ones(len(layout.made)),
        partial(logs, result.pooled),
        logs(lambda name: result.pooled(name).mean(0, keepdims=True))[0],
        {"observed": layout.counts.sum((1, 2))},
        replicate,
        {"site": np.array(layout.sites)},
        most_stored=2_000_000,
    )
