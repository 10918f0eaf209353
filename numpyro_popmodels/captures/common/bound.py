"""What the functions of all capture models can ask of their bound model."""

from typing import Any

from ...engine.inference.identifiability import STATISTICS
from ...engine.lazy import Array, dist, jax, jnp, numpyro
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.sites import report
from .blank_factor import SHARE
from .layout import class_shares


class BoundCaptures(BoundModel):
    """A capture model with its data and priors in place."""

    @property
    def survey(self) -> Any:
        """The arrays of the captures."""
        return self.arrays

    def class_shares(self) -> Array | None:
        """The share of each latent class, if the formulas make any."""
        weights = self.survey.weights
        shares = (
            self.draw(name) if weights is not None and self.has(name) else None for name in ("mixture_share", SHARE)
        )
        return class_shares(weights, *shares)

    def rates(self, *names: str) -> dict[str, Array]:
        """The named rates that the model has under its options, with the `shares` of any latent classes."""
        rates = {name: self.rate(name) for name in names if self.has(name)}
        return rates if (shares := self.class_shares()) is None else rates | {"shares": shares}

    def report_by_group(self, **quantities: Array) -> None:
        """Report quantities whose first axis is the group, dropping that axis if the animals are pooled."""
        report(**{name: values if self.structure.grouped else values[0] for name, values in quantities.items()})


def sampling_errors(variance: Array, *statistics: Array) -> Array:
    """For maximum likelihood, the errors of predicted numbers of animals.

    They are 0 at the maximum, and carry their variance into the standard errors. They are reported, with any further
    `statistics` on which the likelihood depends, for the test of identifiability.
    """
    standard = numpyro.sample("_error", dist.Normal(jnp.zeros_like(variance)).to_event(variance.ndim))
    numpyro.factor("errors", -(standard**2).sum() / 2)
    errors = standard * jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(variance, 1e-12)))
    report(**{STATISTICS: jnp.concatenate([jnp.ravel(each) for each in (errors, *statistics)])})
    return jnp.asarray(errors)
