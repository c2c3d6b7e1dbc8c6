"""What a descent knows of the Hessian: BFGS, with a limited memory or with a whole matrix.

Both learn from pairs of a step s and the change y of the gradient. Both give the inverse as F F',
once a known diagonal is added to the Hessian.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.local.dense import cholesky, invert_upper, product, solve_lower, solve_transposed
from mocsa_jax.tools.arrays import indices, take

# The most that one step may change the scale by. A fall lengthens steps, and so is the riskier.
MOST_FALL = 10
MOST_RISE = 100
STIFFENING = 10  # Of the scale after a system that could not be solved, to ease the next one.


def _next_scale(scale: Array, ss: Array, yy: Array) -> Array:
    """The curvature to assume in unknown directions, after a pair with these squared lengths."""
    return jnp.clip(jnp.sqrt(yy / ss), scale / MOST_FALL, scale * MOST_RISE)


def _stiffened_if(condition: Array, scale: Array) -> Array:
    return scale * jnp.where(condition, STIFFENING, 1)


# --- Limited-memory BFGS.
#
# Each pair updates the inverse Hessian as
#
#     H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y.
#
# With the pairs as the rows of S and Y, R the upper triangle of S Y' and D its diagonal, all of
# those updates together are the compact form of Byrd, Nocedal and Schnabel:
#
#     H = (I - W' Y) H0 (I - Y' W) + W' D W,    where W = R^-1 S.

PAIRS = 10  # The usual memory. A step's work grows with its square.
LEAST_COSINE = 1e-4  # Between s and y. A pair nearer to a right angle would blow H up.


class CompactInverse(NamedTuple):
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


class LimitedMemory(NamedTuple):
    """The last pairs.

    Attributes:
        steps: (k, n) the last steps, oldest first and scaled to length 1; 0 for none.
        changes: (k, n) how each changed the gradient.
        scale: the curvature that is assumed in all other directions.
    """

    steps: Array
    changes: Array
    scale: Array

    @classmethod
    def unknown(cls, x: Array) -> "LimitedMemory":
        """No pairs yet, for points like x (n,)."""
        pairs = jnp.zeros((min(PAIRS, len(x) + 1), len(x)), x.dtype)
        return cls(pairs, pairs, jnp.ones((), x.dtype))

    def updated(self, step: Array, change: Array, usable: Array) -> "LimitedMemory":
        """After `step` (n,) changed the gradient by `change` (n,), if that pair is `usable`."""
        ss, sy, yy = (step * step).sum(), (step * change).sum(), (change * change).sum()
        usable &= (ss > 0) & jnp.isfinite(yy)
        convex = usable & (sy > LEAST_COSINE * jnp.sqrt(ss * yy))
        scale = _next_scale(self.scale, ss, yy)

        def with_newest(rows: Array, row: Array) -> Array:
            """If the pair is kept, all rows move up by one and it takes the last place."""
            places = indices(len(rows)) + convex.astype(jnp.int32)
            moved_up = take(rows, jnp.minimum(places, len(rows) - 1))
            return jnp.where(places[:, None] < len(rows), moved_up, (row * lax.rsqrt(ss))[None])

        return LimitedMemory(
            steps=with_newest(self.steps, step),
            changes=with_newest(self.changes, change),
            scale=jnp.where(usable, scale, self.scale),
        )

    def forgotten_if(self, condition: Array) -> "LimitedMemory":
        """Without its pairs, if `condition` holds."""
        return self._replace(steps=jnp.where(condition, 0, self.steps))

    def stiffened_if(self, condition: Array) -> "LimitedMemory":
        """The curvature after a system that could not be solved, if `condition` says so."""
        return self._replace(scale=_stiffened_if(condition, self.scale))

    def inverse(self, diagonal: Array, free: Array) -> CompactInverse:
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
        return CompactInverse(
            initial=jnp.where(free, 1 / (self.scale + diagonal), 0),
            solved_steps=product(solver, steps),
            changes=changes,
            curvatures=jnp.where(usable, curvatures, 0),
        )


# --- BFGS with a whole matrix B, which forgets nothing and so follows a narrow valley much sooner.
#
#     B <- B - B s s' B / s'B s + y y' / s'y

POWELL_DAMPING = 0.2  # The usual least share of s'B s that s'y keeps, so that B stays positive.
# BFGS is slow to mend a curvature that is too high, as on coming down from a steep slope. So all of
# B shrinks by s'y / s'B s (Oren and Luenberger), but in one step to no less than this share.
LEAST_SELF_SCALING = 0.7


class CholeskyInverse(NamedTuple):
    """H = F F', where F' is the inverse of `lower` (n, n) over the `free` (n,) variables."""

    lower: Array
    free: Array

    def times_factor(self, rows: Array) -> Array:
        """`rows` (j, n) times F."""
        return solve_lower(self.lower, jnp.where(self.free[None], rows, 0).T).T

    def factor_times(self, vector: Array) -> Array:
        """F times a vector (n,)."""
        return jnp.where(self.free, solve_transposed(self.lower, vector[:, None])[:, 0], 0)


class WholeMatrix(NamedTuple):
    """As `LimitedMemory`. The `matrix` (n, n) is 0 until the first pair, and `scale` stands in."""

    matrix: Array
    scale: Array

    @classmethod
    def unknown(cls, x: Array) -> "WholeMatrix":
        return cls(jnp.zeros((len(x), len(x)), x.dtype), jnp.ones((), x.dtype))

    def updated(self, step: Array, change: Array, usable: Array) -> "WholeMatrix":
        ss, sy, yy = (step * step).sum(), (step * change).sum(), (change * change).sum()
        scale = _next_scale(self.scale, ss, yy)
        matrix = self._hessian(scale)
        predicted = (matrix * step[None]).sum(axis=1)
        sbs = (step * predicted).sum()
        shrinkage = jnp.clip(sy / sbs, LEAST_SELF_SCALING, 1)
        matrix, predicted, sbs = shrinkage * matrix, shrinkage * predicted, shrinkage * sbs

        damped_sy = jnp.maximum(sy, POWELL_DAMPING * sbs)
        trust = jnp.where(sy < damped_sy, (sbs - damped_sy) / (sbs - sy), 1)
        added = (trust * change + (1 - trust) * predicted) * lax.rsqrt(damped_sy)
        removed = predicted * lax.rsqrt(sbs)
        matrix += added[:, None] * added[None] - removed[:, None] * removed[None]
        usable &= (ss > 0) & jnp.isfinite(yy)
        is_sound = usable & jnp.isfinite((added**2 + removed**2).sum())
        return WholeMatrix(
            jnp.where(is_sound, matrix, self.matrix), jnp.where(usable, scale, self.scale)
        )

    def forgotten_if(self, condition: Array) -> "WholeMatrix":
        return self._replace(matrix=jnp.where(condition, 0, self.matrix))

    def stiffened_if(self, condition: Array) -> "WholeMatrix":
        """Rounding has left the matrix indefinite, so it goes."""
        return self.forgotten_if(condition)._replace(scale=_stiffened_if(condition, self.scale))

    def inverse(self, diagonal: Array, free: Array) -> CholeskyInverse:
        matrix = jnp.where(free[:, None] & free[None], self._hessian(self.scale), 0)
        return CholeskyInverse(cholesky(matrix + jnp.diag(jnp.where(free, diagonal, 1))), free)

    def _hessian(self, scale: Array) -> Array:
        identity = np.eye(len(self.matrix), dtype=self.matrix.dtype)
        return jnp.where(self.matrix[0, 0] > 0, self.matrix, scale * identity)


Curvature: TypeAlias = LimitedMemory | WholeMatrix
InverseHessian: TypeAlias = CompactInverse | CholeskyInverse
