"""One objective made of many, for a local search to lower."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

STIFFNESS = 100.0  # Enough to hold a point on a hollow front, and too little to slow a minimizer.


class Goal(NamedTuple):
    """A weighted sum of the objectives, plus a charge on each that is above its anchor.

    Whatever lowers it as far as it goes is Pareto optimal, and the charge keeps that point near
    the anchor where a front is hollow.

    Attributes:
        anchor, unit, weights: (m,).
        stiffness: of the charge. With 0 there is none; with infinity the anchor is a ceiling.
    """

    anchor: Array
    unit: Array
    weights: Array
    stiffness: Array

    def cost(self, f: Array) -> Array:
        """For one f (m,)."""
        above = (f - self.anchor) / self.unit
        charge = jnp.where(above > 0, self.stiffness / 2 * above**2, 0)
        return (self.weights * above + charge).sum()
