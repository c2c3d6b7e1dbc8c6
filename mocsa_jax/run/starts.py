"""The user's start points."""

from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.space import Space


def start_points(space: Space, initial: Any) -> np.ndarray:
    """(k, n) distinct points of the space, in the user's order."""
    if initial is None:
        return np.zeros((0, space.size))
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
    if (fractional := abs(whole - rows) > 1e-6).any():
        name = space.names[fractional.any(axis=0).argmax()]
        checks.warn(f"initial has fractions for the integer variable {name}; they were rounded")
    return distinct_inside(space, whole)


def distinct_inside(space: Space, rows: np.ndarray, dtype: Any = None) -> np.ndarray:
    if not len(rows):
        return rows
    rows = np.clip(rows, *space.box(dtype))
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def for_generation(rows: np.ndarray, generation: int, trials: int, dtype: Any) -> np.ndarray | None:
    """(trials, n) the share of `rows` that enters in this generation, then NaN."""
    if not len(rows):
        return None
    share = rows[generation * trials :][:trials]
    given = np.full((trials, rows.shape[1]), np.nan, dtype)
    given[: len(share)] = share
    return given
