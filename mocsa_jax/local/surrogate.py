"""Quadratic models of a black box, fitted on the host to points that are already evaluated.

They are fitted in their dual form, so the cost goes by the points and not by the coefficients. With
too few points to fix a quadratic, the fit is the one that bends least.
"""

from typing import NamedTuple

import numpy as np

# The weights that curvature has beside a slope: in any direction, and along the axes.
COUPLED, SEPARATE = 0.3, 0.3
ROUGHNESS = 1e-3  # The squared error allowed at a typical distance, for what is not quadratic.


class Surrogate(NamedTuple):
    """A model around `centre` (n,) in the unit box, where the values are `level` (r,).

    Attributes:
        unit: (n,) of the model's coordinates z, in which the points lie about 1 from the centre.
        points: (k, n) in z.
        weights: (k, r).
    """

    centre: np.ndarray
    level: np.ndarray
    unit: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        """(r, n) at the centre, in z."""
        return self.weights.T @ self.points

    def hessian(self, value: int, variables: np.ndarray) -> np.ndarray:
        """(j, j) of one value in z, for j of the variables."""
        z, weights = self.points[:, variables], self.weights[:, value]
        along = SEPARATE * len(self.unit) / 3 * weights @ z**2
        return 2 * (COUPLED * (z.T * weights) @ z + np.diag(along))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """(j, r) at u (j, n)."""
        return self.level + _kernel((u - self.centre) / self.unit, self.points) @ self.weights


def fit(u: np.ndarray, values: np.ndarray, roughness: float | None = None) -> Surrogate:
    """To u (k, n) with values (k, r), around the first. Farther points count less."""
    offsets = u[1:] - u[0]
    spread = np.sqrt((offsets**2).mean(axis=0))
    unit = (spread + 0.1 * spread.mean() + 1e-15) * u.shape[1] ** 0.5
    z = offsets / unit
    squares = (z**2).sum(axis=1)
    noise = ROUGHNESS * squares**3 if roughness is None else roughness * (1 + squares)
    matrix = _kernel(z, z)
    matrix.flat[:: len(z) + 1] += noise + 1e-8
    return Surrogate(u[0], values[0], unit, z, np.linalg.solve(matrix, values[1:] - values[0]))


def _kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    inner = a @ b.T
    return inner * (1 + COUPLED * inner) + SEPARATE * a.shape[1] / 3 * a**2 @ (b**2).T
