"""The capture models by brute force, one latent life at a time."""

import itertools
from collections import Counter

import numpy as np
from scipy import stats


def lives(history, entry, survival, p, removed=False):
    """The joint probability of a history and each (first, last) occasion alive."""
    occasions, caught = len(history), np.flatnonzero(history)
    for born, died in itertools.combinations_with_replacement(range(occasions), 2):
        if len(caught) and (born > caught[0] or died < caught[-1] or (removed and died != caught[-1])):
            continue
        chance = entry[born] * np.prod(survival[born:died])
        chance *= 1 if removed or died == occasions - 1 else 1 - survival[died]
        yield (born, died), chance * np.prod([p[t] if history[t] else 1 - p[t] for t in range(born, died + 1)])


def probability(history, entry, survival, p, removed=False):
    return sum(chance for _, chance in lives(history, entry, survival, p, removed))


def numbers_distribution(animals, entry, survival, p):
    """The distribution of (alive..., recruits...) given each animal's (history, removed)."""
    t, total = np.arange(len(entry)), Counter({(0,) * 2 * len(entry): 1.0})
    for history, removed in animals:
        own, joined = dict(lives(history, entry, survival, p, removed)), Counter()
        for (sums, so_far), ((born, died), chance) in itertools.product(total.items(), own.items()):
            added = np.concatenate([(born <= t) & (t <= died), t == born])
            joined[tuple(sums + added)] += so_far * chance / sum(own.values())
        total = joined
    return total


def region_chances(centres, edges, sigma):
    z = (np.asarray(edges, float) - centres[:, None]) / sigma
    upper_tail = -np.diff(stats.norm.sf(z))
    return np.where(z[:, :-1] > 0, upper_tail, np.diff(stats.norm.cdf(z))) / np.diff(stats.norm.cdf(z[:, [0, -1]]))


def place_weights(places, edges, sigma, pi, points=4001):
    """Fine Simpson nodes over the habitat, by region, and the joint probability of each with the places."""
    simpson = np.r_[1, np.tile([4, 2], points // 2)[:-1], 1] / (3 * (points - 1))
    centres = np.concatenate([np.linspace(low, high, points) for low, high in itertools.pairwise(edges)])
    chances = region_chances(centres, edges, sigma)
    return chances, np.outer(pi, simpson).ravel() * chances[:, list(places)].prod(1)
