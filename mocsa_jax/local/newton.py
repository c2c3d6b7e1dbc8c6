"""One Newton step on the optimality (KKT) conditions, by the Schur complement.

The step d (n,) and the changes e (L,) of the multipliers solve

    B d + A' e = -gradient    and    A d - compliance * e = -residuals,

where B is the Hessian and A (L, n) holds the gradients of the limits. The bounds are eliminated
into the diagonal of B. With B^-1 = F F' from `curvature`, what is left is one Cholesky system:

    (A F F' A' + diag(compliance)) e = residuals - A F F' gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.local.curvature import Curvature, InverseHessian
from mocsa_jax.local.dense import product, solve_positive
from mocsa_jax.local.interior import Linearization, System


class Solution(NamedTuple):
    """d (n,), e (L,), and the decrease d' B d, with the stiffness of the limits added to B."""

    step: Array
    multiplier_changes: Array
    predicted_decrease: Array


def solve(system: System, point: Linearization, curvature: Curvature, most_rows: int) -> Solution:
    """Solve the system, with at most `most_rows` of the r values in its dense part.

    The other values join the diagonal as the bounds do. That is an approximation, which keeps the
    dense part small where inequalities far outnumber variables.
    """
    r = len(point.jacobian)
    diagonal, gradient = _eliminate_bounds(system, r)
    dense: Array | slice = slice(r)
    if most_rows < r:
        dense = _stiffest_rows(system, point.jacobian, most_rows)
        diagonal, gradient = _eliminate_others(system, point.jacobian, dense, diagonal, gradient)

    inverse = curvature.inverse(diagonal, point.free)
    forces, factored_step = _solve_dense(system, point.jacobian, dense, inverse, gradient)
    step = -inverse.factor_times(factored_step)

    limit_changes = jnp.concatenate([(point.jacobian * step[None]).sum(axis=1), -step, step])
    changes = (limit_changes + system.residuals) / system.compliance
    changes = _with_forces(changes, dense, forces)
    resisted = _work_against_limits(limit_changes[:r], changes[:r], system.compliance[:r])
    return Solution(step, changes, (factored_step**2).sum() + resisted)


def _eliminate_bounds(system: System, r: int) -> tuple[Array, Array]:
    """What the bounds add to the Hessian's diagonal (n,), and the gradient (n,) with their pull."""
    n = len(system.gradient)
    lower, upper = (1 / system.compliance[r:]).reshape(2, n)
    pull = upper * system.residuals[r + n :] - lower * system.residuals[r : r + n]
    return lower + upper, system.gradient + pull


def _stiffest_rows(system: System, jacobian: Array, count: int) -> Array:
    """(count,) the values that resist a step most."""
    compliance = system.compliance[: len(jacobian)]
    stiffness = jnp.where(compliance > 0, (jacobian**2).sum(axis=1) / compliance, jnp.inf)
    return lax.top_k(stiffness, count)[1]


def _eliminate_others(
    system: System, jacobian: Array, dense: Array, diagonal: Array, gradient: Array
) -> tuple[Array, Array]:
    """The diagonal (n,) and gradient (n,), with the values that are not among `dense` added."""
    r = len(jacobian)
    is_dense = (jnp.arange(r)[:, None] == dense[None]).any(axis=1)
    stiffness = jnp.where(is_dense, 0, 1 / system.compliance[:r])
    diagonal += (stiffness[:, None] * jacobian**2).sum(axis=0)
    gradient += ((stiffness * system.residuals[:r])[:, None] * jacobian).sum(axis=0)
    return diagonal, gradient


def _solve_dense(
    system: System, jacobian: Array, dense: Array | slice, inverse: InverseHessian, gradient: Array
) -> tuple[Array, Array]:
    """e (j, 1) for the j `dense` values, and F' (gradient + A' e), which is (n + k,)."""
    compliance = system.compliance[dense]
    active = compliance < jnp.inf
    rows = jnp.where(active[:, None], jacobian[dense], 0)
    # The gradient rides along as a last row, so that one product gives matrix and right side.
    factored = inverse.times_factor(jnp.vstack([rows, gradient]))
    gram = product(factored[:-1], factored.T)
    matrix = gram[:, :-1] + jnp.diag(jnp.where(active, compliance, 0))
    right = jnp.where(active, system.residuals[dense] - gram[:, -1], 0)
    forces = solve_positive(matrix, right[:, None])
    return forces, factored[-1] + (forces * factored[:-1]).sum(axis=0)


def _with_forces(changes: Array, dense: Array | slice, forces: Array) -> Array:
    """`changes` (L,) with the solved `forces` (j, 1) in the places `dense`, with no scatter."""
    if isinstance(dense, slice):
        return jnp.append(forces, changes[len(forces) :])
    places = jnp.arange(len(changes))[None] == dense[:, None]
    return jnp.where(places.any(axis=0), jnp.where(places, forces, 0).sum(axis=0), changes)


def _work_against_limits(limit_changes: Array, force_changes: Array, compliance: Array) -> Array:
    """The values' share of d' B d. Its two forms agree where a residual is 0; the lesser counts."""
    work = jnp.minimum(limit_changes**2 / compliance, force_changes**2 * compliance)
    return jnp.where((compliance > 0) & jnp.isfinite(work), work, 0).sum()
