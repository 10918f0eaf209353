"""What a model's record says for `popmodels alternatives`: the refits that are always worth trying, and their words."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..results.result import Result
from .advice import Advice, Remedy


class Alternative(NamedTuple):
    """Another way to fit the same data.

    Attributes:
        assumption: What it changes, as words to follow "The answer depends on".
        changes: Keywords of `pop.fit`, to lay over the fit's own.
    """

    assumption: str
    changes: Remedy


def each_choice(assumption: str, option: str, choices: Iterable[str]) -> list[Alternative]:
    """An alternative for each of an option's choices. The one that is in force is passed over later."""
    return [Alternative(assumption, {option: choice}) for choice in choices]


def from_advice(assumption: str, *advice: Advice) -> list[Alternative]:
    """An alternative for each remedy that some advice names."""
    return [Alternative(assumption, changes) for each in advice for changes in each.remedies]


@dataclass(frozen=True)
class Alternatives:
    """A model's alternatives. Every model also tries its failed checks' remedies, and moves the priors that they doubt.

    Attributes:
        standing: From a result to the alternatives to try whether or not a check has failed.
        assumptions: By the code of a check, what its remedies change, as words to follow "The answer depends on".
        topics: By quantity, the part of the answer that it is, if there is a better word than "answer".
        words: From a result and a headline's row to its name in a sentence, and the unit that follows its values.
        advice: From a result to the amounts that it advises, by their names in a sentence. They are no rows of the
            summary, but they follow from its headlines, and take the unit that `words` gives for their names.
        chances: The headlines that are probabilities. Such a one must move by a tenth of its distance from 0 or 1,
            whichever is nearer, since a tenth of a survival of 0.9 would nearly double the deaths.
        variables: From a result to the variable of a formula that each axis of a plain parameter stands for.
        references: If a refit's formula adds one of these variables to a headline, the level that answers the fit's
            question. The headline is averaged over any other that is added.
    """

    standing: Callable[[Result], Iterable[Alternative]] = lambda _: ()
    assumptions: Mapping[str, str] = field(default_factory=dict)
    topics: Mapping[str, str] = field(default_factory=dict)
    words: Callable[[Result, str], tuple[str, str]] = lambda _, row: (row, "")
    advice: Callable[[Result], Mapping[str, float]] = lambda _: {}
    chances: tuple[str, ...] = ()
    variables: Callable[[Result], Mapping[str, str]] = lambda _: {}
    references: Mapping[str, str] = field(default_factory=dict)
