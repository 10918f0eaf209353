"""The bound model of capture histories without states: it adds their likelihood, and reports abundance."""

from typing import NamedTuple

import numpy as np

from ... import distributions
from ..._errors import InputError
from ...distributions.algorithms.capture_histories import Chances, chances_by_past, log_sum_of_classes
from ...engine.inference.identifiability import STATISTICS
from ...engine.lazy import Array, PRNGKey, dist, jax, jnp, numpyro
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import recurrence, shifted
from ...engine.modelling.sites import report
from ...engine.modelling.summed_total import draw_unseen, log_sum_over_total
from ..common.bound import BoundCaptures, sampling_errors
from .growth import INSTEAD_OF_ENTRY, WALL, entry_of, recruitment_of
from .layout import Survey
from .numbers import Numbers, draw_population, expected_numbers
from .setup import ratio_pairs


class Population(NamedTuple):
    """The probabilities of the histories, and any estimate of N, from which a population's numbers are reported.

    Attributes:
        chances: The probabilities of entry, survival and capture, by group, stratum and occasion.
        binned: The probabilities in the strata whose counts are integers, for drawing whole animals. They differ from
            `chances` only where the likelihood is interpolated over a continuous covariate.
        sizes: Under maximum likelihood, the estimate of N in each group and stratum, (G, S).
    """

    chances: Chances
    binned: Chances
    sizes: Array | None = None


class BoundHistories(BoundCaptures):
    """A model of capture histories, with its data and priors in place.

    A rate has the axes (latent class, past captures, group, stratum, time), with length 1 wherever it does not vary.
    """

    @property
    def intervals(self) -> Array | int:
        """The time from each occasion to the next."""
        return 1 if self.survey.intervals is None else self.survey.intervals

    @property
    def occasions(self) -> np.ndarray:
        """The index of each occasion, from 0."""
        return np.arange(self.survey.sampled.shape[-1])

    @property
    def cohorts(self) -> np.ndarray:
        """Each occasion on which an animal can first be caught, along an axis before those of the rates."""
        return self.occasions.reshape(-1, 1, 1, 1, 1)

    @property
    def _draws_from_bins(self) -> bool:
        """Whether whole animals are drawn in bins of a covariate. The bins follow its nodes on the axis of strata."""
        return self.survey.binned is not None and self.derive

    @property
    def _whole(self) -> Survey:
        """The survey in strata whose counts are integers."""
        survey: Survey = self.survey.binned if self._draws_from_bins else self.survey
        return survey

    @property
    def sampled(self) -> Array:
        """Whether sampling took place, by group, stratum and occasion."""
        return jnp.concatenate([self.survey.sampled, *[self._whole.sampled] * self._draws_from_bins], -2)

    def rate(self, name: str) -> Array:
        values = super().rate(name)
        if not self._draws_from_bins or values.shape[-2] == 1:
            return values
        return jnp.concatenate([values, self.rate_in(name, self.survey.binned_rates[name])], -2)

    def entry(self) -> Array:
        """The shares entering on each occasion: a rate of their own, or what growth or recruitment implies."""
        if self.has("entry"):
            return self.rate("entry")
        rates = {name: self.rate(name) for name in ("phi", *INSTEAD_OF_ENTRY) if self.has(name)}
        if self.has("growth"):
            shortfall = jnp.minimum(recruitment_of(rates), 0.0).min((0, 1, 3)) * self.intervals
            numpyro.factor("no_negative_recruitment", -((shortfall / WALL) ** 2).sum() / 2)
        return entry_of(rates, self.intervals)

    # The likelihood

    def observe(self, histories: "dist.Distribution") -> Population:
        """Observe the histories and, unless the model conditions on first capture, account for animals never caught."""
        population = self.observe_seen(histories)
        return (
            population
            if self.structure.given_first
            else population._replace(sizes=self._observe_never_caught(population.chances))
        )

    def observe_seen(self, histories: "dist.Distribution") -> Population:
        """Add the likelihood of the animals seen: from sufficient statistics, or by history under latent classes."""
        given = "first" if self.structure.given_first else "nothing"
        kind = distributions.CormackJollySeber if self.structure.given_first else distributions.CaptureHistory
        if type(histories) is not kind or getattr(histories, "given", given) != given:
            wanted = "CormackJollySeber" if self.structure.given_first else "CaptureHistory with given='nothing'"
            raise InputError(f"This model observes totals of histories, which only a {wanted} can score. Give it one.")
        survey, count, shares = self.survey, self.survey.sampled.shape[1], self.class_shares()
        entry, survival, capture = histories._chances[:3]
        if capture.ndim != 5 or any(own not in (1, size) for own, size in zip(capture.shape[2:], self.sampled.shape)):
            raise InputError(
                f"The rates of these histories have the shape {capture.shape}. Keep the five axes that model.rate "
                "gives them, with time last."
            )
        rates = jnp.broadcast_arrays(entry, survival, capture * self.sampled)  # in case the distribution was not told

        def in_strata(part: slice) -> Chances:
            return chances_by_past(*(each[..., part, :] for each in rates), shares)  # type: ignore[call-arg]

        chances = in_strata(slice(count))
        if (records := survey.records) is None:
            logs = distributions.CaptureHistory._from_chances(chances, given).log_prob_totals(survey.totals).sum()
        else:
            by_class = records.by_class(chances, self.structure.given_first)
            logs = records.counts @ log_sum_of_classes(by_class, chances)
        numpyro.factor("histories", logs)
        return Population(chances, in_strata(slice(count, None)) if self._draws_from_bins else chances)

    def _observe_never_caught(self, chances: Chances) -> Array | None:
        """Account for the animals never caught. Under maximum likelihood, return the estimate of N, (G, S).

        N is marginalised under NUTS, and is a parameter under maximum likelihood. A conditional likelihood has no N:
        it divides each history's probability by the probability of ever being caught.
        """
        seen, chance = self.survey.totals.first.sum(-1), chances.seen
        if self.structure.conditional:
            chance = jnp.where(seen != 0, chance, 1.0)
            numpyro.factor("never_caught", -(seen * jnp.log(chance)).sum())
            if not self.structure.maximised:
                return None
            # The Horvitz-Thompson estimate. Its sampling variance is added to the variance due to the parameters.
            sizes, variance = seen / chance, (seen * (1 - chance) / chance**2).sum(1, keepdims=True)
            return sizes * (1 + sampling_errors(variance) / sizes.sum(1, keepdims=True))
        if not self.structure.maximised:
            numpyro.factor("never_caught", log_sum_over_total(seen[:, 0], chance[:, 0], self.blocks["N"]).sum())
            return None
        unseen, log_gamma = self.draw("unseen").reshape(-1, 1), jax.scipy.special.gammaln
        missed = unseen * jnp.log(jnp.maximum(1 - chance, 1e-300))
        numpyro.factor("never_caught", (log_gamma(seen + unseen + 1) - log_gamma(unseen + 1) + missed).sum())
        report(**{STATISTICS: jnp.log((seen + unseen) * chance).ravel()})
        return seen + unseen

    # What is reported

    def report_total(self, population: Population) -> None:
        """Report `N`, with its sum and ratios over any groups, and its density."""
        if population.sizes is not None:
            self._report_total(population.sizes.sum(1))
        elif (key := self.key(population.chances.seen)) is not None:
            self._report_total(self._seen + self._draw_missed(key, population).sum(1))

    def report_abundance(self, population: Population) -> None:
        """Report `N`, the numbers alive, recruited and dead by occasion, and the population's growth."""
        chances, binned, sizes = population
        if sizes is not None:
            self._report_numbers(sizes.sum(1), expected_numbers(self.survey, chances, sizes))
        elif (key := self.key(chances.seen)) is not None:
            keys = jax.random.split(key)
            unseen = self._draw_missed(keys[0], population)
            if self.has("growth"):  # which may leave a share a little below zero
                binned = binned._replace(entry=jnp.maximum(binned.entry, 0.0))
            numbers = draw_population(keys[1], self._whole, jax.lax.stop_gradient(binned), unseen)
            self._report_numbers(self._seen + unseen.sum(1), Numbers(*(values.sum(1) for values in numbers)))
        self._report_growth(chances)

    @property
    def _seen(self) -> Array:
        """The number of animals seen in each group."""
        return self._whole.totals.first.sum((1, 2))

    def _draw_missed(self, key: PRNGKey, population: Population) -> Array:
        """Draw the number never caught, (G, S). Under a conditional likelihood it is geometric for each animal seen."""
        seen, chance = self._whole.totals.first.sum(-1), jax.lax.stop_gradient(population.binned.seen)
        if not self.structure.conditional:
            return draw_unseen(key, seen[:, 0], chance[:, 0], self.blocks["N"])[:, None]
        chance = jnp.where(seen > 0, chance, 1.0)
        return random_counts.unseen(key, jnp.maximum(seen, 1.0), chance, jnp.ones(()), jnp.full((), 1e-12))

    def _report_total(self, total: Array) -> None:
        self.report_by_group(N=total)
        if self.structure.grouped:
            report(N_total=total.sum())
        if len(total) > 1:
            report(N_ratio=jnp.stack([total[a] / total[b] for a, b in ratio_pairs(len(total))]))
        if self.structure.has_area:
            self.report_by_group(density=total / self.survey.area)

    def _report_numbers(self, total: Array, numbers: Numbers) -> None:
        """Report `N` and the numbers by occasion, each (G, ...)."""
        self._report_total(total)
        self.report_by_group(alive=numbers.alive, recruits=numbers.recruits, deaths=numbers.deaths[:, :-1])
        if self.structure.grouped:
            report(alive_total=numbers.alive.sum(0))
        if self.structure.has_area:
            self.report_by_group(alive_density=numbers.alive / self.survey.area)

    def _report_growth(self, chances: Chances) -> None:
        """Report Pradel's expected population growth rate `lambda` and per-capita `recruitment`, and `seniority`.

        Seniority is the share of the animals alive that were there before, and alone allows for those lost on capture.
        All three are per unit of time.
        """
        chances = chances if self.structure.maximised else jax.lax.stop_gradient(chances)
        seen = self.survey.totals.first.sum(-1)
        sizes = (seen / jnp.where(seen != 0, chances.seen, 1.0))[..., None]
        alive = sizes * recurrence(shifted(chances.survival, 1), chances.entry)
        alive, survivors = (chances.averaged(values).sum(1) for values in (alive, alive * chances.survival))
        before, per_time = jnp.where(alive > 0, alive, jnp.nan)[:, :-1], 1 / self.intervals
        growth = (alive[:, 1:] / before) ** per_time
        survival = (survivors[:, :-1] / before) ** per_time
        present, recruits, _ = expected_numbers(self.survey, chances, sizes[..., 0])
        old = jnp.clip(1 - recruits / jnp.where(present > 0, present, jnp.nan), 1e-300, 1.0)[:, 1:]
        self.report_by_group(**{"lambda": growth}, seniority=old**per_time)
        if not self.has("recruitment"):
            self.report_by_group(recruitment=growth - survival)
        if self.structure.implies_entry:
            entering = chances.averaged(sizes * chances.entry).sum(1)
            self.report_by_group(entry=entering / entering.sum(-1, keepdims=True))
