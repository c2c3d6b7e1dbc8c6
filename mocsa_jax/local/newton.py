"""One Newton step, with a Hessian from limited-memory BFGS."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.local.dense import invert_upper, product, solve_positive
from mocsa_jax.local.interior import Linearization, System
from mocsa_jax.tools.arrays import indices, take

# --- Limited-memory BFGS, for a Hessian that is the sum of an unknown part and a known diagonal.
#
# Each pair of a step s and the change y of the gradient updates the inverse Hessian as
#
#     H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y.
#
# With the pairs as the rows of S and Y, R the upper triangle of S Y' and D its diagonal, all of
# those updates together are the compact form of Byrd, Nocedal and Schnabel:
#
#     H = (I - W' Y) H0 (I - Y' W) + W' D W,    where W = R^-1 S.

PAIRS = 10  # The usual memory. A step's work grows with its square.
LEAST_COSINE = 1e-4  # Between s and y. A pair nearer to a right angle would blow H up.
# The most that one step may change the scale by. A fall lengthens steps, and so is the riskier.
MOST_FALL = 10
MOST_RISE = 100


class InverseHessian(NamedTuple):
    """H = F F', with the factor F = [(I - W' Y) sqrt(H0), W' sqrt(D)] of shape (n, n + k)."""

    initial: Array  # (n,) the diagonal of H0
    solved_steps: Array  # (k, n) W
    changes: Array  # (k, n) Y
    curvatures: Array  # (k,) the diagonal of D

    def times_factor(self, rows: Array) -> Array:
        """`rows` (j, n) times F."""
        along_pairs = product(rows, self.solved_steps.T)
        rest = rows - product(along_pairs, self.changes)
        return jnp.hstack(
            [rest * jnp.sqrt(self.initial)[None], along_pairs * jnp.sqrt(self.curvatures)[None]]
        )

    def factor_times(self, vector: Array) -> Array:
        """F times a vector (n + k,)."""
        n = len(self.initial)
        rest = vector[:n] * jnp.sqrt(self.initial)
        along_pairs = vector[n:] * jnp.sqrt(self.curvatures)
        along_pairs -= (self.changes * rest[None]).sum(axis=1)
        return rest + (self.solved_steps * along_pairs[:, None]).sum(axis=0)


class Curvature(NamedTuple):
    """What is known of the Hessian.

    Attributes:
        steps: (k, n) the last steps, oldest first and scaled to length 1; 0 for none.
        changes: (k, n) how each changed the gradient.
        scale: the curvature that is assumed in all other directions.
    """

    steps: Array
    changes: Array
    scale: Array

    @classmethod
    def unknown(cls, x: Array) -> "Curvature":
        """No pairs yet, for points like x (n,)."""
        pairs = jnp.zeros((min(PAIRS, len(x) + 1), len(x)), x.dtype)
        return cls(pairs, pairs, jnp.ones((), x.dtype))

    def updated(self, step: Array, change: Array, usable: Array) -> "Curvature":
        """After `step` (n,) changed the gradient by `change` (n,), if that pair is `usable`."""
        ss, sy, yy = (step * step).sum(), (step * change).sum(), (change * change).sum()
        usable &= (ss > 0) & jnp.isfinite(yy)
        convex = usable & (sy > LEAST_COSINE * jnp.sqrt(ss * yy))
        scale = jnp.clip(jnp.sqrt(yy / ss), self.scale / MOST_FALL, self.scale * MOST_RISE)

        def with_newest(rows: Array, row: Array) -> Array:
            """If the pair is kept, all rows move up by one and it takes the last place."""
            places = indices(len(rows)) + convex.astype(jnp.int32)
            moved_up = take(rows, jnp.minimum(places, len(rows) - 1))
            return jnp.where(places[:, None] < len(rows), moved_up, (row * lax.rsqrt(ss))[None])

        return Curvature(
            steps=with_newest(self.steps, step),
            changes=with_newest(self.changes, change),
            scale=jnp.where(usable, scale, self.scale),
        )

    def forgotten_if(self, condition: Array) -> "Curvature":
        """Without its pairs, if `condition` holds."""
        return self._replace(steps=jnp.where(condition, 0, self.steps))

    def inverse(self, diagonal: Array, free: Array) -> InverseHessian:
        """The inverse of the Hessian plus `diagonal` (n,), over the `free` (n,) variables.

        The diagonal joins each pair, so the result stays positive however large it is.
        """
        steps = jnp.where(free[None], self.steps, 0)
        changes = jnp.where(free[None], self.changes + diagonal[None] * steps, 0)
        products = product(steps, changes.T)
        on_diagonal = np.eye(len(steps), dtype=bool)
        curvatures = jnp.where(on_diagonal, products, 0).sum(axis=0)
        usable = curvatures > 0
        triangle = jnp.where(on_diagonal & ~usable[None], 1, products)
        solver = jnp.where(usable[None], invert_upper(triangle), 0)
        return InverseHessian(
            initial=jnp.where(free, 1 / (self.scale + diagonal), 0),
            solved_steps=product(solver, steps),
            changes=changes,
            curvatures=jnp.where(usable, curvatures, 0),
        )


# --- One Newton step on the optimality (KKT) conditions, by the Schur complement.
#
# The step d (n,) and the changes e (L,) of the multipliers solve
#
#     B d + A' e = -gradient    and    A d - compliance * e = -residuals,
#
# where B is the Hessian and A (L, n) holds the gradients of the limits. The bounds are eliminated
# into the diagonal of B. With B^-1 = F F' from `curvature`, what is left is one Cholesky system:
#
#     (A F F' A' + diag(compliance)) e = residuals - A F F' gradient.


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
