"""What the function of a model with states asks of its bound model: its rates, and to observe the histories."""

from ...distributions.algorithms.hidden_markov import HiddenMarkov, forward, log_likelihood
from ...engine.lazy import jax, jnp, numpyro
from ...engine.modelling import random_counts
from ..common.bound import BoundCaptures, sampling_errors
from .sessions import caught_at_all, log_within
from .survey import Rates


class BoundStates(BoundCaptures):
    """A model with states, with its data and priors in place."""

    def observe(self, histories: HiddenMarkov) -> None:
        """Condition on the histories, given each animal's first capture, by the forward algorithm."""
        terms = forward(histories, self.survey.lanes)
        numpyro.factor("histories", log_likelihood(terms, self.survey.tally, self.class_shares()))


class BoundSessions(BoundStates):
    """A robust design, with its data and priors in place."""

    def observe_within_sessions(self, rates: Rates) -> None:
        """Condition on each animal's captures within a session, given that it was caught in that session."""
        numpyro.factor("within_sessions", log_within(self.survey.own, rates))

    def report_available(self, rates: Rates) -> None:
        """Report `N`, the number of animals available in each session.

        The number missed is negative binomial in each stratum. One draw stands for the sum, with its mean and variance.
        """
        sessions = self.survey.own
        chance = jnp.where(sessions.standing > 0, caught_at_all(sessions, rates)[sessions.counted], 1.0)
        missed, variance = ((sessions.standing * (1 - chance) / chance**power).sum(-1) for power in (1, 2))
        if self.structure.maximised:
            available = sessions.standing.sum(-1) + missed + sampling_errors(variance)
        elif (key := self.key()) is not None:
            missed, variance = jax.lax.stop_gradient((missed, variance))
            excess = jnp.maximum(variance - missed, 1e-9 * missed + 1e-30)
            gamma = random_counts.gamma(jax.random.fold_in(key, 1), missed**2 / excess + 1e-9)
            caught = (sessions.seen[sessions.counted] * (sessions.standing > 0)).sum(-1)
            available = caught + random_counts.poisson(key, excess / (missed + 1e-30) * gamma)
        else:
            return
        self.report_by_group(N=jnp.where(sessions.unlooked, jnp.nan, available))
