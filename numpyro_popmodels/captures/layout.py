"""Lay the capture models out for a data set: what they share, and the plain and conditional models."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, listing, unknown
from ..engine.parameters import Axis, Parameter, Quantity, Request, Setup, pad
from ..engine.priors import FIXED, prior
from ..tables.headers import SYNONYMS, simplified
from .data import Captures
from .totals import Totals, sampled_by, totals_by


class Survey(NamedTuple):
    """What every capture model needs, for G groups (one if pooled), S strata within each, and T occasions.

    Attributes:
        totals: Each (G, S, T).
        sampled: (G, S, T), whether anybody looked.
        intervals: (T,), with 0 from the last real occasion on.
    """

    totals: Totals
    sampled: Any
    intervals: Any
    area: Any


def ratio_pairs(groups: int) -> list[tuple[int, int]]:
    """The groups whose abundances are compared: every pair, or with many groups each against the first."""
    return list(combinations(range(groups), 2)) if groups <= 6 else [(other, 0) for other in range(1, groups)]


def sampled_groups(data: Captures) -> np.ndarray:
    """Whether each group was searched for on each occasion, (G, T)."""
    remedy = "if the groups were sampled on different occasions, fit them apart with --group"
    return sampled_by(data, data._membership, max(len(data.groups), 1), remedy)


@dataclass(frozen=True)
class Plan:
    """The axes, parameters and quantities that the capture models have in common."""

    data: Captures
    request: Request
    blocks: tuple[str, ...]

    def __post_init__(self) -> None:
        for block in self.request.options["separate"]:
            if block not in self.blocks:
                raise unknown("block to separate", block, self.blocks)
            if not self.data.group:
                columns = f" ({listing(self.data.attributes)})" if self.data.attributes else ""
                raise InputError(
                    f"{block} can be separate only between groups. Name their column with --group{columns}."
                )

    @cached_property
    def groups(self) -> Axis | None:
        return Axis.of("group", self.data.groups) if self.data.group else None

    @property
    def by_group(self) -> tuple[Axis, ...]:
        return (self.groups,) if self.groups else ()

    @cached_property
    def occasions(self) -> Axis:
        return Axis.of("occasion", range(1, self.data.occasions + 1), self.request.size(self.data.occasions))

    @property
    def steps(self) -> Axis:
        return Axis("interval", self.occasions.labels[:-1], self.occasions.size - 1)

    @property
    def structure(self) -> dict[str, Any]:
        options = self.request.options
        by_time = (options["phi"] == "time", options["p"] == "time")
        return {"by_time": by_time, "grouped": bool(self.groups), "has_area": options.get("area") is not None}

    @property
    def seen(self) -> np.ndarray:
        """The animals seen in each group."""
        return np.bincount(self.data._membership, self.data.counts)

    def survey(self, sampled: np.ndarray, strata: np.ndarray | int = 0) -> Survey:
        """Total the histories by group and stratum; `sampled` is (G, S, T) and `strata` each record's index."""
        size = self.occasions.size
        totals = totals_by(self.data, self.data._membership * sampled.shape[1] + strata, sampled.shape[:2], size)
        area = np.asarray(self.request.options.get("area") or 1.0)
        return Survey(totals, pad(sampled, size).astype(float), pad(self.data.intervals, size), area)

    def block(self, name: str, default: Any, start: Any, **details: Any) -> Parameter:
        """A parameter that the groups share unless the user separates it."""
        separate = name in self.request.options["separate"]
        hint = f"To vary it, use --{name} time" if name in ("phi", "p") else "To vary it between groups, use --separate"
        hint += "; for an occasion when nobody looked, use --unsampled." if name == "p" else "."
        return Parameter(name, default, start, groups=self.groups, separate=separate, hint=hint, **details)

    def entry(self) -> Parameter:
        guess = np.bincount(self.data.histories.argmax(1), self.data.counts, self.data.occasions) + 1.0
        guess[0] += guess.mean()
        details = {"high": 1.0, "closed": True, "kind": "simplex", "axes": (self.occasions,)}
        return self.block("entry", prior("Dirichlet", 1), guess / guess.sum(), **details)

    def rates(self, sampled: np.ndarray, from_second: bool = False) -> list[Parameter]:
        """Survival and capture, given whether each group was searched for, (G, T)."""
        by_time, flat, common = self.structure["by_time"], prior("Beta", 1, 1), {"high": 1.0, "closed": True}
        phi_start = np.clip(0.7 ** (1 / self.data.intervals.mean()), 1e-6, 1 - 1e-6)
        phi = self.block("phi", flat, phi_start, axes=(self.steps,) * by_time[0], **common)
        if not by_time[1]:
            return [phi, self.block("p", flat, 0.4, **common)]
        looked = sampled if "p" in self.request.options["separate"] else sampled.any(0)
        axis = Axis("recapture", self.occasions.labels[1:], self.steps.size) if from_second else self.occasions
        known = np.where(looked, np.nan, 0.0)[..., int(from_second) :]
        return [phi, self.block("p", flat, 0.4, axes=(axis,), known=known, **common)]

    def total(self) -> Parameter:
        """N, under a geometric prior whose mean is so far above the sample that it is flat."""
        chosen = self.request.priors.get("N")
        if chosen and chosen.family == FIXED and np.ndim(chosen.args[0]) == 0 and chosen.args[0] < self.seen.max():
            raise InputError(
                f"N cannot be fixed at {chosen}, since {self.seen.max():,.0f} animals were seen. Raise it."
            )
        default = prior("NegativeBinomial2", max(1e6, 1e3 * self.seen.max()) - 1, 1)
        return Parameter("N", default, 0.0, kind="count", groups=self.groups, separate=True)

    def abundance(self) -> list[Quantity]:
        """N and the numbers by occasion, with totals and ratios across groups and densities."""
        by_group, by_occasion = self.by_group, (*self.by_group, self.occasions)
        quantities = [Quantity("N", by_group, judged=True, whole=True)]
        if self.groups:
            names = [f"{self.data.groups[a]}/{self.data.groups[b]}" for a, b in ratio_pairs(len(self.data.groups))]
            quantities += [Quantity("N_total", whole=True), Quantity("alive_total", (self.occasions,), whole=True)]
            quantities += [Quantity("N_ratio", (Axis.of("pair", names),))] * bool(names)
        quantities += [Quantity(name, by_occasion, whole=True) for name in ("alive", "recruits")]
        quantities.append(Quantity("deaths", (*by_group, self.steps), whole=True))
        if self.structure["has_area"]:
            quantities += [Quantity("density", by_group), Quantity("alive_density", by_occasion)]
        return quantities

    def warnings(self, sampled: np.ndarray) -> list[str]:
        """What the layout of the data, given who was searched for when, (G, T), should make the user check."""
        data, messages = self.data, []
        pooled = [
            n for n, (labels, _) in data.attributes.items() if len(labels) > 1 and simplified(n) in SYNONYMS["group"]
        ]
        if pooled and not data.group:
            messages.append(
                f"The {len(data.attributes[pooled[0]][0])} groups in the column {pooled[0]} were pooled. "
                f"To estimate each, give --group {pooled[0]}."
            )
        if (empty := np.flatnonzero(sampled.any(0) & ~data.histories.any(0)) + 1).size:
            messages.append(
                f"There are no captures on occasion {listing(empty)}, which was taken as a search that found nothing. "
                f"If nobody looked, give --unsampled {','.join(map(str, empty))}."
            )
        return messages


def unstratified(plan: Plan) -> tuple[Survey, np.ndarray, list[str]]:
    """The survey, who was searched for when, and the warnings, for a model that ignores the visits."""
    data, sampled = plan.data, sampled_groups(plan.data)
    if data.visits is None:
        return plan.survey(sampled[:, None]), sampled, plan.warnings(sampled)
    sampled = sampled & data.visits.any(0)
    warnings = plan.warnings(sampled)
    if (data.visits[data.visits.any(1)] != data.visits.any(0)).any():
        warnings.append(
            "Regions were visited on different occasions, but this model gives every animal the same chance of "
            "capture. regional-jolly-seber allows for the visits."
        )
    return plan.survey(sampled[:, None]), sampled, warnings


def jolly_seber_setup(data: Captures, request: Request) -> Setup:
    """Lay out `jolly-seber`."""
    plan = Plan(data, request, ("entry", "phi", "p"))
    survey, sampled, warnings = unstratified(plan)
    return Setup(
        survey, plan.structure, [plan.total(), plan.entry(), *plan.rates(sampled)], plan.abundance(), [], warnings
    )


def cormack_setup(data: Captures, request: Request) -> Setup:
    """Lay out `cormack-jolly-seber`."""
    if not data.histories[:, :-1].any():
        raise InputError(
            f"Every animal in {data.source} was first caught on the last occasion, so none could be recaptured. "
            "Survival needs releases before the last occasion."
        )
    plan = Plan(data, request, ("phi", "p"))
    survey, sampled, warnings = unstratified(plan)
    return Setup(survey, plan.structure, plan.rates(sampled, from_second=True), [], [], warnings)
