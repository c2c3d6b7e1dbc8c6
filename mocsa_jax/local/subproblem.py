"""The small quadratic program behind each step of the descent."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.fusion import stored

SWEEPS = 2


def project(
    rows: Array,
    weights: Array,
    limits: Array,
    two_sided: np.ndarray,
    box: tuple[Array, Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """About the step nearest to `-weights @ rows` in `box` for which `rows @ step <= limits`.

    For multipliers y the best step is clip(-(weights + y) @ rows), so each sweep corrects
    one multiplier at a time by a Newton step.

    Args:
        rows: (r, n), each of length 1 or 0.
        weights: (r,).
        limits: (r,); infinite where a row does not bind.
        two_sided: (r,) bool, true where the row must meet its limit exactly.
        box: the least and greatest step, each (n,).
        multipliers: (r,) to start from.

    Returns:
        The step (n,) and its multipliers (r,).
    """
    count = len(rows)
    floors = jnp.where(two_sided, -jnp.inf, 0).astype(rows.dtype)

    def correct(visit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        unclipped, multipliers = carry
        index = visit % count
        row, limit, floor, old = (
            lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
            for array in (rows, limits, floors, multipliers)
        )
        step = jnp.clip(unclipped, *box)
        height, slope = stored(((row * step).sum(), jnp.where(step == unclipped, row**2, 0).sum()))
        # The slope is too small when the step frees clipped variables, so large steps are damped.
        over = height - limit
        new = stored(jnp.maximum(old + over / (slope + jnp.clip(abs(over), 1e-8, 1)), floor))
        return unclipped - (new - old) * row, jnp.where(
            jnp.arange(count) == index, new, multipliers
        )

    start = -((weights + multipliers)[:, None] * rows).sum(axis=0)
    sweeps = SWEEPS * (2 if two_sided.any() else 1)
    unclipped, multipliers = lax.fori_loop(0, sweeps * count, correct, (start, multipliers))
    return jnp.clip(unclipped, *box), multipliers
