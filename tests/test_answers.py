"""Each sentence and each plotted line gives the right rows of the summary.

The fits are those in `released/`, so next to nothing is sampled, and each summary is read from its saved file.
"""

import functools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PolyCollection, QuadMesh
from matplotlib.patches import StepPatch

import numpyro_popmodels as pop
from numpyro_popmodels.engine.results.wording import per_cent

FITS = Path(__file__).parent / "released" / "fits"
RATIOS = ("B_K[", "B_Bmsy[", "H_Hmsy[")  # whose intervals are shown with equal tails
ESTIMATE = r"(\S+) \((?:95% interval )?(\S+) to (\S+?)\)"


@functools.cache
def load(label):
    return pop.load(FITS / label), pd.read_csv(FITS / label / "summary.csv", index_col=0)


def rows(label, pattern):
    """The median, lower and upper limit of the rows that match a pattern, in which * is any label: (3, rows)."""
    fit, summary = load(label)
    if pattern.startswith(RATIOS):
        summary = fit.summary(interval="equal-tailed")
    chosen = summary[summary.index.str.fullmatch(re.escape(pattern).replace(r"\*", "[^,]+"))]
    assert len(chosen)
    return np.array([chosen["median"].fillna(chosen["mean"]), chosen["lower"], chosen["upper"]])


def number(word):
    return float(word.replace(",", "").removesuffix("%"))


SENTENCES = [
    ("jolly-seber", "About {N} animals were alive at some time"),
    ("jolly-seber", "On the last occasion about {alive[5]} were alive"),
    ("jolly-seber", "capture on an occasion is {p}"),
    ("jolly-seber-groups", "About {N_total} animals"),
    ("jolly-seber-groups", "By group: 1: {N[1]}; 2: {N[2]}"),
    ("jolly-seber-groups", "last occasion about {alive_total[4]}"),
    ("jolly-seber-groups", "per unit of area: 1: {density[1]}; 2: {density[2]}"),
    ("cormack-jolly-seber", "Survival per unit of time is {phi}"),
    ("regional-jolly-seber", "About {N} animals were alive in the visited regions"),
    ("regional-jolly-seber", "never visited are predicted to hold {N_unvisited}"),
    ("spatial-jolly-seber", "within a stretch of length {home_range}"),
    ("growth", "carrying capacity K is {K}"),
    ("growth", "rate of return to K, r, is {r} a year"),
    ("growth", "shape is {shape}"),
    ("state-space", "In year 14 there were about {N[14]} animals"),
    ("state-space-poisson", "multiply by lambda, {lambda}"),
    ("mark-resight", "In year 8 there were about {N[8]} animals"),
    ("surplus-production", "In 14 the stock was at {B_Bmsy[14]} times Bmsy"),
    ("surplus-production", "harvest rate was {H_Hmsy[14]} times Hmsy"),
    ("surplus-production", "MSY is {MSY} a year, against"),
    ("depletion", "the cohort was about {N}, of which"),
    ("depletion", "About {remaining} remained"),
    ("depletion", "Catchability q is {q}"),
    ("depletion-lognormal", "Natural mortality M is {M}"),
    ("depletion-lognormal", "Total mortality Z is {Z}"),
    ("catch-at-age", "Natural mortality M is {M} a year"),
    ("catch-at-age", "born in 2003, numbered {N_cohort[2003]}"),
    ("closed-population", "There are about {N} animals"),
    ("closed-population", "capture on an occasion is {p}"),
    ("closed-population-formula", "There are about {N_total} animals"),
    ("closed-population-formula", "By group: 1: {N[1]}; 2: {N[2]}"),
    ("closed-population-formula", "per unit of area: 1: {density[1]}; 2: {density[2]}"),
    ("closed-population-formula", "{p[1,1]} for p[1,1] (group=1, caught_before=1); {p[2,0]} for p[2,0]"),
    ("closed-population-formula", "group2, {beta_p[group2]}; caught_before, {beta_p[caught_before]}"),
    ("closed-population-mle", "There are about {N} animals"),
    ("multi-state", "Survival per unit of time is {phi[A]} for phi[A]; {phi[B]} for phi[B]"),
    ("multi-state", "recapture on an occasion is {p[A]} for p[A]; {p[B]} for p[B]"),
    ("multi-state-unknown", "a state is told is {told[A]} for told[A]; {told[B]} for told[B]"),
    ("multi-state-mle", "runs from {psi[B,B]} for psi[B,B] to {psi[C,C]} for psi[C,C]"),
    ("multi-state-mle", "The commonest move is psi[B,A], at {psi[B,A]}"),
    ("robust-design", "About {N[3]} animals were available in the last session, against {N[1]} in the first"),
    ("robust-design", "Survival per unit of time is {phi}"),
    ("robust-design", "capture on an occasion is {p}"),
    ("robust-design-formula", "away in a session after being available is {leave}"),
    ("robust-design-formula", "staying away is {stay_away}"),
    ("robust-design-mle", "About {N[4]} animals were available in the last session, against {N[1]} in the first"),
    ("robust-design-mle", "being away in a session is {leave}"),
    ("live-dead", "Survival per unit of time is {phi}"),
    ("live-dead", "a death is reported is {reporting}"),
    ("live-dead", "recapture on an occasion is {p}"),
    ("live-dead", "where capture is possible is {fidelity}"),
    ("live-dead-known-fate", "logit of survival (phi): Time, {beta_phi[Time]}"),
    ("live-dead-mle", "{reporting[4]} for reporting[4]"),
    ("spatial-capture", "The density per hectare is {D}"),
    ("spatial-capture", "of the mask is {N}"),
    ("spatial-capture", "(lambda0) is {lambda0}, and the curve's scale in metres (sigma) is {sigma}"),
    ("spatial-capture", "in hectares, is {home_range}"),
    ("spatial-capture-open", "ever alive per hectare is {D}"),
    ("spatial-capture-open", "those alive is {D_alive[1]} for D_alive[1]; {D_alive[2]} for D_alive[2]"),
    ("spatial-capture-open", "Survival per unit of time is {phi}"),
    ("spatial-capture-mle", "(g0) is {g0}"),
    ("site-counts", "the trend is {trend} a year"),
    ("site-counts", "In 8 there were about {N_total[8]} animals in all, which is {index[8]} times the number in 1"),
    ("site-counts-shared", "about {N[8]} animals on the scale of 'site1'"),
    ("site-counts-mle", "run from {trend_site[site1]} at 'site1' to {trend_site[site2]} at 'site2'"),
]


@pytest.mark.parametrize(("label", "sentence"), SENTENCES)
def test_a_sentence_quotes_its_own_rows(label, sentence):
    parts = re.split(r"\{(.*?)\}", sentence)
    found = re.search(ESTIMATE.join(map(re.escape, parts[::2])), repr(load(label)[0]))
    expected = np.concatenate([rows(label, row)[:, 0] for row in parts[1::2]])
    assert list(map(number, found.groups())) == pytest.approx(expected, rel=0.0051)


def test_the_counts_and_chances_in_words_follow_from_the_data_and_the_draws():
    captures, counts, stock, removals = (
        load(label)[0] for label in ("jolly-seber", "state-space", "surplus-production", "depletion")
    )
    assert f"; {captures.data.to_frame()['freq'].abs().sum()} were seen" in repr(captures)
    survival = rows("jolly-seber", "phi[*]")[0]
    assert re.search(rf"for phi\[{survival.argmin() + 1}\] to .* for phi\[{survival.argmax() + 1}\]", repr(captures))
    assert f"year 1 is {per_cent(np.mean(counts.draws['N'][..., -1] > counts.draws['N'][..., 0]))}" in repr(counts)
    low, hard = stock.draws["B_Bmsy"][..., -1] < 1, stock.draws["H_Hmsy"][..., -1] > 1
    chances = f"overfished is {per_cent(low.mean())}, of overfishing {per_cent(hard.mean())}, "
    chances += f"of both {per_cent(np.mean(low & hard))}, "
    assert f"{chances}and of neither {per_cent(np.mean(~low & ~hard))}" in repr(stock)
    assert f"last catch of {stock.data.catch[-1]:,.0f}" in repr(stock)
    assert f"of which {removals.data.catch.sum():,.0f} were caught" in repr(removals)


def test_the_counts_and_extremes_in_the_words_of_states_traps_and_sites_follow_from_the_data_and_the_rows():
    for label, words in {"closed-population": "; {} were seen", "robust-design": "In all, {} animals"}.items():
        assert words.format(load(label)[0].data.to_frame()["freq"].abs().sum()) in repr(load(label)[0])

    traps = load("spatial-capture")[0]
    hectares = len(traps.data.mask) * np.prod(traps.data.sides) / 10_000
    assert re.search(rf"on the {hectares:g} ha .*; {traps.data.to_frame()['id'].nunique()} were seen", repr(traps))

    moves = rows("multi-state-mle", "psi[*,*]")[0].reshape(3, 3)
    origin, goal = np.unravel_index((moves * (1 - np.eye(3))).argmax(), moves.shape)
    assert f"commonest move is psi[{'ABC'[origin]},{'ABC'[goal]}]" in repr(load("multi-state-mle")[0])

    sites, trends = load("site-counts")[0], rows("site-counts", "trend_site[*]")[0]
    assert f"chance of a decline is {per_cent(np.mean(sites.draws['trend'] < 0))}" in repr(sites)
    assert re.search(rf"at 'site{trends.argmin() + 1}' to .* at 'site{trends.argmax() + 1}'", repr(sites))


def panel(label, figure, place):
    return load(label)[0].plot(figure).axes[place]


def intervals(axes):
    """Each series drawn on some axes, as (x, centre, lower, upper): points with bars, or a line in a band."""
    found = []
    lines = [line for line in axes.lines if line.get_marker() != "_"]
    for line, spread in zip(lines, axes.collections):
        x, centre = line.get_data()
        if isinstance(spread, LineCollection):
            limits = np.array(spread.get_segments())[..., 1].T
        else:
            assert isinstance(spread, PolyCollection)
            corners = spread.get_paths()[0].vertices
            limits = np.transpose([np.sort(corners[corners[:, 0] == at, 1])[[0, -1]] for at in x])
        found.append(np.array([x, centre, *limits], float))
    return found


SERIES = [
    ("jolly-seber", "abundance", 0, ["alive[*]"], 1),
    ("jolly-seber", "rates", 0, ["phi[*]"], 1),
    ("jolly-seber", "rates", 1, ["p"], 0),
    ("jolly-seber", "rates", 2, ["entry[*]"], 1),
    ("jolly-seber", "turnover", 0, ["recruits[*]"], 1),
    ("jolly-seber", "turnover", 1, ["deaths[*]"], 1),
    ("jolly-seber-groups", "abundance", 0, ["alive[1,*]", "alive[2,*]"], 1),
    ("jolly-seber-groups", "rates", 1, ["p[1,*]", "p[2,*]"], 1),
    ("cormack-jolly-seber", "rates", 0, ["phi"], 0),
    ("regional-jolly-seber", "regions", 0, ["N_region[*]"], 0),
    ("growth", "abundance", 0, ["N[*]"], 1),
    ("state-space", "abundance", 0, ["N[*]"], 1),
    ("mark-resight", "abundance", 0, ["N[*]"], 1),
    ("surplus-production", "status", 0, ["B_Bmsy[*]"], 1),
    ("surplus-production", "status", 1, ["H_Hmsy[*]"], 1),
    ("surplus-production", "biomass", 0, ["B[*]"], 1),
    ("catch-at-age", "cohorts", 0, ["N_cohort[*]"], 1995),
    ("closed-population", "rates", 0, ["p"], 0),
    ("closed-population-formula", "rates", 0, ["p[1,*]", "p[2,*]"], 0),
    ("multi-state", "rates", 0, ["phi[*]"], 0),
    ("multi-state-unknown", "rates", 1, ["p[A,*]", "p[B,*]"], 0),
    ("multi-state-unknown", "rates", 2, ["told[*]"], 0),
    ("robust-design", "abundance", 0, ["N[*]"], 0),
    ("robust-design-mle", "abundance", 0, ["N[*]"], 0),
    ("robust-design-formula", "rates", 3, ["stay_away"], 0),
    ("live-dead", "rates", 1, ["reporting"], 0),
    ("live-dead", "rates", 3, ["fidelity"], 0),
    ("spatial-capture-open", "sessions", 0, ["D_alive[*]"], 0),
    ("site-counts", "abundance", 0, ["N_total[*]"], 1),
    ("site-counts", "sites", 1, ["N[site2,*]"], 1),
    ("site-counts-shared", "abundance", 0, ["N[*]"], 1),
]


@pytest.mark.parametrize(("label", "figure", "place", "patterns", "first"), SERIES)
def test_a_plotted_series_is_its_rows(label, figure, place, patterns, first):
    drawn = intervals(panel(label, figure, place))
    assert len(drawn) == len(patterns)
    for series, pattern in zip(drawn, patterns):
        np.testing.assert_allclose(series[1:], rows(label, pattern), rtol=1e-9)
        np.testing.assert_array_equal(np.round(series[0]), first + np.arange(series.shape[1]))


@pytest.mark.parametrize(
    ("label", "figure", "quantity"),
    [
        ("regional-jolly-seber", "map", "alive_region"),
        ("spatial-jolly-seber", "map", "alive_region"),
        ("catch-at-age", "mortality", "F"),
    ],
)
def test_a_map_is_the_medians(label, figure, quantity):
    (mesh,) = (each for each in panel(label, figure, 0).collections if isinstance(each, QuadMesh))
    np.testing.assert_allclose(mesh.get_array().T.ravel(), rows(label, f"{quantity}[*,*]")[0], rtol=1e-9)


def test_the_habitat_shows_centres_per_unit_of_length():
    band, line = (
        each.get_data() for each in panel("spatial-jolly-seber", "habitat", 0).patches if isinstance(each, StepPatch)
    )
    np.testing.assert_allclose(
        [line.values, band.baseline, band.values], rows("spatial-jolly-seber", "N_region[*]") / 30
    )


def test_the_matrix_of_movements_is_psi_with_a_row_for_each_origin():
    (image,) = panel("multi-state-mle", "movements", 1).images
    np.testing.assert_allclose(image.get_array().ravel(), rows("multi-state-mle", "psi[*,*]")[0])


def test_the_sites_trends_are_drawn_in_order_with_their_names():
    axes, trends = panel("site-counts-mle", "trends", 0), rows("site-counts-mle", "trend_site[*]")
    order = np.argsort(trends[0])
    np.testing.assert_allclose(intervals(axes)[0][1:], trends[:, order])
    assert [tick.get_text() for tick in axes.get_xticklabels()] == [f"site{place + 1}" for place in order]


def test_the_detection_curve_and_the_density_surface_follow_from_the_estimates():
    traps, summary = load("spatial-capture-mle")
    distance, chance = panel("spatial-capture-mle", "detection", 0).lines[0].get_data()
    height, sigma = summary.loc[["g0", "sigma"], "mean"]
    np.testing.assert_allclose(chance, height * np.exp(-(distance**2) / (2 * sigma**2)), atol=1e-9)

    surface, (intercept, slope) = traps.tables()["surface"], summary.filter(like="beta_density", axis=0)["mean"]
    np.testing.assert_allclose(surface["expected"], np.exp(intercept + slope * surface["x"] / 1000))
    (image,) = panel("spatial-capture-mle", "density", 0).images
    np.testing.assert_allclose(image.get_array(), surface.pivot(index="y", columns="x", values="expected"))


def test_the_animals_caught_are_drawn_beside_the_estimates_and_the_replicates():
    sessions, closed = (load(label)[0].data for label in ("robust-design", "closed-population"))
    caught = sessions.counts @ sessions.histories.reshape(-1, 3, 3).any(2)
    np.testing.assert_array_equal(panel("robust-design", "abundance", 0).lines[0].get_ydata(), caught)
    bars = panel("closed-population", "fit", 0).patches
    np.testing.assert_array_equal([bar.get_height() for bar in bars], closed.counts @ closed.histories)


def test_the_kobe_plot_tracks_the_medians_and_gives_each_quadrant_its_chance():
    axes, draws = panel("surplus-production", "kobe", 0), load("surplus-production")[0].draws
    track = [rows("surplus-production", f"{name}[*]")[0] for name in ("B_Bmsy", "H_Hmsy")]
    np.testing.assert_allclose(axes.lines[0].get_data(), track)
    low, hard = draws["B_Bmsy"][..., -1] < 1, draws["H_Hmsy"][..., -1] > 1
    quadrants = {"neither": ~low & ~hard, "overfishing only": ~low & hard, "overfished only": low & ~hard}
    assert {f"{words} {per_cent(inside.mean())}" for words, inside in quadrants.items()} <= {
        each.get_text() for each in axes.get_legend().texts
    }


def test_fitted_lines_follow_from_the_draws_and_points_from_the_data():
    stock, removals, ages, counts = (
        load(label)[0] for label in ("surplus-production", "depletion", "catch-at-age", "state-space")
    )
    axes = panel("surplus-production", "indices", 1)
    years, centre = intervals(axes)[0][:2]
    expected = np.median(stock.draws["q"][..., 1:] * stock.draws["B"], axis=(0, 1))
    np.testing.assert_allclose(centre, expected[years.astype(int) - 1])
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), stock.data.indices[1])

    axes, effort = panel("depletion", "depletion", 0), removals.data.effort
    left = np.exp(-removals.draws["q"][..., None] * np.append(0, np.cumsum(effort)))
    per_effort = removals.draws["N"][..., None] * -np.diff(left) / effort
    np.testing.assert_allclose(intervals(axes)[0][1], np.median(per_effort, axis=(0, 1)))
    np.testing.assert_allclose(axes.lines[1].get_ydata(), removals.data.catch / effort)

    by_age = np.median(ages.draws["q"][..., None] + ages.draws["delta"], axis=(0, 1))
    np.testing.assert_allclose(intervals(panel("catch-at-age", "catchability", 0))[0][1], by_age)

    np.testing.assert_array_equal(panel("state-space", "abundance", 0).lines[1].get_ydata(), counts.data.counts)
    grid, rate = panel("state-space", "curve", 0).lines[1].get_data()
    gompertz = -counts.draws["r"].ravel()[::4, None] * np.log(grid / counts.draws["K"].ravel()[::4, None])
    np.testing.assert_allclose(rate, np.median(gompertz, axis=0))


def test_the_points_of_a_growth_curve_and_of_catch_curves_are_the_data():
    counts = load("state-space")[0].data.counts
    np.testing.assert_allclose(
        panel("state-space", "curve", 0).lines[0].get_data(), [counts[:-1], np.log(counts[1:] / counts[:-1])]
    )
    data = load("catch-at-age")[0].data
    first_full_cohort = panel("catch-at-age", "catch_curves", 0).lines[len(data.ages) - 1]
    np.testing.assert_allclose(first_full_cohort.get_ydata(), np.diag(data.catch / data.effort[:, None]))


def test_the_chances_of_a_stocks_status_count_every_quadrant():
    stock = pop.load(FITS / "surplus-production")
    place = np.arange(stock.draws["K"].size).reshape(stock.draws["K"].shape) % 10
    low, hard = place < 4, (place > 0) & (place < 6)
    stock._result.draws["B_Bmsy"][..., -1] = np.where(low, 0.5, 1.5)
    stock._result.draws["H_Hmsy"][..., -1] = np.where(hard, 1.5, 0.5)
    chances = (
        f"is {per_cent(low.mean())}, of overfishing {per_cent(hard.mean())}, of both {per_cent(np.mean(low & hard))}, "
    )
    assert f"{chances}and of neither {per_cent(np.mean(place > 5))}" in repr(stock)


def test_a_projections_first_year_follows_from_the_draws():
    stock = pop.load(FITS / "surplus-production")
    stock._result.draws["sigma_process"][:] = 0
    r, capacity, hmsy = (stock.draws[name].ravel() for name in ("r", "K", "Hmsy"))
    now = stock.draws["B"][..., -1].ravel()
    then = now + r * now * (1 - now / capacity) - stock.data.catch[-1]
    catch = float(np.median(hmsy * then))
    first = stock.analyse("project", catches=[catch], years=1).tables["projection"].iloc[0]
    assert first["B_Bmsy"] == pytest.approx(np.median(then / (capacity / 2)), rel=0.01)
    assert first["below_Hmsy"] == pytest.approx(0.5, abs=0.01)


def test_a_peel_that_agrees_with_the_whole_fit_has_a_mohns_rho_of_zero(monkeypatch):
    stock = pop.load(FITS / "surplus-production")

    def cut(requests):
        whole, yearly = stock._result, ("B", "B_Bmsy", "H_Hmsy")
        return [
            replace(whole, data=data, draws=whole.draws | {n: whole.draws[n][..., : len(data.years)] for n in yearly})
            for data, _, _ in requests
        ]

    monkeypatch.setattr(stock, "_refit", cut)
    np.testing.assert_allclose(stock.analyse("retrospective", peels=3).tables["mohns_rho"]["rho"], 0, atol=1e-12)


def test_total_mortality_is_natural_and_fishing_mortality():
    data = load("depletion")[0].data
    draws = pop.fit("depletion", data, priors={"M": 0.05}, quiet=True).draws
    np.testing.assert_allclose(draws["Z"], 0.05 + draws["q"] * data.effort.sum() / data.duration.sum())


def test_leslies_error_is_that_of_the_regressions_intercept_on_its_axis():
    data = load("depletion")[0].data
    before = np.cumsum(data.catch) - data.catch
    (slope, level), residuals = np.polyfit(before, data.catch / data.effort, 1, full=True)[:2]
    total, spread = -level / slope, np.sqrt(residuals[0] / (len(before) - 2))
    error = spread / -slope * np.sqrt(1 / len(before) + (total - before.mean()) ** 2 / (len(before) * before.var()))
    found = pop.fit("depletion", data, method="leslie", quiet=True).summary().loc["N"]
    assert (found["mean"], found["sd"]) == pytest.approx((total, error))
