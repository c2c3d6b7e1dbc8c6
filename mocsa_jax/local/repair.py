"""Bringing points back to the equalities, which crossover leaves at once."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.local.dense import invert_positive, product
from mocsa_jax.local.landscape import Landscape

STEPS = 3
AT_BOUND = 1e-4  # How readily a variable leaves its bound, against one in the middle of the box.


def repair(landscape: Landscape, base: Array, x: Array, values: Array) -> tuple[Array, Array]:
    """Points x (k, n) with values (k, r), after STEPS of Newton's with the Jacobian at base (n,).

    One Jacobian serves all the children of a parent. A point moves only if it violates less.
    """
    model, widths, stretch = landscape.model, landscape.widths, landscape.stretch
    lower, upper = model.space.box()
    first = sum(model.sizes[:2])
    scales = landscape.scales[first:]
    rows = model.linearize(base, landscape.args)[1][first:] * widths[None] / scales[:, None]
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    yielding = rows * (jnp.minimum(base - lower, upper - base) * stretch + AT_BOUND)[None]
    moves = product(invert_positive(product(yielding, rows.T)), yielding)
    moves *= widths[None] / scales[:, None]

    def step(_: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moved = now[0] - product(now[1][:, first:], moves)
        moved = jnp.clip(jnp.where(jnp.isfinite(moved), moved, now[0]), lower[None], upper[None])
        found = model.evaluate(moved, landscape.args)
        penalty = jax.vmap(landscape.penalty)(found)
        better = penalty < now[2]
        kept = jnp.where(better[:, None], moved, now[0]), jnp.where(better[:, None], found, now[1])
        return *kept, jnp.where(better, penalty, now[2])

    return lax.fori_loop(0, STEPS, step, (x, values, jax.vmap(landscape.penalty)(values)))[:2]
