"""A prior as plain data: parsed from text or taken from NumPyro, printed, truncated and stored."""

import ast
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError, quoted, unknown
from .families import AS_NEGATIVE_BINOMIAL, FAMILIES, INF

FIXED = "Fixed"
CUSTOM = "Custom"

_FORM = "Give a number, or a distribution with numbers in it, such as LogNormal(5, 0.5)."
_ALIASES = {"NegativeBinomialProbs": "NegativeBinomial", "GeometricProbs": "Geometric"}


@dataclass(frozen=True)
class Prior:
    """A distribution for parameter ** `power`, cut to (`low`, `high`); or a fixed value.

    Each argument is a float or a nested tuple of them. A NumPyro distribution outside `FAMILIES` rides
    in `custom`; it can be fitted, but only its name is stored.
    """

    family: str
    args: tuple[Any, ...]
    low: float = -INF
    high: float = INF
    power: int = 1
    custom: Any = None

    def __str__(self) -> str:
        if self.family == CUSTOM:
            return f"{self.args[0]}(...)"
        parts = [_format(argument) for argument in self.args]
        if self.family == FIXED:
            return parts[0]
        parts += [f"{end}={_format(at)}" for end, at in (("low", self.low), ("high", self.high)) if abs(at) < INF]
        return f"{self.family}({', '.join(parts)})"

    @property
    def is_plain_lognormal(self) -> bool:
        """Whether the log of the parameter is normal."""
        return self.family == "LogNormal" and self.power == 1 and self.low <= 0 and self.high == INF

    @property
    def is_continuous(self) -> bool:
        """Whether it is one of the named distributions of one real number, with a distribution function."""
        return self.family in FAMILIES and FAMILIES[self.family].cdf is not None

    @property
    def named_low(self) -> Any:
        """The lower limit that the prior spells out: its `low`, or its value if it is fixed. Otherwise -inf."""
        return self.args[0] if self.family in (FIXED, "Uniform") else self.low

    def natural_support(self) -> tuple[Any, Any]:
        """The support of the distribution before any truncation."""
        if self.family == CUSTOM:
            support = self.custom.support
            return getattr(support, "lower_bound", -INF), getattr(support, "upper_bound", INF)
        return FAMILIES[self.family].support(*map(np.asarray, self.args))

    def support(self) -> tuple[Any, Any]:
        """The range that the prior allows the parameter itself."""
        low, high = self.natural_support()
        return to_power(np.maximum(low, self.low), np.minimum(high, self.high), 1 / self.power)

    def within(self, low: float, high: float) -> "Prior":
        """Truncate to the parameter's range; unchanged if the prior keeps inside it already."""
        low, high = to_power(low, high, self.power)
        own_low, own_high = self.natural_support()
        return replace(
            self,
            low=max(self.low, float(low)) if np.any(own_low < low) else self.low,
            high=min(self.high, float(high)) if np.any(own_high > high) else self.high,
        )

    def mass(self) -> Any:
        """The share of the distribution that truncation keeps; taken as 1 for a custom one."""
        if self.family == CUSTOM or (self.low, self.high) == (-INF, INF):
            return 1.0
        return self._natural_cdf(self.high) - self._natural_cdf(self.low)

    def cdf(self, value: Any) -> Any:
        """The distribution function of the parameter itself."""
        with np.errstate(divide="ignore"):
            raised = value if self.power == 1 else np.maximum(value, 0.0) ** float(self.power)
        below = self._natural_cdf(np.clip(raised, self.low, self.high)) - self._natural_cdf(self.low)
        return below / self.mass() if self.power > 0 else 1 - below / self.mass()

    def quantile(self, level: Any) -> Any:
        """Invert `cdf`, by bisection on a scale that is logarithmic far from zero."""
        low, high = np.full(np.shape(level), -200.0), np.full(np.shape(level), 200.0)
        for _ in range(60):
            middle = (low + high) / 2
            under = self.cdf(1e-40 * np.sinh(middle)) < level
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        return 1e-40 * np.sinh(high)

    def sample(self, rng: np.random.Generator) -> Any:
        """Draw the parameter itself, in the shape of the prior's arguments."""
        arguments = [np.asarray(argument) for argument in self.args]
        if self.family == FIXED:
            return arguments[0] ** (1 / self.power)
        if self.family == "Dirichlet":
            return np.apply_along_axis(rng.dirichlet, -1, np.atleast_1d(arguments[0]))
        if self.family == "Beta" and self.power == 1 and np.min(self.mass()) == 1:  # common in studies, and quicker
            return rng.beta(*arguments)
        if self.family in AS_NEGATIVE_BINOMIAL:
            mean, size = AS_NEGATIVE_BINOMIAL[self.family](*arguments)
            return rng.poisson(rng.gamma(size, mean / size))
        return self.quantile(rng.random(np.broadcast_shapes(*map(np.shape, arguments))))

    def _natural_cdf(self, value: Any) -> Any:
        low, high = self.natural_support()
        cdf = FAMILIES[self.family].cdf
        assert cdf is not None
        with np.errstate(all="ignore"):
            inside = cdf(np.clip(value, low, high), *map(np.asarray, self.args))
        return np.where(value <= low, 0.0, np.where(value >= high, 1.0, inside))


def to_power(low: Any, high: Any, power: float) -> tuple[Any, Any]:
    """Map the ends of a range through x ** power; any power but 1 is for a positive x."""
    if power == 1:
        return low, high
    with np.errstate(divide="ignore"):
        ends = np.maximum(low, 0.0) ** float(power), np.maximum(high, 0.0) ** float(power)
    return ends if power > 0 else (ends[1], ends[0])


def prior(family: str, *args: Any, low: float = -INF, high: float = INF, power: int = 1) -> Prior:
    """Build a prior from numbers or arrays."""
    return Prior(family, tuple(map(_frozen, args)), float(low), float(high), power)


def as_prior(given: Any) -> Prior:
    """Accept a prior as text, a number, an array of numbers or a NumPyro distribution."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, str):
        return _checked(parse(given))
    if hasattr(given, "log_prob") and not isinstance(given, type):
        return _checked(_from_numpyro(given))
    try:
        if given is None:
            raise TypeError
        return _checked(prior(FIXED, given))
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, InputError) else InputError(f"{quoted(given)} is no prior. {_FORM}")
        ) from None


def parse(text: str) -> Prior:
    """Read `0.3` or `Family(number, name=number, ...)`. The text is parsed, never evaluated."""
    try:
        with warnings.catch_warnings(action="ignore"):
            node = ast.parse(text.strip() if len(text) < 50_000 else "", mode="eval").body
        if not isinstance(node, ast.Call):
            return prior(FIXED, _literal(node, in_list=False))
        name = ast.unparse(node.func).removeprefix("dist.")
        positional = [_literal(argument) for argument in node.args]
        named = {str(keyword.arg): _literal(keyword.value) for keyword in node.keywords}
        if len(named) < len(node.keywords):
            raise ValueError
        return _call(name, positional, named)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise InputError(f"Cannot read the prior {quoted(text)}. {_FORM}") from None


def _literal(node: ast.expr, in_list: bool = True) -> Any:
    # A bare `0,5` parses as a tuple, and is far more likely a decimal comma than two values.
    if isinstance(node, ast.List) or (isinstance(node, ast.Tuple) and in_list):
        return [_literal(element) for element in node.elts]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return float(_literal(node.operand)) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(str(node.value))
    if isinstance(node, ast.Name) and node.id == "inf":
        return INF
    raise ValueError


def _call(name: str, positional: list[Any], named: dict[str, Any]) -> Prior:
    truncated = name in ("TruncatedNormal", "TruncatedCauchy")
    name = name.removeprefix("Truncated") if truncated else _ALIASES.get(name, name)
    if name not in FAMILIES:
        raise unknown("distribution", name, [*FAMILIES, "TruncatedNormal", "TruncatedCauchy"])
    family = FAMILIES[name]
    if name == "Dirichlet" and len(positional) > 1:
        positional = [positional]
    ends = {end: named.pop(end) for end in ("low", "high") if end in named and end not in family.arguments}
    given = dict(zip(family.arguments, positional))
    values = family.defaults | given | named
    if len(positional) > len(given) or given.keys() & named.keys() or set(values) != set(family.arguments):
        raise InputError(
            f"{name} takes {', '.join(family.arguments)}. Give each once; to truncate it, add low= or high=."
        )
    return prior(name, *(values[argument] for argument in family.arguments), **ends)


def _from_numpyro(distribution: Any) -> Prior:
    name = type(distribution).__name__
    try:
        if type(distribution).__module__.startswith("numpyro."):
            if name in ("ExpandedDistribution", "Independent"):
                return _from_numpyro(distribution.base_dist)
            if name.endswith("TruncatedDistribution"):
                base = _from_numpyro(distribution.base_dist)
                ends = {
                    end: np.unique(getattr(distribution, end, at)).item() for end, at in (("low", -INF), ("high", INF))
                }
                if base.family != CUSTOM:
                    return replace(base, **ends)
            family = _ALIASES.get(name, name)
            if family in FAMILIES:
                return prior(family, *(getattr(distribution, argument) for argument in FAMILIES[family].arguments))
    except (TypeError, ValueError):  # traced arguments, as in a hierarchical model, or ends that vary
        pass
    if distribution.event_shape or distribution.is_discrete:
        raise InputError(f"{name} cannot be a prior here. Give a continuous distribution of one number.")
    return Prior(CUSTOM, (name,), custom=distribution)


def _checked(candidate: Prior) -> Prior:
    if candidate.family == CUSTOM:
        return candidate
    values = [np.asarray(argument) for argument in candidate.args]
    if not all(value.size and np.isfinite(value).all() for value in values):
        raise InputError(f"The prior {candidate} holds something that is not a finite number. Correct it.")
    if candidate.family == FIXED:
        return candidate
    family = FAMILIES[candidate.family]
    if len({value.shape for value in values} - {()}) > 1:
        raise InputError(f"In {candidate}, the lists differ in length. Make them match.")
    for name, value in zip(family.arguments, values):
        if (name not in family.signed and (value <= 0).any()) or (name == "probs" and (value >= 1).any()):
            allowed = "between 0 and 1" if name == "probs" else "above zero"
            raise InputError(f"In {candidate}, {name} must be {allowed}. Correct it.")
    if np.any(np.greater_equal(*candidate.support())):
        raise InputError(f"The prior {candidate} has an empty range. Put its low end below its high end.")
    if family.cdf is None and (candidate.low, candidate.high) != (-INF, INF):
        raise InputError(f"{candidate.family} cannot be truncated. Leave out low= and high=.")
    return candidate


def _frozen(value: Any) -> Any:
    array = np.asarray(value, dtype=float)
    return float(array) if array.ndim == 0 else tuple(_frozen(row) for row in array)


def _format(value: Any) -> str:
    return f"[{', '.join(map(_format, value))}]" if isinstance(value, tuple) else f"{value:.10g}"


def from_range(low: float, high: float) -> Prior:
    """The lognormal whose central 95% is this range."""
    return prior("LogNormal", round(np.log(low * high) / 2, 6), round(np.log(high / low) / (2 * 1.959964), 6))
