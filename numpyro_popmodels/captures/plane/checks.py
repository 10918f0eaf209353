"""The checks of a fit on the plane: of the mask, and of the detections against replicates of the survey."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._errors import InputError, how_many, quoted
from ...engine.diagnostics.advice import Advice, advised, given_names, remedy
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import LEVEL, Check
from ...engine.results.result import Result
from ...engine.results.wording import rounded
from ..common.checks import ADVICE, arbitrary_estimates, first_capture_check, too_few
from ..common.evidence import REPLICATES, Advise, judged, of_replicates, standardised
from .advice import SIGMA_PRIOR, Advisor, LayOut
from .layout import PlaneLayout
from .masks import nearest
from .replicates import Caught, replicate
from .scoring import BUFFER_TOLERANCE, fitted

_CELL_TOLERANCE = 0.02
_FEW_MOVERS = 5
_ADVICE = {
    "D": "Too few animals were detected at several traps to bound D: quote its interval, and not one number.",
    "sigma": SIGMA_PRIOR,
    "phi": "Give what is known of this species' survival as --prior phi=Beta(A,B).",
}


def _mask(result: Result) -> list[Check]:
    fit, checks = fitted(result), []
    mask, sigma = fit.layout.mask, float(np.max(fit.typical.sigma))
    if (change := fit.buffer_change) is not None:
        words = f"habitat further from the traps would change it by {change:+.1%}"
        wider = round(float(f"{max(fit.reach * 0.7, 1.5 * (fit.layout.buffer or 0)):.2g}"), 2)
        advice: Advice | str = advised("Give {} or more.", remedy(buffer=wider))
        if fit.layout.buffer is None:
            advice = (
                f"Unless the habitat really ends there, extend the mask to {rounded(fit.reach * 0.7, 2)} m from them."
            )
        passed = abs(change) <= BUFFER_TOLERANCE
        says = (
            f"D does not depend on the buffer: {words}." if passed else f"D depends on the buffer: {words}. " + advice
        )
        checks.append(Check("assumption", "buffer", passed, says, {"buffer_change": change}))
    if (change := fit.cell_change) is not None:
        side, least = max(mask.sides), float(np.min(fit.typical.sigma))
        words = f"cells of half the side would change it by about {change:+.1%}"
        finer = float(f"{min(side, least) / 2:.2g}")
        advice = advised("Give {}.", remedy(cell=finer)) if fit.layout.buffer else f"Give the mask cells of {finer:g}."
        # With cells well above sigma the likelihood is too rough for one step to say how far D would move.
        passed = abs(change) <= _CELL_TOLERANCE and side <= 1.5 * least * fit.layout.spread / fit.layout.rough["sigma"]
        says = f"D does not depend on the cell size: {words}."
        if not passed:
            sizes = f"{rounded(side)} m against a sigma of {rounded(least)} m"
            says = f"D depends on the cell size, {sizes}: {words}. " + advice
        checks.append(Check("assumption", "cell", passed, says, {"cell_change": change}))
    if len(checks) < 2:
        message = "The mask is too large to try a wider or a finer one, so D may depend on it. Refit with another."
        checks.append(Check("assumption", "mask-untested", False, message))
    extent = float(np.hypot(*np.ptp(fit.layout.used_traps, axis=0)))
    if sigma > extent / 2:
        message = (
            f"Sigma, {rounded(sigma)} m, is large beside the {rounded(extent)} m that the traps span, so they do "
            "not see how detection falls off, and D rests on the shape of the curve. Spread the traps wider."
        )
        return [*checks, Check("plausibility", "trap-span", False, message)]
    return [*checks, Check("plausibility", "trap-span", True, f"The traps span {extent / sigma:.0f} times sigma.")]


def _few_movers(lay_out: LayOut, result: Result) -> list[Check]:
    layout = fitted(result).layout
    if (movers := layout.units.movers) >= _FEW_MOVERS or given_names(result) & {"sigma", "beta_sigma"}:
        return []
    opening = f"With only {how_many(movers, 'animal')} detected at two places"
    advice = Advisor(result, layout, lay_out).sigma_prior()
    return too_few("few-movers", opening, result, f"the prior for sigma decides much of D. {advice}", "sigma")


def _statistics(layout: PlaneLayout, caught: Caught) -> dict[str, np.ndarray]:
    """What is compared between the data and each replicate."""
    data, (unit, occasion, trap) = layout.data, caught
    traps, times = len(data.traps), np.bincount(unit)
    middles = np.stack([np.bincount(unit, axis) for axis in data.positions[trap].T], 1) / np.maximum(times, 1)[:, None]
    squares = ((data.positions[trap] - middles[unit]) ** 2).sum(1)
    leaps = squares * times[unit] / np.maximum(times[unit] - 1, 1)
    pairs, nights = np.unique(unit * traps + trap), np.unique(unit * len(data._session) + occasion)
    animal, night = np.divmod(nights, len(data._session))
    first = np.diff(animal * len(data.sessions) + data._session[night], prepend=-1) > 0
    found = {
        "animals": len(times),
        "detections": len(unit),
        "squared": (1.0 * times**2).sum(),
        "spread": squares.sum(),
        "longest": np.log1p(leaps.max(initial=0) / max(squares.sum() / max(len(unit) - len(times), 1), 1e-9)),
        "furthest": unit[leaps.argmax()] if len(unit) else 0,
        "pairs": len(pairs),
        "nights": len(nights),
        "first": data._visit[night[first]].sum(),
        "trend": data._visit[occasion].sum(),
        "by_trap": np.bincount(pairs % traps, minlength=traps),
        "by_occasion": np.bincount(occasion, minlength=len(data._session)),
    }
    return {name: np.asarray(value, float) for name, value in found.items()}


def _unevenness(counts: np.ndarray) -> np.ndarray:
    """The Freeman-Tukey distance of each survey's counts from their usual shares. The data come first."""
    expected = counts.sum(1, keepdims=True) * counts[1:].sum(0) / counts[1:].sum()
    return ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum(1)


def _spaced(advise: Callable[[], Advice]) -> Advise:
    """Wrap a function that gives advice, so that a space comes before any advice that it gives."""
    return lambda: advised(" {}", advise())


def _by_occasion(counts: np.ndarray, trend: np.ndarray, advisor: Advisor) -> list[Check]:
    """Whether the occasions differ. A trap response shows mostly as a trend, and unlike a true trend it biases D."""
    fails, advise = ". That seldom biases D much.", advisor.uneven_occasions
    if of_replicates(np.abs(trend)).p_value < LEVEL:
        change, response, bias = ("rise", "happy", "low") if trend[0] > 0 else ("fall", "shy", "high")
        fails, advise = (
            f": they {change} as the trapping goes on. The weather can do that, but so do trap-{response} animals, and "
            f"then D is far too {bias}. The data can hardly tell the two apart, so fit both and report both.",
            advisor.trend,
        )
    fails = "The detections differ between occasions more than the model allows ({})" + fails
    passes = "The detections by occasion agree with the model"
    return judged("fit", "by-occasion", of_replicates(_unevenness(counts)), passes, fails, _spaced(advise))


def _against_replicates(lay_out: LayOut, result: Result) -> list[Check]:
    fit, rng = fitted(result), np.random.default_rng(result.run["seed"])
    layout, data = fit.layout, result.data
    surveys = [Caught(*layout.units.detections)]
    surveys += [replicate(rng, fit, fit.draws[number % len(fit.draws)]) for number in range(REPLICATES)]
    each = [_statistics(layout, caught) for caught in surveys]
    of = {name: np.array([own[name] for own in each]) for name in each[0]}
    sizes = (of["animals"], of["detections"])
    furthest = quoted(data.ids[layout.units.animal[int(of["furthest"][0])]])
    response = standardised(of["first"], *sizes, of["trend"], of["squared"])
    advisor = Advisor(result, layout, lay_out)
    never_twice = layout.detector != "multi" and of["nights"][0] == of["detections"][0]
    return [
        *judged(
            "fit",
            "by-trap",
            of_replicates(_unevenness(of["by_trap"])),
            "The animals at each trap agree with the model",
            "The numbers of animals differ between traps more than the model allows ({}), so D's interval is too "
            "narrow.",
            _spaced(advisor.uneven_traps),
        ),
        *_by_occasion(of["by_occasion"], standardised(of["trend"], *sizes), advisor),
        *judged(
            "fit",
            "heterogeneity",
            of_replicates(standardised(of["squared"], *sizes)),
            "There is no sign that animals differ in detection more than their places explain",
            "Some animals are detected more often than their places explain ({}), so others are hard to detect, and D "
            "is too low.",
            _spaced(advisor.unlike_animals),
        ),
        *judged(
            "assumption",
            "long-move",
            of_replicates(of["longest"]),
            "No animal moved further than the detection curve allows",
            f"Animal {furthest} moved much further than the detection curve allows ({{}}), which makes sigma too high "
            "and D too low. Check its id and its traps. If it dispersed, leave out its detections after the move, but "
            "keep the animal.",
            _spaced(advisor.long_move),
        ),
        *first_capture_check(of_replicates(np.abs(response)), response[0] < 0, "D", _spaced(advisor.trap_response)),
        *judged(
            "fit",
            "same-trap",
            of_replicates(-standardised(of["pairs"], *sizes, of["spread"], of["squared"])),
            "Animals return to the same trap as often as the model expects",
            "Animals return to the same trap more often than the model allows ({}): they learn its bait, or keep to "
            "paths, or their ranges differ in size. The intervals are too narrow, and D may be too low.",
            _spaced(advisor.same_trap),
        ),
        *judged(
            "assumption",
            "detector",
            of_replicates(of["nights"] - of["detections"]) if never_twice else None,
            "No animal was detected twice on an occasion, as may well happen",
            "No animal was ever detected twice on one occasion, as some should have been ({}). If the traps hold the "
            "animals that they catch, give ",
            lambda: remedy(detector="multi") + ".",
        ),
    ]


def _unidentified(result: Result) -> list[Check]:
    return arbitrary_estimates(result.run.get("unidentified", []))


def mask_warnings(layout: PlaneLayout) -> list[str]:
    """Refuse a mask that is not about the traps, and warn of a trap that is just off it."""
    data, mask = layout.data, layout.mask
    if layout.buffer is not None:
        return []
    distances = nearest(data.positions, mask.centres)[0]
    if not (off := np.flatnonzero(data.usage.any(1) & (distances > np.hypot(*mask.sides) * 0.501))).size:
        return []
    worst = off[distances[off].argmax()]
    finding = (
        f"{how_many(len(off), 'trap lies', 'traps lie')} off the mask, such as {quoted(data.traps[worst])}, which is "
        f"{rounded(distances[worst])} m from its nearest cell."
    )
    if distances[worst] > 2 * layout.spread + max(mask.sides):
        raise InputError(f"{finding} Give both in the same coordinates, correct the trap's, or extend the mask.")
    return [f"{finding} No animal is taken to live there. If it is habitat, extend the mask."]


def plane_checks(lay_out: LayOut) -> Checks:
    """The checks of a model that `lay_out` sets up again under other options, to see whether it would accept them."""
    tests = (_mask, partial(_against_replicates, lay_out), partial(_few_movers, lay_out), _unidentified)
    return Checks(tests, lambda _: ["D"], advice=ADVICE | _ADVICE)
