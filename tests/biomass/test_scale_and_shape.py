"""Absolute indices, shapes below zero, the catch's unit, and what a reviewer looks for at the top of the report."""

import functools
import html
import re

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import failed, fit
from scipy import optimize

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.biomass.production import multiplier, reference_points, within_walls
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.spec.settings import Settings

MODEL = "surplus-production"
TABLE = pd.DataFrame({"year": range(2001, 2005), "catch": 100, "survey": [900, 800, 700, 600], "cpue": [4, 3, 3, 2]})


def binding(data=TABLE, priors=None, **options):
    return models._RECORDS[MODEL].job(data, options, priors, Settings.checked()).binding


@functools.cache
def lightly_fished():
    """A stock whose survey is its biomass, and whose catches are too small to show its size."""
    return pop.simulate(MODEL, seed=4, q=1, pressure=0.15, psi=0.9)


@functools.cache
def example():
    return fit(MODEL, pop.example("simulated_fishery"), catch_unit="t")


def text_of(page):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page.partition("</h1>")[2])).split())


@pytest.mark.parametrize(("words", "spread"), [("survey", 0.3), ("survey=0.5", 0.5), ({"survey": 0.1}, 0.1)])
def test_an_absolute_index_has_a_q_of_about_one_and_the_others_keep_their_default(words, spread):
    priors = binding(absolute=words).in_force
    assert str(priors["q[survey]"]) == f"LogNormal(0, {spread})"
    assert priors["q"] == binding().in_force["q"]


def test_an_absolute_index_is_biomass_as_the_file_has_it_even_under_a_preset_that_divides_it_by_its_mean():
    prior = binding(absolute="survey", preset="xavier2018").in_force["q[survey]"]
    assert prior.quantile(0.5) == pytest.approx(1 / 750)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"absolute": "survy"}, "Did you mean 'survey'"),
        ({"absolute": "survey=0"}, "spread of an absolute index cannot be '0'"),
        ({"absolute": "survey,survey=1"}, "twice"),
        ({"absolute": "survey", "share": "q"}, "its q is its own"),
        ({"absolute": "survey", "share": "q=cpue+survey"}, "its q is its own"),
        ({"absolute": "survey", "priors": {"q[survey]": 1}}, "Keep one"),
        ({"absolute": "survey", "priors": {"q": "LogNormal(0, 1)"}}, "Keep one"),
        ({"curve": "pella-tomlinson", "priors": {"shape": -1}}, "runs from -1"),
        ({"catch_unit": "t\n"}, "a short name"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, words):
    with pytest.raises(pop.InputError, match=words):
        binding(**options)


def test_an_absolute_index_in_another_unit_is_warned_of():
    assert not binding(absolute="survey").warnings
    assert "one unit" in binding(TABLE.assign(survey=TABLE["survey"] / 1000), absolute="survey").warnings[0]


@pytest.mark.answers
def test_the_prior_check_asks_whether_an_index_is_absolute_and_saying_so_finds_the_stocks_size():
    data, truth = lightly_fished()
    plain = fit(MODEL, data)
    (asking,) = [check for check in plain.checks if "--absolute index1" in check["message"]]
    assert (asking["name"], asking["passed"], asking["remedies"]) == ("prior", False, [{"absolute": ["index1"]}])
    told = fit(MODEL, data, **asking["remedies"][0])
    assert plain.summary()["median"]["K"] < truth["K"] / 2
    assert told.summary()["lower"]["K"] < truth["K"] < told.summary()["upper"]["K"]
    assert "--absolute" not in failed(told)
    assert told.analyse("retrospective", peels=1).converged


def test_an_index_that_cannot_be_biomass_is_not_offered_as_absolute():
    assert not any(check["remedies"] or "--absolute index" in check["message"] for check in example().checks)


@pytest.mark.parametrize(
    ("prior", "low"),
    [("Normal(0, 1)", 0), ("Normal(0, 1, low=-0.5)", -0.5), ("Normal(0, 1, low=-3)", -1), ("Uniform(-0.9, 2)", -0.9)],
)
def test_the_shape_goes_below_zero_only_if_its_prior_names_such_a_limit(prior, low):
    assert binding(curve="pella-tomlinson", priors={"shape": prior}).in_force["shape"].support()[0] == low


@pytest.mark.parametrize("shape", [-0.9, -0.3, -0.01, 0.0, 2.0])
def test_the_reference_points_are_the_top_of_the_curve_for_any_shape(shape):
    def production(level):
        return 0.4 * level * ((1 - level**shape) / shape if shape else -np.log(level))

    top = optimize.minimize_scalar(lambda level: -production(level), bounds=(1e-6, 1), options={"xatol": 1e-10})
    found = reference_points(0.4, 1.0, np.array(shape))
    assert [found["Bmsy"], found["MSY"], found["Hmsy"]] == pytest.approx([top.x, -top.fun, -top.fun / top.x], rel=1e-6)


@pytest.mark.parametrize("shape", [-0.9, -0.3, 0.0, 0.5])
@pytest.mark.parametrize("r", [0.1, 0.3, 1.2])
def test_the_samplers_coordinates_reach_every_state_that_can_yield_the_catch(shape, r, x64):
    def states(free, shape):
        return within_walls(free, np.full(2, 0.3), r, shape)[0]

    grid, extremes = np.linspace(-25, 5, 3000), np.array([-60.0, 60.0])
    possible = grid[multiplier(grid, 0.3, r, np.array(shape)) > 0]
    lowest, highest = states(extremes, np.array(shape))
    assert lowest <= possible.min() + 1e-9 and highest >= possible.max() - 1e-9
    assert np.isfinite(jax.jacobian(states, 1)(np.array([-1.0, 0.0]), np.array(shape))).all()


@pytest.mark.answers
def test_a_shape_below_zero_is_recovered_and_a_shape_fixed_at_zero_is_foxs_curve():
    curve = {"curve": "pella-tomlinson"}
    data = pop.simulate(MODEL, seed=1, shape=-0.5, r=0.2, sigma_process=0.01, sigma_obs=0.02, **curve)[0]
    priors = {"shape": "Normal(0, 1, low=-0.9)", "psi": 0.9, "sigma_process": 0.01}
    found = fit(MODEL, data, priors=priors, **curve).summary().loc["shape"]
    assert found["lower"] < -0.5 < found["upper"] < 0
    fox, at_zero = (fit(MODEL, example().data, **each) for each in ({"curve": "fox"}, curve | {"priors": {"shape": 0}}))
    assert at_zero.summary()["mean"]["MSY"] == pytest.approx(fox.summary()["mean"]["MSY"], rel=0.02)


@pytest.mark.parametrize(
    ("header", "unit"),
    [("catch", ""), ("Catch (t)", "t"), ("landings_kg", "kg"), ("Catch (1000 t)", ""), ("catch_thousand_t", "")],
)
def test_the_catchs_unit_is_taken_from_a_header_only_if_nothing_else_there_could_scale_it(header, unit):
    table = TABLE.rename(columns={"catch": header})
    assert pop.read_fishery(table).catch_unit == unit
    assert pop.read_fishery(table, catch_unit="kt").catch_unit == "kt"


def test_the_words_give_ratios_equal_tails_and_amounts_a_unit_and_the_summary_is_as_released():
    fitted = example()
    words, summary = repr(fitted), fitted.summary()
    for name in ("B_Bmsy", "H_Hmsy"):
        draws = np.sort(fitted.draws[name][..., -1].ravel())
        low, high = np.quantile(draws, [0.025, 0.975])
        assert f"(95% interval {low:.3g} to {high:.3g})" in words
        kept = summary.loc[f"{name}[{fitted.data.years[-1]}]"]
        assert (
            kept["upper"] - kept["lower"] == (draws[int(0.95 * len(draws)) :] - draws[: -int(0.95 * len(draws))]).min()
        )
    assert re.search(r"MSY is [\d,]+ t \(", words) and "--catch-unit t" in fitted.run["command"]
    assert [axes.get_ylabel() for axes in fitted.plot("biomass").axes] == ["biomass (t)", "catch (t)"]
    assert fitted.analyse("project", rule="ices")._findings.sentences[0] in words


def test_the_kobe_plots_legend_gives_the_chance_of_being_overfished_that_the_words_do():
    legend = example().plot("kobe").axes[0].get_legend()
    overfished = re.search(r"overfished is (\d+%)", repr(example()))[1]
    assert f"overfished {overfished}" in legend.get_title().get_text()
    assert not any(re.fullmatch(r"overfish\w+ \d+%", each.get_text()) for each in legend.get_texts())


@pytest.mark.answers
def test_the_albacores_report_opens_with_the_curve_and_keeps_what_each_analysis_adds(public, tmp_path):
    out = str(tmp_path)
    assert main(["fit", MODEL, str(public("albacore.csv")), "--catch-unit", "kt", "--alternatives", "--out", out]) == 0
    assert main(["review", out, "--peels", "3"]) == 0
    assert main(["project", out, "--rule", "ices", "--interim-catch", "20"]) == 0
    page = text_of((tmp_path / "report.html").read_text("utf-8"))
    top = page.partition(" Figures ")[0]
    assert top.startswith("The status and advice depend on the production curve: ")
    verdicts = pd.read_csv(tmp_path / "verdicts.csv")
    assert not verdicts["passed"].all()
    assert all(f"Failed diagnostic ({name})" in top for name in verdicts["diagnostic"][~verdicts["passed"]])
    assert re.findall(r"ICES rule advises a catch of \S+ kt in (\d+)", top) == ["1991"]
    assert all(f"popmodels {name} fit" in page for name in ("alternatives", "project", "review"))
    advice = pd.read_csv(tmp_path / "alternatives_advice.csv", index_col=0).iloc[:, 0]
    assert 1.4 < advice["'--curve fox"] / advice["as fitted"] < 1.7
