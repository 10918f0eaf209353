"""A polynomial in place of a smooth function, for compiled code.

On a CPU, XLA takes several times as long over a logarithm in double precision as over a polynomial that matches it to
ten decimal places.
"""

from collections.abc import Callable
from functools import cache, reduce, wraps

import numpy as np

from ..lazy import Array, jax
from .arrays import namespace

Elementwise = Callable[[Array], Array]
_DEGREE = 14


def polynomial_up_to(limit: float) -> Callable[[Elementwise], Elementwise]:
    """Decorate a function of numbers from 0 up. It is still called itself if any of them exceeds the limit."""

    def decorate(exact: Elementwise) -> Elementwise:
        @wraps(exact)
        def function(x: Array) -> Array:
            return exact(x) if namespace(x) is np else _compiled(exact, limit)(x)

        return function

    return decorate


@cache
def _compiled(exact: Elementwise, limit: float) -> Elementwise:
    fitted = np.polynomial.Chebyshev.interpolate(lambda x: np.asarray(exact(x)), _DEGREE, [0, limit])
    curve = fitted.convert(kind=np.polynomial.Polynomial, domain=[0, limit])

    def near(x: Array) -> tuple[Array, ...]:
        scaled = x * (2 / limit) - 1
        powers = (each.coef[::-1].tolist() for each in (curve, curve.deriv()))
        return tuple(reduce(lambda total, term: total * scaled + term, each) for each in powers)

    def far(x: Array) -> tuple[Array, ...]:
        return jax.jvp(exact, (x,), (jax.numpy.ones_like(x),))

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.lax.cond(x.max() <= limit, near, far, x)

    def differentiate(at: tuple[Array], along: tuple[Array]) -> tuple[Array, Array]:
        value, slope = value_and_slope(*at)
        return value, slope * along[0]

    function = jax.custom_jvp(lambda x: value_and_slope(x)[0])
    function.defjvp(differentiate)
    return function
