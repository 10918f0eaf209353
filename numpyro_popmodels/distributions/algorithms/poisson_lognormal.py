"""The probability of a Poisson count whose log rate is normal, by quadrature."""

import numpy as np

from ...engine.lazy import Array
from ...engine.modelling.arrays import held, iterated, namespace, special_functions

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTH = 36.0  # the integrand is followed until its log has fallen this far


def log_poisson_lognormal(count: Array, mu: Array, sigma: Array) -> Array:
    """Integrate over the log rate. The integrand is log-concave, so Newton's method finds its mode and reach."""
    xp, functions = namespace(count, mu, sigma), special_functions(count, mu, sigma)
    count, mu, sigma = xp.broadcast_arrays(count, mu, sigma)
    pivot = xp.log(xp.maximum(count, 1.0))  # working about log(count) keeps large terms from cancelling
    scale = xp.maximum(count, 1.0)

    def log_integrand(x: Array, mu: Array, sigma: Array) -> Array:
        return count * x - scale * xp.expm1(x) - ((x + pivot - mu) / sigma) ** 2 / 2

    fixed_mu, fixed_sigma = held((mu, sigma))

    def slope(x: Array) -> Array:
        return count - scale * xp.exp(x) - (x + pivot - fixed_mu) / fixed_sigma**2

    def curvature(x: Array) -> Array:
        return scale * xp.exp(x) + fixed_sigma**-2

    # From a point above the mode Newton's steps fall to it without overshooting.
    gap = xp.maximum(fixed_mu - pivot, 0.0)
    start = xp.minimum(gap, xp.log1p(gap / (scale * fixed_sigma**2)))
    mode = iterated(lambda x: x + slope(x) / curvature(x), start, 40)
    floor = log_integrand(mode, fixed_mu, fixed_sigma) - _DEPTH
    # The same holds beyond each end, given starts from bounds on how fast the integrand falls.
    upward = xp.minimum(xp.sqrt(2 * _DEPTH / curvature(mode)), 2 + xp.logaddexp(0.0, xp.log(_DEPTH / scale) - mode))
    ends = xp.stack([mode - xp.sqrt(2 * _DEPTH / curvature(mode)), mode + upward])
    low, high = iterated(lambda x: x - (log_integrand(x, fixed_mu, fixed_sigma) - floor) / slope(x), ends, 12)
    # With a small count and a wide sigma the Poisson's cliff is narrow beside the normal: give it its own panel.
    cuts = xp.sort(xp.stack([low, mode, xp.clip(high - 8.0, low, high), high]), axis=0)
    nodes, weights = (values.reshape(-1, 1, *[1] * count.ndim) for values in ((_NODES + 1) / 2, _WEIGHTS / 2))
    spans = xp.diff(cuts, axis=0)
    terms = log_integrand(cuts[:-1] + spans * nodes, mu, sigma)
    integral = functions.logsumexp(terms, axis=(0, 1), b=spans * weights) - xp.log(sigma * xp.sqrt(2 * np.pi))
    series = -xp.log(2 * np.pi * scale) / 2 - (1 / 12 - (1 / 360 - 1 / (1260 * scale**2)) / scale**2) / scale
    return integral + xp.where(count < 32, count * pivot - scale - functions.gammaln(count + 1), series)
