"""The axes, parameters and derived quantities shared by the models of capture histories without states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.inference.identifiability import STATISTICS
from ...engine.spec.choices import fixed_value
from ...engine.spec.formulas.rewriting import with_rates
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site
from ...engine.spec.priors import FIXED, Prior, prior
from ...engine.spec.rates import Rate
from ..common.rates import survival_start
from ..common.spacing import are_uneven
from ..data import Captures, pooled_places
from .growth import INSTEAD_OF_ENTRY
from .layout import HistoryLayout, Survey
from .scoring import too_coarse

_UNIFORM = prior("Beta", 1, 1)


def ratio_pairs(groups: int) -> list[tuple[int, int]]:
    """The pairs of groups whose ratios of N are reported: all pairs, or beyond six groups each against the first."""
    return list(combinations(range(groups), 2)) if groups <= 6 else [(other, 0) for other in range(1, groups)]


@dataclass(frozen=True)
class SetupMaker:
    """Builds the parts of a model's `Setup` from its layout. `blocks` names the parameters that may differ by group."""

    layout: HistoryLayout
    blocks: tuple[str, ...]

    @property
    def data(self) -> Captures:
        return self.layout.data

    @property
    def request(self) -> Request:
        return self.layout.request

    @property
    def maximised(self) -> bool:
        return self.request.method == "mle"

    def __post_init__(self) -> None:
        self.layout.refuse_idle_options(self.blocks)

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
        options, layout = self.request.options, self.layout
        return {
            "given_first": layout.rules.given_first,
            "grouped": bool(self.groups),
            "has_area": options.get("area") is not None,
            "conditional": layout.conditional,
            "maximised": self.maximised,
            "implies_entry": not set(layout.rules.rates).isdisjoint(INSTEAD_OF_ENTRY),
        }

    @property
    def seen(self) -> np.ndarray:
        """The number of animals seen in each group."""
        return np.bincount(self.data._membership, self.data.counts)

    @cached_property
    def survey(self) -> Survey:
        """The likelihood's arrays. If it is interpolated, they include binned strata for drawing whole animals."""
        layout, padded = self.layout, self.request.padded
        survey = layout.survey(layout.strata, padded)
        if layout.strata is layout.binned or layout.rules.given_first or self.maximised:
            return survey
        rates = {name: rate.arrays for name, rate in layout.rates(layout.binned, padded).items()}
        return survey._replace(binned=layout.survey(layout.binned, padded), binned_rates=rates)

    def block(self, name: str, default: Prior, start: float | np.ndarray, **details: Any) -> Parameter:
        """A parameter that the groups share, unless the option `separate` names it."""
        separate = name in self.request.options["separate"]
        hint = f"To vary it, use --{name} time" if name in ("phi", "p") else "To vary it between groups, use --separate"
        hint += "; for an occasion when nobody looked, use --unsampled." if name == "p" else "."
        return Parameter(name, default, start, groups=self.groups, separate=separate, hint=hint, **details)

    def rate_parameters(self) -> list[Parameter]:
        """The model's parameters among `entry`, `phi` and `p` that have no formula, and any mixing proportion."""
        layout = self.layout
        makers = {"entry": self._entry, "phi": self._survival, "p": self._capture}
        plain = [make() for name, make in makers.items() if name in layout.rules.rates and name not in layout.plans]
        return plain + layout.mixture_parameters

    def _entry(self) -> Parameter:
        guess = np.bincount(self.data.histories.argmax(1), self.data.counts, self.data.occasions) + 1.0
        guess[0] += guess.mean()
        details = {"high": 1.0, "closed": True, "kind": "simplex", "axes": (self.occasions,)}
        return self.block("entry", prior("Dirichlet", 1), guess / guess.sum(), **details)

    def _survival(self) -> Parameter:
        start = survival_start(self.data.intervals)
        axes = (self.steps,) if self.request.options["phi"] == "time" else ()
        return self.block("phi", _UNIFORM, start, axes=axes, high=1.0, closed=True)

    def _capture(self) -> Parameter:
        if self.request.options["p"] != "time":
            return self.block("p", _UNIFORM, 0.4, high=1.0, closed=True)
        sampled, from_second = self.sampled, self.layout.rules.given_first
        looked = sampled if "p" in self.request.options["separate"] else sampled.any(0)
        axis = Axis("recapture", self.occasions.labels[1:], self.steps.size) if from_second else self.occasions
        known = np.where(looked, np.nan, 0.0)[..., int(from_second) :]
        return self.block("p", _UNIFORM, 0.4, axes=(axis,), known=known, high=1.0, closed=True)

    @cached_property
    def sampled(self) -> np.ndarray:
        """Whether any animal of each group could have been caught on each occasion, (G, T)."""
        return self.layout.sampled & self.layout.searched.any(0)

    def total(self, size: float = 1.0) -> list[Parameter]:
        """The parameter N, with `unseen` under maximum likelihood; none if the likelihood is conditional on capture.

        The default prior is a negative binomial with a mean far above the number seen. It is nearly flat if `size`
        is 1, and nearly proportional to 1/N if `size` is near 0.
        """
        chosen, keys = self.request.priors.get("N"), [key for key in self.request.keys if key.startswith("N[")]
        if self.layout.conditional:
            if chosen or keys:
                raise InputError(
                    "N takes no prior when the likelihood is conditioned on capture, as it is with covariates or dots "
                    "of single animals. Drop it, or give a factor as the --group."
                )
            return []
        is_fixed = chosen is not None and chosen.family == FIXED
        if chosen and is_fixed and np.ndim(chosen.args[0]) == 0 and chosen.args[0] < self.seen.max():
            raise InputError(
                f"N cannot be fixed at {chosen}, since {self.seen.max():,.0f} animals were seen. Raise it."
            )
        each: dict[str, Any] = {"groups": self.groups, "separate": True}
        default = prior("NegativeBinomial2", size * max(1e6, 1e3 * self.seen.max()) - (size == 1), size)
        total, seen = Parameter("N", default, 0.0, kind="count", **each), self._per_group(self.seen)
        if not self.maximised:
            return [total]
        if keys:
            raise InputError(f"--method mle cannot fix {keys[0]} alone. Fix N for every group, or fit by NUTS.")
        known = np.maximum(fixed_value(chosen) - seen, 0.0) if chosen and is_fixed else None
        return [total, Parameter("unseen", prior("LogNormal", 0, 1), seen / 2, known=known, auxiliary=True, **each)]

    def _per_group(self, values: np.ndarray) -> np.ndarray:
        return values if self.groups else values.reshape(())

    def totals(self) -> list[Quantity]:
        """The derived quantities of total abundance: N, its sum and ratios across groups, and any density."""
        quantities = [Quantity("N", self.by_group, judged=True, whole=True, low=self._per_group(self.seen))]
        if self.groups:
            names = [f"{self.data.groups[a]}/{self.data.groups[b]}" for a, b in ratio_pairs(len(self.data.groups))]
            quantities.append(Quantity("N_total", whole=True, low=self.data.animals))
            if names:
                quantities.append(Quantity("N_ratio", (Axis.of("pair", names),)))
        return quantities + [Quantity("density", self.by_group)] * self.structure["has_area"]

    def abundance(self) -> list[Quantity]:
        """The derived quantities of an open population: `totals`, the numbers by occasion, and the rates of growth."""
        quantities, by_occasion, by_step = self.totals(), (*self.by_group, self.occasions), (*self.by_group, self.steps)
        if self.groups:
            quantities.append(Quantity("alive_total", (self.occasions,), whole=True))
        quantities += [Quantity(name, by_occasion, whole=True) for name in ("alive", "recruits")]
        quantities.append(Quantity("deaths", by_step, whole=True))
        if self.structure["has_area"]:
            quantities.append(Quantity("alive_density", by_occasion))
        quantities.append(Quantity("lambda", by_step))
        if "recruitment" not in self.layout.plans:
            quantities.append(Quantity("recruitment", by_step))
        later = Axis("occasion_from_2", self.occasions.labels[1:], self.steps.size)
        quantities.append(Quantity("seniority", (*self.by_group, later), high=1.0))
        return quantities + [Quantity("entry", by_occasion, high=1.0)] * self.structure["implies_entry"]

    def finished(self, setup: Setup, more: Sequence[Rate] = ()) -> Setup:
        """Complete a set-up: add the layout's rates and any `more`, the warnings, and what maximum likelihood needs."""
        layout, quantities, latents = self.layout, list(setup.quantities), list(setup.latents)
        rates = layout.rates(layout.strata, self.request.padded)
        if "entry" in layout.plans:
            by_group = self.by_group if len(self.survey.sampled) > 1 and layout.plans["entry"].uses("group") else ()
            quantities.append(Quantity("entry", (*by_group, self.occasions), high=1.0, leading=True))
            rates["entry"] = replace(rates["entry"], shares_reported=(quantities[-1].axes, rates["entry"].arrays))
        if self.maximised and layout.conditional:
            latents.append(Site("_error", np.ones((len(self.seen), 1), bool)))
        if self.maximised and not layout.rules.given_first and layout.home is None:
            quantities.append(Quantity(STATISTICS, (Axis.of("statistic", range(len(self.seen))),)))
        setup = replace(
            setup,
            quantities=quantities,
            latents=latents,
            warnings=[*self._warnings(), *setup.warnings],
            profiled={"N": "unseen"} if any(each.name == "unseen" for each in setup.parameters) else {},
            too_coarse=None if layout.strata is layout.exact else partial(too_coarse, layout),
        )
        return with_rates(setup, self.request, [*map(self._informed, rates.values()), *more])

    def _informed(self, rate: Rate) -> Rate:
        """Add to a rate with random effects each cell's rough Fisher information, which scales them for the sampler."""
        if not (rate.regression and rate.regression.groupings):
            return rate
        totals = self.layout.survey(self.layout.exact).totals
        animals = {"phi": totals.survived, "p": totals.recaught + totals.missed}.get(rate.name, totals.first)
        return replace(rate, information=0.15 * np.asarray(animals)[None, None])

    def _warnings(self) -> list[str]:
        """Warnings about the study's design, such as uneven intervals, or regions that the model ignores."""
        data, used = self.data, self.layout.columns
        messages = self.layout.design_warnings(self.sampled.any(0))
        entry = self.layout.plans["entry"].formula if "entry" in self.layout.plans else None
        if entry and "time" not in entry.names and are_uneven(data.intervals):
            messages.append(
                "The intervals are uneven. Survival allows for that, but entry is the share that enters in an "
                "interval, however long it is. If more enter in the longer ones, give --entry time."
            )
        if self.layout.home is not None:
            return messages
        if data.visits is None:
            return messages if self.layout.rules.uses_places else messages + pooled_places(data, "region" in used)
        if (data.visits[data.visits.any(1)] != data.visits.any(0)).any():
            messages.append(
                "Regions were visited on different occasions, but this model gives every animal the same chance of "
                "capture. regional-jolly-seber allows for the visits."
            )
        return messages
