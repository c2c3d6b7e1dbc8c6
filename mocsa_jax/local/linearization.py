"""The limits that the descent works under, and their linearization at a point.

A *limit* is any function that should be at most 0, or for an equality just 0. There are L = r + 2n:
the objectives less the scalarization's reference, the inequalities, the equalities, and the lower
and upper bounds. Lengths are in the unit box, and values are scaled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local.minimizer import LocalProblem, Scalarization

STEEPEST = 1e18  # A steeper slope counts as infinite. Its square still fits float32.


class Linearization(NamedTuple):
    """The limits at one point.

    Attributes:
        limits: (L,) satisfied at or below 0.
        jacobian: (r, n) of the values; the bounds need none.
        slopes: (r,) the lengths of its rows.
        noise: (r,) the rounding error of each value.
        free: (n,) the variables that are continuous, not fixed, and have finite derivatives.
    """

    limits: Array
    jacobian: Array
    slopes: Array
    noise: Array
    free: Array

    @property
    def norms(self) -> Array:
        """(r,) what to divide a value by to get a distance."""
        return jnp.where(self.slopes > 0, self.slopes, 1)


class Limits:
    """The limits of a problem under one scalarization.

    Attributes:
        is_objective, is_inequality, is_equality: (L,) masks.
        is_constraint: (r,) the mask of the user's own constraints.
        has_constraints: there are any. If not, nothing is compiled for them.
        most_active: how many of the r values can hold a step at once.
        units: (r,) what each value is divided by.
        weights: (r,) the scalarization's, and 0 for the constraints.
        softness: (L,) how far a limit yields to a unit of force: 1 / stiffness for an objective.
    """

    def __init__(self, problem: LocalProblem, scalarization: Scalarization) -> None:
        m, p, q = problem.model.sizes
        self.problem = problem
        self.scalarization = scalarization
        self.r = m + p + q
        self.n = problem.model.space.size

        counts = [m, p, q, 2 * self.n]
        self.is_objective = np.repeat([True, False, False, False], counts)
        self.is_inequality = np.repeat([False, True, False, False], counts)
        self.is_equality = np.repeat([False, False, True, False], counts)
        self.is_constraint = (self.is_inequality | self.is_equality)[: self.r]
        self.has_constraints = p + q > 0
        self.most_active = m + q + min(p, 2 * self.n)

        self.units = jnp.append(scalarization.unit, problem.scales[m:])
        self.weights = jnp.pad(scalarization.weights, (0, p + q))
        softness = jnp.where(scalarization.stiffness > 0, 1 / scalarization.stiffness, 0)
        self.softness = jnp.where(self.is_objective, softness, 0)

    def blank(self, dtype: np.dtype) -> Linearization:
        """Zeros, which stand in until the first point is evaluated."""
        for_each_value = jnp.zeros(self.r, dtype)
        return Linearization(
            limits=jnp.zeros(self.r + 2 * self.n, dtype),
            jacobian=jnp.zeros((self.r, self.n), dtype),
            slopes=for_each_value,
            noise=for_each_value,
            free=jnp.zeros(self.n, bool),
        )

    def linearize(self, x: Array) -> tuple[Array, Linearization]:
        """The values (r,) at x (n,), and the linearization there."""
        problem = self.problem
        values, jacobian = problem.model.linearize(x, problem.args)
        jacobian = jacobian * (1 / self.units)[:, None] * problem.widths[None]
        free = (abs(jacobian) < STEEPEST).all(axis=0) & (problem.widths > 0)
        jacobian = jnp.where(free[None], jacobian, 0)
        noise = self._rounding_error(x, values, jacobian)
        limits = self._limits(x, values, noise)
        slopes = jnp.sqrt((jacobian**2).sum(axis=1))
        return values, Linearization(limits, jacobian, slopes, noise, free)

    def in_use(self, point: Linearization) -> Array:
        """(L,) the limits that a step can act on."""
        is_limited = ~self.is_objective[: self.r] | (self.scalarization.stiffness > 0)
        return jnp.concatenate([is_limited & (point.slopes > 0), point.free, point.free])

    def distance(self, point: Linearization, slack: Array | float = 0) -> Array:
        """How far the point is from meeting its broken constraints with `slack` (L,) to spare."""
        if not self.has_constraints:
            return jnp.zeros((), point.limits.dtype)
        beyond = jnp.where(point.limits > 0, point.limits + slack, 0)
        miss = jnp.where(self.is_equality, abs(point.limits), beyond)[: self.r] - point.noise
        counts = self.is_constraint & (point.slopes > 0) & (miss > 0)
        return jnp.sqrt((jnp.where(counts, miss / point.norms, 0) ** 2).sum())

    def any_broken(self, point: Linearization) -> Array:
        """Whether a constraint is broken, or an equality has used up half of its tolerance."""
        if not self.has_constraints:
            return jnp.zeros((), bool)
        values = point.limits[: self.r]
        allowed = self.problem.tolerance / self.units / 2
        broken = jnp.where(self.is_equality[: self.r], abs(values) > allowed, values > 0)
        return (broken & self.is_constraint).any()

    def _rounding_error(self, x: Array, values: Array, jacobian: Array) -> Array:
        """(r,) what rounding x and rounding the value itself may change."""
        through_x = (abs(jacobian) * abs(x * self.problem.inverse_widths)[None]).sum(axis=1)
        return jnp.finfo(x.dtype).eps * (through_x + abs(values) / self.units)

    def _limits(self, x: Array, values: Array, noise: Array) -> Array:
        """(L,). An inequality is tightened by its noise, so that rounding cannot break it."""
        reference = jnp.pad(
            self.scalarization.reference, (0, self.r - len(self.scalarization.reference))
        )
        scaled = (values - reference) / self.units
        scaled = jnp.where(self.is_inequality[: self.r], scaled + noise, scaled)
        lower, upper = self.problem.model.space.box()
        inverse_widths = self.problem.inverse_widths
        return jnp.concatenate([scaled, (lower - x) * inverse_widths, (x - upper) * inverse_widths])
