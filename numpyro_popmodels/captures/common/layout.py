"""Capture data laid out for a model under its options: the part that every capture model shares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..._errors import InputError, listing, unknown
from ...engine.lazy import Array
from ...engine.modelling.arrays import namespace
from ...engine.results.pointwise import Values
from ...engine.results.result import Result, once_per_result
from ...engine.spec.choices import read_choices
from ...engine.spec.formulas.columns import Cells, Variable
from ...engine.spec.formulas.regression import ANIMAL, Regression
from ...engine.spec.formulas.syntax import is_formula
from ...engine.spec.parameters import Parameter, Request
from ...engine.spec.priors import prior
from ...tables.headers import SYNONYMS, simplified
from ..data import Captures
from .ages import age_blocks
from .blank_factor import SHARE, BlankFactor
from .options import AGES
from .rates import RatePlan, formula_of
from .spacing import age_warnings
from .strata import Strata
from .sufficiency import refuse_terms, refuse_variables
from .variables import VariableKind, animal_nodes


@dataclass(frozen=True, eq=False)
class CaptureLayout:
    """Data under a model's options. A subclass gives the `plans` of the rates, and the `strata` of the animals."""

    data: Any
    request: Request

    @cached_property
    def plans(self) -> Mapping[str, RatePlan]:
        """The plan of every rate that has a formula, and perhaps of the others."""
        raise NotImplementedError

    @cached_property
    def strata(self) -> Strata:
        """The strata, within each of which all the animals have the same rates."""
        raise NotImplementedError

    def uses(self, *kinds: VariableKind) -> list[str]:
        """The formulas' variables of these kinds."""
        return list(dict.fromkeys(name for plan in self.plans.values() for name in plan.uses(*kinds)))

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the formulas use."""
        sources = [each for plan in self.plans.values() for each in plan.sources.values()]
        return list(dict.fromkeys(column for source in sources for column in source.columns))

    # Latent classes: the levels of a factor that is blank for some animals, times the two of a mixture, times the nodes
    # over which an animal's own effect is integrated

    @property
    def class_plans(self) -> Mapping[str, RatePlan]:
        """The plans whose formulas may make latent classes."""
        return self.plans

    @cached_property
    def blank_factor(self) -> BlankFactor | None:
        """The factor of animals that is summed out where it is blank, if the formulas have one."""
        sources = (each for plan in self.class_plans.values() for each in plan.sources.values())
        found = {each.columns[0]: each for each in sources if each.known is not None}
        if len(found) > 1:
            raise InputError(
                f"{listing(found)} are each blank for some animals, and one such factor can be summed out. Join them "
                "in one column, or give the blanks of the others a level such as 'unknown'."
            )
        for column, source in found.items():
            assert source.known is not None
            levels = source.at(source.known, "").levels or ()
            return BlankFactor(column, levels, source.known, next(iter(self.class_plans.values())).scope.data.counts)
        return None

    @property
    def _latent_names(self) -> list[str]:
        """The variables of the classes that are known for no animal."""
        sources = (item for plan in self.class_plans.values() for item in plan.sources.items())
        return list(dict.fromkeys(name for name, each in sources if each.kind == "class" and each.known is None))

    @property
    def _blank_levels(self) -> int:
        return len(self.blank_factor.levels) if self.blank_factor else 1

    @property
    def known_levels(self) -> np.ndarray:
        """Each record's level of the factor that is summed out, or -1 if that is blank or there is no such factor."""
        return np.full(len(self.data.counts), -1) if self.blank_factor is None else self.blank_factor.known

    def class_logs(self, records: np.ndarray) -> np.ndarray | None:
        """What a factor that is known for some records adds to their log-likelihood in each class: (C, records)."""
        return None if self.blank_factor is None else self.blank_factor.logs(records, self.class_count)

    @property
    def has_mixture(self) -> bool:
        """Whether the animals fall in two latent classes."""
        return any(name != ANIMAL for name in self._latent_names)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The standard normal values that stand for an animal's own effect."""
        return animal_nodes(self.data.occasions) if ANIMAL in self.uses("class") else np.zeros(1)

    @property
    def class_count(self) -> int:
        return len(self.nodes) * (1 + self.has_mixture) * self._blank_levels

    @property
    def node_weights(self) -> np.ndarray | None:
        """The share of a standard normal that each node stands for; None if there are no latent classes."""
        heights = np.exp(-(self.nodes**2) / 2)
        return heights / heights.sum() if self.uses("class") else None

    @property
    def mixture_parameters(self) -> list[Parameter]:
        """The share of a mixture's first class, and those of the levels of a factor that is summed out, if any."""
        of_mixture = [Parameter("mixture_share", prior("Beta", 1, 1), 0.4, high=1.0)] if self.has_mixture else []
        return of_mixture + ([self.blank_factor.parameter] if self.blank_factor else [])

    def shares_at(self, values: Values) -> Array | None:
        """The share of each latent class at some draws, if there are any classes."""
        of_levels = values(SHARE) if self.blank_factor else None
        return class_shares(self.node_weights, values("mixture_share") if self.has_mixture else None, of_levels)

    # Formulas

    def strata_of(self, plan: RatePlan) -> Strata:
        """The strata to which a rate's formula is applied."""
        return self.strata

    def cells_of(self, plan: RatePlan) -> Cells:
        """The cells in which the likelihood needs a rate."""
        strata = self.strata_of(plan)
        return plan.cells(strata.of_unit, len(strata.units))

    def variables(self, plan: RatePlan, strata: Strata) -> dict[str, Variable]:
        """The values of a formula's variables in some strata."""
        return plan.variables(strata, self.nodes, self.has_mixture, self._blank_levels)

    @cached_property
    def regressions(self) -> dict[str, Regression]:
        """Each formula, applied to the data. The mixture's last coefficient is kept negative, to order the classes."""
        formulas = {name: plan.formula for name, plan in self.plans.items() if plan.formula}
        ordering = next((name for name in self._latent_names if name != ANIMAL), "")
        if sum(ANIMAL in formula.random for formula in formulas.values()) > 1:
            raise InputError("Only one rate can have (1 | animal). Give the other two classes, with mixture.")
        last = next((name for name in reversed(formulas) if formulas[name].has_term(ordering)), None)
        found = {}
        for name, formula in formulas.items():
            plan = self.plans[name]
            refuse_variables(plan)
            cells, variables = self.cells_of(plan), self.variables(plan, self.strata_of(plan))
            plan.refuse_missing(variables, cells, self.strata_of(plan))
            found[name] = Regression(name, plan.link, formula, variables, cells, f"{ordering}2" if name == last else "")
            refuse_terms(plan, found[name], variables, self.strata_of(plan))
        if ordering and last is None:
            raise InputError("mixture must be a term of its own in one formula, to tell the two classes apart. Add it.")
        return found

    # Refusals and warnings

    def refuse_too_many(self, values: int, limit: int, remedy: str, cause: str = "") -> None:
        """Refuse a model with too many `values` for each latent class. `cause` names any cause beside the formulas."""
        if (values := values * self.class_count) > limit:
            causes = [*filter(None, [cause]), *self.uses("animal", "marking", "region", "class", "response")]
            raise InputError(
                f"With {listing(causes) or 'these histories'}, the model is too large: it has {values:,} values to "
                f"work out, and the limit is {limit:,}. {remedy}."
            )

    def refuse_idle_options(self, separable: Sequence[str]) -> None:
        """Refuse a rate that cannot be separate between groups, and ages that no formula uses."""
        data, options = self.data, self.request.options
        for block in options["separate"]:
            if block not in separable:
                raise unknown("block to separate", block, separable)
            if not data.group:
                columns = f" ({listing(data.attributes)})" if data.attributes else ""
                raise InputError(
                    f"{block} can be separate only between groups. Name their column with --group{columns}."
                )
            if formula_of(options, block):
                raise InputError(f"{block} has a formula, so --separate does not apply. Put {data.group} in it.")
        names = {name.removeprefix("model.") for name in self.uses("marking")}
        for option in AGES:
            if options.get(option.name) and names.isdisjoint(option.serves):
                raise InputError(
                    f"{option.flag} has no effect, since no formula holds {' or '.join(option.serves)}. Drop it."
                )

    def design_warnings(self, searched: np.ndarray | np.bool_) -> list[str]:
        """Warn of groups that were pooled, of occasions `searched` that found nothing, and of ages in another unit."""
        data: Captures = self.data
        messages = []
        pooled = [
            n for n, (labels, _) in data.attributes.items() if len(labels) > 1 and simplified(n) in SYNONYMS["group"]
        ]
        if (blocks := age_blocks(data, self.request.options)) and blocks not in self.columns:
            messages.append(
                f"The ages in the column {blocks} were pooled. To give each its survival, write --phi '~ age'."
            )
        if data.summary:  # it has no attributes but its groups
            pooled = [name for name, (labels, _) in data.attributes.items() if len(labels) > 1 and name != blocks]
        if pooled and not data.group and set(pooled).isdisjoint(self.columns):
            messages.append(
                f"The {len(data.attributes[pooled[0]][0])} groups in the column {pooled[0]} were pooled. "
                f"To estimate each, give --group {pooled[0]}."
            )
        if (empty := np.flatnonzero(searched & ~data.histories.any(0)) + 1).size:
            messages.append(
                f"There are no captures on occasion {listing(empty)}, which was taken as a search that found nothing. "
                f"If nobody looked, give --unsampled {','.join(map(str, empty))}."
            )
        return messages + age_warnings(data, self.request.options)


_Layout = TypeVar("_Layout", bound=CaptureLayout)
Builder = Callable[[Any, Request], _Layout]  # a subclass of the layout, or a function that makes one


@once_per_result
def _remembered(result: Result, build: Builder[Any]) -> Any:
    details = {"method": result.method, "refinement": result.run.get("refinement", 0)}
    whole = {choice.name: choice.prior for choice in read_choices(result.given) if choice.index is None}
    return build(result.data, Request(result.options, whole, False, **details))


def layout_of(build: Builder[_Layout], result: Result) -> _Layout:
    """A fit's data as its model saw them, without padding."""
    layout: _Layout = _remembered(result, build)
    return layout


def used_columns(build: Builder[Any] | None, data: Captures, options: Mapping[str, Any]) -> list[str]:
    """The columns of the data that a model's formulas use."""
    has_formulas = any(map(is_formula, options.values())) or bool(getattr(data, "pattern", None))
    return build(data, Request(options, {}, False)).columns if build and has_formulas else []


def class_shares(weights: Array | None, first: Array | None, of_levels: Array | None = None) -> Array | None:
    """The share of each latent class.

    Args:
        weights: Those of the nodes of an animal's own effect; None if there are no classes.
        first: For a mixture, the share of its first class.
        of_levels: For a factor that is summed out, the shares of its levels.
    """
    if weights is not None and first is not None:
        weights = namespace(first).concatenate([first[..., None] * weights, (1 - first[..., None]) * weights], -1)
    if weights is None or of_levels is None:
        return weights
    joint = of_levels[..., None] * weights[..., None, :]
    return joint.reshape(*joint.shape[:-2], -1)
