"""Apply priors to a set-up, and split the outcome into what a program is compiled for and its numeric arguments.

A parameter is assembled from *pieces*, one sample site for each prior that it uses. Every piece spans the whole
parameter, and masks say which piece or fixed value an element takes. A parameter's *block* holds those masks, its fixed
values and its priors' arguments. Blocks are arguments, so fixing an element, padding an axis or sharing across groups
needs no new program. The sampler does not move elements that nothing uses.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from .choices import Choice, PriorError, assign, check_names, fixed_value, read_choices
from .families import AS_NEGATIVE_BINOMIAL
from .parameters import Axis, Parameter, Setup, Site
from .priors import CUSTOM, FIXED, Prior

# A Beta variable is sampled as x, with logit = x + PROBIT_BEND x³, close to a probit link. A posterior that piles up at
# 0 or 1, as survival often does, then has a normal tail rather than an exponential one, and mixes faster.
PROBIT_BEND = 0.03
_FARTHEST = 4  # how far from its guess a parameter may start, in units of its spread

# All that a template depends on, if the data fix none of the parameter's values.
_FORM = ("name", "default", "low", "high", "axes", "closed", "kind", "groups", "separate", "hint")
_form_of = operator.attrgetter(*_FORM)

Arguments = tuple[object, dict[str, object]]  # a program's inputs: the data's arrays, and each parameter's block
Covers = list[tuple[Choice, np.ndarray]]


class Piece(NamedTuple):
    """The compile-time description of one sample site. `cut` marks a truncated, transformed or custom distribution."""

    site: str
    family: str
    power: int = 1
    cut: bool = False
    has_low: bool = True
    has_high: bool = True
    truncated: bool = False

    @property
    def reaches_zero(self) -> bool:
        """Whether the prior is half-normal, so that the posterior may have much of its mass near zero."""
        return self.family == "HalfNormal" and not self.cut


class Assembly(NamedTuple):
    """The compile-time description of one parameter. If `direct`, its only sample site is the parameter itself."""

    kind: str
    shape: tuple[int, ...]
    pieces: tuple[Piece, ...]
    direct: bool


@dataclass(frozen=True, eq=False)
class Binding:
    """A model's set-up for one data set, with its priors applied.

    Attributes:
        sites: The sampler's unconstrained coordinates, for the parameters and then the latent variables.
        free: By parameter, which elements are estimated.
        in_force: The priors and fixed values that apply, by name as the user would write it.
    """

    setup: Setup
    assemblies: dict[str, Assembly]
    blocks: dict[str, Any]
    sites: list[Site]
    free: dict[str, np.ndarray]
    in_force: dict[str, Prior]
    warnings: list[str]

    @property
    def static(self) -> tuple[Any, ...]:
        """Everything that a compiled program depends on, apart from shapes."""
        return tuple(sorted(self.setup.structure.items())), tuple(self.assemblies.items())

    @property
    def arguments(self) -> Arguments:
        """Everything that a compiled program takes as input."""
        return self.setup.arrays, self.blocks

    @functools.cached_property
    def axes(self) -> dict[str, tuple[Axis, ...]]:
        """The axes of everything that a fit reports: headline quantities, parameters, then the rest."""
        quantities = self.setup.quantities
        axes = {each.name: each.axes for each in quantities if each.judged and len(each.axes) < 2 and each.whole}
        axes |= {each.name: each.axes for each in quantities if each.leading}
        axes |= {each.name: each.reported_axes for each in self.setup.parameters if not each.auxiliary}
        axes |= {each.name: each.axes for each in quantities}
        return axes | {each.name: each.reported_axes for each in self.setup.parameters if each.auxiliary}

    @property
    def values_per_draw(self) -> int:
        """How many numbers one draw holds: its reported values and its unconstrained coordinates, padding included."""
        reported = sum(math.prod(axis.size for axis in own) for own in self.axes.values())
        return reported + sum(site.active.size for site in self.sites)


def apply_priors(setup: Setup, choices: Sequence[Choice], padded: bool) -> Binding:
    """Apply priors to every parameter of a set-up."""
    binding = Binding(setup, {}, dict(setup.blocks), [], {}, {}, list(setup.warnings))
    choices = [*read_choices(setup.priors, from_user=False), *choices]
    try:
        check_names(choices, setup.parameters)
        for parameter in setup.parameters:
            _template(parameter, choices, padded).add_to(binding, parameter)
    except InputError as error:
        raise PriorError(str(error)) from None
    binding.sites.extend(setup.latents)
    return binding


def _template(parameter: Parameter, choices: Sequence[Choice], padded: bool) -> "_Template":
    """A parameter under its priors. The replicates of a study mostly differ only in their starts, and so share one."""
    own = tuple(choice for choice in choices if choice.name == parameter.name)
    is_ours = all(choice.prior.family != CUSTOM for choice in own)  # a user's distribution may change unseen
    if padded and is_ours and parameter.known is None:
        return _shared_template(_form_of(parameter), own)
    return _Template(parameter, own, padded)


@functools.lru_cache(maxsize=256)
def _shared_template(form: tuple[Any, ...], choices: tuple[Choice, ...]) -> "_Template":
    return _Template(Parameter(**dict(zip(_FORM, form)), start=None), choices, padded=True)


def piece_draws(binding: Binding, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Recover the draws of each piece's sample site from those of the parameters, for a binding without padding."""
    found = {}
    for name, assembly in binding.assemblies.items():
        for piece, values in zip(
            () if assembly.direct or assembly.kind == "derived" else assembly.pieces, binding.blocks[name]["pieces"]
        ):
            if assembly.kind == "simplex":
                shares = draws[name] * (values["use"] | binding.blocks[name]["takes_rest"])
                left = _sums_from(shares)
                found[piece.site] = np.where(values["use"], shares / np.where(left > 0, left, 1.0), 0.5)
            else:  # a place that the piece does not fill still needs a value in its support
                used = draws[name][..., values["use"]]
                spare = used[..., 0].reshape(*used.shape[:2], *[1] * len(assembly.shape))
                found[piece.site] = np.where(values["use"], draws[name], spare)
    return found


class _Coordinates(NamedTuple):
    """A sample site's coordinates. `place` takes a guess at the parameter to their unconstrained scale."""

    site: str
    use: np.ndarray
    place: Callable[[np.ndarray], np.ndarray]
    is_bounded: bool
    spread: float | None = None  # if it is not the parameter's own


class _Template:
    """One parameter's assembly, block and sample sites, but for what depends on its start."""

    def __init__(self, parameter: Parameter, choices: Sequence[Choice], padded: bool) -> None:
        self.parameter = parameter
        self.tie = parameter.groups if padded and not parameter.separate else None
        axes = (self.tie, *parameter.axes) if self.tie else parameter.reported_axes
        self.shape = tuple(axis.size for axis in axes)
        self.own_places = tuple(map(slice, (1, *parameter.shape) if self.tie else parameter.shape))
        self.masked = padded and bool(axes)
        # NumPyro's own inference starts near 0 on the unconstrained scale: fine for a probability, but not for a size.
        self.anchored = not padded and (parameter.low, parameter.high) != (0, 1)
        self.block: dict[str, Any] = {"pieces": []}
        if padded and parameter.groups:
            self.block["shared"] = np.asarray(not parameter.separate)
        self.pieces: list[Piece] = []
        self.coordinates: list[_Coordinates] = []
        self.origins: dict[int, Callable[[np.ndarray], np.ndarray]] = {}  # by piece, for those that are anchored
        covers, self.warnings = assign(parameter, choices)
        self.in_force = {choice.key: choice.prior for choice, _ in covers}
        self._build(covers)

    def add_to(self, binding: Binding, parameter: Parameter) -> None:
        """Add the parameter to a binding, about its own start. A bounded site starts within 2 of its log or logit."""
        guess, block = np.asarray(parameter.start, dtype=float), self.block.copy()
        # Padding takes these values too, so they must be ones that the model can compute with: never a scale of 0.
        fixed = np.where(np.isnan(self.fixed), guess if parameter.kind == "continuous" else 0.0, self.fixed)
        block["fixed"] = self._laid(fixed, 0.0 if parameter.kind == "simplex" else None)
        if not self.anchored and (guess > 0).all() and any(piece.reaches_zero for piece in self.pieces):
            block["rough"] = self._laid(guess)
        for piece, place in self.origins.items():
            block["pieces"][piece]["origin"] = self._laid(place(guess))
        for each in self.coordinates:
            spread = each.spread or parameter.spread
            reach = np.minimum(_FARTHEST * spread, 2.0) if each.is_bounded else _FARTHEST * spread
            binding.sites.append(Site(each.site, each.use, self._laid(each.place(guess)), spread, reach))
        binding.assemblies[parameter.name], binding.blocks[parameter.name] = self.assembly, block
        binding.free[parameter.name] = self.free
        binding.in_force.update(self.in_force)
        binding.warnings.extend(self.warnings)

    def _build(self, covers: Covers) -> None:
        parameter = self.parameter
        fixed = np.full(parameter.shape, np.nan) if parameter.known is None else parameter.known
        for choice, elements in covers:
            if choice.prior.family == FIXED:
                fixed = np.where(elements, fixed_value(choice.prior), fixed)
        if parameter.kind == "simplex":  # shares that use up the whole leave nothing for the others
            fixed = np.where(np.abs(np.nansum(fixed, axis=-1, keepdims=True) - 1) < 1e-9, np.nan_to_num(fixed), fixed)
        drawn = [(choice.prior, elements) for choice, elements in covers if choice.prior.family != FIXED]
        free = np.isnan(fixed)
        absorbed = parameter.kind in ("count", "lognormal")
        direct = not (self.masked or absorbed or parameter.kind == "derived") and len(drawn) == 1 and bool(free.all())
        if absorbed:
            self._absorbed(drawn, free)
        elif parameter.kind == "simplex":
            free = self._simplex(drawn, fixed, direct)
        else:
            for number, (prior, elements) in enumerate(drawn, 1):
                self._continuous(parameter.name if direct else f"_{parameter.name}_{number}", prior, elements)
        self.assembly = Assembly(parameter.kind, self.shape, tuple(self.pieces), direct)
        self.fixed, self.free = fixed, free

    def _laid(self, values: Any, fill: Any = None) -> np.ndarray:
        """Give per-element values the site's shape. Unused places take `fill`, or else a valid neighbour."""
        values = np.asarray(values)
        laid = np.empty(self.shape, values.dtype)
        laid[...] = values.flat[0] if fill is None else fill
        laid[self.own_places] = values
        return laid

    def _absorbed(self, drawn: list[tuple[Prior, np.ndarray]], free: np.ndarray) -> None:
        args = np.ones((2, *self.parameter.shape))
        for prior, elements in drawn:
            values = [np.asarray(argument) for argument in prior.args]
            for i, value in enumerate(AS_NEGATIVE_BINOMIAL.get(prior.family, lambda *same: same)(*values)):
                args[i] = np.where(elements, value, args[i])
        self.block.update(args=tuple(map(self._laid, args)), free=self._laid(free))

    def _continuous(self, site: str, prior: Prior, elements: np.ndarray) -> None:
        low, high = (np.asarray(end, dtype=float) for end in prior.support())
        has_low, has_high = bool(np.isfinite(low).all()), bool(np.isfinite(high).all())
        truncated = (prior.low, prior.high) != (-np.inf, np.inf)
        cut = truncated or prior.power != 1 or prior.family == CUSTOM
        use = self._laid(elements, False)
        values: dict[str, Any] = {"use": use}
        values["args"] = prior.custom if prior.family == CUSTOM else tuple(map(self._laid, prior.args))
        if cut:
            values.update(low=self._laid(low), high=self._laid(high), log_mass=self._laid(np.log(prior.mass())))
        self.block["pieces"].append(values)
        self.pieces.append(Piece(site, prior.family, prior.power, cut, has_low, has_high, truncated))
        if self.parameter.kind == "derived":
            values["inside"] = self._laid(1.0 if prior.family == CUSTOM else prior.quantile(0.5))
            return
        unconstrained = functools.partial(_unconstrained, low=low, high=high, has_low=has_low, has_high=has_high)
        if self.anchored:
            self.origins[len(self.pieces) - 1] = unconstrained
        place = (lambda guess: _unbent(unconstrained(guess))) if prior.family == "Beta" and not cut else unconstrained
        self.coordinates.append(_Coordinates(site, use, place, is_bounded=has_low or has_high))

    def _simplex(self, drawn: list[tuple[Prior, np.ndarray]], fixed: np.ndarray, direct: bool) -> np.ndarray:
        """Give the free elements of a simplex a Dirichlet prior, by stick-breaking, and return which of them vary."""
        name, free = self.parameter.name, np.isnan(fixed)
        weight = np.zeros(self.parameter.shape)
        for prior, elements in drawn:
            weight = np.where(elements, prior.args[0], weight)
        rest = 1 - np.nansum(fixed, axis=-1, keepdims=True)
        if (np.where(free.any(-1, keepdims=True), rest < 1e-9, np.abs(rest) > 1e-6)).any():
            raise InputError(
                f"The fixed values of {name} sum to {1 - rest.flat[np.argmax(np.abs(rest - 0.5))]:g}. They must "
                "sum to 1 if all are fixed, and to at most 1 otherwise."
            )
        if direct:
            self.block["pieces"].append({"args": (weight,)})
            self.pieces.append(Piece(name, "Dirichlet"))
            return free
        later = _sums_after(free)
        breaks = free & (later > 0)
        weight_later = _sums_after(weight)
        args = tuple(self._laid(np.where(breaks, values, 1.0), 1.0) for values in (weight, weight_later))
        use = self._laid(breaks, False)
        self.block["pieces"].append({"use": use, "args": args})
        self.block["takes_rest"] = self._laid(free & ~breaks, False)
        self.pieces.append(Piece(f"_{name}_breaks", "Beta"))

        def place(guess: np.ndarray) -> np.ndarray:
            shares = np.where(free, guess, 0.0) + 1e-9
            return _unbent(np.log(shares / (_sums_after(shares) + 1e-9)))

        self.coordinates.append(_Coordinates(self.pieces[-1].site, use, place, is_bounded=True, spread=0.7))
        return free & breaks.any(-1, keepdims=True)


def _sums_from(values: np.ndarray) -> np.ndarray:
    """For each element, the sum of itself and those after it along the last axis."""
    return values[..., ::-1].cumsum(-1)[..., ::-1]


def _sums_after(values: np.ndarray) -> np.ndarray:
    """For each element, the sum of those after it along the last axis."""
    return _sums_from(values) - values


def _unbent(logit: np.ndarray) -> np.ndarray:
    """A Beta variable's unconstrained coordinate x, from its logit: the root of x + PROBIT_BEND x³ = logit."""
    root = np.sqrt(3 * PROBIT_BEND)
    return 2 / root * np.sinh(np.arcsinh(1.5 * root * logit) / 3)


def _unconstrained(guess: np.ndarray, low: Any, high: Any, has_low: bool, has_high: bool) -> np.ndarray:
    """Invert NumPyro's transform to the support, moving a guess that lies outside it well inside."""
    if has_low and has_high:
        share = (guess - low) / (high - low)
        share = np.where(share <= 0, 0.1, np.where(share >= 1, 0.9, share))
        return np.log(share / (1 - share))
    if has_low or has_high:
        end, distance = (low, guess - low) if has_low else (high, high - guess)
        return np.log(np.where(distance > 0, distance, 0.2 * np.maximum(np.abs(end), np.abs(guess)) + 1e-12))
    return guess
