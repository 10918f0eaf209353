"""What `spatial_capture` asks of its bound model: to sum over activity centres, to observe, and to report."""

import math

from ...distributions.algorithms.activity_centres import Rates, Sums, sums
from ...engine.lazy import Array, jax, jnp, numpyro
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import recurrence, shifted
from ...engine.modelling.sites import report
from ..common.bound import BoundCaptures, sampling_errors
from .masks import HECTARE

LOGS = "_logs"  # of each history. They are kept with the draws, being slow to work out again.
_RADIUS = {"hazard-exponential": 4.7439}  # in sigmas, that holds 95% of the curve's volume; 2.4477 for a half-normal


class BoundPlane(BoundCaptures):
    """Spatial capture-recapture, with its data and priors in place."""

    def marginalise_centres(self, rates: Rates) -> Sums:
        """Sum over the cells in which the centre of each animal, seen or unseen, could lie."""
        survey = self.survey
        return sums(
            self.structure.detector, self.structure.curve, rates, survey.exposure, survey.histories, survey.ground
        )

    def observe(self, summed: Sums) -> None:
        """Condition on the histories, and on the number of animals seen unless the likelihood is given capture."""
        survey, caught = self.survey, summed.caught.sum(1)
        numpyro.factor("histories", survey.histories.counts @ summed.logs)
        given_capture = self.structure.conditional
        numpyro.factor("never_caught", -(survey.exposure.seen @ jnp.log(caught) if given_capture else caught.sum()))

    def report_density(self, rates: Rates, summed: Sums) -> None:
        """Report `N` on the mask, any density that is not a parameter, and the home range."""
        survey, structure, caught = self.survey, self.structure, summed.caught.sum(1)
        if not (self.derive or structure.maximised):
            return
        if structure.scored:
            of_history = (
                caught[survey.exposure.population[survey.histories.base]] if structure.conditional else caught.sum()
            )
            report(**{LOGS: summed.logs - jnp.log(of_history)})
        if numbers := (self._estimate if structure.maximised else self._draw)(caught, summed.expected.sum(1)):
            unseen, expected = numbers
            total, density = survey.member @ survey.exposure.seen + unseen, expected / survey.ground.area.sum()
            report(N=total if len(total) > 1 else total[0])
            if not self.has("D"):
                report(D=density if len(density) > 1 else density[0])
            if rates.entry is not None and rates.survival is not None:
                report(D_alive=density[0] * recurrence(shifted(rates.survival, 1), rates.entry))
        radius = _RADIUS.get(structure.curve, 2.4477) * self.reported_rate("sigma")
        report(home_range=math.pi * radius**2 / HECTARE)

    def _estimate(self, caught: Array, whole: Array) -> tuple[Array, Array]:
        """By session, the animals unseen and those expected, from each population's expected `caught` and `whole`."""
        member, seen, given_capture = self.survey.member, self.survey.exposure.seen, self.structure.conditional
        multiples = seen / caught if given_capture else jnp.ones_like(caught)
        unseen = member @ (multiples * (whole - caught))
        variances = [unseen]
        if given_capture:  # the number seen is Poisson about its mean too, and so adds to the error of both
            spread = multiples**2 / seen
            variances = [unseen + member @ (spread * (whole - caught) ** 2), member @ (spread * whole**2)]
        errors = sampling_errors(jnp.stack(variances), jnp.log(caught) * (not given_capture))
        return unseen + errors[0], member @ (multiples * whole) + errors[1:].sum(0)

    def _draw(self, caught: Array, whole: Array) -> tuple[Array, Array] | None:
        """Draw the animals unseen, and those expected, in each session; None if nobody wants them."""
        if (key := self.key()) is None:
            return None
        keys, (caught, whole), member = (
            jax.random.split(key),
            jax.lax.stop_gradient((caught, whole)),
            self.survey.member,
        )
        multiples = jnp.ones_like(caught)
        if self.structure.conditional:
            multiples = random_counts.gamma(keys[0], self.survey.exposure.seen) / caught
        return random_counts.poisson(keys[1], member @ (multiples * (whole - caught))), member @ (multiples * whole)
