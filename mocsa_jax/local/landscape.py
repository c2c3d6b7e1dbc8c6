"""What a local minimizer is given, and the contract it keeps."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.model.evaluation import Model


@dataclasses.dataclass(frozen=True)
class Landscape:
    """A problem as a minimizer sees it. Values are (r,): objectives, inequalities, equalities.

    Attributes:
        scales: (r,) the typical size of each value over the box.
        reach: a fitting length for a first step, as a fraction of the box.
    """

    model: Model
    args: Any
    tolerance: float
    scales: Array
    reach: Array

    @property
    def widths(self) -> np.ndarray:
        """(n,) the width of the box; 0 for the integer variables, which no minimizer moves."""
        lower, upper = self.model.space.box()
        return np.where(self.model.space.integer, 0, upper - lower)

    @property
    def stretch(self) -> np.ndarray:
        """(n,) 1 / widths, with 0 where that is 0."""
        return np.where(self.model.space.integer, 0, self.model.space.unit_box().stretch)

    def excess(self, values: Array, ceiling: Array | float = jnp.inf) -> Array:
        """(r,) how far each objective is above `ceiling` and each constraint is broken."""
        return self.model.excess(values, self.tolerance, ceiling)


class Minimizer(Protocol):
    def __call__(
        self, landscape: Landscape, x: Array, values: Array, emphasis: Array, iterations: Array
    ) -> tuple[Array, Array]:
        """Improve x (n,), whose values are (r,), with one gradient in each iteration.

        `emphasis` (r,) weighs the objectives, and is 0 for the constraints.

        Returns a point in the box and its values. From a feasible start the point is feasible
        and no objective is worse. `iterations` is the same in every lane and may be 0.
        """
