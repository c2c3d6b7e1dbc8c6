"""One objective made of many, for a local search to lower.

It is a scalarization around a reference point. With z = (f - reference) / unit,

    cost = sum(weights * z + stiffness / 2 * max(z, 0) ** 2).

Whatever minimizes it is Pareto optimal. The quadratic charge keeps that point near the reference
where the front is concave, which a weighted sum alone would skip.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.fusion import sum_over_objectives

STIFFNESS = 100.0  # Enough to hold a point on a concave front, and too little to slow a minimizer.


class Goal(NamedTuple):
    """The terms of the formula above.

    Attributes:
        reference, unit, weights: (m,).
        stiffness: 0 for a plain weighted sum; infinite if no objective may pass its reference.
    """

    reference: Array
    unit: Array
    weights: Array
    stiffness: Array

    def cost(self, f: Array) -> Array:
        """The cost of the objectives f (m,) of one point."""
        above = (f - self.reference) / self.unit
        charge = jnp.where(above > 0, self.stiffness / 2 * above**2, 0)
        return sum_over_objectives(self.weights * above + charge)
