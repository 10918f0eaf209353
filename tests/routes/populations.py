"""The open and closed populations, by enumerating every life that an animal could have had."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from captures.enumeration import lives, place_weights, probability, region_chances
from helpers import fit
from scipy import special, stats
from scipy.special import expit

import numpyro_popmodels as pop

from . import Estimate, Moments, by_delta_method, drawn, estimates, route

T, INTERVALS, RAIN = 4, np.array([1.0, 2.0, 0.5]), np.array([0.3, -1.0, 0.8, 0.1])
ENTRY, PHI, NEVER = np.array([0.4, 0.1, 0.3, 0.2]), np.array([0.8, 0.6, 0.7]), (0, 0, 0, 0)
CLOSED = np.eye(T)[0], np.ones(T - 1)  # the entry and survival of a closed population
ANIMALS = pd.DataFrame(
    {"ch": ["1010", "0100", "1101", "0110", "0001", "1000", "0011"], "freq": [3, 2, 1, -2, 4, -1, 2]}
).assign(sex=list("ffffmmm"))
BY_OCCASION = ("alive", "recruits", "deaths")


def records(table):
    """Each row's history, its number of animals, and whether they were lost on their last capture."""
    return [(tuple(map(int, text)), abs(count), count < 0) for text, count in zip(table["ch"], table["freq"])]


def seen(table):
    return table["freq"].abs().sum()


def log_histories(table, entry, survival, p):
    return sum(
        count * np.log(probability(history, entry, survival, p, lost)) for history, count, lost in records(table)
    )


def fortunes(weighted_lives, lost=False):
    """The chances that an animal is alive on each occasion, enters on each, and dies in each interval."""
    (born, last), weights = np.transpose([life for life, _ in weighted_lives]), [each for _, each in weighted_lives]
    t = np.arange(T)[:, None]
    events = {"alive": (born <= t) & (t <= last), "recruits": born == t, "deaths": (last == t[:-1]) & (not lost)}
    return {name: np.average(happens, 1, weights) for name, happens in events.items()}


def numbers_given_histories(table, unseen, entry, survival, p):
    """The moments of the numbers by occasion, among the animals in a table and an `unseen` number never caught."""
    kinds = [(history, Moments(count, 0), lost) for history, count, lost in records(table)] + [(NEVER, unseen, False)]
    each = [(count, fortunes(list(lives(history, entry, survival, p, lost)), lost)) for history, count, lost in kinds]
    return {name: sum(count.thinned(chances[name]) for count, chances in each) for name in BY_OCCASION}


def expected_numbers(size, entry, survival, table):
    """The numbers expected of `size` animals, from which those in the table that were lost on capture are taken."""
    lost = sum(count * was_lost * np.eye(T)[np.flatnonzero(history)[-1]] for history, count, was_lost in records(table))
    alive, deaths = [size * entry[0]], []
    for t in range(T - 1):
        deaths.append((alive[t] - lost[t]) * (1 - survival[t]))
        alive.append(alive[t] - lost[t] - deaths[t] + size * entry[t + 1])
    return {"alive": np.array(alive), "recruits": size * entry, "deaths": np.array(deaths)}


def pradels_rates(entry, phi, intervals=INTERVALS, table=None, capture=None):
    """Growth per unit of time in the share of all animals that is alive, and what survival leaves of that growth.

    Seniority allows for any losses in a `table`, among as many animals as those seen imply under this `capture`.
    """
    alive = fortunes(list(lives(NEVER, entry, phi**intervals, np.zeros(T))))["alive"]
    growth = (alive[1:] / alive[:-1]) ** (1 / intervals)
    recruits = entry
    if table is not None:
        unseen, caught = 0.0, 0.0
        for entering, survival, chance in zip(entry, [*phi**intervals * np.ones(T - 1), 0.0], capture * np.ones(T)):
            caught, unseen = caught + (unseen + entering) * chance, (unseen + entering) * (1 - chance) * survival
        alive, recruits, _ = expected_numbers(
            seen(table) / caught, entry, phi**intervals * np.ones(T - 1), table
        ).values()
    return {"lambda": growth, "recruitment": growth - phi, "seniority": (1 - recruits / alive)[1:] ** (1 / intervals)}


def never_caught(count, missed, log_prior):
    """The animals never caught, by a plain sum over N, given the `count` seen and the chance of being `missed`."""
    sizes = np.arange(count, count + 3000)
    logs = log_prior(sizes) + stats.binom.logpmf(count, sizes, 1 - missed)
    return Moments.of(sizes - count, np.exp(logs - logs.max()))


def log_of_never_caught(size, count, missed):
    """What the full likelihood adds to the histories, for an N that need not be whole."""
    return special.gammaln(size + 1) - special.gammaln(size - count + 1) + (size - count) * np.log(missed)


def by_group(parts):
    """From a dictionary for each group to one of arrays or moments, whose first axis is the group."""
    stack = {name: Moments.stacked if isinstance(value, Moments) else np.array for name, value in parts[0].items()}
    return {name: stack[name]([part[name] for part in parts]) for name in stack}


def totals_and_densities(found, area):
    """What follows from two groups' N and numbers alive, whether those are draws or estimates."""
    size = found["N"]
    totals = {"N_total": size.sum(-1), "N_ratio": size[..., :1] / size[..., 1:], "density": size / area}
    if "alive" not in found:
        return totals
    return totals | {"alive_total": found["alive"].sum(-2), "alive_density": found["alive"] / area}


def sample(model, **settings):
    return pop.simulate(model, occasions=T, **settings)[0]


def entry_of(odds):
    """The shares entering, from the odds of each later occasion against the first."""
    return np.append(1, odds) / (1 + np.sum(odds))


# Jolly-Seber


def _jolly_seber_draws(log_prior, priors, **options):
    formulas = {"entry": "~ rain", "p": "~ sex", "covariates": pd.DataFrame({"occasion": range(1, 5), "rain": RAIN})}
    values = {"phi": PHI, "beta_entry": [-0.7, 0.5], "beta_p": [-0.4, 0.6]} | priors
    found = drawn("jolly-seber", ANIMALS, values, group="sex", intervals=INTERVALS, area=4, **formulas, **options)
    entry, survival, parts = entry_of(np.exp(-0.7 + 0.5 * RAIN[1:])), PHI**INTERVALS, []
    for (_, table), p in zip(ANIMALS.groupby("sex"), expit([-0.4, 0.2])):
        rates = entry, survival, np.full(T, p)
        unseen = never_caught(seen(table), probability(NEVER, *rates), log_prior)
        numbers = numbers_given_histories(table, unseen, *rates)
        parts.append(
            {"N": seen(table) + unseen, "p": p} | numbers | pradels_rates(entry, PHI, table=table, capture=rates[2])
        )
    return found, by_group(parts) | totals_and_densities(found, 4) | {"entry": entry}


@route("jolly-seber")
def jolly_seber_with_groups_losses_and_uneven_intervals():
    return _jolly_seber_draws(stats.nbinom(3, 3 / 23).logpmf, {"N": "NegativeBinomial2(20, 3)"})


@route("jolly-seber")
def jolly_seber_given_capture():
    return _jolly_seber_draws(lambda size: -np.log(size), {}, likelihood="conditional")


@route("jolly-seber", "mle")
def jolly_seber_estimates():
    data = sample("jolly-seber", N=[400, 250], p=0.5, loss=0.1, intervals=INTERVALS)
    found = estimates(fit("jolly-seber", data, phi="constant", entry="constant", area=4, method="mle"))
    tables = [table for _, table in data.to_frame().groupby("group")]

    def rates(at):
        return entry_of(np.exp(at["beta_entry"]) * np.ones(T - 1)), at["phi"] ** INTERVALS, np.full(T, at["p"])

    def log_likelihood(at):
        missed = probability(NEVER, *rates(at))
        return sum(
            log_histories(table, *rates(at)) + log_of_never_caught(size, seen(table), missed)
            for table, size in zip(tables, at["N"])
        )

    def derive(at):
        entry, survival, capture = rates(at)
        growth = partial(pradels_rates, entry, at["phi"], INTERVALS, capture=capture)
        numbers = by_group(
            [expected_numbers(n, entry, survival, table) | growth(table) for n, table in zip(at["N"], tables)]
        )
        return numbers | totals_and_densities(at | numbers, 4) | {"entry": entry}

    return found, by_delta_method(found, ["N", "phi", "p", "beta_entry"], log_likelihood, derive)


# Cormack-Jolly-Seber


@route("cormack-jolly-seber")
def survival_by_sex_and_time_at_the_animals_mean_mass():
    table = ANIMALS.assign(mass=[20.0, 23, 18, 25, 21, 19, 24])
    values = {"beta_phi": [-1, 0.5, 0.1], "beta_p": [0.2, -0.3]}
    found = drawn("cormack-jolly-seber", table, values, draws=1, phi="~ sex + mass", p="~ Time", intervals=INTERVALS)
    mass = np.average(table["mass"], weights=table["freq"].abs())
    return found, {"phi": expit(-1 + np.array([0, 0.5]) + 0.1 * mass), "p": expit(0.2 - 0.3 * INTERVALS.cumsum())}


@route("cormack-jolly-seber", "mle")
def survival_estimates():
    table = sample("cormack-jolly-seber", N=600, p=0.5).to_frame()
    found = estimates(fit("cormack-jolly-seber", table, phi="~ Time", method="mle"))

    def derive(at):
        return {"phi": expit(at["beta_phi"][0] + at["beta_phi"][1] * np.arange(T - 1))}

    def log_likelihood(at):
        rates = derive(at)["phi"], np.full(T, at["p"])
        return sum(
            count * np.log(probability(history, np.eye(T)[history.index(1)], *rates) / at["p"])
            for history, count, _ in records(table)
        )

    return found, by_delta_method(found, ["beta_phi", "p"], log_likelihood, derive)


# Closed populations


@route("closed-population")
def closed_groups_with_two_latent_classes():
    values = {"beta_p": [-0.4, 0.6, -1.2], "mixture_share": 0.3, "N": "NegativeBinomial2(20, 3)"}
    found = drawn("closed-population", ANIMALS, values, p="~ sex + mixture", group="sex", area=4)
    p = expit(-0.4 + np.array([[0], [0.6]]) + [0, -1.2])
    sizes = [
        seen(table) + never_caught(seen(table), (1 - own) ** T @ [0.3, 0.7], stats.nbinom(3, 3 / 23).logpmf)
        for (_, table), own in zip(ANIMALS.groupby("sex"), p)
    ]
    return found, {"N": Moments.stacked(sizes), "p": p} | totals_and_densities(found, 4)


@route("closed-population", "mle")
def closed_estimates_given_capture():
    data = sample("closed-population", N=[150, 90])
    found = estimates(fit("closed-population", data, p="~ group", likelihood="conditional", area=4, method="mle"))
    tables = [table for _, table in data.to_frame().groupby("group")]
    counts = np.array([seen(table) for table in tables])

    def capture(at):
        return expit(np.cumsum(at["beta_p"]))

    def caught_at_all(at):
        return 1 - (1 - capture(at)) ** T

    def log_likelihood(at):
        histories = sum(log_histories(table, *CLOSED, np.full(T, p)) for table, p in zip(tables, capture(at)))
        return histories - counts @ np.log(caught_at_all(at))

    def derive(at):
        sizes = {"N": counts / caught_at_all(at)}
        return sizes | totals_and_densities(sizes, 4) | {"p": capture(at)}

    def own_variances(at):
        """Horvitz and Thompson's, which is that of the negative binomial number missed."""
        variance, derived = stats.nbinom.var(counts, caught_at_all(at)), derive(at)
        ratio = derived["N_ratio"] ** 2 * (variance / derived["N"] ** 2).sum()
        return {"N": variance, "N_total": variance.sum(), "density": variance / 4**2, "N_ratio": ratio}

    return found, by_delta_method(found, ["beta_p"], log_likelihood, derive, own_variances)


# Regions

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def poisson_mixture(means, weights):
    """A Poisson number whose mean takes these values."""
    mixing = Moments.of(np.asarray(means), weights)
    return Moments(mixing.mean, mixing.mean + mixing.variance)


def unvisited_region(mu, sigma, omega):
    return poisson_mixture(np.append(np.exp(mu + sigma * NODES), 0), np.append(omega * WEIGHTS, 1 - omega))


@route("regional-jolly-seber")
def regions_that_were_found_occupied_found_empty_and_never_visited():
    visits = np.array([[1, 1, 1, 1], [1, 0, 1, 1], [0, 1, 1, 1], [0, 0, 0, 0]])
    table, rates = ANIMALS.drop(columns="sex").assign(region=list("aaaabbb")), np.array([12.0, 8.0, 1.5])
    values = {
        "entry": ENTRY,
        "phi": PHI,
        "p": 0.4,
        "beta_rate": 1.0,
        "sigma": 0.5,
        "beta_occupancy": special.logit(0.7),
    }
    by_region = pd.DataFrame(visits, pd.Index(list("abcd"), name="region"), [1, 2, 3, 4]).reset_index()
    options = {"visits": by_region, "rate": "~ 1", "occupancy": "~ 1"}
    found = drawn("regional-jolly-seber", table, values, {"_log_rate": [np.log(rates)]}, intervals=INTERVALS, **options)
    missed = np.array([probability(NEVER, ENTRY, PHI**INTERVALS, 0.4 * own) for own in visits[:3]])
    means, none_seen = rates * missed, np.exp(-rates * (1 - missed))
    unseen = [Moments(means[0], means[0]), Moments(means[1], means[1])]
    unseen += [poisson_mixture([means[2], 0], [0.7 * none_seen[2], 0.3]), unvisited_region(1.0, 0.5, 0.7)]
    regions = []
    for name, own, number in zip("abcd", visits, unseen):
        animals = table[table["region"] == name]
        numbers = numbers_given_histories(animals, number, ENTRY, PHI**INTERVALS, 0.4 * own)
        regions.append(numbers | {"N": seen(animals) + number})
    expected = {name: sum(region[name] for region in regions[:3]) for name in regions[0]}
    for name in ("N", "alive"):
        expected |= {f"{name}_region": by_group(regions)[name], f"{name}_unvisited": regions[3][name]}
    # Seniority is among the numbers that each region's animals imply, after its losses on capture.
    tables = (table[table["region"] == name] for name in "ab")
    implied = [
        expected_numbers(seen(own) / (1 - chance), ENTRY, PHI**INTERVALS, own) for own, chance in zip(tables, missed)
    ]
    old = 1 - sum(each["recruits"] for each in implied) / sum(each["alive"] for each in implied)
    expected |= pradels_rates(ENTRY, PHI) | {"seniority": old[1:] ** (1 / INTERVALS)}
    return found, expected | {"rate": np.exp(1.0), "occupancy": 0.7}


@route("regional-jolly-seber", "mle")
def regional_estimates():
    data = sample("regional-jolly-seber", regions=20, unvisited=3, mu=2.0, sigma=0.6, omega=0.7, p=0.5)
    found = estimates(fit("regional-jolly-seber", data, phi="constant", priors={"entry": ENTRY}, method="mle"))
    by_region = data.to_frame()
    counts = np.array([seen(by_region[by_region["region"] == name]) for name in data.regions[:20]])
    table = by_region.groupby("ch", as_index=False)["freq"].sum()
    grid = np.linspace(-7, 7, 701)  # of a region's standardised log rate; the last column is for an empty region

    def rates(at):
        return ENTRY, np.full(T - 1, at["phi"]), np.full(T, at["p"])

    def joint(at):
        """Each region's chance of its count together with each rate, and the mean number missed at each rate."""
        missed, rate = probability(NEVER, *rates(at)), np.append(np.exp(at["mu"] + at["sigma"] * grid), 0)
        prior = np.append(at["omega"] * special.softmax(-(grid**2) / 2), 1 - at["omega"])
        return prior * stats.poisson.pmf(counts[:, None], rate * (1 - missed)), rate * missed

    def log_likelihood(at):
        given_seen = log_histories(table, *rates(at)) - counts.sum() * np.log1p(-probability(NEVER, *rates(at)))
        return given_seen + np.log(joint(at)[0].sum(1)).sum()

    def sizes(at):
        chances, means = joint(at)
        each = unvisited_region(at["mu"], at["sigma"], at["omega"])
        return counts.sum() + sum(poisson_mixture(means, own) for own in chances), each + each + each

    def derive(at):
        visited, unvisited = sizes(at)
        numbers = expected_numbers(visited.mean, *rates(at)[:2], table) | pradels_rates(ENTRY, at["phi"], np.ones(3))
        return numbers | {"N": visited.mean, "N_unvisited": unvisited.mean, "entry": ENTRY}

    def own_variances(at):
        (visited, unvisited), derived = sizes(at), derive(at)
        in_proportion = {name: visited.variance * (derived[name] / visited.mean) ** 2 for name in ("N", *BY_OCCASION)}
        return in_proportion | {"N_unvisited": unvisited.variance}

    return found, by_delta_method(found, ["phi", "p", "mu", "sigma", "omega"], log_likelihood, derive, own_variances)


# Places along a line

EDGES, SHADE = np.array([0.0, 30, 50, 110]), np.array([0.5, -1.0, 0.2])
LINE = {"pi": "~ shade", "covariates": pd.DataFrame({"region": [1, 2, 3], "shade": SHADE}), "centre": 20}


def along_the_line(sigma, slope):
    """What follows from the scale of movement and the effect of shade on the centres per unit of length."""
    weights = np.diff(EDGES) * np.exp(slope * SHADE)
    return {
        "pi": weights / weights.sum(),
        "home_range": np.ptp(stats.norm.interval(0.95, scale=sigma)),
        "whereabouts": region_chances(np.array([20.0]), EDGES, sigma)[0],
    }


@route("spatial-jolly-seber")
def centres_and_positions_along_a_line():
    animals = [{1: 1}, {0: 1, 2: 2}, {2: 0, 3: 0}]  # the region of each capture, by occasion
    rows = [(animal, t + 1, region + 1) for animal, places in enumerate(animals) for t, region in places.items()]
    data = pop.read_captures(pd.DataFrame(rows, columns=["id", "occasion", "region"]), edges=EDGES)
    values = {"entry": ENTRY, "phi": PHI, "p": 0.4, "beta_sigma": np.log(18), "beta_pi[shade]": 0.6, "N": "Poisson(6)"}
    found = drawn("spatial-jolly-seber", data, values, draws=4000, sigma="~ 1", **LINE)
    expected, rates = along_the_line(18.0, 0.6) | {"sigma": 18.0}, (ENTRY, PHI, np.full(T, 0.4))
    unseen = never_caught(3, probability(NEVER, *rates), stats.poisson(6).logpmf)
    centres, positions = [], []
    for places, count in [*((places, Moments(1, 0)) for places in animals), ({}, unseen)]:
        chances, weights = place_weights(places.values(), EDGES, 18.0, expected["pi"])
        alive = fortunes(list(lives([t in places for t in range(T)], *rates)))["alive"]
        present = np.outer(weights @ chances / weights.sum(), alive)
        for t, region in places.items():
            present[:, t] = np.arange(3) == region
        centres.append(count.thinned(weights.reshape(3, -1).sum(1) / weights.sum()))
        positions.append(count.thinned(present))
    table = pd.DataFrame({"ch": ["".join(str(int(t in places)) for t in range(T)) for places in animals], "freq": 1})
    expected |= numbers_given_histories(table, unseen, *rates) | pradels_rates(ENTRY, PHI, np.ones(3))
    return found, expected | {"N": 3 + unseen, "N_region": sum(centres), "alive_region": sum(positions)}


@route("spatial-jolly-seber", "mle")
def estimates_along_a_line():
    data = sample("spatial-jolly-seber", N=300, edges=EDGES, sigma=15, p=0.5)
    found = estimates(fit("spatial-jolly-seber", data, phi="constant", priors={"entry": ENTRY}, method="mle", **LINE))
    histories = np.repeat(data.histories, data.counts, 0)
    table = pd.Series(["".join(row) for row in np.where(histories, "1", "0")], name="ch").value_counts()
    table = table.rename("freq").reset_index()
    places = Counter(tuple(sorted(own[own >= 0])) for own in np.repeat(data.places, data.counts, 0))
    slope = found["beta_pi"]  # the shares sum to one, so only the last coefficient is free
    found["beta_pi"] = Estimate(slope.value[-1], slope.error[-1])

    def log_likelihood(at):
        rates, pi = (ENTRY, np.full(T - 1, at["phi"]), np.full(T, at["p"])), along_the_line(1, at["beta_pi"])["pi"]
        chances, weights = place_weights((), EDGES, at["sigma"], pi, points=101)
        moves = sum(count * np.log(weights @ chances[:, own].prod(1)) for own, count in places.items())
        unseen = log_of_never_caught(at["N"], seen(table), probability(NEVER, *rates))
        return moves + log_histories(table, *rates) + unseen

    def derive(at):
        line = along_the_line(at["sigma"], at["beta_pi"])
        numbers = expected_numbers(at["N"], ENTRY, np.full(T - 1, at["phi"]), table)
        growth = pradels_rates(ENTRY, at["phi"], np.ones(3))
        return line | numbers | growth | {"N_region": at["N"] * line["pi"], "entry": ENTRY}

    return found, by_delta_method(found, ["N", "phi", "p", "sigma", "beta_pi"], log_likelihood, derive)


@route("closed-population", "chao")
def chaos_bound_with_the_variance_of_its_two_poisson_counts():
    once, twice = 14, 9
    table = pd.DataFrame({"captures": [1, 2, 3], "freq": [once, twice, 4]})
    unseen, slopes = once**2 / (2 * twice), np.array([once / twice, -(once**2) / (2 * twice**2)])
    variance = slopes**2 @ [once, twice] + unseen  # and the unseen are themselves Poisson
    found = estimates(fit("closed-population", table, method="chao"))
    return found, {"N": Estimate(27 + unseen, np.sqrt(variance))}
