import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels._api.series import prepare
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.inference import fitting
from numpyro_popmodels.series.runner import Run
from numpyro_popmodels.series.stores import InMemory

PASSES = pd.DataFrame(
    {
        "site": ["007", "7", "dry"],
        "pass1": [140, 61, 0],
        "pass2": [58, 30, 0],
        "pass3": [27, 12, 0],
        "their N": [240, 112, 0],
    }
)
RELEASED = Path(__file__).parents[1] / "released" / "series"


def text(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.fixture
def fitted(monkeypatch):
    """The sources of the series that are really fitted."""
    sources, real = [], fitting.run_apart

    def counting(jobs, batch=None):
        sources.extend(job.data.source for job in jobs)
        return real(jobs, batch)

    monkeypatch.setattr(fitting, "run_apart", counting)
    return sources


def test_one_bad_series_stops_no_other_and_each_gets_its_own_draws(tmp_path):
    PASSES.to_csv(tmp_path / "passes.csv", index=False)
    out = tmp_path / "out"
    assert main(["fit", "depletion", str(tmp_path / "passes.csv"), "--by", "site", "--out", str(out), "--quiet"]) == 3
    series, summary = text(out / "series.csv"), text(out / "summary.csv")
    assert list(series) == ["site", "status", "failed_checks", "message"]
    assert series[["site", "status"]].to_numpy().tolist() == [["007", "ok"], ["7", "ok"], ["dry", "refused"]]
    assert "too few to show a depletion" in series["message"][2]
    alone = pop.fit("depletion", PASSES, where={"site": "7"}, quiet=True)
    np.testing.assert_array_equal(pop.load(out / "fits" / "7").draws["N"], alone.draws["N"])
    assert list(summary) == ["site", "parameter", *alone.summary()]
    assert float(summary.set_index(["site", "parameter"]).loc[("7", "q"), "mean"]) == alone.summary().loc["q", "mean"]
    assert (out / "report.html").read_text().count("<svg") == 2


def test_a_series_that_has_not_converged_says_so():
    with pytest.warns(pop.FitWarning, match="have not converged.*1, 2"):
        fits = pop.fit_each("depletion", PASSES[:2], by="row", warmup=0, draws=4, min_ess=10**6, quiet=True)
    assert fits.series[["status", "failed_checks"]].drop_duplicates().to_numpy().tolist() == [
        ["not converged", "convergence"]
    ]
    assert not fits.converged


def test_a_second_run_fits_only_what_changed_and_makes_no_backup(tmp_path, fitted):
    options = {"by": "site", "method": "mle", "out": tmp_path, "quiet": True}
    first = pop.fit_each("depletion", PASSES[:2], **options).summary()
    (tmp_path / "fits" / "7" / "posterior.nc").write_bytes(b"")
    fitted.clear()
    pd.testing.assert_frame_equal(pop.fit_each("depletion", PASSES[:2], **options).summary(), first)
    assert fitted == ["the DataFrame (site=7)"]
    pop.fit_each("depletion", PASSES[:2].replace(140, 141), **options)
    assert fitted[1:] == ["the DataFrame (site=007)"]
    pop.fit_each("depletion", PASSES[:2].replace(140, 141), **options | {"method": "leslie"})
    assert len(fitted) == 4
    assert not list(tmp_path.glob("*backup*"))


def test_labels_stay_text_in_files_folders_and_the_report(tmp_path):
    labels = [
        "=1+1",
        "../up",
        "<script>alert(1)</script>",
        "North",
        "north",
        "CON",
        "a/b",
        "a_b",
        "Åland",
        "NA",
        "x" * 300,
    ]
    table = pd.DataFrame({"site": labels, "pass1": 60, "pass2": 25, "pass3": 11})
    fits = pop.fit_each("depletion", table, by="site", method="mle", quiet=True)
    fits.save(tmp_path / "out")
    assert list(fits) == labels
    assert text(tmp_path / "out/series.csv")["site"].tolist() == ["'=1+1", *labels[1:]]
    folders = [each["fit"] for each in json.loads((tmp_path / "out/series.json").read_text())["series"]]
    assert len({name.casefold() for name in folders}) == len(labels) == len(list(tmp_path.glob("out/fits/*/run.json")))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert "<script>alert" not in (tmp_path / "out/report.html").read_text()


def test_columns_are_series_with_their_own_errors():
    table = pd.DataFrame(
        {"year": range(2001, 2007), "east": [9, 12, 11, 15, 14, 19], "east_se": 1, "west": [50, 44, 47, 40, 35, 36]}
    )
    fits = pop.fit_each("growth", table, by="column", method="conjugate", curve="exponential", quiet=True)
    assert fits.series["column"].tolist() == ["east", "west"]
    assert (fits["east"].data.se[0], fits["west"].data.counts[0], np.isnan(fits["west"].data.se).all()) == (1, 50, True)


def test_several_columns_and_where_choose_together():
    table = pd.concat(PASSES[:2].assign(year=year) for year in (2001, 2002, 2003))
    fits = pop.fit_each("depletion", table, by=["site", "year"], where={"year": "2001,2003"}, method="mle", quiet=True)
    assert list(fits) == [("007", "2001"), ("7", "2001"), ("007", "2003"), ("7", "2003")]
    assert fits["7", 2003].data.catch.tolist() == [61, 30, 12]


def test_the_groups_of_a_mark_file_are_series(write):
    path = write("1101 5 1;\n1011 3 4;\n0111 2 2;\n1100 4 6;\n0110 1 3;\n0100 3 3;", "birds.inp")
    fits = pop.fit_each("cormack-jolly-seber", path, by="group", phi="constant", method="mle", quiet=True)
    assert [fit.data.animals for fit in fits.values()] == [18, 19]
    assert pop.read_captures(path, where={"group": 2}).animals == 19


def test_a_stocks_side_tables_follow_its_choice_of_rows():
    catch = pd.DataFrame({"stock": list("AABB"), "year": [1, 2, 1, 2], "catch": [5, 6, 7, 8]})
    index = catch.rename(columns={"catch": "cpue"}).assign(cpue=[1, 2, 3, 4])
    assert pop.read_fishery(catch, index=index, where={"stock": "B"}).indices.tolist() == [[3, 4]]


@pytest.mark.parametrize("name", models._RECORDS)
@pytest.mark.further
@pytest.mark.few("jolly-seber", "state-space", "surplus-production", "depletion", rest="slow")
def test_every_model_is_fitted_by_series_with_a_report(name, tmp_path):
    data = pop.simulate(name)[0]
    tables, options = data._companions()
    table = pd.concat(data.to_frame().assign(study=label) for label in "ab")
    fits = pop.fit_each(name, table, by="study", out=tmp_path, min_ess=0, quiet=True, **tables, **options)
    one, other = (rows.drop(columns="study").reset_index(drop=True) for _, rows in fits.summary().groupby("study"))
    pd.testing.assert_frame_equal(one, other)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<svg") == 2
    assert ("Kobe plot" in page) == (name == "surplus-production")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sight"}, "Did you mean 'site'"),
        ({"by": "site", "where": {"site": "wet"}}, "Unknown value of 'site'"),
        ({"by": "site", "priors": {"K": 3}}, "'K'"),
        ({"by": "site", "curve": "ricker"}, "Unknown option"),
        ({"by": "status"}, "column 'status' of their own"),
        ({"by": "stream"}, "same as above"),
    ],
)
def test_a_fault_that_all_series_share_is_one_refusal(options, message):
    with pytest.raises(pop.InputError, match=message):
        pop.fit_each("depletion", PASSES[:2].assign(status="new", stream=["Ash", ""]), quiet=True, **options)


def test_one_fit_and_many_never_share_a_folder(tmp_path):
    one = pop.fit("depletion", PASSES[:1], method="mle", quiet=True)
    many = pop.fit_each("depletion", PASSES[:2], by="site", method="mle", out=tmp_path / "many", quiet=True)
    one.save(tmp_path / "one")
    for save, folder in ((one.save, "many"), (many.save, "one"), (pop.load, "many")):
        with pytest.raises(pop.InputError, match="holds"):
            save(tmp_path / folder)


def test_a_released_folder_opens_and_a_later_format_is_refused(tmp_path):
    out = Path(shutil.copytree(RELEASED, tmp_path / "out"))
    manifest, summary = (
        json.loads((out / "series.json").read_text()),
        pd.read_csv(out / "summary.csv", dtype={"site": str}),
    )
    for each in manifest["series"]:
        stored = summary[summary["site"] == each["labels"][0]]
        np.testing.assert_allclose(pop.load(out / each["fit"]).summary()["mean"], stored["mean"])
    pop.fit_each("depletion", PASSES[:2], by="site", method="mle", out=out, quiet=True)
    assert not list(out.rglob("*backup*"))
    (out / "series.json").write_text(json.dumps(manifest | {"format": 2}))
    with pytest.raises(pop.InputError, match="format 2"):
        pop.fit_each("depletion", PASSES[:2], by="site", out=out)


@pytest.mark.further
def test_batches_for_an_accelerator_agree():
    request, split = prepare(models._RECORDS["depletion"], PASSES, "site", {})
    medians = []
    for batch in (None, 2):
        run = Run(request, split, InMemory(draws=False))
        run.run(batch=batch)
        assert [outcome.status for outcome in run.outcomes] == ["ok", "ok", "refused"]
        medians.append([run.store.summary(name).loc["N", "median"] for name in ("007", "7")])
    np.testing.assert_allclose(*medians, rtol=0.02)


@pytest.mark.further
def test_a_dask_cluster_gives_the_same_draws():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, host="127.0.0.1", protocol="tcp", processes=False, dashboard_address=None
    ) as cluster:
        there = pop.fit_each("depletion", PASSES, by="site", scheduler=cluster.scheduler_address, quiet=True)
    here = pop.fit_each("depletion", PASSES, by="site", quiet=True)
    pd.testing.assert_frame_equal(there.summary(), here.summary())
    pd.testing.assert_frame_equal(there.series, here.series)
