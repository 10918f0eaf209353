"""What `integrated` asks of its bound model: the rates by year, the path of N, and the three kinds of data."""

from functools import partial
from typing import Any

from .._errors import InputError, unknown
from ..distributions.algorithms.life_cycle import Step, moved
from ..engine.lazy import Array, dist, jax, jnp, numpyro
from ..engine.modelling.arrays import recurrence, shifted
from ..engine.modelling.bound import BoundModel
from ..engine.modelling.paths import informed_steps
from ..engine.modelling.sites import anchored, observe, report
from .layout import MEETING_RATES, PATH, VITAL_RATES, level_and_slope, log_count_variance

_LOG_RANGE = (-15.0, 40.0)  # within which the guide keeps the log of an expected number
_USUAL_SPREAD = 0.1  # of a log N about its anchor


class BoundDemography(BoundModel):
    """The integrated model with its data and priors in place. Its arrays are `YearArrays`."""

    @property
    def broods(self) -> Array:
        """The broods monitored in each year; 1 where there is no record."""
        return jnp.asarray(self.arrays.broods)

    @property
    def released(self) -> Array:
        """(2, years), the marked animals released as young, and as adults."""
        return jnp.asarray(self.arrays.releases).sum(-1)

    def rate(self, name: str, numbers: Array | None = None) -> Array:
        """A rate in each year, at these numbers of breeders or else at the usual one. Closed, immigration is 0.

        `p` and `reporting` are (2, years), for an animal's first year of life and for its later years. They are for the
        interval that begins in each year, and are 0 where nobody looked.
        """
        years = len(self.arrays.active)
        if name == "immigration" and not self.has(name):
            return jnp.zeros(years)
        values, slope = level_and_slope(name, super().rate(name))
        if slope is not None and numbers is not None:
            values = moved(name, values, slope * jnp.log(numbers / self.arrays.usual))
        if name not in MEETING_RATES:
            return jnp.broadcast_to(values[0], years)
        values = jnp.broadcast_to(values, (2, years))
        return (shifted(values, -1) if name == "p" else values) * self.arrays.searched

    def life_cycle(self) -> dict[str, Any]:
        """The keywords of `BreedingPopulation` that the options ask for: the age of first breeding, and any slopes."""
        slopes = {name: level_and_slope(name, BoundModel.rate(self, name))[1] for name in VITAL_RATES if self.has(name)}
        return {
            "first_breeding": self.structure.first_breeding,
            "slopes": {name: slope[0] for name, slope in slopes.items() if slope is not None},
            "usual": self.arrays.usual,
            "active": self.arrays.active,
        }

    def _precisions(self) -> Array:
        """Roughly what each count says of its log N. It only sets the sampler's coordinates."""
        sigma_obs = self.draw("sigma_obs") if self.has("sigma_obs") else 0.0
        return self.arrays.counted / log_count_variance(self.structure.observation, self.arrays.counts, sigma_obs)

    def first_number(self) -> Array:
        """Sample `N0`, in coordinates that shrink with the error of its count."""
        if not (self.has("sigma_obs") and self.on_log_scale("N0")):
            return self.draw("N0")
        anchor, spread = self.arrays.anchor[0], jax.lax.rsqrt(1 + self._precisions()[0]) / _USUAL_SPREAD

        def guided(offset: Array) -> tuple[Array, Array]:
            log_number = anchor + spread * (offset - anchor)
            return jnp.exp(log_number), (log_number + jnp.log(spread)).sum()

        return self.draw("N0", parameterisations={"guided": guided})

    def sample(self, population: Any) -> Array:
        """Sample the breeders of every year from a `BreedingPopulation`."""
        if population.batch_shape:
            raise InputError(f"This population has the batch shape {population.batch_shape}. Give each rate by year.")
        guided = partial(_guided, population, self.arrays.anchor, self._precisions())
        start = anchored(population, shifted(self.arrays.anchor, -1) * self.arrays.active, _USUAL_SPREAD)
        later = jnp.asarray(numpyro.sample(PATH, start, infer={"parameterisations": {"guided": guided}}))
        return jnp.append(population.first, later[:-1])

    def count_distribution(self, numbers: Array) -> "dist.Distribution":
        """The counts' distribution under the option `observation`."""
        if self.structure.observation == "poisson":
            return dist.Poisson(numbers, validate_args=False)
        if self.structure.observation == "normal":
            return dist.Normal(numbers, self.draw("sigma_obs"), validate_args=False)
        return dist.LogNormal(jnp.log(numbers), self.draw("sigma_obs"), validate_args=False)

    def observe(self, name: str, distribution: Any) -> None:
        """Condition on the `counts`, the `young` or the `marks`, in the years that have them."""
        arrays = self.arrays
        if name == "marks":
            meetings = getattr(distribution, "_meetings", None)
            observe(name, distribution, arrays.releases, total=meetings and partial(meetings.total, arrays.tallies))
            return
        known = {"counts": (arrays.counts, arrays.counted), "young": (arrays.young, arrays.monitored)}
        if name not in known:
            raise unknown("kind of data", name, [*known, "marks"])
        total = partial(_poisson_total, distribution.rate, *known[name]) if type(distribution) is dist.Poisson else None
        observe(name, distribution, *known[name], total)

    def report_population(self, numbers: Array) -> None:
        """Report `N` by year, its growth `lambda` to the next year, and its `trend` in per cent a year."""
        if self.derive:
            trend = 100 * jnp.expm1(self.arrays.trend_weights @ jnp.log(numbers))
            report(N=numbers, trend=trend, **{"lambda": numbers[1:] / numbers[:-1]})


def _poisson_total(means: Array, values: Array, present: Array) -> Array:
    """The sum of some Poisson log probabilities, without the factorials, which are slow and do not change."""
    return jnp.where(present, values * jnp.log(means + 1e-300) - means, 0.0).sum()


def _guided(population: Any, anchor: Array, precisions: Array, offsets: Array) -> tuple[Array, Array]:
    """Map standardised offsets to the later numbers, and return those with the log Jacobian.

    Each log N is an offset from where the step before it, and the counts from then on, would put it. So the sampler
    mixes whether the counts are exact or rough. The guide only sets coordinates, and the posterior does not change.
    """

    def log_mean(step: Step) -> Array:
        return jnp.clip(jnp.log(step.mean), *_LOG_RANGE)

    def at_anchor(shift: Array) -> tuple[Array, Array]:
        steps = population._steps_from(jnp.exp(anchor + shift))
        return log_mean(steps), jnp.minimum(steps.variance / steps.mean**2, 1.0)

    if population.slopes:
        expected, slopes, variances = jax.jvp(at_anchor, (0.0,), (1.0,), has_aux=True)
    else:
        (expected, variances), slopes = at_anchor(jnp.zeros(())), jnp.ones_like(anchor)
    intercepts, active = expected - slopes * anchor, population.active
    weights, pulls, spreads = informed_steps(
        slopes, intercepts, variances, shifted(anchor, -1), shifted(precisions, -1)
    )
    weights, shifts = weights * active, jnp.where(active, pulls + spreads * offsets, offsets)
    if population.slopes or population.first_breeding > 1:
        numbers = population._followed(
            lambda step, weight, shift: jnp.exp(weight * log_mean(step) + shift), weights, shifts
        )
        logs: Array = jnp.log(numbers)
    else:  # each step is a straight line in log N
        from_first = jnp.where(jnp.arange(len(anchor)) == 0, jnp.log(population.first), 0.0)
        logs = recurrence(weights, weights * (intercepts + from_first) + shifts)
    return jnp.exp(logs), (logs + jnp.where(active, jnp.log(spreads), 0.0)).sum()
