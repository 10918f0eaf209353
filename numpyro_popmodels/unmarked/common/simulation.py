"""What the simulators of unmarked animals share: rates that are constant, or that follow simulated covariates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...engine.lazy import Array, PRNGKey, jax
from ...engine.modelling.linear import inverse_link
from ...engine.spec.options import Option, number, several


def coefficients_setting(rate: str, link: str, prefix: str) -> Option:
    """The setting that makes a rate depend on standard normal covariates, which are named with this prefix."""
    about = f"in place of {rate}, the intercept of its {link} and its slopes on {prefix}1, {prefix}2 and so on"
    return Option(f"beta_{rate}", about, several(number(-50, 50)))


def numeric(settings: Mapping[str, Any], names: Iterable[str]) -> dict[str, np.ndarray]:
    """Those of some settings that have values, as arrays. A rate's coefficients take the place of the rate."""
    chosen = (f"beta_{name}" if settings.get(f"beta_{name}") else name for name in names)
    return {name: np.asarray(settings[name], float) for name in chosen if settings[name] is not None}


def draw_rate(
    key: PRNGKey, values: Mapping[str, Array], rate: str, link: str, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """A rate in each cell, and the covariates that it follows, (covariates, *shape)."""
    if (beta := values.get(f"beta_{rate}")) is None:
        return values[rate] * jax.numpy.ones(shape), jax.numpy.zeros((0, *shape))
    covariates = jax.random.normal(key, (len(beta) - 1, *shape))
    return inverse_link(link, beta[0] + jax.numpy.tensordot(beta[1:], covariates, 1)), covariates


def named(covariates: np.ndarray, prefix: str) -> dict[str, np.ndarray]:
    """Simulated covariates under their names."""
    return {f"{prefix}{place + 1}": np.asarray(values, float) for place, values in enumerate(covariates)}
