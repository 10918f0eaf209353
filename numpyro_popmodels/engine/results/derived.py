"""New quantities from the rows of a fit: draw by draw, or by the delta method; and the covariance of those rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, quoted, unknown
from ..spec.options import Option
from ..spec.parameters import EACH, Axis, row_names, selected
from .analysis import AnalysisType, Findings, Question
from .expressions import MAX_EXPRESSIONS, Expression, Rows, parse_expression
from .nearby import Nearby
from .result import Result
from .summary import estimates_table, posterior_table, wald_limits
from .wording import rounded

_MOST_ROWS = 2000  # of a covariance matrix
_MOST_VALUES = 50_000_000
_MOST_SENTENCES = 8


def _with_errors(result: Result) -> list[str]:
    """The quantities whose joint uncertainty the fit knows."""
    if result.draws:
        return list(result.reported or result.draws)
    if not result.directions:
        raise InputError(
            f"A fit by --method {result.method} has no covariance matrix. Fit by --method mle, or by NUTS."
        )
    return [name for name in result.estimates if name in result.directions]


def covariance(result: Result) -> pd.DataFrame:
    """The covariance of the rows of the summary. Where those are too many, the longest quantities are left out."""
    rows = {name: row_names(name, result.axes[name]) for name in _with_errors(result)}
    while len(rows) > 1 and sum(map(len, rows.values())) > _MOST_ROWS:
        del rows[max(rows, key=lambda name: len(rows[name]))]
    index = pd.Index([row for own in rows.values() for row in own], name="parameter")
    if result.draws:
        draws = np.hstack([result.pooled(name).reshape(result.draw_count, -1) for name in rows])
        return pd.DataFrame(np.atleast_2d(np.cov(draws, rowvar=False)), index, index.rename(None))
    roots = np.hstack([result.directions[name][0].reshape(-1, len(own)) for name, own in rows.items()])
    has_error = np.where(result.table.loc[index, "sd"].notna(), 1.0, np.nan)
    return pd.DataFrame(roots.T @ roots * np.outer(has_error, has_error), index, index.rename(None))


@dataclass
class _Workings:
    """A fit's rows at its draws, or at points about its estimates; with the quantities derived so far."""

    result: Result
    nearby: Nearby
    derived: dict[str, Rows] = field(default_factory=dict)
    used: list[str] = field(default_factory=list)

    def rows_named(self, token: str) -> Rows:
        """The rows that `phi`, `phi[F,2]` or `phi[F]` means. An index that they all share is dropped."""
        result, wanted = self.result, token.replace("`", "")
        name = wanted.partition("[")[0]
        if name in self.derived:
            values, indices = self.derived[name]
            axes: tuple[Axis, ...] = (Axis.of(name, indices),) if indices else ()
            marked = selected(name, axes, wanted)
        else:
            name = name + EACH if "[" in wanted and name + EACH in result.axes else name
            if name not in result.axes or name.rpartition("/")[2].startswith("_"):
                raise unknown("row of the summary", name, [*_with_errors(result), *self.derived])
            if name not in _with_errors(result):
                raise InputError(f"This fit has no covariance for {name}. Derive from its parameters, or fit by NUTS.")
            axes, values = result.axes[name], self.nearby.values(name)
            marked = selected(name, axes, wanted)
        if not marked.any():
            raise unknown("row of the summary", wanted, row_names(name, axes))
        if marked.sum() * len(values) > _MOST_VALUES:
            raise InputError(
                f"{name} has too many rows to derive from at once. Name some, as {row_names(name, axes)[0]}."
            )
        self.used += np.array(row_names(name, axes))[marked.ravel()].tolist()
        places = np.argwhere(marked)
        kept = [i for i in range(len(axes)) if "[" not in wanted or np.ptp(places[:, i]) > 0]
        indices = tuple(",".join(str(axes[i].labels[place[i]]) for i in kept) for place in places) if kept else ()
        return Rows(values.reshape(len(values), -1)[:, marked.ravel()].astype(float), indices)

    def add(self, expression: Expression) -> None:
        if expression.name in self.derived or expression.name in self.result.axes:
            raise InputError(f"{expression.name} is already a row. Give the new quantity another name.")
        values, indices = expression.at(self.rows_named)
        values = np.broadcast_to(values, (self.nearby.count, values.shape[1]))
        self.derived[expression.name] = Rows(np.where(np.isfinite(values), values, np.nan), indices)


def derive(result: Result, definitions: tuple[str, ...]) -> tuple[pd.DataFrame, list[str]]:
    """The summary of some new quantities, and any warnings. Each may use those before it."""
    _with_errors(result)
    workings, warnings = _Workings(result, Nearby.of(result, result.draw_count if result.draws else 0)), []
    for definition in definitions:
        workings.add(parse_expression(definition))
    nearby, derived = workings.nearby, workings.derived
    axes = {name: (Axis.of(name, indices),) if indices else () for name, (_, indices) in derived.items()}
    for name, (values, _) in derived.items():
        if (lacking := np.isnan(values if result.draws else values[:1])).all():
            raise InputError(
                f"{name} has no finite value, as when 0 divides or a log is taken of a negative. Correct it."
            )
        if lacking.any():
            where = f"{lacking.mean():.1%} of its draws, which were left out" if result.draws else "some rows"
            warnings.append(f"{name} has no finite value in {where}.")
    if result.draws:
        chains = next(iter(result.draws.values())).shape[:2]
        return posterior_table(
            {name: each.values.reshape(*chains, -1) for name, each in derived.items()}, axes
        ), warnings
    estimates = {}
    for name, (values, _) in derived.items():
        centre, error = nearby.centre(values), nearby.error(values)
        estimates[name] = np.stack([centre, error, *wald_limits(centre, error, -np.inf, np.inf)])
    table = estimates_table(estimates, axes)
    if len(lost := table.index[table["sd"].isna() & table["mean"].notna()]):
        warnings.append(f"The data cannot identify {listing(lost)}, so the estimate is arbitrary and has no error.")
    if on_bound := [row for row in dict.fromkeys(workings.used) if row in result.run.get("on_bound", ())]:
        warnings.append(f"{listing(on_bound)} is on a bound, and adds nothing to the errors, which are thus too small.")
    return table, warnings


def _definitions(given: object) -> tuple[str, ...]:
    if isinstance(given, Mapping):
        given = [f"{name}={text}" for name, text in given.items()]
    texts = tuple(map(str, given)) if isinstance(given, list | tuple) else (str(given),)
    if len(texts) > MAX_EXPRESSIONS:
        raise InputError(f"There are {len(texts):,} expressions, over the limit of {MAX_EXPRESSIONS}. Give fewer.")
    for text in texts:
        parse_expression(text)
    return texts


def _run(question: Question) -> Findings:
    if not (definitions := question.options["expressions"]):
        raise InputError(f"There is nothing to derive. Give an expression, such as {quoted('life=-1/log(phi)')}.")
    result = question.result
    table, warnings = derive(result, definitions)
    shown = table[["median" if result.draws else "mean", "lower", "upper"]].head(_MOST_SENTENCES)
    sentences = [
        f"{row} is {rounded(centre) or 'not defined'}"
        + f" (95% interval {rounded(lower)} to {rounded(upper)})" * bool(lower < upper)
        + "."
        for row, (centre, lower, upper) in zip(shown.index, shown.to_numpy())
    ]
    how = "for each posterior draw" if result.draws else "with standard errors by the delta method"
    return Findings(
        "Derived quantities",
        sentences,
        {"derived": table},
        {},
        warnings,
        methods=f"We derived {listing(definitions)}, {how}.",
    )


EXPRESSIONS = Option(
    "expressions",
    "what to derive, as 'life=-1/log(phi)'",
    _definitions,
    (),
    metavar="NAME=EXPRESSION",
    is_positional=True,
)
DERIVE = AnalysisType("derive", "work out new quantities from a fit's rows, with their errors", _run, (EXPRESSIONS,))
