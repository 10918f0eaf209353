"""What a model function works with: its data as arrays, its priors as sample sites, and a source of keys."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from .anchoring import Anchored
from .binding import Binding
from .data import Data
from .distributions import build, shortcut
from .record import Model


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Inputs:
    """A bound model's static and numeric halves. Derived quantities are skipped unless `derive` is set."""

    static: tuple[Any, ...]
    arrays: Any
    blocks: dict[str, Any]
    derive: bool = True

    @classmethod
    def of(cls, binding: Binding, derive: bool = True) -> "Inputs":
        """Take the inputs of a binding."""
        arrays, blocks = jax.tree.map(jnp.asarray, binding.arguments)
        return cls(binding.static, arrays, blocks, derive)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.arrays, self.blocks), (self.static, self.derive)

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Inputs":
        return cls(fixed[0], children[0], children[1], fixed[1])

    @property
    def structure(self) -> SimpleNamespace:
        """The options that shape the model."""
        return SimpleNamespace(**dict(self.static[0]))

    def has(self, name: str) -> bool:
        """Whether the model, with its options, has this parameter."""
        return name in self.blocks

    def draw(self, name: str, **hints: Any) -> Any:
        """Sample a parameter from its prior, or return its fixed value. `hints` are for `density.Place`."""
        form, block = dict(self.static[1])[name], self.blocks[name]
        drawn = []
        for piece, values in zip(form.pieces, block["pieces"]):
            prior, hint = build(piece, values), {"shortcut": shortcut(piece, values), **hints}
            prior = Anchored(prior, values["origin"], 0.2) if "origin" in values else prior
            drawn.append(jnp.asarray(numpyro.sample(piece.site, prior.to_event(len(prior.batch_shape)), infer=hint)))
        if form.direct:
            return drawn[0]
        value = block["fixed"]
        if form.kind == "simplex":
            breaks = jnp.where(block["pieces"][0]["use"], drawn[0], block["takes_rest"])
            value += (1 - value.sum(-1, keepdims=True)) * _broken_stick(breaks)
        else:
            for sampled, values in zip(drawn, block["pieces"]):
                value = jnp.where(values["use"], sampled, value)
        if "shared" in block:
            value = jnp.where(block["shared"], value[:1], value)
        return numpyro.deterministic(name, value)

    def on_log_scale(self, name: str) -> bool:
        """Whether a parameter is one site whose coordinate is its logarithm."""
        form = dict(self.static[1])[name]
        return form.direct and not (form.pieces[0].truncated or form.pieces[0].has_high)

    def absorbed(self, name: str) -> tuple[Any, Any] | None:
        """The mean and spread of a parameter's log, if its lognormal prior was left for the model to apply."""
        return self.blocks[name].get("args")

    def key(self, *parameters: Any) -> Any:
        """Return a key for drawing what was summed out, or None if nobody wants those draws.

        Stock MCMC hands every posterior draw the same key. Folding in the parameters' bits gives each its own.
        """
        if not self.derive:
            return None
        with warnings.catch_warnings(action="ignore"):  # an unseeded model is no fault here
            key = numpyro.prng_key()
        if key is None:
            return None
        flat = jax.lax.stop_gradient(jnp.concatenate([jnp.ravel(value) for value in parameters]))
        bits = jax.lax.bitcast_convert_type(flat.astype(jnp.float32), jnp.uint32)
        return jax.random.fold_in(key, bits.sum(dtype=jnp.uint32))


def _broken_stick(breaks: Any) -> Any:
    """Shares from the fraction of what is left that each takes. A scan, as `cumprod` has a slow gradient."""
    start = jnp.ones(breaks.shape[:-1])
    shares = jax.lax.scan(lambda left, take: (left * (1 - take), left * take), start, jnp.moveaxis(breaks, -1, 0))
    return jnp.moveaxis(shares[1], 0, -1)


def unpack(record: Model, data: Any, priors: Any, options: Mapping[str, Any]) -> Inputs:
    """Bind a model function's arguments, unless the engine has done so already."""
    if isinstance(data, Inputs):
        return data
    data, settled = record.settle(data, options)
    return Inputs.of(record.bind(data, settled, priors, padded=False))


def observe(name: str, distribution: Any, values: Any, present: Any = True, total: Any = None) -> None:
    """Condition on the values that are present; under `Predictive`, draw replicates of them instead.

    `total` is a quicker function for the sum of the log densities, up to a constant, which the engine prefers.
    """
    replicating = numpyro.get_mask() is False
    numpyro.sample(name, distribution.mask(present), obs=None if replicating else values, infer={"total": total})


def report(**quantities: Any) -> None:
    """Record derived quantities under their names."""
    for name, value in quantities.items():
        numpyro.deterministic(name, value)


def pass_through_jit(kind: type[Data]) -> None:
    """Let a type of data be the argument of a jitted function, as `jit_model_args=True` makes it."""
    with suppress(ValueError):  # already registered, by another model of the family
        jax.tree_util.register_static(kind)
