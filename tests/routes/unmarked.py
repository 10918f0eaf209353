"""Routes to the sites occupied, the numbers of unmarked animals, and the densities from distances."""

import numpy as np
import pandas as pd
import plain_sums
from helpers import fit
from scipy import special, stats

import numpyro_popmodels as pop

from . import Moments, by_delta_method, drawn, estimates, route


def total(parts):
    parts = list(parts)
    return sum(parts[1:], parts[0])


def per_cent(levels):
    return 100 * np.expm1(np.polyfit(np.arange(len(levels)), np.log(levels), 1)[0])


# Occupancy


def occupied(data, at):
    """The log-likelihood, and the moments of the number of sites occupied in each season."""
    logs, parts = 0.0, []
    for history in data.counts:
        turnover = at["psi"], at.get("colonisation", ()), at.get("extinction", ())
        paths, chances = plain_sums.occupancy_paths(history, at["p"], *turnover)
        logs += np.log(chances.sum())
        parts.append(Moments.stacked([Moments.of(states, chances) for states in paths.T]))
    return logs, total(parts)


def projected(at, seasons):
    paths, chances = plain_sums.occupancy_paths(
        np.full((seasons, 1), np.nan), 0.5, at["psi"], at["colonisation"], at["extinction"]
    )
    return {"occupancy": chances @ paths, "trend": per_cent(chances @ paths)}


def seasons_of_visits():
    return pop.simulate("occupancy", sites=40, seasons=3, visits=3, missing=0.2, p=0.5)[0]


@route("occupancy")
def occupancy_in_one_season():
    data, at = pop.simulate("occupancy", sites=20, missing=0.2)[0], {"psi": 0.7, "p": 0.3}
    moments = occupied(data, at)[1]
    return drawn("occupancy", data, at), {"occupied": Moments(moments.mean[0], moments.variance[0])}


@route("occupancy")
def occupancy_over_seasons():
    data, at = seasons_of_visits(), {"psi": 0.7, "colonisation": 0.15, "extinction": 0.35, "p": 0.3}
    return drawn("occupancy", data, at), {"occupied": occupied(data, at)[1]} | projected(at, 3)


@route("occupancy")
def occupancy_from_abundance():
    data = pop.simulate("occupancy", sites=20, abundance=1.0, missing=0.2)[0]
    terms = [plain_sums.royle_nichols_terms(history[0], 0.2, 1.4) for history in data.counts]
    expected = {"occupied": total(Moments.of(n > 0, chances) for n, chances in terms), "psi": stats.poisson.sf(0, 1.4)}
    return drawn("occupancy", data, {"abundance": 1.4, "p": 0.2}, abundance="constant"), expected


@route("occupancy", "mle")
def occupancy_estimated_over_seasons():
    data = seasons_of_visits()
    found = estimates(fit("occupancy", data, method="mle"))
    return found, by_delta_method(
        found,
        ["psi", "colonisation", "extinction", "p"],
        lambda at: occupied(data, at)[0],
        lambda at: {"occupied": occupied(data, at)[1].mean} | projected(at, 3),
        lambda at: {"occupied": occupied(data, at)[1].variance},
    )


# N-mixtures


def animals(counts, at, removal=False, most=150):
    """The log-likelihood, and the moments of each site's number."""
    mixing = {name: float(at[name]) for name in ("size", "omega", "sigma") if name in at}
    terms = [
        plain_sums.n_mixture_terms(each, at["p"], at["abundance"], removal, most=most, **mixing) for each in counts
    ]
    parts = [Moments.of(n, special.softmax(logs)) for n, logs in terms]
    return sum(special.logsumexp(logs) for _, logs in terms), parts


def numbers_route(settings, at, **options):
    data = pop.simulate("n-mixture", missing=0.2, **{"sites": 12} | settings)[0]
    parts = animals(data.counts[:, 0], at, "protocol" in options, most=2000)[1]
    return drawn("n-mixture", data, at, draws=4000, **options), {"N": Moments.stacked(parts), "N_total": total(parts)}


@route("n-mixture")
def negative_binomial_numbers():
    return numbers_route({"size": 1}, {"abundance": 4.0, "p": 0.3, "size": 1.5}, distribution="negative-binomial")


@route("n-mixture")
def zero_inflated_removals():
    options = {"protocol": "removal", "distribution": "zero-inflated"}
    return numbers_route({"protocol": "removal", "omega": 0.5}, {"abundance": 3.0, "p": 0.2, "omega": 0.6}, **options)


@route("n-mixture")
def numbers_that_are_summed_in_blocks_and_in_a_window():
    return numbers_route({"sites": 60, "beta_abundance": [1, 1.8]}, {"abundance": 20.0, "p": 0.3})


@route("n-mixture")
def numbers_over_seasons():
    counts = np.array([[[2, 1], [0, 3], [4, np.nan]], [[0, 0], [np.nan, np.nan], [1, 1]]])
    rows = [(site, year, visit, counts[site, year, visit]) for site, year, visit in np.ndindex(counts.shape)]
    data, rates = pd.DataFrame(rows, columns=["site", "year", "visit", "count"]), np.exp(0.5 + 0.2 * np.arange(3))
    parts = [animals(counts[:, year], {"abundance": rates[year], "p": 0.4})[1] for year in range(3)]
    found = drawn("n-mixture", data, {"beta_abundance": [0.5, 0.2], "p": 0.4}, abundance="~ Season")
    by_site = Moments.stacked([Moments.stacked(each) for each in zip(*parts)])
    return found, {
        "N": by_site,
        "N_total": Moments.stacked(list(map(total, parts))),
        "trend": per_cent(rates),
        "abundance": rates,
    }


@route("n-mixture", "mle")
def numbers_estimated():
    data = pop.simulate("n-mixture", sites=25, size=2, p=0.6, missing=0.2)[0]
    found = estimates(fit("n-mixture", data, method="mle", distribution="negative-binomial"))

    def derived(at, moment):
        values = getattr(Moments.stacked(animals(data.counts[:, 0], at)[1]), moment)
        return {"N": values, "N_total": values.sum()}

    return found, by_delta_method(
        found,
        ["abundance", "p", "size"],
        lambda at: animals(data.counts[:, 0], at)[0],
        lambda at: derived(at, "mean"),
        lambda at: derived(at, "variance"),
    )


# Distances

AREAS, WIDTH = np.array([300.0, 100.0]), 60.0


def herds():
    """Nine lines of unequal length in two regions. Large herds are seen further."""
    rng, rows = np.random.default_rng(0), []
    for line in range(9):
        length, sizes = 1 + line / 4, 1 + rng.poisson(1.5, rng.poisson(4 + line) * (line != 2))
        own = ("ab"[line > 4], AREAS[int(line > 4)], line, length)
        rows += [(*own, abs(rng.normal(0, 12 + 4 * size)), size) for size in sizes] or [(*own, np.nan, np.nan)]
    return pd.DataFrame(rows, columns=["Region.Label", "Area", "Sample.Label", "Effort", "distance", "size"])


def survey():
    table = herds()
    seen, lines = table[table["distance"] <= WIDTH], table.drop_duplicates("Sample.Label").set_index("Sample.Label")
    data = pop.read_distances(table, transect="line", units="m,km,ha", truncate=WIDTH)
    return data, seen, lines.assign(covered=lines["Effort"] * 1000 * 2 * WIDTH / 1e4)


def half_normal_chances(sigma):
    return (stats.norm.cdf(WIDTH, 0, sigma) - 0.5) * np.sqrt(2 * np.pi) * sigma / WIDTH


def overall(groups, animals):
    shares = AREAS / AREAS.sum()
    return {
        "D": animals @ shares,
        "D_groups": groups @ shares,
        "N_total": animals @ AREAS,
        "D_each": animals,
        "N": animals * AREAS,
    }


@route("distance")
def densities_of_herds():
    """Given the parameters, a region's mean herd is a Dirichlet-weighted mean of its herds, of known moments."""
    (data, seen, _), density = survey(), np.array([0.8, 0.5])
    found = drawn("distance", data, {"sigma": 25.0, "density": density, "size": 3.0})
    sizes = seen.groupby("Region.Label")["size"]
    mean, variance = density * sizes.mean().to_numpy(), density**2 * (sizes.var(ddof=0) / (sizes.size() + 1)).to_numpy()
    expected = overall(density, mean) | {"p_mean": half_normal_chances(25.0)}
    variances = {
        "D": variance @ (AREAS / AREAS.sum()) ** 2,
        "N_total": variance @ AREAS**2,
        "D_each": variance,
        "N": variance * AREAS**2,
    }
    return found, expected | {name: Moments(expected[name], each) for name, each in variances.items()}


@route("distance", "mle")
def horvitz_and_thompsons_densities():
    data, seen, lines = survey()
    found = estimates(fit("distance", data, method="mle", sigma="~ size"))

    def sigmas(at):
        return np.exp(at["beta_sigma"][0] + at["beta_sigma"][1] * seen["size"])

    def by_line(at, sizes):
        present = (sizes / half_normal_chances(sigmas(at))).groupby(seen["Sample.Label"]).sum()
        return lines.assign(present=present).fillna({"present": 0}).groupby("Region.Label")

    def derived(at):
        sums = [by_line(at, sizes)[["present", "covered"]].sum() for sizes in (seen["size"] ** 0, seen["size"])]
        mean = {
            "sigma": np.exp(at["beta_sigma"] @ [1, seen["size"].mean()]),
            "p_mean": stats.hmean(half_normal_chances(sigmas(at))),
        }
        return overall(*((each["present"] / each["covered"]).to_numpy() for each in sums)) | mean

    def between_lines(own):
        """Equation 3 of Fewster and others (2009)."""
        count, covered = len(own), own["covered"].sum()
        gaps = own["present"] / own["covered"] - own["present"].sum() / covered
        return count / (covered**2 * (count - 1)) * (own["covered"] ** 2 * gaps**2).sum()

    def own_variances(at):
        groups, animals = (
            np.array([between_lines(own) for _, own in by_line(at, seen["size"] ** power)]) for power in (0, 1)
        )
        shares = AREAS / AREAS.sum()
        return {
            "D": animals @ shares**2,
            "D_groups": groups @ shares**2,
            "N_total": animals @ AREAS**2,
            "D_each": animals,
            "N": animals * AREAS**2,
        }

    def log_likelihood(at):
        return np.sum(
            stats.norm.logpdf(seen["distance"], 0, sigmas(at)) - np.log(stats.norm.cdf(WIDTH, 0, sigmas(at)) - 0.5)
        )

    return found, by_delta_method(found, ["beta_sigma"], log_likelihood, derived, own_variances)


@route("distance", "mle")
def densities_from_a_model_of_the_counts():
    data, seen, lines = survey()
    found, sizes = (
        estimates(fit("distance", data, method="mle", density="constant")),
        seen.groupby("Region.Label")["size"],
    )
    counts = seen.groupby("Sample.Label").size().reindex(lines.index, fill_value=0)

    def log_likelihood(at):
        chance = half_normal_chances(at["sigma"])
        distances = -((seen["distance"] / at["sigma"]) ** 2) / 2 - np.log(chance)
        return distances.sum() + stats.poisson.logpmf(counts, at["density"] * lines["covered"] * chance).sum()

    def derived(at):
        groups = np.full(2, at["density"])
        return overall(groups, groups * sizes.mean().to_numpy()) | {"p_mean": half_normal_chances(at["sigma"])}

    def own_variances(at):
        of_mean = at["density"] ** 2 * (sizes.var(ddof=0) / sizes.size()).to_numpy()
        return {
            "D": of_mean @ (AREAS / AREAS.sum()) ** 2,
            "N_total": of_mean @ AREAS**2,
            "D_each": of_mean,
            "N": of_mean * AREAS**2,
        }

    return found, by_delta_method(found, ["sigma", "density"], log_likelihood, derived, own_variances)
