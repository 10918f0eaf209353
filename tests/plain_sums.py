"""The likelihoods of unmarked animals as their definitions give them: by plain sums, and by SciPy's quadrature."""

import itertools

import numpy as np
from scipy import integrate, special, stats


def animals_and_logs(rate, size=None, omega=None, sigma=None, most=400):
    """The numbers of animals from 0 up, and the log probability of each."""
    n = np.arange(most)
    if sigma is not None:
        z = np.linspace(-9, 9, 3001)
        weights = stats.norm.pdf(z) * (z[1] - z[0])
        logs = special.logsumexp(stats.poisson.logpmf(n[:, None], rate * np.exp(sigma * z)), axis=1, b=weights)
    else:
        logs = stats.poisson.logpmf(n, rate) if size is None else stats.nbinom.logpmf(n, size, size / (size + rate))
    if omega is not None:
        logs = np.where(n == 0, np.log(omega * np.exp(logs[0]) + 1 - omega), logs + np.log(omega))
    return n, logs


def n_mixture_terms(counts, p, rate, removal=False, **mixing):
    """Each number of animals, and its log probability together with one site's counts, which are NaN if not made."""
    n, logs = animals_and_logs(rate, **mixing)
    left = n
    for count, chance in zip(counts, np.broadcast_to(p, len(counts))):
        if not np.isnan(count):
            logs = logs + np.where(left >= count, stats.binom.logpmf(count, np.maximum(left, count), chance), -np.inf)
            left = left - count * removal
    return n, logs


def n_mixture(*given, **more):
    return special.logsumexp(n_mixture_terms(*given, **more)[1])


def detections(history, chances):
    """The probability of some zeros and ones, given the chance of a one on each visit."""
    return np.nanprod(np.where(np.isnan(history), np.nan, np.where(history > 0, chances, 1 - chances)), -1)


def royle_nichols_terms(history, p, abundance, most=400):
    n, logs = animals_and_logs(abundance, most=most)
    return n, np.exp(logs) * detections(history, 1 - (1 - np.asarray(p)) ** n[:, None])


def occupancy_paths(history, p, psi, colonisation=(), extinction=()):
    """Every path of one site over the seasons of a history, (seasons, visits), and its probability with that."""
    seasons = len(history)
    paths = np.array(list(itertools.product((0, 1), repeat=seasons)))
    chances = np.where(paths[:, 0], psi, 1 - psi) * detections(history, paths[..., None] * np.asarray(p)).prod(1)
    for t in range(seasons - 1):
        gained, lost = (np.broadcast_to(each, seasons - 1)[t] for each in (colonisation, extinction))
        occupied = np.where(paths[:, t], 1 - lost, gained)
        chances = chances * np.where(paths[:, t + 1], occupied, 1 - occupied)
    return paths, chances


def curve(detection, distance, sigma, shape=None):
    if detection == "hazard-rate":
        with np.errstate(all="ignore"):
            return -np.expm1(-(np.divide(distance, sigma) ** -float(shape)))
    return np.exp(-((distance / sigma) ** 2) / 2 if detection == "half-normal" else -distance / sigma)


def band_chances(detection, transect, edges, sigma, shape=None):
    """The chance that an animal between the first edge and the last lies in each band, and is detected."""
    power = 1 if transect == "line" else 2

    def band(near, far):
        def integrand(d):
            return power * d ** (power - 1) * curve(detection, d, sigma, shape)

        points = [sigma] if near < sigma < far else None
        return integrate.quad(integrand, near, far, points=points, epsabs=0, epsrel=1e-11, limit=300)[0]

    return np.array([band(*ends) for ends in itertools.pairwise(edges)]) / (edges[-1] ** power - edges[0] ** power)
