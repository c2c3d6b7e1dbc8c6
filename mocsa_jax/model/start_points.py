"""The user's start points."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from mocsa_jax.model.space import Space
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree, distinct_rows, working_dtype
from mocsa_jax.tools.jax_modes import is_traced
from mocsa_jax.tools.randomness import digests

LEAST_FRACTION = 1e-6  # An integer that is off by less has only been through arithmetic.


def checked(space: Space, initial: PyTree) -> np.ndarray:
    """(k, n) distinct points of the space, in the user's order.

    Without any of the user's, a space with an `Unbounded` has its start.
    """
    if initial is None:
        return space.first_point[None] if space.unbounded.any() else np.zeros((0, space.size))
    rows = space.rows("initial", initial)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"initial must be finite, but row {row} has {rows[row, column]} for "
            f"{space.names[column]}; drop that row"
        )
    outside = space.is_outside(rows).any(axis=1)
    if outside.any():
        checks.warn(f"initial has {outside.sum()} row(s) outside the bounds; they were clipped")
    whole = np.where(space.integer, np.round(rows), rows)
    fractional = abs(whole - rows) > LEAST_FRACTION
    if fractional.any():
        name = space.names[fractional.any(axis=0).argmax()]
        checks.warn(f"initial has fractions for the integer variable {name}; they were rounded")
    return distinct_inside(space, whole)


def distinct_inside(space: Space, rows: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """The rows (k, n) clipped to the box in `dtype`, without those that then repeat."""
    if not len(rows):
        return rows
    rows = np.clip(rows, *space.box(dtype))
    return distinct_rows(rows)


def for_generation(
    rows: np.ndarray, generation: int, at_once: int, trials: int, dtype: DTypeLike
) -> np.ndarray | None:
    """(trials, n) the rows that enter in this generation, `at_once` in each, then NaN."""
    if not len(rows):
        return None
    share = rows[generation * at_once :][:at_once]
    given = np.full((trials, rows.shape[1]), np.nan, dtype)
    given[: len(share)] = share
    return given


def holds_start_point(given: Array | None, trials: int) -> Array:
    """(trials,) the rows of `given` (trials, n) that hold a start point, and not NaN."""
    return jnp.zeros(trials, bool) if given is None else ~jnp.isnan(given[:, 0])


def by_generation(space: Space, initial: PyTree, trials: int) -> Array | None:
    """(G, trials, n) the start points for the first G generations, then NaN. They may be traced."""
    if is_traced(initial):
        rows = _of_traced(space, initial)
    else:
        rows = jnp.asarray(checked(space, initial), working_dtype())
    if not len(rows):
        return None
    filled_up = jnp.pad(rows, ((0, -len(rows) % trials), (0, 0)), constant_values=jnp.nan)
    return filled_up.reshape(-1, trials, space.size)


def _of_traced(space: Space, initial: PyTree) -> Array:
    """(k, n) as `checked`, but with NaN for a row that repeats or is not finite, and no word."""
    rows = lax.stop_gradient(space.traced_rows("initial", initial))
    is_finite = jnp.isfinite(rows).all(axis=1)
    if space.unbounded.any():
        start = space.first_point[None].astype(rows.dtype)
        rows = jnp.where(is_finite.any(), rows, start)
        is_finite |= ~is_finite.any()
    lower, upper = space.box()
    rows = jnp.clip(jnp.where(space.integer[None], jnp.round(rows), rows), lower[None], upper[None])

    hashes = digests(rows)
    repeats = jnp.triu((hashes[:, None] == hashes[None]) & is_finite[:, None], k=1).any(axis=0)
    return jnp.where((is_finite & ~repeats)[:, None], rows, jnp.nan)
