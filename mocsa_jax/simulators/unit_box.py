"""The coordinates of a black box's models, in which each variable's range is from 0 to 1."""

import numpy as np

from mocsa_jax.model.space import Space


class UnitBox:
    """That of one space."""

    def __init__(self, space: Space) -> None:
        self._space = space
        widths = space.upper - space.lower
        self._widths = np.where(widths > 0, widths, 1)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """(k, n) of the points x (k, n)."""
        return (x - self._space.lower) / self._widths

    def points(self, u: np.ndarray) -> np.ndarray:
        """The points of the space for the finite rows of u (k, n)."""
        space = self._space
        x = space.lower + self._widths * u[np.isfinite(u).all(axis=1)]
        return space.in_float64(np.where(space.integer, np.round(x), x))
