"""Every public file is read by the model that suits it, with no needless warning, or refused by its form's name."""

import pytest

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels._api import series


def beside(stem, **tables):
    return {option: f"{stem}_{name}.csv" for option, name in tables.items()}


TIDY = {
    "jolly-seber": "capsid.inp chase.inp cutthroat.csv dipper.csv dipper.inp microtus_males.csv buntings.csv "
    "corys_shearwater.txt",
    "closed-population": "edwards_eberhardt.csv hare.csv kanha_tigers.csv catbird_frequencies.csv",
    "cormack-jolly-seber": "integrated/hoopoe_histories.csv integrated/hoopoe_marray.csv "
    "integrated/hoopoe_bpa_marray.csv integrated/swallow_sargans_marray.csv",
    "robust-design": "mvole.csv possums.csv robust.csv",
    "multi-state": "geese.inp mstrata.csv sooty_shearwater.inp cormorants.csv house_finch.txt geese_two_sites.txt "
    "apennine_bears.txt shelduck.csv",
    "live-dead": "ld1.inp brownie.csv brownadt.inp storks.csv",
    "state-space": "grizzly.csv grouse.csv house_martin.csv wild_dogs.csv integrated/hoopoe_years.csv "
    "integrated/hoopoe_bpa_years.csv integrated/swallow_sargans_years.csv",
    "site-counts": "african_penguin.csv",
    "surplus-production": "albacore.csv",
    "depletion": "bass.csv blue_crab.csv lobster.csv",
}
# The model, the file, its options, and the codes of the warnings that it deserves.
READ = [
    *((model, name, {}, []) for model, names in TIDY.items() for name in names.split()),
    *(
        ("spatial-capture", f"{stem}_captures.csv", beside(stem, traps="traps", mask="mask") | unit, [])
        for stem, unit in {"secrdemo": {}, "ovenbird": {}, "black_bear": {}, "spacecap_tiger": {"unit": "km"}}.items()
    ),
    ("multi-event", "tag_loss.csv", {"pattern": "example:tag_loss"}, []),
    ("live-dead", "blackduck_known_fate.inp", {}, ["mark-covariates"]),
    ("state-space", "isle_royale.csv", {"columns": {"count": "Wolf"}}, []),
    ("site-counts", "harbour_seals_wa_log.csv", {"logs": "e"}, []),
    ("site-counts", "skylark.csv", {}, ["column-not-used"]),
    ("site-counts", "oystercatchers.csv", {}, ["empty-sites"]),
    ("surplus-production", "swordfish_catch.csv", beside("swordfish", index="cpue", se="se"), []),
    ("surplus-production", "bigeye_catch.csv", beside("bigeye", index="cpue", se="se"), ["errors-by-position"]),
]
MANY = [
    ("state-space", "gpdd_series.csv", "series"),
    ("state-space", "living_planet_birds.txt", "ID"),
    ("surplus-production", "european_stocks.csv", "Stock"),
    *(("depletion", name, "row") for name in ("brook_trout.csv", "jones_stockwell.csv", "greens_creek.csv")),
]
OF_OTHER_MODELS = {
    "nest-survival": "mallard_nests.csv mallard_nests.inp",
    "distance-sampling survey": "unmarked/ducknest.csv unmarked/savannah_sparrow.csv unmarked/wren_lines.csv "
    "unmarked/wren_snapshot.csv",
    "unmarked animals": " ".join(
        f"unmarked/{name}.csv"
        for name in (
            *("crossbill_1999", "crossbill_9x3", "frogs_pcru", "frogs_pfer", "great_tit_2013", "island_scrub_jay"),
            *("linetran_simulated", "mallard", "ovenbird_removal", "woodthrush_counts", "woodthrush_detections"),
        )
    ),
}
REFUSED = [(form, name) for form, names in OF_OTHER_MODELS.items() for name in names.split()]


def test_every_public_file_is_listed(public):
    folder = public("bass.csv").parent
    present = {path.relative_to(folder).as_posix() for path in folder.rglob("*.*") if path.suffix != ".json"}
    listed = {name for _, name, *_ in (*READ, *MANY, *REFUSED)} | {"european_stocks_reference.csv"}
    assert present <= listed | {str(value) for _, _, options, _ in READ for value in options.values()}


@pytest.mark.parametrize(("model", "name", "options", "codes"), READ, ids=[case[1] for case in READ])
def test_a_file_is_read_as_it_stands(public, model, name, options, codes):
    options = {key: public(value) if str(value).endswith(".csv") else value for key, value in options.items()}
    data, _ = models._RECORDS[model].settle(public(name), options)
    assert [warning.code for warning in data.warnings] == codes


@pytest.mark.parametrize(("model", "name", "by"), MANY, ids=[case[1] for case in MANY])
def test_no_series_of_a_real_collection_is_taken_for_a_slip(public, model, name, by):
    request, split = series.prepare(models._RECORDS[model], public(name), by, {})
    codes, read = set(), 0
    for part in split:
        try:
            codes |= {warning.code for warning in series.read_series(request, split, part).warnings}
            read += 1
        except pop.InputError:
            continue
    assert read > 0.8 * len(split)
    assert codes.isdisjoint({"far-value", "far-time", "perhaps-cumulative"})


def test_the_table_of_priors_of_the_european_stocks_gets_no_warning(public):
    request, split = series.prepare(models._RECORDS["surplus-production"], public("european_stocks.csv"), "Stock", {})
    assert not series.with_prior_table(request, split, public("european_stocks_reference.csv")).warnings


@pytest.mark.parametrize(("form", "name"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_form_of_another_model_is_refused_by_its_name(public, form, name):
    for model in ("closed-population", "multi-state", "live-dead"):
        with pytest.raises(pop.InputError, match=form):
            models._RECORDS[model].settle(public(name), {})
