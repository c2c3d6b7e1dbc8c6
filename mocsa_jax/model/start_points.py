"""The user's start points."""

import numpy as np
from numpy.typing import DTypeLike

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree, distinct_rows
from mocsa_jax.model.space import Space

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
    lower, upper = space.box()
    # The points may come from a run in float32.
    rounding = np.finfo(np.float32).eps * np.maximum(abs(lower), abs(upper))
    outside = ((rows < lower - rounding) | (rows > upper + rounding)).any(axis=1)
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
