"""The limits that the descent works under, and their linearization at a point.

There are L = r + 2n of them: the objectives against their anchor, the inequalities, the equalities,
and the lower and upper bounds. Lengths are in the unit box, and values are scaled.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local.goal import Goal
from mocsa_jax.local.landscape import Landscape

STEEPEST = 1e18  # Its square still fits float32.


class Point(NamedTuple):
    """
    Attributes:
        limits: (L,) satisfied at or below 0.
        rows, slopes: (r, n) the gradients of the values, and (r,) their lengths.
        noise: (r,) the rounding error of each value.
        free: (n,) the variables that are continuous, not fixed, and have finite derivatives.
    """

    limits: Array
    rows: Array
    slopes: Array
    noise: Array
    free: Array

    @property
    def norms(self) -> Array:
        """(r,) what to divide a value by to get a distance."""
        return jnp.where(self.slopes > 0, self.slopes, 1)


class Limits:
    """
    Attributes:
        objective, inequality, equality: (L,) masks.
        weights: (r,) the goal's.
        softness: (L,) how far a limit yields to a unit of force.
    """

    def __init__(self, landscape: Landscape, goal: Goal) -> None:
        m, p, q = landscape.model.sizes
        self.landscape, self.goal = landscape, goal
        self.r, self.n = m + p + q, landscape.model.space.size
        kinds = np.repeat(range(4), [m, p, q, 2 * self.n])
        self.objective, self.inequality, self.equality = (kinds == kind for kind in range(3))
        self.constraint = (self.inequality | self.equality)[: self.r]
        self.most_active = m + q + min(p, 2 * self.n)
        self.units = jnp.append(goal.unit, landscape.scales[m:])
        self.weights = jnp.pad(goal.weights, (0, p + q))
        soft = jnp.where(goal.stiffness > 0, 1 / goal.stiffness, 0)
        self.softness = jnp.where(self.objective, soft, 0)

    def nowhere(self, dtype: Any) -> Point:
        r, n = self.r, self.n
        limits, rows, each = (jnp.zeros(shape, dtype) for shape in (r + 2 * n, (r, n), r))
        return Point(limits, rows, each, each, jnp.zeros(n, bool))

    def at(self, x: Array) -> tuple[Array, Point]:
        """The values (r,) at x (n,), and the linearization there."""
        land, r, anchor = self.landscape, self.r, self.goal.anchor
        values, jacobian = land.model.linearize(x, land.args)
        rows = jacobian * (1 / self.units)[:, None] * land.widths[None]
        free = (abs(rows) < STEEPEST).all(axis=0) & (land.widths > 0)
        rows = jnp.where(free[None], rows, 0)
        sizes = (abs(rows) * abs(x * land.stretch)[None]).sum(axis=1) + abs(values) / self.units
        noise = jnp.finfo(x.dtype).eps * sizes
        scaled = (values - jnp.pad(anchor, (0, r - len(anchor)))) / self.units
        scaled = jnp.where(self.inequality[:r], scaled + noise, scaled)
        lower, upper = land.model.space.box()
        limits = jnp.concatenate([scaled, (lower - x) * land.stretch, (x - upper) * land.stretch])
        return values, Point(limits, rows, jnp.sqrt((rows**2).sum(axis=1)), noise, free)

    def in_use(self, point: Point) -> tuple[Array, Array]:
        """(L,) the limits that a step can act on, and (L,) those of them that have a slack."""
        used = jnp.concatenate([point.slopes > 0, point.free, point.free])
        used &= ~self.objective | (self.goal.stiffness > 0)
        return used, used & ~self.equality

    def distance(self, point: Point, slack: Any = 0) -> Array:
        """How far the point is from meeting its broken constraints with `slack` (L,) to spare."""
        beyond = jnp.where(point.limits > 0, point.limits + slack, 0)
        miss = jnp.where(self.equality, abs(point.limits), beyond)[: self.r] - point.noise
        counts = self.constraint & (point.slopes > 0) & (miss > 0)
        return jnp.sqrt((jnp.where(counts, miss / point.norms, 0) ** 2).sum())

    def broken(self, point: Point) -> Array:
        """Whether any constraint is, or an equality is halfway to it."""
        values, allowed = point.limits[: self.r], self.landscape.tolerance / self.units / 2
        broken = jnp.where(self.equality[: self.r], abs(values) > allowed, values > 0)
        return (broken & self.constraint).any()
