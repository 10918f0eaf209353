"""Estimates, priors and the verdict in words."""

import math
from collections.abc import Mapping
from typing import Any, SupportsFloat

from ..._console import shell_command
from ..._errors import listing
from ..spec.priors import FIXED, Prior
from .analysis import NO_TOP, Top
from .result import Result

_MOST_MODAL_ROWS = 10
_INTERVAL = "(95% interval "
_METHODS = {
    "nuts": "the No-U-Turn sampler (Hoffman and Gelman 2014)",
    "mle": "maximum likelihood",
    "chao": "Chao's lower bound",
    "profile": "profile likelihood",
    "conjugate": "exact draws from the conjugate posterior",
    "leslie": "Leslie's regression",
    "delury": "DeLury's regression",
    "carle-strub": "Carle and Strub's method",
    "paloheimo": "Paloheimo's regression",
    "beverton-holt": "Beverton and Holt's method",
    "chapman": "Chapman's method",
    "regression": "regression",
    "along-cohorts": "regression along the cohorts",
    "cohort-analysis": "Pope's cohort analysis",
    "vpa": "virtual population analysis",
}


def method_words(method: str) -> str:
    """A method, as it follows "by"."""
    return _METHODS.get(method, f"the {method} method")


def rounded(value: float, digits: int = 3) -> str:
    """Write a number for a reader: `digits` significant figures, but every whole unit of a large one."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def per_cent(share: SupportsFloat, decimals: int = 0) -> str:
    """A probability in per cent. An estimate is never called 0% or 100%, but "under 1%" or "over 99%"."""
    chance, least = float(share), 10.0**-decimals
    if round(100 * chance, decimals) < least:
        return f"under {least:g}%"
    if round(100 * chance, decimals) >= 100:
        return f"over {100 - least:g}%"
    return f"{chance:.{decimals}%}"


def with_level_once(text: str) -> str:
    """Some sentences, in which only the first interval is spelt out as a 95% interval."""
    first, words, rest = text.partition(_INTERVAL)
    return first + words + rest.replace(_INTERVAL, "(")


def estimate(result: Result, row: str, unit: str = "", equal_tails: bool = False) -> str:
    """A row of the summary as `298 (95% interval 223 to 377)`: the posterior median, or the estimate.

    A row whose draws have several modes is given as `either 0.22 or 0.81`, since its median may lie between them.
    With `equal_tails` the interval has those, in place of the summary's highest density.
    """
    values = (result.with_equal_tails([row]) if equal_tails else result.table).loc[row]
    centre = rounded(values["median"] if result.draws else values["mean"])
    if modes := result.run.get("modes", {}).get(row):
        centre = "either " + f"{unit} or ".join(rounded(mode["median"]) for mode in modes)
    if row in result.run.get("unidentified", ()):
        return f"{centre}{unit} (an arbitrary value, since the data cannot identify it)"
    if math.isnan(values["lower"]) or values["lower"] == values["upper"]:
        return centre and centre + unit
    return f"{centre}{unit} {_INTERVAL}{rounded(values['lower'])}{unit} to {rounded(values['upper'])}{unit})"


def several_answers(run: Mapping[str, Any]) -> list[str]:
    """A sentence that gives the modes of each quantity that has several, if any has."""
    if not (modes := run.get("modes")):
        return []
    rows = [
        f"{row} is about " + " or ".join(f"{rounded(mode['median'], 2)} ({mode['share']:.0%})" for mode in of_row)
        for row, of_row in list(modes.items())[:_MOST_MODAL_ROWS]
    ]
    others = list(modes)[_MOST_MODAL_ROWS:]
    number = "two" if max(map(len, modes.values())) == 2 else "several"
    return [
        f"There are {number} answers, since the posterior has {number} modes. With each one's share of the draws: "
        f"{'; '.join(rows)}." + f" The draws are also split for {listing(others)}." * bool(others)
    ]


def about_part(prefix: str, message: str) -> str:
    """A message of one part, under the name of its scope if it has one."""
    return f"In {prefix[:-1]}: {message}" if prefix else message


def headlines(result: Result) -> list[str]:
    """The answer of a model that has no words of its own: each of its single numbers."""
    return [f"{name} is {estimate(result, name)}." for name, axes in result.axes.items() if not axes]


def describe_priors(priors: Mapping[str, Prior]) -> list[str]:
    """A line for each prior or fixed value."""
    return [f"{name} {'=' if prior.family == FIXED else '~'} {prior}" for name, prior in priors.items()]


def failed_checks(run: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The checks that a fit has failed, other than convergence."""
    return [check for check in run.get("checks", ()) if not check["passed"] and check["name"] != "convergence"]


def failed_names(run: Mapping[str, Any]) -> list[str]:
    """The names of all of a fit's failed checks, each once."""
    names = [check["name"] for check in failed_checks(run)]
    return list(dict.fromkeys(names if run["converged"] else ["convergence", *names]))


def failure_lines(result: Result, folder: str = "DIR") -> list[str]:
    """Each failed check under its name, and then how to learn whether they matter, given the fit's folder."""
    lines = list(
        dict.fromkeys(f"Failed check ({each['name']}): {each['message']}" for each in failed_checks(result.run))
    )
    if not lines or result.model.startswith("own:"):
        return lines
    which = "this failure changes" if len(lines) == 1 else "these failures change"
    return [
        *lines,
        f'To learn whether {which} the answer, fit with --alternatives, call fit.analyse("alternatives"), or run: '
        + shell_command(["popmodels", "alternatives", folder]),
    ]


def cautions(result: Result, top: Top = NO_TOP) -> list[str]:
    """The warnings as they stand beside the answer: the failed checks first, as any analyses have left them."""
    failed = {check["message"] for check in failed_checks(result.run)}
    named = [*(failure_lines(result) if top.ranked_checks is None else top.ranked_checks), *top.failures]
    others = [message for message in result.run["warnings"] if message not in failed]
    return [*named, *others] if result.run["converged"] else [*others, *named]


def verdict(result: Result, top: Top = NO_TOP) -> str:
    """Whether to trust a fit, given what any analyses of it have found."""
    if not result.run["converged"]:
        return "The fit has not converged: do not use these estimates."
    opening = "The fit converged" if result.stats else f"The model was fitted by {method_words(result.method)}"
    failed = failed_checks(result.run)
    checks = f"{'a check' if len(failed) == 1 else f'{len(failed)} checks'} ({listing(failed_names(result.run))})"
    if fails := [checks] * bool(failed and not top.is_settled) + [top.fails] * bool(top.fails):
        return f"{opening}, but it fails {' and '.join(fails)}: read on before using it."
    count = len(set(result.run["warnings"]) - {check["message"] for check in failed})
    read = f"read the warning{'s' * (count > 1)} before using it"
    if failed:
        harmless = "that was not found to" if len(failed) == 1 else "none of them was found to"
        return f"{opening}. It fails {checks}, but {harmless} change the answer" + (f"; {read}." if count else ".")
    return f"{opening}, but {read}." if count else f"{opening}, with no warnings."
