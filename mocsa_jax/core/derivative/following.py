"""Moving a solution with its active constraints and bounds.

Let J be the Jacobian of the objectives, A that of the active constraints, and the diagonal W be 0
for a variable that cannot move. If the constraints change by dg, the least move that undoes that is
dx = -W A' (A W A')^-1 dg, and the objectives change by J dx. For the weights w of the solution,
w' J dx is the product of dg with the Lagrange multipliers.

A search never ends exactly on a constraint. So each yields by a *softness*, which grows with its
distance. It does no harm to hold one that is near but not active, since its multiplier is 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import take
from mocsa_jax.core.derivative.surroundings import Surroundings
from mocsa_jax.local.dense import product, solve_positive

STEEPNESS = 4  # At a third of the reach a constraint yields 1%, and at three times it holds 1%.
FARTHEST = 1e3  # In reaches. The softness of that still fits float32, and its square too.
ON_BOUND = 1e-3  # A variable of less softness is held whole, so that a corner is known for one.
LEAST_SOFTNESS = 1e-6  # Bounds the move for a constraint whose variables can hardly move.


class Following(NamedTuple):
    """What the c constraints do to the k rows of `Surroundings.slopes`.

    Attributes:
        response: (k, c) the change of each row for a unit change of each constraint.
        freedom: (k, k) the products of the rows' slopes, along the moves that are still free.
        unconstrained: (k,) its diagonal if there were only the bounds.
    """

    response: Array
    freedom: Array
    unconstrained: Array


class _Held(NamedTuple):
    """The j constraints that are nearest to a solution.

    Attributes:
        rows: (j,) their places among all constraints.
        normals: (j, n) their slopes, divided by their `lengths` (j,).
    """

    rows: Array
    normals: Array
    lengths: Array
    softness: Array


def follow(around: Surroundings) -> Following:
    """The terms of the formula above."""
    of_bounds = _softness(around.to_bounds / around.reach)
    mobility = jnp.where(of_bounds < ON_BOUND, 0, of_bounds / (1 + of_bounds))
    movable_slopes = around.slopes * mobility[None]
    freedom = product(movable_slopes, around.slopes.T)
    response = jnp.zeros((len(around.slopes), len(around.normals)), freedom.dtype)
    if not len(around.normals):
        return Following(response, freedom, freedom.diagonal())

    held = _nearest_constraints(around)
    overlaps = product(held.normals, movable_slopes.T)
    matrix = product(held.normals * mobility[None], held.normals.T) + jnp.diag(held.softness)
    forces = solve_positive(matrix, overlaps)
    response = response.at[:, held.rows].set(-forces.T / held.lengths[None])
    return Following(response, freedom - product(overlaps.T, forces), freedom.diagonal())


def _nearest_constraints(around: Surroundings) -> _Held:
    """At most two for each variable, since over n can be active only by repeating each other."""
    count, n = around.normals.shape
    lengths = jnp.linalg.norm(around.normals, axis=1)
    has_slope = lengths > 0
    lengths = jnp.where(has_slope, lengths, 1)
    distances = jnp.where(has_slope, around.slack / lengths, jnp.inf)
    rows = lax.top_k(-distances, min(count, 2 * n))[1]
    lengths = take(lengths, rows)
    return _Held(
        rows=rows,
        normals=take(around.normals, rows) / lengths[:, None],
        lengths=lengths,
        softness=_softness(take(distances, rows) / around.reach) + LEAST_SOFTNESS,
    )


def _softness(reaches: Array) -> Array:
    return jnp.minimum(reaches, FARTHEST) ** STEEPNESS
