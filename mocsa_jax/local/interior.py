"""The linear system of a descent's step, from the limits that it works under."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.local.minimizer import LocalProblem, Scalarization
from mocsa_jax.tools.arrays import materialized
from mocsa_jax.tools.compression import Compression

# --- The limits that the descent works under, and their linearization at a point.
#
# A *limit* is any function that should be at most 0, or for an equality just 0. There are
# L = r + 2n: the objectives less their reference, the inequalities, the equalities, and the lower
# and upper bounds. Lengths are in the unit box, and values are scaled.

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
        compressed, slopes = self._compressed(values)
        jacobian = jacobian * slopes[:, None] * (1 / self.units)[:, None] * problem.widths[None]
        free = (abs(jacobian) < STEEPEST).all(axis=0) & (problem.widths > 0)
        if problem.is_fixed is not None:
            free &= ~problem.is_fixed
        jacobian = jnp.where(free[None], jacobian, 0)
        sizes = jnp.maximum(abs(values) * slopes, abs(compressed))
        noise = self.rounding_error(x, sizes, jacobian)
        limits = self._limits(x, compressed, noise)
        lengths = jnp.sqrt((jacobian**2).sum(axis=1))
        return values, Linearization(limits, jacobian, lengths, noise, free)

    def in_use(self, point: Linearization) -> Array:
        """(L,) the limits that a step can act on."""
        is_limited = ~self.is_objective[: self.r] | (self.scalarization.stiffness > 0)
        return jnp.concatenate([is_limited & (point.slopes > 0), point.free, point.free])

    def distance(self, point: Linearization, slack: Array | float = 0) -> Array:
        """How far the point is from meeting its broken constraints with `slack` (L,) to spare."""
        if not self.has_constraints:
            return jnp.zeros((), point.limits.dtype)
        beyond = self.beyond(point, slack)
        miss = jnp.where(self.is_equality, abs(point.limits), beyond)[: self.r] - point.noise
        counts = self.is_constraint & (point.slopes > 0) & (miss > 0)
        return jnp.sqrt((jnp.where(counts, miss / point.norms, 0) ** 2).sum())

    def beyond(self, point: Linearization, slack: Array | float) -> Array:
        """(L,) by how much each broken limit must fall to have that `slack`."""
        return jnp.where(point.limits > 0, point.limits + slack, 0)

    def any_broken(self, point: Linearization) -> Array:
        """Whether a constraint is broken, or an equality has used up half of its tolerance."""
        if not self.has_constraints:
            return jnp.zeros((), bool)
        values = point.limits[: self.r]
        allowed = self.problem.tolerance / self.units / 2
        broken = jnp.where(self.is_equality[: self.r], abs(values) > allowed, values > 0)
        return (broken & self.is_constraint).any()

    def _compressed(self, values: Array) -> tuple[Array, Array]:
        """The values (r,), with the objectives compressed, and the slopes (r,) of that."""
        compression, sizes = self.scalarization.compression, self.problem.model.sizes
        if compression is None:
            return values, jnp.ones_like(values)
        of_all = Compression(*jnp.pad(jnp.stack(compression), ((0, 0), (0, sizes.constraints))))
        return of_all.of(values), of_all.slope(values)

    def rounding_error(self, x: Array, sizes: Array, jacobian: Array) -> Array:
        """(r,) what rounding x, and rounding values of these `sizes` (r,), may change."""
        through_x = (abs(jacobian) * abs(x * self.problem.inverse_widths)[None]).sum(axis=1)
        return jnp.finfo(x.dtype).eps * (through_x + sizes / self.units)

    def _limits(self, x: Array, values: Array, noise: Array) -> Array:
        """(L,). An inequality is tightened by its noise, so that rounding cannot break it."""
        reference = jnp.pad(self.scalarization.reference, (0, self.problem.model.sizes.constraints))
        if self.problem.targets is not None:
            reference += self.problem.targets
        scaled = (values - reference) / self.units
        scaled = jnp.where(self.is_inequality[: self.r], scaled + noise, scaled)
        lower, upper = self.problem.model.space.box()
        inverse_widths = self.problem.inverse_widths
        return jnp.concatenate([scaled, (lower - x) * inverse_widths, (x - upper) * inverse_widths])


class System(NamedTuple):
    """The terms of the equations of a step, which `newton.py` states and solves.

    Attributes:
        gradient: (n,) of the Lagrangian.
        residuals: (L,) how far each limit is from where the step should take it.
        compliance: (L,) how far a limit yields to a unit of force: 0 for an equality, and
            infinite for one that plays no part.
    """

    gradient: Array
    residuals: Array
    compliance: Array


# --- The primal-dual interior-point method.
#
# Each limit c but the equalities has a slack s and a multiplier z, both positive. The steps solve
#
#     gradient + A' z = 0,    c + s = softness * z,    s * z = barrier,
#
# while the barrier is led down to 0. So no step needs to guess which limits are active, and every
# search does the same work. The softness turns the limit of an objective into its quadratic charge.

TO_BOUNDARY = 0.99  # The usual share of the way to 0 that a slack or a multiplier may go in a step.

LEAST_SLOPE = 1e-10  # Stands in for the slope of a flat cost, since the barrier must be positive.
FIRST_GAP = 0.2  # The first duality gap, as a share of what a step of one radius would gain.
FIRST_SLACK = 0.1  # The least, in radii. A start on a limit must have room to move along it.
LEAST_PRODUCT = 1e-3  # Of s and z, in barriers. A multiplier of 0 could never grow.
MOST_PRODUCT = 1e8  # The same from above, which keeps the system finite.

CENTERING = 0.3  # The gap aimed at, as a share of the predicted decrease. Less hugs the limits.
FASTEST_FALL = 0.15  # The barrier keeps this share in any one step, so that the point can follow.
SLACK_RESET = 0.3  # A slack becomes the limit's true room, unless that is under this share of it.


class Duals(NamedTuple):
    """The variables of the method beside x.

    Attributes:
        slack, multipliers: (L,).
        barrier: the product of the two that is aimed at; 0 until the method has begun.
    """

    slack: Array
    multipliers: Array
    barrier: Array


def begin(limits: Limits, point: Linearization, radius: Array) -> tuple[Duals, Array]:
    """The first duals, and the curvature with which a step is `radius` long."""
    slope = jnp.maximum((limits.weights * point.slopes).sum(), LEAST_SLOPE)
    barrier = FIRST_GAP * slope * radius / len(point.limits)
    norms = materialized(jnp.pad(point.norms, (0, 2 * limits.n), constant_values=1))
    slack = jnp.maximum(-point.limits, FIRST_SLACK * radius / limits.n**0.5 * norms)
    multipliers = jnp.where(limits.is_equality, 0, barrier / slack)
    return Duals(slack, multipliers, barrier), slope / radius


def for_limits_in_use(duals: Duals, in_use: Array, with_slack: Array) -> Duals:
    """Give a multiplier to each limit that has just come into use, and none to one out of use."""
    least = jnp.where(with_slack, LEAST_PRODUCT * duals.barrier / duals.slack, -jnp.inf)
    return duals._replace(multipliers=jnp.where(in_use, jnp.maximum(duals.multipliers, least), 0))


def system(
    limits: Limits, point: Linearization, duals: Duals, in_use: Array, restoring: Array
) -> System:
    """Newton's system, with the slacks eliminated. A `restoring` step only seeks feasibility."""
    with_slack = in_use & ~limits.is_equality
    residuals = point.limits - limits.softness * duals.multipliers
    residuals += jnp.where(with_slack, _target_slack(duals, restoring), 0)
    compliance = jnp.where(with_slack, duals.slack / duals.multipliers + limits.softness, 0)

    of_values = (lagrangian_weights(limits, duals)[:, None] * point.jacobian).sum(axis=0)
    of_lower, of_upper = duals.multipliers[limits.r :].reshape(2, limits.n)
    return System(
        gradient=jnp.where(restoring, 0, of_values - of_lower + of_upper),
        residuals=jnp.where(in_use, residuals, 0),
        compliance=jnp.where(in_use, compliance, jnp.inf),
    )


def lagrangian_weights(limits: Limits, duals: Duals) -> Array:
    """(r,) the weight of each value in the Lagrangian."""
    return limits.weights + duals.multipliers[: limits.r]


def _target_slack(duals: Duals, restoring: Array) -> Array:
    """(L,) the slacks of the central path. A restoring step keeps those it has."""
    return jnp.where(restoring, duals.slack, duals.barrier / duals.multipliers)


def fraction_to_boundary(
    duals: Duals, with_slack: Array, changes: Array, largest_share: Array, restoring: Array
) -> tuple[Array, Duals]:
    """The share of Newton's step that keeps the slacks positive, and the duals after it.

    Args:
        with_slack: (L,) the limits that have one.
        changes: (L,) of the multipliers in the whole step. They take a share of their own.
        largest_share: that the trust region allows.
    """
    slack, multipliers, barrier = duals
    slack_changes = _target_slack(duals, restoring) - slack - slack / multipliers * changes
    slack_changes = jnp.where(with_slack, slack_changes, 0)

    def longest_share(relative_changes: Array) -> Array:
        steepest_fall = -jnp.where(with_slack, relative_changes, 0).min()
        return TO_BOUNDARY / jnp.maximum(steepest_fall, TO_BOUNDARY)

    share, dual_share = longest_share(slack_changes / slack), longest_share(changes / multipliers)
    share = jnp.minimum(share, largest_share)
    dual_shares = jnp.where(restoring, 0, jnp.where(with_slack, dual_share, share))
    return share, Duals(slack + share * slack_changes, multipliers + dual_shares * changes, barrier)


def lower_barrier(
    limits: Limits, point: Linearization, duals: Duals, predicted_decrease: Array, share: Array
) -> Duals:
    """The duals at a new point. The barrier falls at most by the `share` of the step taken."""
    accuracy = limits.problem.accuracy
    wanted = CENTERING * jnp.maximum(predicted_decrease, accuracy) / len(point.limits)
    lowest = duals.barrier * jnp.maximum(1 - share, FASTEST_FALL)
    barrier = jnp.clip(wanted, lowest, duals.barrier)

    room = limits.softness * duals.multipliers - point.limits
    slack = jnp.where(room > SLACK_RESET * duals.slack, room, duals.slack)
    largest = jnp.where(limits.is_equality, jnp.inf, MOST_PRODUCT * barrier / slack)
    return Duals(slack, jnp.minimum(duals.multipliers, largest), barrier)


# --- Steps towards the constraints from afar, by Levenberg and Marquardt. The cost plays no part.
#
# Out there the linearized constraints may contradict each other, which stalls an interior method.
# With c the distances to the broken constraints and J their unit normals, the step d minimizes
#
#     |c + J d|**2 + damping * |d|**2.

OVERSHOOT = 1.1  # So that a step ends inside an inequality.
# The damping is this times (distance / radius)**2: it sets in once a step is far past the radius.
DAMPING = 0.01
LEAST_DAMPING = 1e-5  # Keeps constraints that repeat each other solvable in float32.
MOST_DAMPING = 10  # Beyond it the step is plain steepest descent anyway.
LEAST_ROOM = 1e-9  # To a bound. A variable that lies on one must not get a compliance of 0.


def approach_system(limits: Limits, point: Linearization, radius: Array) -> System:
    """That step, as a Newton system for a Hessian of 1."""
    r, n = limits.r, limits.n
    broken = limits.is_equality[:r] | (limits.is_inequality[:r] & (point.limits[:r] > 0))
    broken &= point.slopes > 0
    norms = point.norms
    distances = jnp.where(broken, point.limits[:r] / norms, 0)
    damping = jnp.clip(DAMPING * (distances**2).sum() / radius**2, LEAST_DAMPING, MOST_DAMPING)

    gradient = ((distances / norms)[:, None] * point.jacobian).sum(axis=0)
    of_bounds = _compliance_of_bounds(point.limits[r:], gradient, damping)
    of_values = jnp.where(broken, damping * norms**2, jnp.inf)
    residuals = distances * norms * np.where(limits.is_inequality[:r], OVERSHOOT, 1)
    return System(
        gradient=jnp.zeros(n, distances.dtype),
        residuals=jnp.pad(residuals, (0, 2 * n)),
        compliance=jnp.append(of_values, of_bounds),
    )


def _compliance_of_bounds(bounds: Array, gradient: Array, damping: Array) -> Array:
    """(2n,) affine scaling: a variable near the bound that it is pulled to moves less."""
    pull = jnp.append(gradient, -gradient)
    return jnp.where(pull > 0, damping * (LEAST_ROOM - bounds) / pull, jnp.inf)
