"""What the capture models share when they are laid out for a data set: options, axes, parameters and totals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from .._errors import InputError, listing, unknown
from ..engine.lazy import Array
from ..engine.spec.options import POSITIVE, Option, several
from ..engine.spec.parameters import Axis, Parameter, Quantity, Request, pad
from ..engine.spec.priors import FIXED, Prior, prior
from ..tables.headers import SYNONYMS, simplified
from .data import Captures, pooled_places
from .totals import Totals, sampled_by, totals_by

Variation = Literal["time", "constant"]
Blocks = str | Sequence[str]

RATES = (
    Option("phi", "survival: for each interval (default), or constant", default="time", choices=("time", "constant")),
    Option("p", "capture: constant (default), or for each occasion", default="constant", choices=("constant", "time")),
    Option("separate", "blocks that differ between groups; the rest are shared", several(), (), metavar="entry,phi"),
)
AREA = Option("area", "size of the area sampled, to report densities", POSITIVE, metavar="SIZE")
PEZZOTT = (
    "Pezzott, G. L. M. (2019). Modelos espaciais de captura-recaptura para populações abertas. "
    "Doctoral thesis, Universidade Federal de São Carlos and Universidade de São Paulo"
)


class Survey(NamedTuple):
    """What every capture model needs, for G groups (one if pooled), S strata within each, and T occasions.

    Attributes:
        totals: Each (G, S, T).
        sampled: (G, S, T), whether anybody looked.
        intervals: (T,), with 0 from the last real occasion on.
    """

    totals: Totals
    sampled: Array
    intervals: Array
    area: Array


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

    def block(self, name: str, default: Prior, start: float | np.ndarray, **details: Any) -> Parameter:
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
        phi = self.block("phi", flat, phi_start, axes=(self.steps,) if by_time[0] else (), **common)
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
            if names:
                quantities.append(Quantity("N_ratio", (Axis.of("pair", names),)))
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
        return plan.survey(sampled[:, None]), sampled, [*plan.warnings(sampled), *pooled_places(data)]
    sampled = sampled & data.visits.any(0)
    warnings = plan.warnings(sampled)
    if (data.visits[data.visits.any(1)] != data.visits.any(0)).any():
        warnings.append(
            "Regions were visited on different occasions, but this model gives every animal the same chance of "
            "capture. regional-jolly-seber allows for the visits."
        )
    return plan.survey(sampled[:, None]), sampled, warnings
