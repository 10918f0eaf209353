"""From one of the package's models, bound to data, to a posterior that the sampler can run."""

import functools
import math
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .binding import Binding
from .driver import on_device
from .priors import CUSTOM
from .record import Lazy, Model
from .recording import Closure, record
from .target import Density, Posterior, Shapes, buffer_rows, shapes_of


@dataclass(frozen=True)
class Target:
    """All that one of the package's models compiles from, apart from the shapes of its arguments.

    Attributes:
        static: That of the model's binding.
        sites: The name and unconstrained shape of each block of coordinates, in order.
        form: Which parameterisation to take where a site offers several.
        outputs: The quantities to return. The rest are never computed.
    """

    function: Callable[..., None]
    static: tuple[Any, ...]
    sites: Shapes
    form: str = ""
    outputs: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Applied:
    """A function with a target as its first argument. Unlike a `partial`, it equals another like it."""

    function: Callable[..., Any]
    target: Target

    def __call__(self, *args: Any) -> Any:
        return self.function(self.target, *args)


def _density(target: Target, binding: Binding, form: str) -> Density:
    potential = _Applied(Lazy("engine.density:potential_and_gradient"), replace(target, form=form, outputs=()))
    quantities = _Applied(Lazy("engine.density:quantities"), replace(target, form=form))
    if all(prior.family != CUSTOM for prior in binding.in_force.values()):
        arguments = on_device(binding.arguments)
        return Density(Closure(potential, arguments), Closure(quantities, arguments))
    # Such a prior is the user's code, which may read anything.
    position, key = np.zeros(sum(site.active.size for site in binding.sites)), np.zeros(2, np.uint32)
    with jax.enable_x64(True):
        recorded = [
            record(functools.partial(potential, binding.arguments), position),
            record(functools.partial(quantities, binding.arguments), position, key),
        ]
    return Density(*(Closure(each.function, on_device(each.arguments)) for each in recorded))


def bound_posterior(record: Model, binding: Binding, only: Container[str] | None = None) -> Posterior:
    """Describe the posterior of a binding that was made with padding, to report and judge everything or `only` some."""
    setup, axes = binding.setup, binding.axes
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
    target = Target(record.function, binding.static, shapes_of(binding.sites), outputs=tuple(axes))
    density = functools.cache(functools.partial(_density, target, binding))
    return Posterior(density, setup.forms, binding.sites, buffer_rows(size), tidy, judged)
