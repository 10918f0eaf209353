"""The sampler's settings, and the variance inflation by which a fit by maximum likelihood is widened."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from ..._errors import InputError
from .options import Option, number, settle


def _acceptance_rate(value: object) -> float:
    with suppress(ValueError):
        if 0 < (rate := number()(value)) < 1:
            return rate
    raise ValueError("a number above 0 and below 1, such as 0.95")


SEED = Option("seed", "seed of the random numbers (default 0)", number(0, 2**53 - 1, whole=True), 0, metavar="N")
NUTS_OPTIONS = (
    Option(
        "sampler",
        "whose No-U-Turn sampler to use (default popmodels)",
        default="popmodels",
        choices=("popmodels", "numpyro"),
    ),
    Option(
        "target_accept",
        "the acceptance rate to which the step size is first tuned (default 0.8)",
        _acceptance_rate,
        0.8,
        metavar="RATE",
    ),
    Option(
        "max_tree_depth", "how often a trajectory may double (default 10)", number(1, 20, whole=True), 10, metavar="N"
    ),
)
SAMPLING = (
    SEED,
    Option("chains", "number of chains (default 4)", number(1, 256, whole=True), 4, metavar="N"),
    Option("warmup", "warm-up iterations a chain (default 300)", number(0, 10**6, whole=True), 300, metavar="N"),
    Option("draws", "first draws a chain (default 1000)", number(4, 10**6, whole=True), 1000, metavar="N"),
    Option("min_ess", "bulk and tail effective sample size to reach (default 400)", number(0), 400.0, metavar="N"),
    *NUTS_OPTIONS,
)
# It is no setting of the sampler: a study or a series resumes on any device.
DEVICE = Option(
    "device", "where to compute (default: a GPU, if there is one and the work is large)", choices=("cpu", "gpu")
)
C_HAT = Option(
    "c_hat",
    "the variance inflation: errors and intervals widen by its square root, and AICc becomes QAICc",
    number(1),
    methods=("mle",),
)


def inflation_of(options: Mapping[str, Any]) -> float:
    """The factor on every variance of a fit with these options: its `c_hat`, or 1 if none was given."""
    return float(options.get(C_HAT.name) or 1.0)


def inflation_words(options: Mapping[str, Any]) -> str:
    """The words to follow a test's outcome, if it allows for a `c_hat` that the fit was given."""
    return f" given {C_HAT.flag} {inflation_of(options):g}" if inflation_of(options) > 1 else ""


@dataclass(frozen=True)
class Settings:
    """Checked values of the `SAMPLING` options."""

    seed: int
    chains: int
    warmup: int
    draws: int
    min_ess: float
    sampler: str
    target_accept: float
    max_tree_depth: int

    @classmethod
    def checked(cls, **given: object) -> "Settings":
        """Check the given settings, and fill in the defaults."""
        return cls(**settle(SAMPLING, given))

    @classmethod
    def of_run(cls, run: Mapping[str, Any]) -> "Settings":
        """The settings of an earlier fit. Those that its method or its version did not have take their defaults."""
        return cls(**{option.name: run.get(option.name, option.default) for option in SAMPLING})

    def outline(self) -> dict[str, Any]:
        """The settings by name, without any of `NUTS_OPTIONS` that is at its default, as stored studies have them."""
        defaults = [(option.name, option.default) for option in NUTS_OPTIONS]
        return {name: value for name, value in asdict(self).items() if (name, value) not in defaults}


def take_options(
    offered: Sequence[Option], options: dict[str, Any], own_model: Callable[..., object] | None
) -> dict[str, Any]:
    """Return the values in `options` that are for those which the engine has `offered`, and leave the model's there.

    A user's own model keeps an argument that it names. One with `**kwargs` may read any, so it is still passed them
    all, and a value that suits the engine serves both.
    """
    given = [option for option in offered if option.name in options]
    parameters = inspect.signature(own_model).parameters if own_model and given else dict[str, inspect.Parameter]()
    unnamed = [option for option in given if option.name not in parameters]
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return {option.name: options.pop(option.name) for option in unnamed}
    taken = {}
    for option in unnamed:
        with suppress(InputError):
            taken[option.name] = option.check(options[option.name])
    return taken
