"""Decide which prior each element of each parameter gets: the default, the preset's or the user's."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import InputError, listing, quoted, unknown
from .families import AS_NEGATIVE_BINOMIAL
from .parameters import Parameter, row_names
from .priors import CUSTOM, FIXED, Prior, as_prior

_KEY = re.compile(r"(?P<name>[^\[\]^]+)(?P<before>\^-?2)?(?:\[(?P<index>.+)\])?(?P<after>\^-?2)?", re.DOTALL)
_LEAST_MASS = 1e-6


Priors = Mapping[str, object]  # by name, a NumPyro distribution, the same as text, or a number


class PriorError(InputError):
    """A prior does not suit the model, whatever the data."""


@dataclass(frozen=True)
class Choice:
    """A prior for a whole parameter or, with an `index`, for some of its elements."""

    name: str
    index: str | None
    prior: Prior
    from_user: bool = True

    @property
    def key(self) -> str:
        """The choice's name as the user would write it."""
        index = "" if self.index is None else f"[{self.index}]"
        return self.name + index + ("" if self.prior.power == 1 else f"^{self.prior.power}")


def without_power(key: str) -> str:
    """The name of a prior in force, without a power such as that of sigma^2. A label such as I(elev^2) stays whole."""
    return re.sub(r"\^-?2$", "", key)


def read_choices(priors: Priors | None, from_user: bool = True) -> list[Choice]:
    """Parse the keys and values of a dictionary of priors."""
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError(f"priors must be a dictionary from names to priors, not {quoted(priors)}.")
    choices: dict[tuple[str, str | None], Choice] = {}
    for key, value in (priors or {}).items():
        parts = _KEY.fullmatch(str(key).strip())
        if not parts or (parts["before"] and parts["after"]):
            raise InputError(f"Cannot read the name {quoted(key)}. Write it as K, q[survey] or sigma_obs^2.")
        try:
            chosen = as_prior(value)
        except InputError as error:
            raise InputError(f"Prior for {key}: {error}") from None
        if power := parts["before"] or parts["after"]:
            chosen = replace(chosen, power=int(power[1:]))
        choice = Choice(parts["name"].strip(), parts["index"], chosen, from_user)
        if choices.setdefault((choice.name, choice.index), choice) is not choice:
            raise InputError(f"{key} is given two priors. Keep one.")
    return list(choices.values())


def check_names(choices: Sequence[Choice], parameters: Sequence[Parameter]) -> None:
    """Refuse a user's prior for something that this model, with these options, does not have."""
    names = [parameter.name for parameter in parameters]
    for choice in choices:
        if choice.from_user and choice.name not in names:
            raise unknown("parameter", choice.name, names)


def assign(parameter: Parameter, choices: Sequence[Choice]) -> tuple[list[tuple[Choice, np.ndarray]], list[str]]:
    """Return each choice in force with the elements it covers, and warnings of truncation."""
    own = [_spelt_out(choice, parameter) for choice in choices if choice.name == parameter.name]
    own.insert(0, Choice(parameter.name, None, parameter.default, from_user=False))
    covers = [(choice, _elements(parameter, choice)) for choice in own]
    covers.sort(key=lambda cover: (cover[0].from_user, cover[0].index is not None, -cover[1].sum()))
    taken = np.zeros(parameter.shape, bool) if parameter.known is None else ~np.isnan(parameter.known)
    in_force, warnings = [], []
    for choice, elements in reversed(covers):
        if (elements & ~taken).any():
            usable = _usable(parameter, choice)
            if choice.from_user and usable.family != FIXED and usable != choice.prior:
                warnings.append(
                    f"The prior {choice.key} ~ {choice.prior} reaches outside the range of {parameter.name} "
                    f"({parameter.low:g} to {parameter.high:g}) and was truncated to it."
                )
            in_force.append((replace(choice, prior=usable), elements & ~taken))
            taken = taken | elements
    return in_force[::-1], warnings


def _spelt_out(choice: Choice, parameter: Parameter) -> Choice:
    """The index `first` or `last` stands for that label of a derived quantity."""
    if parameter.kind != "derived" or choice.index not in ("first", "last"):
        return choice
    return replace(choice, index=str(parameter.axes[0].labels[0 if choice.index == "first" else -1]))


def _elements(parameter: Parameter, choice: Choice) -> np.ndarray:
    """Mark what an index selects: one element by all its labels, or a row or column by one of them."""
    if choice.index is None:
        return np.ones(parameter.shape, bool)
    axes = parameter.reported_axes
    if not axes:
        raise InputError(
            f"{choice.key} names an element, but {parameter.name} is a single number here. "
            + (parameter.hint or f"Write {parameter.name}=.")
        )
    names = row_names(parameter.name, axes)
    for index in (choice.index, ",".join(part.strip() for part in choice.index.split(","))):
        if f"{parameter.name}[{index}]" in names:
            return (np.array(names) == f"{parameter.name}[{index}]").reshape(parameter.shape)
    hits = [np.array([str(label) == choice.index.strip() for label in axis.labels]) for axis in axes]
    along = [i for i, hit in enumerate(hits) if hit.any()]
    if len(along) > 1:
        kinds = listing(axes[i].name for i in along)
        raise InputError(f"{choice.key} could index any of: {kinds}. Give every label, as in {names[0]}.")
    if not along:
        raise unknown("element", f"{parameter.name}[{choice.index}]", names)
    others = [i for i in range(len(axes)) if i != along[0]]
    return np.broadcast_to(np.expand_dims(hits[along[0]], others), parameter.shape)


def _usable(parameter: Parameter, choice: Choice) -> Prior:
    """Check a prior against its parameter, and cut it to the parameter's range."""
    chosen = choice.prior
    shapes = [chosen.custom.batch_shape] if chosen.custom is not None else list(map(np.shape, chosen.args))
    if chosen.family == CUSTOM and chosen.custom is None:
        raise InputError(f"The prior {choice.key} ~ {chosen} could not be stored. Pass it again in priors=.")
    for shape in shapes:
        if shape and shape != parameter.shape[len(parameter.shape) - len(shape) :]:
            raise InputError(
                f"The prior for {choice.key} has values of shape {shape}, but {parameter.name} has shape "
                f"{parameter.shape}. Give one value, or one for each element."
            )
    if chosen.power != 1 and (parameter.low < 0 or parameter.kind != "continuous"):
        raise InputError(f"{choice.key}: only a positive scale can take a power. Write {parameter.name}=.")
    if chosen.family == FIXED:
        return _fixed(parameter, choice)
    if parameter.kind == "simplex":
        allowed, advice = chosen.family == "Dirichlet", "its elements sum to one, so give a Dirichlet"
    elif parameter.kind == "count":
        allowed = chosen.family in AS_NEGATIVE_BINOMIAL
        advice = "it is summed out, so give NegativeBinomial2(mean, size) or Poisson(mean)"
    elif parameter.kind == "lognormal":
        allowed, advice = chosen.is_plain_lognormal, "give a LogNormal"
    else:
        allowed = chosen.family == CUSTOM or chosen.is_continuous
        advice = "give a continuous distribution"
    if not allowed:
        raise InputError(f"{chosen.family} cannot be the prior of {choice.key}: {advice}, or a number to fix it.")
    cut = chosen.within(parameter.low, parameter.high)
    if np.any(np.greater_equal(*cut.support())) or not np.all(cut.mass() > _LEAST_MASS):
        raise InputError(
            f"The prior {choice.key} ~ {chosen} leaves next to nothing in the range of {parameter.name} "
            f"({parameter.low:g} to {parameter.high:g}). Check its scale and units."
        )
    return cut


def _fixed(parameter: Parameter, choice: Choice) -> Prior:
    value = fixed_value(choice.prior)
    inside = (value > parameter.low) & (value < parameter.high)
    if parameter.closed:
        inside |= np.isfinite(value) & ((value == parameter.low) | (value == parameter.high))
    if not inside.all():
        ends = "" if parameter.closed else ", ends excluded"
        raise InputError(
            f"{choice.key} cannot be fixed at {choice.prior}: {parameter.name} runs from {parameter.low:g} to "
            f"{parameter.high:g}{ends}. Choose a value in that range."
        )
    if parameter.kind == "count" and (value % 1).any():
        raise InputError(f"{choice.key} cannot be fixed at {choice.prior}. Give a whole number of animals.")
    return choice.prior


def fixed_value(fixed: Prior) -> np.ndarray:
    """The value at which a prior fixes the parameter itself."""
    with np.errstate(all="ignore"):
        return np.asarray(fixed.args[0]) ** (1 / fixed.power)
