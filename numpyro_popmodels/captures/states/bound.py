"""What the function of a model with states asks of its bound model: its rates, and to observe the histories."""

from ...distributions.algorithms.hidden_markov import HiddenMarkov, forward, log_likelihood, logs_by_class
from ...engine.lazy import Array, jax, jnp, numpyro
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import log_sum
from ..common.bound import BoundCaptures, sampling_errors
from .sessions import caught_at_all, caught_by_class, log_within, logs_by_level
from .survey import Rates


class BoundStates(BoundCaptures):
    """A model with states, with its data and priors in place."""

    def observe(self, histories: HiddenMarkov) -> None:
        """Condition on the histories, given each animal's first capture, by the forward algorithm."""
        terms = forward(histories, self.survey.lanes)
        numpyro.factor("histories", log_likelihood(terms, self.survey.tally, self.class_shares()))


class BoundSessions(BoundStates):
    """A robust design, with its data and priors in place."""

    def observe_sessions(self, histories: HiddenMarkov, rates: Rates) -> Array | None:
        """Condition on the sessions in which each animal was caught, and on its captures within each of those.

        If a factor is blank for some animals, return each record's chance of each level, (C, R).
        """
        if self.survey.own.class_logs is None:
            self.observe(histories)
            numpyro.factor("within_sessions", log_within(self.survey.own, rates))
            return None
        between = logs_by_class(forward(histories, self.survey.lanes), self.survey.tally)
        by_level = logs_by_level(between, self.survey.own, rates)
        logs = log_sum(by_level.T)
        numpyro.factor("histories", logs @ self.survey.tally.weights)
        return jnp.exp(by_level - logs)

    def _missed(self, rates: Rates, levels: Array | None) -> tuple[Array, Array]:
        """The mean and the variance of the number missed, by group and session."""
        sessions = self.survey.own
        chance = jnp.where(sessions.standing > 0, caught_at_all(sessions, rates)[sessions.counted], 1.0)
        missed, variance = ((sessions.standing * (1 - chance) / chance**power).sum(-1) for power in (1, 2))
        if levels is None:
            return missed, variance
        # Each animal caught stands for the others of its level, and its level may be uncertain too.
        record, session, stratum = sessions.caught.T
        by_level, levels = caught_by_class(sessions, rates)[:, session, stratum], levels[:, record]
        odds = (1 - by_level) / by_level
        mean = (levels * odds).sum(0)
        spread = (levels * (odds / by_level + (odds - mean) ** 2)).sum(0)
        counts = self.survey.tally.weights[record]
        caught, *sums = (
            jax.ops.segment_sum(counts * each, sessions.among, missed.size).reshape(missed.shape)
            for each in (1.0, mean, spread)
        )
        return jnp.where(caught > 0, sums[0], missed), jnp.where(caught > 0, sums[1], variance)

    def report_available(self, rates: Rates, levels: Array | None = None) -> None:
        """Report `N`, the number of animals available in each session. `levels` are from `observe_sessions`.

        The number missed is negative binomial in each stratum. One draw stands for the sum, with its mean and variance.
        """
        sessions, (missed, variance) = self.survey.own, self._missed(rates, levels)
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
