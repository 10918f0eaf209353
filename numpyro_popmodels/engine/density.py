"""A NumPyro model as a function of one flat, unconstrained vector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from .inputs import Inputs
from .record import Lazy
from .target import Target


class Place(Messenger):
    """Give each latent site its value from unconstrained coordinates, keeping the log Jacobian.

    A site may offer parameterisations under `infer["forms"]`, each from offsets to (value, log Jacobian).
    One under `infer["shortcut"]` folds the site's own density into that term. Any other site takes NumPyro's
    usual transform. A function under `infer["rearrange"]` first maps the coordinates of several sites jointly,
    preserving volume. With `totals`, an observed site's `infer["total"]` stands in for its density.
    """

    def __init__(self, target: Target, position: Any, totals: bool = False) -> None:
        self.totals = totals
        self.form, self.offsets, self.log_jacobian = target.form, {}, 0.0
        end = 0
        for name, shape in target.sites:
            start, end = end, end + math.prod(shape)
            self.offsets[name] = position[start:end].reshape(shape)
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


def potential(target: Target, arguments: Any, position: Any) -> Any:
    """Minus the log posterior density of the coordinates, up to a constant."""
    place = Place(target, position, totals=True)
    with handlers.seed(rng_seed=0), place:
        density, _ = log_density(target.call, (arguments, False), {}, {})
    return -(density + place.log_jacobian)


def quantities(target: Target, arguments: Any, position: Any, key: Any) -> dict[str, Any]:
    """Every public parameter and derived quantity at one position, and if asked the log-likelihoods."""
    with handlers.seed(rng_seed=key), Place(target, position):
        trace = handlers.trace(target.call).get_trace(arguments, True)
    values, likelihoods = {}, {}
    for name, site in trace.items():
        if site["type"] == "sample" and site["is_observed"]:
            if target.pointwise and not isinstance(site["fn"], dist.Unit):
                likelihoods[name] = site["fn"].log_prob(site["value"])
        elif (
            site["type"] in ("sample", "deterministic")
            and not name.startswith("_")
            and name in (target.outputs or trace)
        ):
            values[name] = jnp.asarray(site["value"])
    return {"values": values, "likelihoods": likelihoods}


def call_bound(function: Lazy, static: tuple[Any, ...], arguments: Any, derive: bool) -> None:
    """Run one of the package's models on the halves of a binding."""
    arrays, blocks = jax.tree.map(jnp.asarray, arguments)
    function(Inputs(static, arrays, blocks, derive))
