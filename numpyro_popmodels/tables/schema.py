"""The roles of one kind of table, and the account of every column that has none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._console import shell_word
from .._errors import listing, quoted, unknown
from . import accounting
from .accounting import PASSED_OVER
from .flags import is_flag, yes_no_and_missing
from .headers import simplified
from .notices import Notice
from .roles import Role, ignoring, varies_within
from .table import IGNORE, Table
from .units import UNITS_ALONE

_MOST_UNITS = 6  # in a column that gives each row's unit


class Schema:
    """The roles that a kind of table has.

    A reader calls `check`, finds and reads each role, and ends with `provenance`. Whatever it did not take is then
    accounted for, and warned of if it could bear on the answer.

    Args:
        can_choose_rows: Whether `--where` applies to this table, and so can be advised.
        has_covariates: Whether spare columns are expected, so that only their values, and not their names, raise doubt.
    """

    def __init__(self, *roles: Role, can_choose_rows: bool = True, has_covariates: bool = False) -> None:
        self.roles, self._can_choose_rows, self._has_covariates = roles, can_choose_rows, has_covariates
        self.names = [*(role.name for role in roles), IGNORE]

    def check(self, table: Table) -> None:
        """Refuse a `--column ROLE=NAME` whose role this kind of table does not have, or an unknown name to ignore."""
        share_columns(table.layout.columns, [(table, self)], exact=False)

    def provenance(self, table: Table) -> dict[str, Any]:
        """Account for every column, as the fields that all typed data have."""
        roles = {column: role.replace("_", " ") for role, column in table.taken.items()}
        roles = {column: role for column, role in roles.items() if column not in table.made} | table.accounted
        warnings = list(table.warnings)
        understood = {*table.ignored, *(column for each in warnings for column in each.columns)}
        for column in (column for column in table.cells if column not in roles and column not in table.made):
            roles[column] = table.standing(column)
            if roles[column] == PASSED_OVER and column not in understood and (doubt := self._doubt(table, column)):
                warnings.append(Notice("column-not-used", doubt, column))
        extent = f"{len(table):,} {'columns' if table.is_turned else 'rows'} of {table.name}"
        notices = (*table.notices, accounting.Account.of(extent, roles))
        return {"source": table.name, "notices": notices, "warnings": tuple(warnings), "roles": tuple(roles.items())}

    def _doubt(self, table: Table, column: str) -> str | None:
        """The warning for a column that was passed over, if its name or its values say that it may matter."""
        texts, kind = table.distinct(column)[1], None if self._has_covariates else accounting.bearing(column)
        units = {UNITS_ALONE.get(text.casefold()) for text in texts[: _MOST_UNITS + 1] if not table.is_missing(text)}
        if None not in units and len(units) > 1 and len({unit and unit.dimension for unit in units}) == 1:
            return (
                f"Column {quoted(column)} shows that the unit changes between rows ({listing(texts)}), but every "
                "number was used as it stands. Convert them all to one unit."
            )
        advice = [
            f"If it is {role.meaning}, give {role.option(column)}."
            for role in self.roles
            if role.name not in table.taken and kind in (None, role.name) and _may_have(role, table, column)
        ]
        if is_flag(table, column):
            advice.append(self._choice_of_rows(table, column))
        effect = f": {accounting.effect(kind, column)}" if kind else ""
        if not advice:
            return f"Column {quoted(column)} was not used{effect}." if kind else None
        values = listing(map(quoted, texts[:4])) + ", …" * (len(texts) > 4)
        ignore = f"If it has no bearing, give {ignoring(column)}."
        return " ".join([f"Column {quoted(column)} was not used, and holds {values}{effect}.", *advice, ignore])

    def _choice_of_rows(self, table: Table, column: str) -> str:
        if not self._can_choose_rows:
            return "If it marks rows that should not count, delete those."
        yes = yes_no_and_missing(table, column)[0]
        kept = table.cells[column].iloc[int((yes == (yes.mean() >= 0.5)).argmax())]
        option = f"--where {shell_word(f'{column}={kept}')}"
        return (
            "If it is a covariate or a note, ignore this. If it marks rows that should not count, keep the others, "
            f"as with {option}."
        )


def _may_have(role: Role, table: Table, column: str) -> bool:
    """Whether a column could have a role. One that only describes each site, or whatever the role nests in, cannot."""
    if role.may_be is None or not role.may_be(table, column):
        return False
    return (outer := role.outer(table)) is None or varies_within(table, column, outer)


def share_columns(columns: Mapping[str, str] | None, tables: list[tuple[Table, Schema]], *, exact: bool = True) -> None:
    """Give each of the tables of one data set those of the user's `columns` that are meant for it.

    A column is meant for every table that has both its role and its name. Unless `exact`, a name that none has is left
    to the first table with that role, since it may stand for several columns, or for a row that is yet to be turned.
    """
    shares: list[dict[str, Any]] = [{} for _ in tables]
    for role, chosen in (columns or {}).items():
        able = [place for place, (_, schema) in enumerate(tables) if role in schema.names]
        if not able:
            raise unknown("column role", role, (name for _, schema in tables for name in schema.names))
        for name in _names(chosen) if role == IGNORE else [chosen]:
            holders = [place for place in able if _has(tables[place][0], str(name))]
            if not holders and (exact or role == IGNORE) and "+" not in str(name):
                raise unknown("column", name, (column for place in able for column in tables[place][0].cells))
            for place in holders or able[:1]:
                shares[place][role] = [*shares[place].get(role, ()), name] if role == IGNORE else name
    for (table, _), share in zip(tables, shares):
        table.layout = replace(table.layout, columns=share)


def _names(chosen: object) -> list[str]:
    parts = chosen if isinstance(chosen, list | tuple) else str(chosen).split(",")
    return [str(name).strip() for name in parts]


def _has(table: Table, name: str) -> bool:
    return simplified(name) in map(simplified, (*table.cells, *table.accounted))
