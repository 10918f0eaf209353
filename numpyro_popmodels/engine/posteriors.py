"""From one of the package's models, bound to data, to a posterior that the sampler can run."""

import math
from collections.abc import Container
from functools import partial

import numpy as np

from .._errors import InputError
from .binding import Binding
from .chains import Posterior
from .driver import on_device
from .parameters import Axis, Site
from .priors import CUSTOM
from .record import Lazy, Model
from .target import Target

_BUFFER_VALUES = 2_000_000


def buffer_rows(values_per_draw: int) -> int:
    """How many draws one call of a program returns: 250, or fewer if they are large."""
    return next((rows for rows in (250, 50) if rows * values_per_draw <= _BUFFER_VALUES), 10)


def layout(sites: list[Site]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """The names and shapes of the coordinates, refusing a model in which none can move."""
    if not any(site.active.any() for site in sites):
        raise InputError("Every parameter is fixed, so there is nothing to sample. Give at least one a prior.")
    return tuple((site.name, site.active.shape) for site in sites)


def reported_axes(binding: Binding) -> dict[str, tuple[Axis, ...]]:
    """The axes of everything that a fit reports: headline quantities, parameters, then the rest."""
    setup = binding.setup
    axes = {
        quantity.name: quantity.axes
        for quantity in setup.quantities
        if quantity.judged and len(quantity.axes) < 2 and quantity.whole
    }
    axes |= {parameter.name: parameter.reported_axes for parameter in setup.parameters}
    return axes | {quantity.name: quantity.axes for quantity in setup.quantities}


def bound_posterior(record: Model, binding: Binding, only: Container[str] | None = None) -> Posterior:
    """Describe the posterior of a binding that was made with padding, to report and judge everything or `only` some."""
    setup, axes = binding.setup, reported_axes(binding)
    size = sum(math.prod(axis.size for axis in own) for own in axes.values())
    axes = {name: own for name, own in axes.items() if only is None or name in only}
    whole = {quantity.name for quantity in setup.quantities if quantity.whole}
    shared = {p.name for p in setup.parameters if p.groups and not p.separate}

    def tidy(raw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = {}
        for name, own in axes.items():
            draws = raw[name][:, :, 0] if name in shared else raw[name]
            draws = draws[tuple(map(slice, (None, None, *(len(axis.labels) for axis in own))))]
            countable = name in whole and (np.abs(draws) < 2**62).all()
            values[name] = draws.astype(np.int64) if countable else np.ascontiguousarray(draws, dtype=float)
        return values

    judged = {quantity.name: np.True_ for quantity in setup.quantities if quantity.judged} | binding.free
    if only is not None:
        judged = {name: judged[name] for name in axes if name in judged} or dict.fromkeys(axes, np.True_)
    target = Target(
        identity=(record.function, binding.static),
        call=partial(Lazy("engine.density:call_bound"), record.function, binding.static),
        sites=layout(binding.sites),
        rows=buffer_rows(size),
        outputs=None if only is None else tuple(axes),
    )
    lasting = all(prior.family != CUSTOM for prior in binding.in_force.values())
    return Posterior(target, on_device(binding.arguments), binding.sites, setup.forms, lasting, tidy, judged)
