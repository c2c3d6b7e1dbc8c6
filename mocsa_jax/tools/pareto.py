"""Pareto filtering and thinning of point sets.

What takes `AnyArray` serves both the host, in NumPy, and a compiled program.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from mocsa_jax.tools.arrays import (
    AnyArray,
    any_of,
    array_module,
    indices,
    materialized,
    sum_of_few,
    with_rows,
)

MOOCORE_OBJECTIVES = 31  # The most that every version of it takes.
MOOCORE_LARGEST = 1e300  # On an infinite value it errs, or ends the process.
ROUNDINGS = 8  # Violations that differ by no more count as equal.
TRADEOFF_BOUND = 1e-3  # A gain must be this share of a loss to be worth a place in a front.


def non_dominated(f: np.ndarray) -> np.ndarray:
    """Indices of the distinct non-dominated rows of f (k, m), by the first objective."""
    rows = np.flatnonzero(_is_non_dominated(f))
    return rows[np.lexsort(f[rows].T[::-1])]


def _is_non_dominated(f: np.ndarray) -> np.ndarray:
    """(k,) for f (k, m). Of equal rows, only the first is."""
    if len(f) > 1 and 2 < f.shape[1] <= MOOCORE_OBJECTIVES:
        import moocore

        return moocore.is_nondominated(f.astype(float).clip(-MOOCORE_LARGEST, MOOCORE_LARGEST))
    order = np.lexsort(f.T[::-1])  # Only an earlier row can then dominate.
    if f.shape[1] <= 2:
        last = f[order, -1]
        # NumPy 2.6 warns if a bare Python float is joined to float32, so it is in a list.
        holds = last < np.minimum.accumulate(np.append([np.inf], last))[:-1]
    else:
        holds = [not (f[order[:at]] <= f[row]).all(axis=1).any() for at, row in enumerate(order)]
    return with_rows(np.zeros(len(f), bool), order, holds)


def undominated(f: AnyArray, candidates: AnyArray) -> AnyArray:
    """(k,) the `candidates` (k,) among f (k, m) that no other dominates, or equals and precedes."""
    if isinstance(f, np.ndarray):  # A log is too long to compare all its pairs.
        rows = np.flatnonzero(candidates)
        return with_rows(np.zeros_like(candidates), rows, _is_non_dominated(f[rows]))
    columns, rows = materialized(f.T), indices(len(f))
    no_worse = functools.reduce(operator.and_, (each[:, None] <= each[None] for each in columns))
    better = functools.reduce(operator.or_, (each[:, None] < each[None] for each in columns))
    beats = no_worse & (better | (rows[:, None] < rows[None]))
    return candidates & ~any_of(candidates[:, None] & beats)


def with_bounded_tradeoffs(scaled: AnyArray, is_exempt: Sequence[bool]) -> AnyArray:
    """(k, m) on which dominance is alpha-dominance, for objectives (k, m) in spreads of the front.

    A loss in an objective that `is_exempt` (m,) does not count. Nor does one of more than a spread
    outside the front, so that a point far from a collapsed front survives on any real gain.
    """
    xp, exempt = array_module(scaled), np.array(is_exempt)
    losses = [xp.clip(scaled[:, column], -1, 2) for column in np.flatnonzero(~exempt)]
    return scaled + TRADEOFF_BOUND * sum_of_few(losses)[:, None] if losses else scaled


def igd_plus(f: AnyArray, among: AnyArray, front: AnyArray, on_front: AnyArray) -> AnyArray:
    """The IGD+ of the rows `among` (k,) of f (k, m), against those `on_front` of `front` (j, m).

    The result means nothing unless each mask holds a row.
    """
    if isinstance(f, np.ndarray):  # A large batch has thousands to take at each check.
        import moocore

        return np.asarray(moocore.igd_plus(f[among], front[on_front]) if among.any() else 0.0)
    behind = jnp.linalg.norm(jnp.maximum(f[:, None] - front[None], 0), axis=2)
    return behind.min(axis=0, where=among[:, None], initial=np.inf).mean(where=on_front)


def least_violating(f: AnyArray, violation: AnyArray) -> AnyArray:
    """(k,) of the rows with finite f (k, m) and violation (k,): the feasible, or the nearest."""
    xp = array_module(f)
    counts = xp.isfinite(f).all(axis=1) & xp.isfinite(violation)
    least = xp.min(violation, where=counts, initial=np.inf)
    return counts & (violation <= least * (1 + ROUNDINGS * xp.finfo(violation.dtype).eps))


def front_first(f: AnyArray, on_front: AnyArray, maximize: Sequence[bool]) -> AnyArray:
    """(k,) all rows of the minimized f (k, m), with those `on_front` (k,) first.

    Those go by the first objective in the user's sign, and where that ties by the others.
    """
    xp = array_module(f)
    first = xp.where(on_front, -f[:, 0] if maximize[0] else f[:, 0], np.inf)
    return xp.lexsort([*f.T[:0:-1], first])


def ranges(f: AnyArray, among: AnyArray | None = None) -> AnyArray:
    """(m,) the extent of f (k, m), or of its rows `among` (k,), with 1 in place of 0."""
    xp, counts = array_module(f), True if among is None else among[:, None]
    highest = xp.max(f, axis=0, where=counts, initial=-np.inf)
    lowest = xp.min(f, axis=0, where=counts, initial=np.inf)
    return xp.where(highest > lowest, highest - lowest, 1)


def farthest_first(f: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` rows of f (k, m): the best in each objective, then always the farthest."""
    columns = np.ascontiguousarray(f.T)
    ends = f.argmin(axis=0).tolist()
    taken: list[int] = []
    squares = np.full(len(f), np.inf)  # Of the distances to the nearest row taken.
    while len(taken) < min(count, len(f)):
        row = next((end for end in ends if squares[end] >= 0), int(squares.argmax()))
        taken.append(row)
        squares = np.minimum(squares, ((columns - columns[:, row, None]) ** 2).sum(axis=0))
        squares[row] = -1
    return np.array(taken)


def thin(f: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows of f (k, m), evenly spread, in their order."""
    return f if len(f) <= count else f[np.sort(farthest_first(f / ranges(f), count))]


def distances_to_sample(f: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """(k,) Euclidean distances from f (k, m) to the nearest row of sample (j, m)."""
    return np.array([np.linalg.norm(sample - point, axis=1).min() for point in f])
