"""The bound model, from which a model function gets its data as arrays, its parameters and rates, and random keys."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

from ..._errors import InputError, unknown
from ..lazy import Array, PRNGKey, dist, jax, jnp, numpyro
from ..runtime.batching import in_batch
from ..spec.binding import PROBIT_BEND, Binding, Piece
from ..spec.formulas.rewriting import RATES, FormulaArrays
from ..spec.rates import RateArrays, RateForm
from .arrays import recurrence, shifted
from .correlated import covariance_root, from_whitened
from .linear import Coefficients, rate_values
from .sites import report


@dataclass(frozen=True, eq=False)
class BoundModel:
    """One run of a model, with its data and priors in place. A subclass adds what a family observes and reports.

    Attributes:
        static: What the program is compiled for: the model's structure, and how each parameter is assembled.
        arrays: The data, as the model's set-up laid them out.
        blocks: Each parameter's prior arguments, masks and fixed values, and the arrays of the rates and formulas.
        derive: Whether to compute the derived quantities, which the log density does not need.
        drawn: The parameters and coefficients that this run has drawn so far. None is drawn twice.
    """

    static: tuple[Any, ...]
    arrays: Any
    blocks: dict[str, Any]
    derive: bool = True
    drawn: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, binding: Binding, derive: bool = True) -> Self:
        """Make the bound model of a binding, with its arrays converted to JAX's."""
        arrays, blocks = jax.tree.map(jnp.asarray, binding.arguments)
        return cls(binding.static, arrays, blocks, derive)

    @property
    def structure(self) -> SimpleNamespace:
        """The options that shape the model."""
        return SimpleNamespace(**dict(self.static[0]))

    def has(self, name: str) -> bool:
        """Whether the model, with its options, has a parameter or a rate of this name."""
        return name in self.blocks or name in self._forms

    @property
    def _forms(self) -> dict[str, RateForm]:
        return dict(getattr(self.structure, "rates", ()))

    def rate(self, name: str) -> Array:
        """A rate's value in each cell, from its prior, its fixed value or its formula.

        An axis along which the rate is the same has length 1, so the array broadcasts.
        """
        if name not in self._forms:
            raise unknown("rate", name, self._forms)
        return self.rate_in(name, self.blocks[RATES][name])

    def rate_in(self, name: str, cells: RateArrays) -> Array:
        """A rate's value in any cells whose arrays the set-up has made."""
        form = self._forms[name]
        return rate_values(
            form, cells, self.draw(form.parameter).ravel() if form.parameter else self._coefficients(name)
        )

    def _coefficients(self, rate: str) -> Coefficients:
        """Sample a formula's coefficients, and report them with the rate for each combination of its factors."""
        formula, name = self.blocks[rate], f"beta_{rate}"
        if (held := f"coefficients of {rate}") in self.drawn:
            return Coefficients(*self.drawn[held])
        beta = self.assemble(name)
        if self.has(f"scaled_{rate}"):
            beta = formula.from_given @ beta + formula.from_scaled @ self.draw(f"scaled_{rate}")
        if not self._is_site(name):
            numpyro.deterministic(name, beta)
        scales, effects = self.draw(f"sigma_{rate}") if self.has(f"sigma_{rate}") else None, None
        if scales is not None and formula.distances is not None:
            effects = _sample_correlated_effects(
                f"effect_{rate}", scales[formula.scale_of], formula, self.draw("range")
            )
        elif scales is not None and len(formula.scale_of):
            effects = _sample_effects(f"effect_{rate}", scales[formula.scale_of], formula.information)
        self.drawn[held] = coefficients = Coefficients(beta, effects, scales)
        if formula.reported is not None:
            report(**{rate: self.reported_rate(rate)})
        return coefficients

    def reported_rate(self, name: str) -> Array:
        """A rate's values as the summary shows them: its plain parameter, or its formula at each reported case."""
        if parameter := self._forms[name].parameter:
            return self.draw(parameter)
        link, shape = dict(self.structure.reported)[name]
        values = rate_values(RateForm(link), self.blocks[name].reported, self._coefficients(name))
        return jnp.broadcast_to(values.ravel(), (math.prod(shape),)).reshape(shape)

    def draw(self, name: str, **infer: object) -> Array:
        """Sample a parameter, once in a run, or return its fixed value. `density.Place` reads `infer` at its sites."""
        if name.startswith("beta_") and self.has(name):
            return self._coefficients(name.removeprefix("beta_")).beta
        if name not in self.drawn:
            value = self.assemble(name, **infer)
            self.drawn[name] = value if self._is_site(name) else numpyro.deterministic(name, value)
        return jnp.asarray(self.drawn[name])

    def _is_site(self, name: str) -> bool:
        """Whether a parameter is a sample site of its own name."""
        return bool(dict(self.static[1])[name].direct)

    def assemble(self, name: str, **infer: object) -> Array:
        """Sample a parameter's sites and merge them with its fixed values, without recording or caching the result."""
        from .distributions import Anchored, build

        if name not in (assemblies := dict(self.static[1])):
            raise unknown("parameter", name, assemblies)
        assembly, block = assemblies[name], self.blocks[name]
        if assembly.kind not in ("continuous", "simplex"):
            raise InputError(
                f"{name} is summed out or derived by the model, and cannot be drawn. To use its value, sample one of "
                "your own and give that to the model among its priors."
            )
        drawn = []
        for piece, values in zip(assembly.pieces, block["pieces"]):
            prior, offered = build(piece, values), {"shortcut": _shortcut(piece, values), **infer}
            if piece.reaches_zero and "rough" in block:
                offered.setdefault("parameterisations", {"guided": partial(_near_zero, block["rough"])})
            prior = Anchored(prior, values["origin"], 0.2) if "origin" in values else prior
            drawn.append(jnp.asarray(numpyro.sample(piece.site, prior.to_event(len(prior.batch_shape)), infer=offered)))
        if assembly.direct:
            return drawn[0]
        value = block["fixed"]
        if assembly.kind == "simplex":
            breaks = jnp.where(block["pieces"][0]["use"], drawn[0], block["takes_rest"])
            value += (1 - value.sum(-1, keepdims=True)) * _broken_stick(breaks)
        else:
            for sampled, values in zip(drawn, block["pieces"]):
                value = jnp.where(values["use"], sampled, value)
        if "shared" in block:
            value = jnp.where(block["shared"], value[:1], value)
        return jnp.asarray(value)

    def weigh(self, name: str, value: Array) -> None:
        """Multiply the posterior by the priors that were given for elements of a derived quantity."""
        from .distributions import build

        for piece, values in zip(dict(self.static[1])[name].pieces, self.blocks[name]["pieces"]):
            prior = build(piece, values)
            inside = prior.support(value)
            logs = prior.log_prob(jnp.where(values["use"] & inside, value, values["inside"]))
            numpyro.factor(piece.site, jnp.where(values["use"], jnp.where(inside, logs, -jnp.inf), 0.0).sum())

    def on_log_scale(self, name: str) -> bool:
        """Whether a parameter is one sample site whose unconstrained coordinate is its logarithm."""
        assembly = dict(self.static[1])[name]
        return assembly.direct and not (assembly.pieces[0].truncated or assembly.pieces[0].has_high)

    def absorbed(self, name: str) -> tuple[Array, Array] | None:
        """The mean and standard deviation of a parameter's log, if the model itself applies its lognormal prior."""
        return self.blocks[name].get("args")

    def key(self, *latents: Array) -> PRNGKey | None:
        """A random key for drawing the marginalised variables; None if they are not wanted, or the model is unseeded.

        NumPyro's `MCMC` gives every posterior draw the same key. Folding in the bits of the parameters drawn so far,
        and of any `latents` that the caller sampled itself, gives each draw its own.
        """
        if not self.derive:
            return None
        with warnings.catch_warnings(action="ignore"):  # an unseeded model is no fault here
            key = numpyro.prng_key()
        if key is None:
            return None
        flat = jax.lax.stop_gradient(
            jnp.concatenate([jnp.ravel(value) for value in jax.tree.leaves((self.drawn, latents))])
        )
        bits = jax.lax.bitcast_convert_type(flat.astype(jnp.float32), jnp.uint32)
        return jax.random.fold_in(key, bits.sum(dtype=jnp.uint32))


def _near_zero(rough: Array, coordinate: Array) -> tuple[Array, Array]:
    """From a coordinate about the log of a `rough` value, to a positive value and the log Jacobian.

    The map is a softplus, which is straight down to a fifth of the rough value. On the log scale, a posterior that
    reaches down to zero would have a very long tail, which the chains would seldom visit and then be slow to leave.
    """
    steps = _KNEE * (coordinate - jnp.log(rough) + 1)
    bent = jax.nn.softplus(steps)
    return rough / _KNEE * bent, (steps - bent).sum()


def _sample_effects(name: str, scales: Array, information: Array) -> Array:
    def guided(offsets: Array) -> tuple[Array, Array]:
        """Partially centre the random effects: non-centred where the data say little, centred where they say much."""
        spreads = jax.lax.rsqrt(scales**-2 + information)
        return offsets * spreads, jnp.log(spreads).sum()

    normal = dist.Normal(0.0, scales, validate_args=False).to_event(1)
    return jnp.asarray(numpyro.sample(name, normal, infer={"parameterisations": {"guided": guided}}))


def _sample_correlated_effects(name: str, scales: Array, formula: FormulaArrays, reach: Array) -> Array:
    """Sample a formula's random effects, of which the last are correlated by distance."""
    assert formula.distances is not None
    independent = len(scales) - len(formula.distances)
    distances = jnp.pad(formula.distances, (independent, 0))
    root = covariance_root(scales, distances, reach, jnp.arange(len(scales)) >= independent)
    guided = partial(from_whitened, root, information=formula.information, excess=jnp.zeros_like(scales))
    normal = dist.MultivariateNormal(jnp.zeros_like(scales), scale_tril=root, validate_args=False)
    return jnp.asarray(numpyro.sample(name, normal, infer={"parameterisations": {"guided": guided}}))


def _broken_stick(breaks: Array) -> Array:
    """Shares by stick-breaking, from each one's fraction of the rest. A scan, as `cumprod` has a slow gradient."""
    if in_batch():
        return breaks * recurrence(shifted(1 - breaks, 1), jnp.arange(breaks.shape[-1]) == 0)
    start = jnp.ones(breaks.shape[:-1])
    shares = jax.lax.scan(lambda left, take: (left * (1 - take), left * take), start, jnp.moveaxis(breaks, -1, 0))
    return jnp.moveaxis(shares[1], 0, -1)


# Log densities of y = log X, without their constants.
_KNEE = 5.0
_ON_LOG_SCALE: dict[str, Any] = {
    "LogNormal": lambda y, loc, scale: -(((y - loc) / scale) ** 2) / 2,
    "HalfNormal": lambda y, scale: y - (jnp.exp(y) / scale) ** 2 / 2,
    "Gamma": lambda y, shape, rate: shape * y - rate * jnp.exp(y),
    "InverseGamma": lambda y, shape, rate: -shape * y - rate * jnp.exp(-y),
}


def _shortcut(piece: Piece, values: dict[str, Any]) -> Callable[[Any], tuple[Any, Any]] | None:
    """A direct map from an unconstrained coordinate to a prior's value and log density, Jacobian included; or None.

    Only the commonest priors have one. The general transform and `log_prob` would be half the cost of a small model.
    """

    def positive(x: Array) -> tuple[Array, Array]:
        return jnp.exp(x), _ON_LOG_SCALE[piece.family](piece.power * x, *values["args"]).sum()

    def beta(x: Array) -> tuple[Array, Array]:
        (a, b), logit = values["args"], x + PROBIT_BEND * x**3
        odds = jnp.exp(-jnp.clip(logit, -700, 36))  # beyond 36 the value would round to one
        density = (a + b) * (jnp.minimum(logit + 700, 0) - jnp.log(1 + odds)) - b * logit
        return 1 / (1 + odds), (density + jnp.log(1 + 3 * PROBIT_BEND * x**2)).sum()

    if piece.family == "Beta" and not piece.cut:
        return beta
    return positive if piece.family in _ON_LOG_SCALE and not piece.truncated else None
