"""The small quadratic program behind each projected step."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.fusion import stored

SWEEPS = 2  # Twice as many where there are equalities.


def project(
    rows: Array,
    weights: Array,
    limits: Array,
    equalities: int,
    box: tuple[Array, Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """About the step nearest to `-weights @ rows` in `box` for which `rows @ step <= limits`.

    For multipliers y the best step is clip(-(weights + y) @ rows), so each sweep corrects one
    multiplier at a time by a Newton step.

    Args:
        rows: (r, n), each of length 1 or 0.
        weights: (r,).
        limits: (r,); infinite where a row does not bind.
        equalities: how many of the last rows must meet their limits exactly.
        box: the least and greatest step, each (n,).
        multipliers: (r,) to start from.

    Returns:
        The step (n,) and its multipliers (r,).
    """
    count, first = len(rows), len(rows) - equalities
    floors = np.repeat([0, -np.inf], [first, equalities]).astype(rows.dtype)
    start = -((weights + multipliers)[:, None] * rows).sum(axis=0)
    if equalities > 1:
        normals, targets, recipes = _orthonormal(rows[first:], limits[first:])
        rows, limits = jnp.vstack([rows[:first], normals]), jnp.append(limits[:first], targets)

    def correct(visit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        unclipped, found = carry
        index = visit % count
        row, limit, floor, old = (_entry(array, index) for array in (rows, limits, floors, found))
        step = jnp.clip(unclipped, *box)
        height, slope = stored(((row * step).sum(), jnp.where(step == unclipped, row**2, 0).sum()))
        # The slope is too small when the step frees clipped variables, so large steps are damped.
        over = height - limit
        new = stored(jnp.maximum(old + over / (slope + jnp.clip(abs(over), 1e-8, 1)), floor))
        return unclipped - (new - old) * row, jnp.where(jnp.arange(count) == index, new, found)

    visits = SWEEPS * (2 if equalities else 1) * count
    unclipped, found = lax.fori_loop(0, visits, correct, (start, multipliers))
    if equalities > 1:
        change = ((found - multipliers)[first:, None] * recipes).sum(axis=0)
        found = jnp.append(found[:first], multipliers[first:] + change)
    return jnp.clip(unclipped, *box), found


def _orthonormal(rows: Array, limits: Array) -> tuple[Array, Array, Array]:
    """The same equalities at right angles, by Gram and Schmidt: sweeps crawl between similar rows.

    Returns the rows (q, n), their limits (q,), and each as a combination (q, q) of those given.
    A row that repeats earlier ones becomes 0.
    """
    count, n = rows.shape

    def eliminate(index: Array, table: Array) -> Array:
        pivot = _entry(table, index)
        length = jnp.sqrt((pivot[:n] ** 2).sum())
        pivot = stored(jnp.where(length > 1e-4, pivot / length, 0))
        overlap = stored((table[:, :n] * pivot[None, :n]).sum(axis=1, keepdims=True))
        place = jnp.arange(count)[:, None]
        reduced = table - jnp.where(place > index, overlap, 0) * pivot[None]
        return jnp.where(place == index, pivot[None], reduced)

    table = jnp.column_stack([rows, limits, jnp.eye(count, dtype=rows.dtype)])
    table = lax.fori_loop(0, count, eliminate, table)
    return table[:, :n], table[:, n], table[:, n + 1 :]


def _entry(array: Array | np.ndarray, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
