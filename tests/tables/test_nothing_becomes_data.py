"""For every kind of data, a column or a row that is no data leaves the reading as it was, or is named."""

import string
from dataclasses import fields
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.captures.data import Captures
from numpyro_popmodels.examples import EXAMPLES
from numpyro_popmodels.unmarked.data import Distances, Visits

YEARS = range(2001, 2013)
SITES = ["Ash", "Birch", "Cedar", "Dale"]


def falling(rng, level, count=12):
    return rng.poisson(level * 0.95 ** np.arange(count)) + 1


def wide_captures(rng, codes="1"):
    cells = rng.choice(["0", "0", *codes, *codes], (30, 5))
    cells[np.arange(30), np.arange(30) % 5] = codes[0]
    return pd.DataFrame({"id": [f"b{k}" for k in range(30)]} | dict(zip(map(str, YEARS), cells.T)))


def listed_captures(rng, codes="1"):
    table = wide_captures(rng, codes).melt("id", var_name="year", value_name="state").query("state != '0'")
    return table if len(codes) > 1 else table.drop(columns="state")


def sessions(rng):
    table = listed_captures(rng).rename(columns={"year": "session"})
    return pd.concat([table.assign(night=1), table[::2].assign(night=2), table[::3].assign(night=3)])


def ringed(rng):
    year = rng.integers(2001, 2006, 30)
    found = np.where(np.arange(30) % 3 == 0, (year + rng.integers(0, 3, 30)).astype(str), "")
    return pd.DataFrame({"ring": [f"r{k}" for k in range(30)], "ringed": year, "recovered": found})


def m_array(rng):
    cells = np.triu(rng.poisson(8, (5, 5)))
    return pd.DataFrame({"year": YEARS[:5], "released": cells.sum(1) + 50} | dict(zip(map(str, YEARS[1:]), cells.T)))


def sites_down(rng):
    return pd.DataFrame({"year": YEARS} | {site: falling(rng, level) for site, level in zip(SITES, (45, 60, 80, 110))})


def visits(rng):
    return pd.DataFrame({"site": [f"s{k}" for k in range(20)]} | {f"y.{k}": rng.poisson(2, 20) for k in (1, 2, 3)})


def distances(rng):
    return pd.DataFrame({"Sample.Label": np.arange(40) % 8, "Effort": 2, "distance": rng.uniform(20, 60, 40).round()})


def demography(rng):
    return pd.DataFrame({"year": YEARS} | dict(zip(("count", "broods", "young"), rng.poisson([80, 30, 90], (12, 3)).T)))


def traps(rng):
    place = np.arange(16)
    return pd.DataFrame({"trap": [f"T{k}" for k in place], "x": 5e5 + 100 * (place % 4), "y": 4e6 + 100 * (place // 4)})


def detections(rng):
    return pd.DataFrame(
        {"id": np.arange(32) // 4, "trap": rng.permutation([*traps(rng)["trap"]] * 2), "occasion": [1, 2, 3, 4] * 8}
    )


def mask(rng):
    x, y = np.meshgrid(5e5 + 100 * np.arange(-2, 6), 4e6 + 100 * np.arange(-2, 6))
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


def fishery(rng):
    return pd.DataFrame({"year": YEARS, "catch": falling(rng, 900), "cpue": falling(rng, 300) / 100})


ONE = np.random.default_rng(0)
DETECTIONS, TRAPS, CATCHES = detections(ONE), traps(ONE), fishery(ONE)[["year", "catch"]]
STATES, RECOVERIES = (partial(pop.read_captures, form=form) for form in ("states", "recoveries"))

# A clean table, its reader, and a column whose values are amounts, places or times.
KINDS = {
    "histories": (
        lambda rng: pd.DataFrame({"ch": wide_captures(rng).iloc[:, 1:].sum(axis=1)}),
        pop.read_captures,
        None,
    ),
    "nests": (
        lambda rng: pop.simulate("nest-survival", nests=40, seed=int(rng.integers(9)))[0].to_frame(),
        pop.read_nests,
        None,
    ),
    "wide captures": (wide_captures, pop.read_captures, None),
    "listed captures": (listed_captures, pop.read_captures, "year"),
    "wide states": (partial(wide_captures, codes="AB"), STATES, None),
    "listed states": (partial(listed_captures, codes="AB"), STATES, "year"),
    "sessions": (sessions, partial(pop.read_captures, form="sessions"), "session"),
    "ringed birds": (ringed, RECOVERIES, "ringed"),
    "m-array": (m_array, pop.read_captures, "released"),
    "totals": (
        lambda rng: pd.DataFrame(
            {"day": range(1, 7), "caught": falling(rng, 60, 6), "recaptured": [0, 3, 7, 9, 8, 12]}
        ),
        pop.read_captures,
        "caught",
    ),
    "known fates": (
        lambda rng: pd.DataFrame({"week": range(1, 13), "at_risk": falling(rng, 60), "deaths": rng.integers(0, 4, 12)}),
        RECOVERIES,
        "at_risk",
    ),
    "detections": (detections, partial(pop.read_detections, traps=TRAPS), "occasion"),
    "traps": (traps, lambda table: pop.read_detections(DETECTIONS, traps=table), "x"),
    "mask": (mask, lambda table: pop.read_detections(DETECTIONS, traps=TRAPS, mask=table), None),
    "counts": (lambda rng: pd.DataFrame({"year": YEARS, "count": falling(rng, 200)}), pop.read_counts, "count"),
    "counts of pairs": (
        lambda rng: pd.DataFrame({"year": YEARS, "Paare": falling(rng, 200)}),
        pop.read_counts,
        "Paare",
    ),
    "demography": (demography, pop.read_demography, "count"),
    "visits": (visits, pop.read_visits, None),
    "visits long": (lambda rng: pop.read_visits(visits(rng)).to_frame(), pop.read_visits, None),
    "distances": (distances, lambda table: pop.read_distances(table, transect="line", units="m,km,ha"), "distance"),
    "sites down": (sites_down, pop.read_site_counts, "Birch"),
    "sites across": (
        lambda rng: sites_down(rng).set_index("year").T.rename_axis("site").reset_index(),
        pop.read_site_counts,
        2005,
    ),
    "sites long": (
        lambda rng: sites_down(rng).melt("year", var_name="pond", value_name="count"),
        pop.read_site_counts,
        "count",
    ),
    "resightings": (
        lambda rng: pd.DataFrame({"year": YEARS, "seen": falling(rng, 90), "resighted": range(12)}),
        pop.read_resightings,
        "seen",
    ),
    "fishery": (fishery, pop.read_fishery, "catch"),
    "indices": (
        lambda rng: pd.DataFrame({"year": YEARS} | {f"LL{k}": falling(rng, 300) / 100 for k in range(3)}),
        lambda table: pop.read_fishery(CATCHES, index=table),
        "LL1",
    ),
    "one index": (
        lambda rng: fishery(rng)[["year", "cpue"]],
        lambda table: pop.read_fishery(CATCHES, index=table),
        "cpue",
    ),
    "removals": (
        lambda rng: pd.DataFrame({"pass": range(1, 7), "catch": falling(rng, 200, 6)}),
        pop.read_removals,
        "catch",
    ),
    "ages": (
        lambda rng: pd.DataFrame(
            {"year": YEARS, "effort": falling(rng, 50)} | {age: falling(rng, 900 / age) for age in (2, 3, 4)}
        ),
        pop.read_removals,
        3,
    ),
}


def row_means(rng, table):
    """The mean of each row's amounts, leaving its year aside."""
    amounts = table.drop(columns="year", errors="ignore").apply(pd.to_numeric, errors="coerce")
    return amounts.mean(axis=1).fillna(0.5).round(2).to_numpy()


STRANGE = {
    "rain": lambda rng, table: rng.integers(600, 1000, len(table)),
    "temperature": lambda rng, table: rng.normal(4, 4, len(table)).round(1),
    "observers": lambda rng, table: rng.integers(1, 6, len(table)),
    "mean": row_means,
    "running number": lambda rng, table: np.arange(1, len(table) + 1),
    "flag": lambda rng, table: rng.permutation(np.arange(len(table)) % 2),
    "yes or no": lambda rng, table: rng.permutation(np.resize(["yes", "no"], len(table))),
}
NAMES = st.builds(
    lambda word, style: style("q" + word),
    st.text(string.ascii_lowercase, min_size=4, max_size=8),
    st.sampled_from([str, str.title, str.upper]),
)
SEEDS = st.integers(0, 2**32)
# The fields in which a spare column is kept for the formulas, or by which messages point to the file.
_SPARE = {
    "notices",
    "warnings",
    "roles",
    "names",
    "rows",
    "attributes",
    "traits",
    "faults",
    "variables",
    "ids",
    "of_id",
}


def reading(data):
    """What a fit without formulas would see of some data."""
    if isinstance(data, Captures) and data.summary:
        return data.to_frame().to_csv()
    kept = {each.name: getattr(data, each.name) for each in fields(data) if each.name not in _SPARE}
    kept = {name: value for name, value in kept.items() if not name.endswith("_covariates")}
    if isinstance(data, Visits | Distances):
        del kept["covariates"]
    if isinstance(data, Captures):  # a spare column splits records that are otherwise alike
        by_record = [kept.pop(name) for name in ("histories", "removed", "unsampled", "places", "recovered")]
        records = np.column_stack([each for each in by_record if each is not None])
        kept["counts"] = sorted(np.repeat(records, data.counts, axis=0).tolist())
    return repr({name: np.asarray(value).tolist() for name, value in kept.items()})


def assert_unchanged_or_named(read, clean, changed, *names):
    try:
        data = read(changed)
    except pop.InputError as error:
        said = str(error)
    else:
        if reading(data) == reading(read(clean)):
            return
        said = " ".join(data.warnings)
    assert any(name in said for name in names), said


def test_every_kind_of_data_is_tried():
    tried = {type(read(make(np.random.default_rng(1)))) for make, read, _ in KINDS.values()}
    assert tried == {record.kind.type for record in models._RECORDS.values()}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(name=NAMES, seed=SEEDS)
def test_a_column_that_is_no_data_changes_nothing_or_is_named(kind, name, seed):
    (make, read, _), rng = KINDS[kind], np.random.default_rng(seed)
    clean = make(rng).reset_index(drop=True)
    assert not read(clean).warnings
    for strange in STRANGE.values():
        changed = clean.copy()
        changed.insert(int(rng.integers(len(clean.columns) + 1)), name, strange(rng, clean))
        assert_unchanged_or_named(read, clean, changed, name)


@pytest.mark.parametrize(
    "kind", ["sites across", "wide captures", "counts", "fishery", "removals", "ages", "m-array", "totals"]
)
@settings(max_examples=3)
@given(name=NAMES, seed=SEEDS)
def test_a_row_that_is_no_data_changes_nothing_or_is_named(kind, name, seed):
    (make, read, _), rng = KINDS[kind], np.random.default_rng(seed)
    clean = make(rng)
    across = clean.iloc[:, 1:].T
    for strange in STRANGE.values():
        row = pd.DataFrame([[name, *strange(rng, across)]], columns=clean.columns)
        assert_unchanged_or_named(read, clean, pd.concat([clean, row]), name, f"row {len(clean) + 1}")


@pytest.mark.parametrize("kind", [kind for kind, (_, _, column) in KINDS.items() if column])
@settings(max_examples=4)
@given(seed=SEEDS, times=st.sampled_from([100, 1000]))
def test_a_value_far_from_the_rest_is_quoted(kind, seed, times):
    (make, read, column), rng = KINDS[kind], np.random.default_rng(seed)
    clean = make(rng).reset_index(drop=True)
    changed, row = clean.astype({column: object}), int(rng.integers(len(clean)))
    value = float(clean.loc[row, column])
    far = changed.loc[row, column] = f"{value + 100 if column in ('year', 'session', 'ringed') else value * times:.0f}"
    assert_unchanged_or_named(read, clean, changed, f"'{far}'", f"'T{row}'")


@pytest.mark.parametrize(
    "kind",
    ["histories", "listed captures", "detections", "traps", "mask", "counts", "sites long", "sites across", "removals"],
)
def test_a_flag_is_always_warned_of_with_its_values_until_it_is_ignored(kind):
    (make, read, _), rng = KINDS[kind], np.random.default_rng(2)
    table = make(rng)
    (warning,) = read(table.assign(qflag=np.resize(["no", "yes", "yes"], len(table)))).warnings
    assert "'qflag' was not used, and holds 'no', 'yes'" in warning
    assert "--column ignore=qflag" in warning


def test_a_fit_with_such_a_warning_never_says_that_it_has_none():
    table = pd.DataFrame({"pass": [1, 2, 3], "catch": [60, 31, 14], "qflag": [1, 0, 1]})
    assert "no warnings" not in repr(pop.fit("depletion", table, method="mle", quiet=True))
    assert "no warnings" in repr(pop.fit("depletion", table, method="mle", quiet=True, columns={"ignore": "qflag"}))


@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"harvestmen", "croaker"}))
def test_the_examples_are_read_without_a_warning(name):
    assert not pop.example(name).warnings


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_kind_of_data_can_be_drawn_as_it_was_read(name):
    from matplotlib.figure import Figure

    figure = Figure()
    models._RECORDS[EXAMPLES[name].model].kind.figure(pop.example(name)).draw(figure)
    assert any(axes.has_data() for axes in figure.axes)
