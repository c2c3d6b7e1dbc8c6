"""Limited-memory BFGS, for a Hessian that is the sum of an unknown part and a known diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.local.dense import invert_upper, product

PAIRS = 10


class Curvature(NamedTuple):
    """The last k steps (k, n), oldest first and of length 1, and how each changed the gradient.

    `level` is the curvature assumed in all other directions.
    """

    steps: Array
    changes: Array
    level: Array

    @classmethod
    def none(cls, x: Array) -> "Curvature":
        pairs = jnp.zeros((min(PAIRS, len(x) + 1), len(x)), x.dtype)
        return cls(pairs, pairs, jnp.ones((), x.dtype))

    def updated(self, step: Array, change: Array, usable: Array) -> "Curvature":
        """After `step` (n,) changed the gradient by `change` (n,)."""
        squares, bend, turn = jnp.stack([step * step, step * change, change * change]).sum(axis=1)
        usable &= (squares > 0) & jnp.isfinite(turn)
        convex = usable & (bend > 1e-4 * jnp.sqrt(squares * turn))
        level = jnp.clip(jnp.sqrt(turn / squares), self.level / 10, self.level * 100)

        def shifted(rows: Array, row: Array) -> Array:
            return jnp.where(convex, jnp.vstack([rows[1:], row * lax.rsqrt(squares)]), rows)

        pairs = shifted(self.steps, step), shifted(self.changes, change)
        return Curvature(*pairs, jnp.where(usable, level, self.level))

    def forgotten(self, forgets: Array) -> "Curvature":
        return self._replace(steps=jnp.where(forgets, 0, self.steps))

    def inverse(self, diagonal: Array, free: Array) -> "Inverse":
        """Of the Hessian plus `diagonal` (n,), over the `free` (n,) variables.

        The diagonal joins each pair, so the result stays positive however large it is.
        """
        steps = jnp.where(free[None], self.steps, 0)
        changes = jnp.where(free[None], self.changes + diagonal[None] * steps, 0)
        overlaps = product(steps, changes.T)
        bends = (steps * changes).sum(axis=1)
        usable = bends > 0
        table = jnp.where(
            jnp.eye(len(steps), dtype=bool), jnp.where(usable, bends, 1)[None], overlaps
        )
        duals = product(invert_upper(table), jnp.where(usable[:, None], steps, 0))
        base = jnp.where(free, 1 / (self.level + diagonal), 0)
        return Inverse(base, duals, changes, jnp.where(usable, bends, 0))


class Inverse(NamedTuple):
    """H = F F', with F = [(I - duals' changes) sqrt(base), duals' sqrt(bends)] of shape (n, n + k).

    That is the two-loop recursion of Nocedal, with each loop as one product.
    """

    base: Array  # (n,)
    duals: Array  # (k, n)
    changes: Array  # (k, n)
    bends: Array  # (k,)

    def factored(self, rows: Array) -> Array:
        """rows (j, n) times F."""
        shares = product(rows, self.duals.T)
        rest = rows - product(shares, self.changes)
        return jnp.hstack([rest * jnp.sqrt(self.base)[None], shares * jnp.sqrt(self.bends)[None]])

    def restored(self, vector: Array) -> Array:
        """F times a vector (n + k,)."""
        n = len(self.base)
        rest = vector[:n] * jnp.sqrt(self.base)
        shares = vector[n:] * jnp.sqrt(self.bends) - (self.changes * rest[None]).sum(axis=1)
        return rest + (self.duals * shares[:, None]).sum(axis=0)
