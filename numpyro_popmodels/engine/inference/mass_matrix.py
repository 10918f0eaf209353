"""The sampler's mass matrix, learnt from all chains together."""

from dataclasses import dataclass

import numpy as np

DENSE = 128  # correlations are learnt among this many leading coordinates


@dataclass(frozen=True, eq=False)
class MassMatrix:
    """Held as a root of its inverse: a move x of unit mass becomes scale × (basis @ x).

    The basis spans the leading coordinates. A coordinate of scale 0 is inactive.
    """

    scale: np.ndarray
    basis: np.ndarray

    @classmethod
    def unit(cls, active: np.ndarray) -> "MassMatrix":
        """The mass matrix to start from."""
        return cls(active.astype(float), np.eye(min(len(active), DENSE)))

    def refit(self, positions: np.ndarray, gradients: np.ndarray) -> "MassMatrix":
        """Learn a matrix from draws and their gradients under this one, each (chains, draws, coordinates).

        For a normal posterior the draws' covariance and the inverse of the gradients' are equal, and their
        geometric mean is exact from far fewer draws than either: it minimises the Fisher divergence.
        """
        active, dense = self.scale > 0, len(self.basis)
        moves, pulls = (
            (values - values.mean(1, keepdims=True)).reshape(-1, len(active)) for values in (positions, gradients)
        )
        pulls[:, :dense] = np.linalg.solve(self.basis.T, pulls[:, :dense].T).T
        pulls /= np.where(active, self.scale, 1.0)
        with np.errstate(all="ignore"):
            scale = ((moves**2).sum(0) / (pulls**2).sum(0)) ** 0.25
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, self.scale) * active
        # A gradient that hardly varies, as in a flat tail, would claim an endless scale.
        scale = np.minimum(scale, np.maximum(10 * moves.std(0), self.scale))
        basis, inner = np.eye(dense), np.flatnonzero(active[:dense])
        if len(moves) >= 2 * len(inner) + 20 and np.isfinite(pulls).all():
            spread = _covariance(moves[:, inner] / scale[inner])
            curvature = _covariance(pulls[:, inner] * scale[inner])
            root, inverse_root = _powers(curvature, 0.5, -0.5)
            (middle,) = _powers(root @ spread @ root, 0.5)
            (basis[np.ix_(inner, inner)],) = _powers(inverse_root @ middle @ inverse_root, 0.5)
        return MassMatrix(scale, basis)


def _covariance(centred: np.ndarray) -> np.ndarray:
    return centred.T @ centred / len(centred) + 1e-4 * np.eye(centred.shape[1])


def _powers(matrix: np.ndarray, *powers: float) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, values.max() * 1e-12)
    return [(vectors * values**power) @ vectors.T for power in powers]
