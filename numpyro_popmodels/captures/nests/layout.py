"""Nests laid out under a formula: their days, and the cases for which their success is reported."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...engine.modelling.arrays import run_sums
from ...engine.modelling.linear import rate_at
from ...engine.results.pointwise import Values, over_blocks
from ...engine.spec.choices import fixed_value
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import TIME
from ...engine.spec.formulas.rewriting import case_labels
from ...engine.spec.parameters import Axis, pad
from ...engine.spec.priors import FIXED
from ...engine.spec.rates import Rate, RateArrays
from ..common.rates import Refusals, logit_link
from ..common.variables import age_classes, along
from ..data import distinct_rows
from ..states.layout import StateLayout
from ..states.paths import Events
from ..states.rates import StateRatePlan, scope_of
from .data import AGE_FOUND, Nests
from .likelihood import Days, failing, logs_of

AGES = ("Age", "age")
_REFUSED: Refusals = dict.fromkeys(("class", "response"), "has no meaning for nests, which fail once. Leave it out")


class NestLayout(StateLayout):
    """Nests under a formula for their daily survival."""

    data: Nests
    unit = "a nest's fate from the day it was found"
    likelihood = "nests from the day they were found"
    period = "day"

    @cached_property
    def paths(self) -> Events:
        data, (found, _, checked) = self.data, self.data.days
        events, day = data.histories.astype(np.int8), np.arange(data.occasions - 1)
        events[data.failed, checked[data.failed]] = 2
        followed = (found[:, None] <= day) & (day < checked[:, None])
        return Events(events, followed, ("active", "failed"), ("active", "failed"), (0, 1))

    @property
    def releases(self) -> int:
        """The sample size for AICc: each day that a nest survived, and one for each failure (Rotella et al. 2004)."""
        found, present, _ = self.data.days
        return int(self.data.counts @ (present - found + self.data.failed))

    @cached_property
    def plans(self) -> dict[str, StateRatePlan]:
        data, request = self.data, self.request
        ages = {"initial_age": AGE_FOUND} if AGE_FOUND in data.traits else {}
        plan = StateRatePlan(
            name="phi",
            scope=scope_of(data, replace(request, options={**request.options, **ages})),
            needed=np.pad(self.paths.followed, ((0, 0), (0, 1))),
            link=logit_link(self.mayfield)._replace(centre=3.0),
            span=range(data.occasions - 1),
            refused=_REFUSED,
        )
        for name in plan.uses("marking"):
            if name.removeprefix("model.") not in AGES:
                raise InputError(f"In the formula for phi, {name} has no meaning for nests. Use Age, Time or a column.")
            if not ages:
                raise InputError(
                    f"{name} needs each nest's age, and {data.source} has no column AgeFound or AgeDay1. Name one with "
                    "--column age_found=NAME, or for a MARK file in --mark-covariates."
                )
        return {"phi": plan}

    @property
    def mayfield(self) -> float:
        """Mayfield's (1961) estimate, with each failure at the middle of its interval, kept off 0 and 1."""
        data, (found, present, checked) = self.data, self.data.days
        exposure = data.counts @ (present - found + (checked - present + 1) / 2 * data.failed)
        return float(1 - (data.counts @ data.failed + 0.5) / (exposure + 1))

    @property
    def columns(self) -> list[str]:
        return [column for column in super().columns if column != AGE_FOUND]

    # The days

    @cached_property
    def followed_days(self) -> tuple[np.ndarray, np.ndarray]:
        """The record and the day of each day over which a record's nests were followed, in order."""
        record, day = np.nonzero(self.paths.followed)
        return record, day

    @cached_property
    def _cells(self) -> tuple[np.ndarray, dict[str, Variable], np.ndarray]:
        """Each followed day's cell; and the formula's variables, and the group, in each cell."""
        (record, day), regression = self.followed_days, self.regressions.get("phi")
        stratum, group = (
            self.strata.of_unit[record],
            self.data._membership[record] * bool(self.request.options["separate"]),
        )
        variables = {name: regression.variables[name] for name in regression.formula.names} if regression else {}
        values = {
            name: np.broadcast_to(each.values[0, 0, 0], (len(self.strata.units), self.data.occasions))[stratum, day]
            for name, each in variables.items()
        }
        firsts, cell = distinct_rows(group, *values.values())
        firsts = firsts.take(range(self.request.size(len(firsts), least=1, closely=True)), mode="clip")
        return (
            cell,
            {name: replace(variables[name], values=along(4, own[firsts])) for name, own in values.items()},
            group[firsts],
        )

    @property
    def cell_of_day(self) -> np.ndarray:
        """The cell of each of the `followed_days`."""
        return self._cells[0]

    def rates(self, records: np.ndarray | None = None) -> list[Rate]:
        _, variables, group = self._cells
        if (regression := self.regressions.get("phi")) is None:
            return [Rate.of_parameter("phi", places=group)]
        return [Rate.of_formula(regression, regression.predictor(variables).along(4), np.ones(len(group)))]

    @cached_property
    def _last_intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of each distinct interval in which nests failed, (I, L), then -1; and each record's interval.

        The records that did not fail share an interval of no days.
        """
        (record, day), (_, present, checked) = self.followed_days, self.data.days
        cells, is_last = np.full((len(present), (checked - present).max() + 1), -1), day >= present[record]
        cells[record[is_last], (day - present[record])[is_last]] = self.cell_of_day[is_last]
        firsts, interval = distinct_rows(cells)
        return cells[firsts], interval

    @cached_property
    def _survived(self) -> tuple[np.ndarray, np.ndarray]:
        """The record and the cell of each day that is known to have been survived."""
        record, day = self.followed_days
        is_known = day < self.data.days[1][record]
        return record[is_known], self.cell_of_day[is_known]

    @cached_property
    def days(self) -> Days:
        """The arrays of the likelihood."""
        data, request, (record, cell), (intervals, interval) = (
            self.data,
            self.request,
            self._survived,
            self._last_intervals,
        )
        count = request.size(len(intervals), closely=True)
        last = pad(intervals.T, request.size(intervals.shape[1]), count, fill=-1)
        return Days(
            np.bincount(cell, data.counts[record], len(self._cells[2])).astype(float),
            np.maximum(last, 0),
            1.0 * (last >= 0),
            np.bincount(interval, data.counts * data.failed, count),
            self.success[1] if request.options["period"] else None,
        )

    def survey(self, records: np.ndarray | None = None) -> Any:
        return self.days

    def _refuse_impossible(self) -> None:
        for key, given in self.request.choices:
            if key.partition("[")[0] == "phi" and given.family == FIXED and np.isin(fixed_value(given), (0, 1)).any():
                raise InputError(
                    f"{key} cannot be fixed at {given}, at which no nest could both live and fail. Free it."
                )

    # At draws

    def record_logs(self, values: Values, records: np.ndarray) -> np.ndarray:
        (rate,), (record, cell), days = self.rates(), self._survived, self.days
        wanted = np.isin(record, records)
        record, cell, interval = record[wanted], cell[wanted], self._last_intervals[1][records]

        def logs(block: Values) -> np.ndarray:
            survival = rate_at(rate, block)
            lived = (
                run_sums(logs_of(survival)[:, cell], record, len(self.data.counts), 1)
                if len(cell)
                else 0 * self.data.counts[None]
            )
            return np.asarray(
                lived[:, records] + self.data.failed[records] * logs_of(failing(survival, days))[:, interval]
            )

        return over_blocks(logs, values, rate.site, len(self.cell_of_day) + 4 * days.last.size)

    def observable_logs(self, values: Values) -> Iterator[np.ndarray]:
        yield self.record_logs(values, np.arange(len(self.data.counts)))

    # Success

    @property
    def first_age(self) -> int:
        """The age of a nest on its first day: 0 if any was found at that age, and otherwise 1."""
        return int(not (self.data.traits.get(AGE_FOUND, np.ones(1)) < 1).any())

    @cached_property
    def days_of_period(self) -> np.ndarray:
        """The days, from 0, through which the typical nest must survive. They are kept within the study if they can be.

        It begins on the median day on which the nests did or, if their ages are unknown, is centred on their exposure.
        """
        data, period, (found, _, checked) = self.data, self.request.options["period"], self.data.days
        began = found - data.traits.get(AGE_FOUND, np.nan) + self.first_age
        if (known := np.isfinite(began)).any():
            start = np.quantile(began[known], 0.5, weights=data.counts[known], method="inverted_cdf")
        else:
            start = np.average((found + checked) / 2, weights=data.counts * (checked - found)) - period / 2
        return max(min(round(float(start)), checked.max() - period), found.min()) + np.arange(period)

    @cached_property
    def success(self) -> tuple[tuple[Axis, ...], RateArrays | None]:
        """The axes of `success`, and under a formula the arrays of survival on each day of each of its cases."""
        if (regression := self.regressions.get("phi")) is None:
            return ((self.groups,) if self.groups and self.request.options["separate"] else ()), None
        days, plan, by_day = self.days_of_period, self.plans["phi"], {}
        ages = self.first_age + 1.0 * np.arange(len(days))
        for name, source in plan.sources.items():
            variable, built_in = regression.variables[name], name.removeprefix("model.")
            if source.kind == "marking" and built_in == "Age":
                by_day[name] = ages
            elif source.kind == "marking":
                classes = age_classes(ages, self.request.options["age_classes"])
                by_day[name] = np.array(classes.levels)[classes.values.astype(int)]
            elif built_in == "Time" and source.kind == "occasion":
                by_day[name] = 1.0 * days
            elif variable.of_time:
                values = variable.values.ravel().take(days, mode="clip")
                lacks_a_day = built_in == TIME and not plan.needed.any(0).take(days, mode="clip").all()
                if lacks_a_day or np.isnan(values).any():
                    raise InputError(
                        f"--period needs {name} on each of the days {days[0] + 1} to {days[-1] + 1}, and the data lack "
                        f"some. Shorten it, or take {name} out of the formula."
                    )
                by_day[name] = values if variable.levels is None else np.array(variable.levels)[values.astype(int)]
        keys = [key for key in regression.keys if key not in by_day and key != TIME]
        cases = regression.cases[keys].drop_duplicates() if keys else regression.cases[[]].head(1)
        table = cases.merge(pd.DataFrame(by_day, range(len(days))), how="cross")
        axes = (Axis.of_cases("success_case", {key: case_labels(cases[key]) for key in keys}),) if keys else ()
        return axes, RateArrays(regression.at(table))
