"""What has been released keeps working: the names, arguments and flags in `released/`, and the files saved there.

Add to those files; never change or remove what they hold.
"""

import argparse
import inspect
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.cli.parser import _build
from numpyro_popmodels.studies.built_in import BUILT_IN

RELEASED = Path(__file__).parent / "released"
# Simulated with seed 7, with the log density at three draws from the prior. Each was written by a release, whose
# version is in the `run.json` of the fit of the same name.
PINNED, ANSWERS = (json.loads((RELEASED / f"{name}.json").read_text("utf-8")) for name in ("models", "answers"))


def test_every_model_is_pinned():
    assert {pinned["model"] for pinned in PINNED.values()} == set(models._RECORDS)
    assert set(PINNED) <= set(ANSWERS)


def members():
    yield from ((f"models.{name}", getattr(pop.models, name)) for name in pop.models.__all__)
    yield from ((f"distributions.{name}", getattr(pop.distributions, name)) for name in pop.distributions.__all__)
    for name in set(pop.__all__) - {"models", "distributions"}:
        value = getattr(pop, name)
        yield name, value
        if inspect.isclass(value):
            yield from ((f"{name}.{key}", item) for key, item in vars(value).items() if not key.startswith("_"))


def flags(parser):
    own = [flag for action in parser._actions for flag in action.option_strings if flag.startswith("--")]
    yield parser.prog, own
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from flags(child)


def interface():
    """For each name and command, its arguments: a position before the colon, and a default after the equals sign."""
    found = dict(flags(_build()))
    for name, value in members():
        built_by_users = inspect.isfunction(value) or hasattr(value, "log_prob")
        parameters = (
            inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters if built_by_users else {}
        )
        found[name] = [
            f"{place}:" * (each.kind <= each.VAR_POSITIONAL)
            + ("**" if each.kind == each.VAR_KEYWORD else each.name)
            + f"={each.default!r}" * (each.default is not each.empty)
            for place, each in enumerate(parameters.values())
        ]
    return found


def test_every_released_name_argument_and_flag_is_still_there():
    found = interface()
    for line in (RELEASED / "interface.txt").read_text().splitlines():
        name, _, words = line.partition(" |")
        # A call never spells the name under which a function gathers further keywords.
        released = {"**" if word in ("options", "settings", "keys") else word for word in words.split()}
        assert released <= set(found[name]), name


@pytest.mark.parametrize("label", PINNED)
@pytest.mark.few(3)
def test_the_simulators_stream_is_the_released_one(label):
    pinned = PINNED[label]
    data, truth = pop.simulate(pinned["model"], seed=7, **pinned["simulate"])
    pd.testing.assert_frame_equal(data.to_frame(), pop.load(RELEASED / "fits" / label).data.to_frame(), rtol=1e-9)
    assert set(truth) == set(pinned["truth"])
    for name, value in pinned["truth"].items():
        np.testing.assert_allclose(truth[name], value, rtol=1e-6, err_msg=name)


def former_priors(pinned, data):
    """The defaults that have been corrected, as the manual says to get them back."""
    if pinned["model"] == "surplus-production":
        return {"psi": f"LogNormal({np.log(0.9)}, 0.25)"}
    if pinned["model"] == "depletion" and "sigma" not in pinned["points"][0]["at"]:
        reach = max(1e6, 1e3 * data.catch.sum())
        return {"N": f"NegativeBinomial2({reach}, 1)", "q": f"LogNormal({-np.log(data.effort.sum())}, 1.5)"}
    return {}


@pytest.mark.parametrize("label", PINNED)
@pytest.mark.few(3)
def test_the_log_density_is_the_released_one(label, x64):
    pinned, data = PINNED[label], pop.load(RELEASED / "fits" / label).data
    priors = former_priors(pinned, data) | (pinned["priors"] or {})
    model, options = models._RECORDS[pinned["model"]].function, pinned["options"] | {"priors": priors}
    density = jax.jit(lambda values: log_density(model, (data,), options, values)[0])
    for point in pinned["points"]:
        values = {name: np.array(value) for name, value in point["at"].items()}
        assert float(density(values)) == pytest.approx(point["log_density"], rel=1e-9)


@pytest.mark.parametrize("label", ANSWERS)
def test_the_estimates_in_words_and_the_criteria_are_the_released_ones(label):
    loaded = pop.load(RELEASED / "fits" / label)
    estimates = re.findall(r"[-\d.,e]+ \(95% interval \S+ to \S+?\)", " ".join(ANSWERS[label]["words"]))
    if loaded.model == "surplus-production":
        # The words now give the two ratios with equal tails. The summary keeps the intervals that they used to quote.
        for words, name in zip([estimates.pop(0), estimates.pop(0)], ("B_Bmsy[", "H_Hmsy[")):
            last = loaded.summary().filter(like=name, axis=0).iloc[-1]
            assert words == "{:.3g} (95% interval {:.3g} to {:.3g})".format(*last[["median", "lower", "upper"]])
    words = repr(loaded).replace("95% interval ", "")
    assert [each for each in estimates if each.replace("95% interval ", "") not in words] == []
    # These were scored given their latent paths, which favoured the wrong curve.
    corrected = loaded.model in ("state-space", "mark-resight")
    if not corrected and (criteria := ANSWERS[label].get("criteria")):
        assert loaded.criteria()[list(criteria)].to_dict() == pytest.approx(criteria, rel=1e-9)


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("fits/*")), ids=lambda folder: folder.name)
@pytest.mark.few(3)
def test_a_saved_fit_opens_whole(folder, tmp_path):
    loaded = pop.load(folder)
    pd.testing.assert_frame_equal(loaded.summary(), pd.read_csv(folder / "summary.csv", index_col=0), rtol=1e-6)
    assert loaded.priors or loaded.run["method"] != "nuts"
    loaded.save(tmp_path)
    assert pop.load(tmp_path).data.to_frame().equals(loaded.data.to_frame())


@pytest.mark.parametrize("label", [label for label in PINNED if label.endswith("-mle")])
@pytest.mark.slow
def test_maximum_likelihood_gives_the_released_estimates_and_errors(label):
    stored = pop.load(RELEASED / "fits" / label)
    again = pop.fit(stored.model, stored.data, method="mle", quiet=True, **PINNED[label]["options"])
    assert again.run["aic"] == pytest.approx(stored.run["aic"], abs=1e-5)
    pd.testing.assert_frame_equal(again.summary(), stored.summary(), rtol=1e-4, atol=1e-7)


@pytest.mark.further
def test_a_saved_folder_of_series_opens_and_is_fitted_again_in_place(tmp_path):
    folder = shutil.copytree(RELEASED / "series-sessions", tmp_path / "series")
    listed, stored = json.loads((folder / "series.json").read_text())["series"], pd.read_csv(folder / "summary.csv")
    fits = {each["labels"][0]: pop.load(folder / each["fit"]) for each in listed}
    np.testing.assert_allclose(np.concatenate([each.summary()["mean"] for each in fits.values()]), stored["mean"])
    table = pd.concat([each.data.to_frame().assign(plot=plot) for plot, each in fits.items()])
    options = {"intervals": fits["north"].data.intervals, "method": "mle", "report": False, "quiet": True}
    pop.fit_each("robust-design", table, by="plot", out=folder, **options)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv"), stored, rtol=1e-4)
    assert not list(folder.rglob("*backup*"))


def test_a_saved_study_opens_and_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "study", tmp_path / "study")
    pop.merge(out=folder)
    for name in ("performance.csv", "replicates.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(folder / name), pd.read_csv(RELEASED / "study" / name))
    grown = pop.study(folder / "design.toml", out=folder, replicates=5, quiet=True, report=False)
    assert (grown.tables["performance"]["replicates"] == 5).all()


@pytest.mark.further
def test_a_saved_study_resumes_under_the_priors_that_it_began_with(tmp_path):
    folder = shutil.copytree(RELEASED / "study", tmp_path / "study")
    for results in folder.glob("results/*.jsonl"):
        results.write_text(results.read_text().splitlines(keepends=True)[0])
    for out in (folder, tmp_path / "new"):
        pop.study(folder / "design.toml", out=out, quiet=True, report=False)
    stored, resumed, new = (
        pd.read_csv(each / "replicates.csv").query("parameter == 'N'")["mean"].to_numpy()
        for each in (RELEASED / "study", folder, tmp_path / "new")
    )
    assert np.abs(resumed - stored).mean() < np.abs(new - stored).mean() / 2


@pytest.mark.further
def test_a_saved_stock_is_refitted_under_the_priors_that_it_began_with(monkeypatch):
    loaded, refits = pop.load(RELEASED / "fits" / "fishery"), []
    refit = loaded._refit
    monkeypatch.setattr(loaded, "_refit", lambda requests: refits.extend(refit(requests)) or refits)
    loaded.analyse("retrospective", peels=1)
    assert str(refits[-1].priors["psi"]) == loaded.priors["psi"] != pop.fit(loaded.model, loaded.data).priors["psi"]


@pytest.mark.further
def test_a_saved_calibration_resumes_after_a_model_is_added_anywhere_in_the_list(tmp_path, monkeypatch):
    folder = shutil.copytree(RELEASED / "calibration", tmp_path / "study")
    stored = json.loads((folder / "design.json").read_text())["design"]["scenarios"]
    scenarios = BUILT_IN["calibration"]["scenarios"]
    added = scenarios[1] | {"simulate": {"N": 200}}
    monkeypatch.setitem(BUILT_IN, "calibration", {"calibrate": True, "scenarios": [added, *scenarios]})
    pop.study("calibration", out=folder, scenario=9, replicates=3, quiet=True, report=False)
    rows, earlier = (pd.read_csv(each / "replicates.csv") for each in (folder, RELEASED / "calibration"))
    pd.testing.assert_frame_equal(rows[: len(earlier)], earlier)
    assert set(rows["parameter"][rows["replicate"] == 3]) == set(earlier["parameter"])
    grown = json.loads((folder / "design.json").read_text())["design"]["scenarios"]
    assert (grown[: len(stored)], len(grown)) == (stored, len(scenarios) + 1)
    pop.merge(RELEASED / "calibration", folder, out=tmp_path / "merged", report=False)
    monkeypatch.setitem(BUILT_IN, "calibration", {"calibrate": True, "scenarios": [added, *scenarios[1:]]})
    with pytest.raises(pop.InputError, match="another design"):
        pop.study("calibration", out=folder, scenario=9, replicates=3, quiet=True, report=False)
