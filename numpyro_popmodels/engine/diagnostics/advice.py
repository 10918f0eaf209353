"""A check's advice: its words, together with the remedies that they name, as keywords of `pop.fit`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..._console import shell_command
from ..._errors import listing
from ..results.result import Result
from ..spec.choices import fixed_value, read_choices
from ..spec.options import as_flags
from ..spec.priors import FIXED, Prior
from ..spec.settings import inflation_of

# Keywords to lay over a fit's own. None drops an option, and under `priors` it drops one of the user's priors.
Remedy = Mapping[str, Any]


@dataclass(frozen=True)
class Advice:
    """Words for the user, and the remedies that they name. It joins with plain text, or more advice, by +."""

    words: str = ""
    remedies: tuple[Remedy, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.words)

    def __add__(self, other: "Advice | str") -> "Advice":
        other = as_advice(other)
        return Advice(self.words + other.words, self.remedies + other.remedies)

    def __radd__(self, words: str) -> "Advice":
        return Advice(words) + self

    def together_with(self, words: str, **changes: Any) -> "Advice":
        """Extend the advice by further changes that each of its remedies needs, and the words for them."""
        return Advice(self.words + words, tuple({**each, **changes} for each in self.remedies)) if self else self


def as_advice(says: Advice | str) -> Advice:
    """Plain text is advice with no remedies."""
    return Advice(says) if isinstance(says, str) else says


def remedy(**changes: Any) -> Advice:
    """One remedy, in the words of the command line."""
    options = {name: value for name, value in changes.items() if name != "priors"}
    priors = [f"--prior {name}={prior}" for name, prior in changes.get("priors", {}).items() if prior is not None]
    return Advice(" ".join(filter(None, [shell_command(as_flags(options)), *priors])), (changes,))


def by_nuts(result: Result, words: str = "Fit by NUTS.") -> Advice:
    """The remedy of fitting by NUTS instead, which takes no `c_hat`."""
    return Advice(words, ({"method": "nuts"} | ({"c_hat": None} if inflation_of(result.options) > 1 else {}),))


def advised(
    sentence: str, choices: Advice | str | Iterable[Advice | str], otherwise: Advice | str = "", between: str = ", or "
) -> Advice:
    """A sentence with the choices that are not empty in the place of its {}; or, if all are, another."""
    offered = list(map(as_advice, filter(None, [choices] if isinstance(choices, Advice | str) else choices)))
    if not offered:
        return as_advice(otherwise)
    words = sentence.replace("{}", between.join(each.words for each in offered))
    return Advice(words, tuple(change for each in offered for change in each.remedies))


def priors_under(result: Result, change: Remedy) -> dict[str, object]:
    """The user's priors once a remedy is laid over them. One for a whole parameter replaces all of that parameter's."""
    changed = change.get("priors", {})
    kept = {choice.key: choice.prior for choice in read_choices(result.given) if choice.name not in changed}
    return kept | {key: prior for key, prior in changed.items() if prior is not None}


def as_keywords(result: Result, change: Remedy) -> dict[str, Any]:
    """A remedy as `pop.fit` takes it. If it changes any prior, it lists all that the new fit is to have."""
    keywords = {name: list(value) if isinstance(value, tuple) else value for name, value in change.items()}
    if "priors" in change:
        keywords["priors"] = {
            key: str(prior) if isinstance(prior, Prior) else prior
            for key, prior in priors_under(result, change).items()
        }
    return keywords


def given_names(result: Result) -> set[str]:
    """The parameters for which the user gave a prior or a value, for any element or power of them."""
    return {choice.name for choice in read_choices(result.given)}


def dropping(result: Result, advice: Advice, names: Iterable[str], has_preset: bool = False) -> Advice:
    """The advice, without the user's priors for parameters that it does away with, and without any preset."""
    given = [name for name in names if name in given_names(result)]
    dropped = ["--preset"] * has_preset + [f"your prior for {listing(given)}"] * bool(given)
    changes = ({"preset": None} if has_preset else {}) | ({"priors": dict.fromkeys(given)} if given else {})
    return advice.together_with(advised(" (without {})", dropped, between=" or ").words, **changes)


def prior_median(result: Result, name: str) -> float:
    """The median of the prior in force for a parameter that has no index, or its fixed value. NaN if it is unknown."""
    for choice in read_choices(result.priors):
        if choice.name == name and choice.prior.family == FIXED:
            return float(fixed_value(choice.prior))
        if choice.name == name and choice.prior.is_continuous:
            return float(choice.prior.quantile(0.5))
    return math.nan
