"""A NumPyro model as a function of one flat, unconstrained vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from .inputs import Inputs
from .posteriors import Target
from .target import as_key, split


class Place(Messenger):
    """Give each latent site its value from unconstrained coordinates, keeping the log Jacobian.

    A site may offer parameterisations under `infer["forms"]`, each from offsets to (value, log Jacobian).
    One under `infer["shortcut"]` folds the site's own density into that term. Any other site takes NumPyro's
    usual transform. A function under `infer["rearrange"]` first maps the coordinates of several sites jointly,
    preserving volume. With `totals`, an observed site's `infer["total"]` stands in for its density.
    """

    def __init__(self, target: Target, position: Any, totals: bool = False) -> None:
        self.totals = totals
        self.form, self.offsets, self.log_jacobian = target.form, split(position, target.sites), 0.0
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if self.totals and msg["type"] == "sample" and (total := msg["infer"].get("total")):
            self.log_jacobian += total()
            msg["fn"] = msg["fn"].mask(False)
        if msg["type"] != "sample" or msg["value"] is not None:
            return
        if rearrange := msg["infer"].get("rearrange"):
            self.offsets |= rearrange(self.offsets)
        offsets, forms = self.offsets[msg["name"]], msg["infer"].get("forms", {})
        if self.form in forms:
            msg["value"], log_jacobian = forms[self.form](offsets)
        elif shortcut := msg["infer"].get("shortcut"):
            (msg["value"], log_jacobian), msg["fn"] = shortcut(offsets), msg["fn"].mask(False)
        else:
            transform = dist.biject_to(msg["fn"].support)
            msg["value"] = transform(offsets)
            log_jacobian = jnp.sum(transform.log_abs_det_jacobian(offsets, msg["value"]))
        self.log_jacobian += log_jacobian


def run_model(target: Target, arguments: Any, derive: bool) -> None:
    """Run one of the package's models on the halves of a binding."""
    arrays, blocks = jax.tree.map(jnp.asarray, arguments)
    target.function(Inputs(target.static, arrays, blocks, derive))


def potential(target: Target, arguments: Any, position: Any) -> Any:
    """Minus the log posterior density of the coordinates, up to a constant."""
    place = Place(target, position, totals=True)
    with handlers.seed(rng_seed=0), place:
        density, _ = log_density(run_model, (target, arguments, False), {}, {})
    return -(density + place.log_jacobian)


def potential_and_gradient(target: Target, arguments: Any, position: Any) -> tuple[Any, Any]:
    """The potential, with its gradient in the coordinates."""
    return jax.value_and_grad(potential, 2)(target, arguments, position)


def quantities(target: Target, arguments: Any, position: Any, key: Any) -> dict[str, Any]:
    """The target's outputs at one position, given the data of a key."""
    with handlers.seed(rng_seed=as_key(key)), Place(target, position):
        trace = handlers.trace(run_model).get_trace(target, arguments, True)
    return {"values": {name: jnp.asarray(trace[name]["value"]) for name in target.outputs}}
