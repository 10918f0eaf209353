"""The sentences that every capture model's answer may hold."""

from collections.abc import Mapping

from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ...engine.spec.parameters import row_names
from .blank_factor import SHARE

RANGES = "Medians with 95% intervals."
_MOST_LISTED = 5

MEANINGS = {"phi": "survival", "p": "capture"}


def by_group(result: Result, name: str) -> str:
    """A quantity's estimate, or each group's."""
    rows = row_names(name, result.axes[name])
    labels = [f"{group}: " for group in result.data.groups] if result.axes[name] else [""]
    return "; ".join(label + estimate(result, row) for label, row in zip(labels, rows))


def rate_sentence(result: Result, name: str, words: str, most_listed: int) -> str:
    """A rate's estimates, or their range if they are many."""
    rows = row_names(name, result.axes[name])
    if result.options.get(name) == "constant" or rows == [name]:
        return f"{words} is {by_group(result, name)}."
    if len(rows) <= most_listed:
        return f"{words} is {'; '.join(f'{estimate(result, row)} for {row}' for row in rows)}."
    rows = [row for row in rows if row not in result.run.get("unidentified", ())] or rows
    centres = result.table.loc[rows, "median" if result.draws else "mean"]
    low, high = (f"{estimate(result, row)} for {row}" for row in (centres.idxmin(), centres.idxmax()))
    return f"{words} runs from {low} to {high}."


def mixture_words(result: Result) -> list[str]:
    """The shares of a mixture's classes, and of the levels of a factor that was summed out, if there are any."""
    lines = []
    if "mixture_share" in result.axes:
        lines.append(f"Of the two latent classes, the first has a share of {estimate(result, 'mixture_share')}.")
    if SHARE in result.axes:
        column = result.labels(SHARE)[0].partition("=")[0]
        opening = f"Animals whose {column} is blank were kept, as no different from the others. The share of each level"
        lines.append(rate_sentence(result, SHARE, opening, _MOST_LISTED))
    return lines


def rate_sentences(result: Result, phrases: Mapping[str, str]) -> list[str]:
    """A sentence for each of these rates that the fit has, and one for any mixture. {} stands for the unit of time."""
    unit = result.data.step or "unit of time"
    own = {name: words.format(unit) for name, words in phrases.items() if name in result.axes}
    return [*(rate_sentence(result, name, words, _MOST_LISTED) for name, words in own.items()), *mixture_words(result)]


def range_words(result: Result) -> str:
    """What the points and bars of a figure are."""
    return RANGES if result.draws else "Estimates with 95% intervals."
