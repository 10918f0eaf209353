"""The checks of a closed population. Each sets a statistic of the histories against replicates from the fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...engine.diagnostics.advice import advised
from ...engine.diagnostics.checks import Checks, Test
from ...engine.diagnostics.evidence import Check
from ...engine.results.result import Result, once_per_result
from ...engine.spec.formulas.regression import ANIMAL
from ..common.checks import bounds_check, by_occasion_check, first_capture_check, heterogeneity_check, prior_advice
from ..common.evidence import REPLICATES, judged, of_replicates, standardised
from ..common.layout import Builder, layout_of
from ..common.remedies import Remedies
from ..histories.checks import few_recaptures, unbounded_total
from ..histories.layout import HistoryLayout
from ..histories.scoring import replicated_histories
from . import chao

_MOST_ANIMALS, _MOST_VALUES = 2000, 200_000


@once_per_result
def closed_replicates(result: Result, layout: HistoryLayout) -> tuple[np.ndarray, np.ndarray]:
    """The histories of the animals, or of a sample of very many, (n, T); and replicates of them, (replicates, n, T)."""
    data, rng = result.data, np.random.default_rng(result.run["seed"])
    most = min(_MOST_ANIMALS, _MOST_VALUES // data.occasions, data.animals)
    records = np.searchsorted(data.counts.cumsum(), rng.choice(data.animals, most, replace=False), side="right")

    def values(name: str) -> np.ndarray:
        some = result.some(name, REPLICATES)
        return some[np.arange(REPLICATES) % len(some)]

    return data.histories[records], replicated_histories(rng, layout, values, records) > 0


def tallies(histories: np.ndarray, counts: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Tally histories (..., n, T): the animals `caught` and `new` by occasion, and `animals` by number of captures."""
    places, counts = np.arange(histories.shape[-1]), np.ones(histories.shape[-2]) if counts is None else counts
    marks = {"caught": histories, "new": histories.argmax(-1)[..., None] == places}
    marks["animals"] = histories.sum(-1)[..., None] == places + 1
    return {name: counts @ each for name, each in marks.items()}


def closed_checks(build: Builder[HistoryLayout]) -> Checks:
    """The checks of a model whose data `build` lays out."""
    tests: tuple[Test, ...] = (partial(_against_replicates, build), few_recaptures, unbounded_total, bounds_check)
    return Checks((*map(_unless_chao, tests), _of_chao), lambda _: ["N", "N_total"], advice=prior_advice)


def _unless_chao(test: Test) -> Test:
    """A test of a model for capture, of which Chao's bound has none."""
    return lambda result: [] if result.method == chao.METHOD else test(result)


def _of_chao(result: Result) -> list[Check]:
    return chao.checks(result) if result.method == chao.METHOD else []


def _against_replicates(build: Builder[HistoryLayout], result: Result) -> list[Check]:
    layout = layout_of(build, result)
    observed, replicated = closed_replicates(result, layout)
    histories, occasions = np.concatenate([observed[None], replicated]), observed.shape[1]
    times, caught = histories.sum(-1, dtype=np.int16), histories.sum(1, dtype=np.int32)
    first, last = histories.argmax(-1), occasions - 1 - histories[..., ::-1].argmax(-1)
    total, trend, squares = caught.sum(1), caught @ np.arange(occasions), (1.0 * times**2).sum(1)
    remedies = Remedies(result, build)
    by_time = np.sum([standardised(column, total) ** 2 for column in caught.T], axis=0)
    has_times = result.data.summary != "frequencies"
    checks = by_occasion_check(of_replicates(by_time), remedies) if has_times else []
    if layout.looked.any(0).sum() < 3:
        untested = "Two occasions cannot test closure, or whether animals are alike."
        return [*checks, Check("assumption", "closure", True, untested)]
    if result.data.summary == "totals":
        untested = "Totals by occasion cannot test closure, or whether animals are alike."
        response = standardised(first.sum(1), total, trend)
        return [*checks, Check("assumption", "closure", True, untested), *_trap_response(response, remedies)]
    checks += heterogeneity_check(
        "fit",
        of_replicates(standardised(squares, total)),
        lambda: "" if layout.uses("class") else remedies.term("p", ANIMAL, is_random=True),
    )
    if not has_times:
        untested = "Capture frequencies cannot test closure, a trap response, or whether the occasions are alike."
        return [*checks, Check("assumption", "closure", True, untested)]
    span = standardised((last - first - (times - 1) * (occasions + 1.0) / (times + 1)).sum(1), total)
    (closure,) = judged(
        "assumption",
        "closure",
        of_replicates(-span),
        f"The test of closure is passed, with z = {span[0]:.2f}",
        f"The population may not be closed: an animal's captures come closer together than chance allows (test of "
        f"closure, z = {span[0]:.2f}, {{}}). If animals come or go, N is more than were there at any one time. Fit "
        "jolly-seber, or keep a shorter run of occasions.",
    )
    response = standardised(first.sum(1), total, trend, squares)
    return [*checks, replace(closure, facts={"closure_z": span[0]}), *_trap_response(response, remedies)]


def _trap_response(response: np.ndarray, remedies: Remedies) -> list[Check]:
    """Whether first captures come as early as in the replicates, given the standardised sum of their occasions."""
    return first_capture_check(
        of_replicates(np.abs(response)),
        response[0] < 0,
        "N",
        lambda: advised(" Try {}.", remedies.term("p", "caught_before"), " If animals come or go, fit jolly-seber."),
    )
