"""The columns whose names say that they bear on the answer, and so are never passed over quietly."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from .._console import shell_word
from .._errors import listing, quoted
from .headers import SYNONYMS, TIME_SPENT_WORDS, simplified, words
from .notices import Notice

LABEL, PASSED_OVER, COVARIATE = "label", "passed over", "covariate"


class Account(Notice):
    """The notice that says what became of each column of a table.

    Attributes:
        extent: How much was read, and of which table.
        roles: Each column's role.
    """

    extent: str
    roles: dict[str, str]

    @classmethod
    def of(cls, extent: str, roles: Mapping[str, str]) -> "Account":
        by_role: dict[str, list[str]] = {}
        for column, role in roles.items():
            by_role.setdefault(role, []).append(quoted(column))
        titles = {LABEL: "Labels", COVARIATE: "Covariates", PASSED_OVER: "Not used"}
        uses = "; ".join(f"{role} from {listing(columns)}" for role, columns in by_role.items() if role not in titles)
        rest = "".join(f" {title}: {listing(by_role[role], 40)}." for role, title in titles.items() if role in by_role)
        account = cls("columns-read", f"Read {extent}: {uses}.{rest}")
        account.extent, account.roles = extent, dict(roles)
        return account

    def with_covariates(self, columns: Container[str]) -> "Account":
        """A copy of the account, in which those of these columns that were passed over count as covariates."""
        used = {column: COVARIATE for column, role in self.roles.items() if role == PASSED_OVER and column in columns}
        return Account.of(self.extent, self.roles | used)


class Bearing(NamedTuple):
    """A kind of column, the words that name it, and what passing over it does. {column} is its name."""

    names: frozenset[str]
    effect: str


def _bearing(effect: str, *roles: str, more: str = "") -> Bearing:
    names = [name for role in roles for name in SYNONYMS[role] if len(name) > 1]
    return Bearing(frozenset([*names, *more.split()]), effect)


BEARINGS = {
    "effort": _bearing(
        "every row is taken to have had the same effort",
        "effort",
        more=" ".join(TIME_SPENT_WORDS) + " trapnights trapdays traps nets hooks observers visits transects km sites "
        "plots surveyed searched",
    ),
    "coordinate": _bearing(
        "a second coordinate needs spatial capture–recapture on a plane, which is spatial-capture; "
        "spatial-jolly-seber follows animals along one line",
        more="y northing easting latitude longitude lat lon utm",
    ),
    "trap": _bearing(
        "all its values are pooled. Density from captures at traps needs spatial capture–recapture on a plane, "
        "which is spatial-capture",
        more="trap detector camera",
    ),
    "loss": _bearing(
        "no animal is taken as lost on capture. For a column of yes and no, give --column removed={column}",
        more="mortality died death killed fate",
    ),
    "discards": _bearing(
        "they are not counted as catch. To add them, give --column catch=NAME+{column}", more="discards"
    ),
    "error": _bearing(
        "the counts are taken as equally precise. For standard errors in animals, give --column se={column}",
        more="cv variance stdev stddev",
    ),
    "state": _bearing(
        "all states are pooled. For captures in states that change, fit multi-state with --column state={column}",
        more="state stratum status estado",
    ),
    "place": _bearing(
        "all its values are pooled as one population. If they are several, give --by {column}",
        "region",
        more="grid stock area colony location locality station stream river lake section reach transect island "
        "series species especie",
    ),
    "time": _bearing(
        "it plays no part in the order or the spacing of the rows",
        "year",
        "month",
        "day",
        "day_of_year",
        "date",
        "session",
        more="occasion visit night week season period pass",
    ),
}


def bearing(column: str) -> str | None:
    """The kind of a column that bears on the answer, going by its name."""
    own = {simplified(column), *words(column)}
    if "per" in own:  # a rate, such as pairs per km
        return None
    if len(own) > 2:
        own.discard("y")
    if any(map(str.isdigit, own)):  # a place, such as Km 12
        own.discard("km")
    return next((kind for kind, each in BEARINGS.items() if own & each.names), None)


def effect(kind: str, column: str) -> str:
    """What passing over such a column does."""
    return BEARINGS[kind].effect.format(column=shell_word(column))
