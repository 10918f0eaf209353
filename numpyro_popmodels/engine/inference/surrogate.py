"""Draws from a costly posterior of few parameters, with one evaluation of its density for each draw and no gradient.

NUTS builds its trajectory on a *surrogate*: a polynomial that was fitted to the gradients of earlier draws. The point
that it chooses is then accepted or refused by Metropolis's rule, with the ratio of the true density to the surrogate.
Since NUTS is reversible, the chain has exactly the true posterior, however poor the surrogate. This is the surrogate
transition method of Liu (2001, Monte Carlo Strategies in Scientific Computing).

A surrogate is smooth, so it would hide a wall or a funnel from the count of divergences. So a proposal at which it
errs by much is marked as divergent, and the chains then make those iterations again without it.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..lazy import Array, jax, jnp
from ..modelling.arrays import either
from . import kernels, nuts
from .kernels import Kernel, Segment
from .nuts import Chain, Point, Transition
from .splitmix import as_words, bits, uniform
from .warm_up import Run

_REACH = 8.0  # in standard deviations. Beyond it the polynomial levels off, and the surrogate is a normal density.
_EQUATIONS_A_TERM, _MOST_TERMS, _MOST_EQUATIONS = 3, 1000, 6000
# In log density: the error that is allowed over the draws that it is fitted to, and at any one proposal.
# Warm-up is the stricter, since it costs little to fit a better one then.
_TYPICAL_ERROR, _GREATEST_ERROR_IN_WARM_UP, _GREATEST_ERROR = 0.15, 1.0, 3.0


class Surrogate(NamedTuple):
    """A potential that is z'z / 2 plus a polynomial of up to the fourth degree, for d standardised coordinates z.

    Attributes:
        whitening: (d, coordinates). It gives z from a position less the `centre`.
        weights: The polynomial is a symmetric quartic form in 1, z₁, z₂ and so on. These are its weights, (P, P), for
            the P distinct pairs of those factors, each doubled if its second pair has two orders.
    """

    centre: Array
    whitening: Array
    weights: Array

    @classmethod
    def blank(cls, active: np.ndarray) -> "Surrogate":
        """One of the right shapes, for which to compile."""
        pairs = math.comb(active.sum() + 2, 2)
        return cls(np.zeros(len(active)), np.zeros((active.sum(), len(active))), np.zeros((pairs, pairs)))

    def potential_and_gradient(self, position: Array) -> tuple[Array, Array]:
        """Minus the log density, and its gradient, which the form's symmetry gives at no further cost."""
        standard = self.whitening @ (position - self.centre)
        squashed = jnp.tanh(standard / _REACH)
        factors = jnp.concatenate([jnp.ones(1), _REACH * squashed])
        first, second = np.triu_indices(len(factors))
        pair = np.zeros((len(factors),) * 2, int)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        cubic = (self.weights @ (factors[first] * factors[second]))[pair] @ factors
        slopes = standard + 4 * cubic[1:] * (1 - squashed**2)
        return standard @ standard / 2 + factors @ cubic, slopes @ self.whitening


def fitted_to(run: Run, active: np.ndarray) -> Surrogate | None:
    """The surrogate whose gradients are nearest to those of a run; None if it misses the run's potentials by much."""
    size = int(active.sum())
    positions, gradients, stats = (each.reshape(-1, each.shape[-1]) for each in map(np.asarray, run[:3]))
    some = np.unique(positions, axis=0, return_index=True)[1]
    some = some[:: math.ceil(len(some) * size / _MOST_EQUATIONS)]
    positions, gradients, potentials = positions[some], gradients[some], stats[some, 0]
    terms = _terms(size, min(len(some) * size // _EQUATIONS_A_TERM, _MOST_TERMS))
    if terms is None:
        return None
    centre = positions.mean(0)
    moves = (positions - centre)[:, active]
    try:
        root = np.linalg.cholesky(moves.T @ moves / len(moves))
        standard = np.linalg.solve(root, moves.T).T
        values, slopes = _products(standard, terms)
        excess = (gradients[:, active] @ root - standard).ravel()
        coefficients = np.linalg.solve(slopes.T @ slopes, slopes.T @ excess)
    except np.linalg.LinAlgError:
        return None
    errors = potentials - (standard**2).sum(1) / 2 - values @ coefficients
    if not errors.std() <= _TYPICAL_ERROR:
        return None
    whitening, weights = np.zeros((size, len(active))), np.zeros((size + 1,) * 4)
    whitening[:, active], weights[tuple(terms.T)], weights[0, 0, 0, 0] = (
        np.linalg.inv(root),
        coefficients,
        errors.mean(),
    )
    symmetric = np.mean([weights.transpose(order) for order in itertools.permutations(range(4))], 0)
    first, second = np.triu_indices(size + 1)
    return Surrogate(centre, whitening, symmetric[first, second][:, first, second] * (1 + (first != second)))


def _terms(size: int, most: int) -> np.ndarray | None:
    """(terms, 4): the factors of each term of a quartic, or failing that a cubic, of at most so many terms.

    Factor 0 is the number 1. The constant term is left out.
    """
    quartic = np.array(list(itertools.combinations_with_replacement(range(size + 1), 4))[1:])
    return next((terms for terms in (quartic, quartic[quartic[:, 0] == 0]) if len(terms) <= most), None)


def _products(standard: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term's value at each draw, (draws, terms), and its slope in each coordinate, (draws × d, terms)."""
    squashed = np.tanh(standard / _REACH)
    factors = np.column_stack([np.ones(len(standard)), _REACH * squashed])
    slopes = np.zeros((*factors.shape, len(terms)))
    for place in range(terms.shape[1]):
        slopes[:, terms[:, place], np.arange(len(terms))] += factors[:, np.delete(terms, place, 1)].prod(-1)
    return factors[:, terms].prod(-1), (slopes[:, 1:] * (1 - squashed**2)[..., None]).reshape(-1, len(terms))


def in_turn(kernel: Kernel, arguments: object, segment: Segment, surrogate: Surrogate) -> tuple[Run, dict[str, Array]]:
    """Run each chain of a segment through a surrogate, and give the quantities of each draw too.

    The kernel's `potential` is a `Density.both`. The potentials that are recorded are the true ones.
    """
    value_and_gradient = surrogate.potential_and_gradient
    evaluate = jax.jit(partial(kernel.potential, arguments))  # so that its shapes cost no second trace
    limit = jnp.where(segment.accept > 0, _GREATEST_ERROR_IN_WARM_UP, _GREATEST_ERROR)

    def transition(chain: Chain, values: dict[str, Array]) -> tuple[Transition, dict[str, Array]]:
        old, seed = chain.point, bits(~chain.seed, chain.iteration + 1)
        rough, gradient = value_and_gradient(old.position)
        start = Point(old.position, gradient, segment.mass.force(gradient), rough, rough)
        outcome = nuts.transition(chain._replace(point=start), value_and_gradient, segment.mass, kernel.max_tree_depth)
        exact = evaluate(outcome.point.position, as_words(bits(seed, 1)))
        error = exact["potential"] - outcome.point.potential
        new = outcome.point._replace(potential=exact["potential"], energy=outcome.point.energy + error)
        is_accepted = (chain.iteration < 0) | (jnp.log(uniform(seed, 0)) < old.potential - rough - error)
        point, values = either(is_accepted, (new, exact["values"]), (old, values))
        return outcome._replace(point=point, diverged=~(jnp.abs(error) <= limit)), values

    shapes = jax.eval_shape(evaluate, segment.positions[0], as_words(segment.seeds[0]))["values"]
    return kernels.iterated(transition, jax.tree.map(jnp.zeros_like, shapes), kernel.rows, segment)
