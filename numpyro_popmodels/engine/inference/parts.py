"""The built-in models inside a user's own, once it is fitted: their labels, their priors and their checks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..diagnostics.checks import OF_OWN_MODELS, Checks, Test, single_numbers
from ..diagnostics.evidence import Check
from ..modelling.parts import RunningPart
from ..results.result import Part, Result
from ..results.wording import about_part
from ..spec.choices import read_choices, without_power
from ..spec.parameters import Axis, selected
from ..spec.priors import FIXED, Prior, prior
from .density import DRAWS_VERIFIED
from .target import as_counts


def axes_of(parts: Sequence[RunningPart]) -> dict[str, tuple[Axis, ...]]:
    """The labelled axes of each part's quantities. Axes take the prefix too, since two parts' years may differ."""
    return {
        part.prefix + name: tuple(replace(axis, name=part.prefix + axis.name) for axis in axes)
        for part in parts
        for name, axes in part.axes.items()
    }


def add_parts(result: Result, parts: Sequence[RunningPart]) -> None:
    """Give a result the priors and the warnings of each of its parts."""
    overridden = dict(result.priors)
    for running in parts:
        prefix, quantities = running.prefix, running.binding.setup.quantities
        for name in (prefix + each.name for each in quantities if each.whole and each.name in running.axes):
            if (result.draws[name] % 1 == 0).all():  # as they are unless the caller computed the total
                result.draws[name] = as_counts(result.draws[name])
        part = _stored(running, result, overridden)
        if not running.is_copy:
            result.parts[prefix] = part
        result.sampled |= {prefix + name: free for name, free in part.sampled.items()}
        for whole, own in ((result.priors, part.priors), (result.given, part.given)):
            whole.update({prefix + key: each for key, each in own.items() if key not in running.computed})
    for running in parts:
        further = _copy_warnings(running) if running.is_copy else _part_warnings(running, result)
        messages = [*running.data.warnings, *running.binding.warnings, *further]
        result.run["warnings"] += [about_part(running.prefix, message) for message in messages]


def _part_warnings(running: RunningPart, result: Result) -> list[str]:
    """A part's warnings: from the built-in model's own review, and if its likelihood's approximation is too coarse."""
    alone, too_coarse = result.of_parts[running.prefix], running.binding.setup.too_coarse
    messages = list(running.record.review(alone))
    if too_coarse and too_coarse(partial(alone.some, most=DRAWS_VERIFIED)):
        messages.append(
            f"The likelihood of {alone.model} is approximated, and here too coarsely. A fit of that model alone "
            "refines it; see whether its answer differs."
        )
    return messages


def _copy_warnings(running: RunningPart) -> list[str]:
    """Say what was left undone for a changed copy of a built-in model."""
    name = running.record.name
    messages = [
        f"This is a changed copy of {name}. That model's own checks assume its equations, so they were not run."
    ]
    if running.binding.setup.too_coarse:
        messages.append(f"With these options the likelihood of {name} is approximated, and a copy's is not verified.")
    return messages


def _stored(running: RunningPart, result: Result, overridden: dict[str, Prior]) -> Part:
    """What is kept of a part. A computed value counts as fixed, at its posterior mean, since it has no prior here.

    Args:
        overridden: The priors that were given to `pop.fit` for sites of the whole model.
    """
    binding, means = running.binding, {}
    for choice in read_choices({key: running.given[key] for key in running.computed}):
        mean = result.pooled(running.prefix + choice.name).mean(0)
        if choice.index is not None:
            mean = mean[selected(choice.name, binding.axes[choice.name], f"{choice.name}[{choice.index}]")].mean()
        whole = any(each.name == choice.name and each.kind == "count" for each in binding.setup.parameters)
        means[choice.key] = prior(FIXED, np.ceil(mean) if whole else mean**choice.prior.power, power=choice.prior.power)
    names = {running.prefix + name for name in binding.free}
    own = {key.removeprefix(running.prefix): each for key, each in overridden.items() if without_power(key) in names}
    fixed = {without_power(key) for key, each in own.items() if each.family == FIXED}
    sampled = {name: free & (name not in fixed) for name, free in binding.free.items() if name in running.axes}
    in_use = {choice.key: choice.prior for choice in read_choices(binding.in_force) if choice.name in running.axes}
    given, priors = (each | means | own for each in (running.given, in_use if running.is_copy else binding.in_force))
    return Part(running.record.name, running.data, running.options, given, priors, running.axes, sampled)


def checks_with(parts: Sequence[RunningPart]) -> Checks:
    """The checks of a user's model: its own, and those of each part. One check of the priors covers them all."""
    parts = [running for running in parts if not running.is_copy]
    checks = {running.prefix: running.record.checks for running in parts}
    of_parts = {name for running in parts for name in running.sites.values()}

    def headlines(result: Result) -> list[str]:
        own = [name for name in single_numbers(result) if name not in of_parts]
        return own + [
            prefix + row for prefix, each in checks.items() for row in each.headlines(result.of_parts[prefix])
        ]

    def advice(result: Result) -> dict[str, str]:
        return {
            prefix + name: about_part(prefix, words)
            for prefix, each in checks.items()
            for name, words in each.advice_for(result.of_parts[prefix]).items()
        }

    tests = (partial(_of_part, prefix, test) for prefix, each in checks.items() for test in each.tests)
    margins = {prefix + name: margin for prefix, each in checks.items() for name, margin in each.margins.items()}
    return Checks((*OF_OWN_MODELS.tests, *tests), headlines, margins, advice)


def _of_part(prefix: str, test: Test, result: Result) -> list[Check]:
    """Run a part's test on that part's share of a result. Its remedies are no keywords of the whole model's fit."""
    return [
        replace(
            check,
            says=about_part(prefix, check.message),
            facts={prefix + name: value for name, value in check.facts.items()},
        )
        for check in test(result.of_parts[prefix])
    ]
