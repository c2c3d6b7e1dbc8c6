"""The small quadratic program behind each projected step, by Hildreth's dual coordinate ascent.

It seeks the step nearest to `-weights @ rows`, in a box, for which `rows @ step <= limits`. For
multipliers y the best step is clip(-(weights + y) @ rows), so each sweep corrects one multiplier at
a time by a Newton step, and keeps that of an inequality at or above 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax import control_flow
from mocsa_jax.fusion import materialized

SWEEPS = 2  # Few, since they start from the last step's multipliers. Equalities get twice as many.
LEAST_DAMPING = 1e-8  # Keeps a correction finite when every variable is clipped.
DEPENDENT = 1e-4  # A row of which so little is left by the earlier ones only repeats them.


def project(
    rows: Array,
    weights: Array,
    limits: Array,
    equalities: int,
    box: tuple[Array, Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """Solve the program above roughly.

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
    start = -((weights + multipliers)[:, None] * rows).sum(axis=0)
    if equalities <= 1:
        return _sweep(rows, limits, equalities, box, start, multipliers)

    first = len(rows) - equalities
    normals, targets, combinations = _orthonormal(rows[first:], limits[first:])
    rows = jnp.vstack([rows[:first], normals])
    limits = jnp.append(limits[:first], targets)
    step, found = _sweep(rows, limits, equalities, box, start, multipliers)
    change = ((found - multipliers)[first:, None] * combinations).sum(axis=0)
    return step, jnp.append(found[:first], multipliers[first:] + change)


def _sweep(
    rows: Array,
    limits: Array,
    equalities: int,
    box: tuple[Array, Array],
    unclipped: Array,
    multipliers: Array,
) -> tuple[Array, Array]:
    """The step (n,) and multipliers (r,), from `multipliers` and their `unclipped` step (n,)."""
    count = len(rows)
    floors = np.repeat([0, -np.inf], [count - equalities, equalities]).astype(rows.dtype)

    def correct(visit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        unclipped, multipliers = carry
        index = visit % count
        row, old = _entry(rows, index), _entry(multipliers, index)
        change = _newton_change(row, _entry(limits, index), unclipped, box)
        new = materialized(jnp.maximum(old + change, _entry(floors, index)))
        multipliers = jnp.where(jnp.arange(count) == index, new, multipliers)
        return unclipped - (new - old) * row, multipliers

    sweeps = 2 * SWEEPS if equalities else SWEEPS
    start = unclipped, multipliers
    unclipped, multipliers = control_flow.fori_loop(sweeps * count, correct, start)
    return jnp.clip(unclipped, *box), multipliers


def _newton_change(row: Array, limit: Array, unclipped: Array, box: tuple[Array, Array]) -> Array:
    """The change of one multiplier that would bring `row @ step` to its limit."""
    step = jnp.clip(unclipped, *box)
    value, slope = materialized(((row * step).sum(), jnp.where(step == unclipped, row**2, 0).sum()))
    excess = value - limit
    # The slope is too small when the change frees clipped variables, so large changes are damped.
    return excess / (slope + jnp.clip(abs(excess), LEAST_DAMPING, 1))


def _orthonormal(rows: Array, limits: Array) -> tuple[Array, Array, Array]:
    """The same equalities at right angles, by Gram and Schmidt: sweeps crawl between similar rows.

    Returns the rows (q, n), their limits (q,), and each as a combination (q, q) of those given.
    A row that repeats earlier ones becomes 0.
    """
    count, n = rows.shape

    def eliminate(index: Array, table: Array) -> Array:
        pivot = _entry(table, index)
        length = jnp.sqrt((pivot[:n] ** 2).sum())
        pivot = materialized(jnp.where(length > DEPENDENT, pivot / length, 0))
        overlap = materialized((table[:, :n] * pivot[None, :n]).sum(axis=1, keepdims=True))
        place = jnp.arange(count)[:, None]
        reduced = table - jnp.where(place > index, overlap, 0) * pivot[None]
        return jnp.where(place == index, pivot[None], reduced)

    table = jnp.column_stack([rows, limits, jnp.eye(count, dtype=rows.dtype)])
    table = control_flow.fori_loop(count, eliminate, table)
    return table[:, :n], table[:, n], table[:, n + 1 :]


def _entry(array: Array | np.ndarray, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
