"""Choosing k of the non-dominated points f (j, m), each objective scaled to its range.

`evenly` lowers the Riesz energy, the sum of distance**-s over all pairs. `by_igd_plus` solves a
k-medoids problem as PAM does: a greedy choice, and then swaps.
"""

import numpy as np

from mocsa_jax.tools import pareto

# Limits that keep a choice to about a second.
POOL_SIZE = 1500  # The points that a choice is made from and measured on, if there are more.
MOST_PAIRS = 10**7  # In a table of distances.
MOST_SWAPPED = 300  # A larger choice stays as it is first made.
ROUNDS = 8  # Of swaps, each over all points.

NEIGHBORS_PER_DIMENSION = 2  # One on either side.
# Four times the neighbours reach 4 times as far on a curve, and 2 times or less on a surface.
NEIGHBORS_FOR_SHAPE = 4
CURVE_GROWTH = 2.8

RIESZ_EXPONENT = 6.0  # Steep enough that the nearest neighbours decide.
LEAST_DISTANCE = 1e-9  # Keeps a point's energy with itself finite.
BISECTIONS = 30  # They find a gap to nine digits.
LEAST_GAIN = 1e-4  # The share by which a swap must win, so that rounding cannot make it cycle.


def evenly(f: np.ndarray, k: int) -> np.ndarray:
    """Rows that lie evenly from end to end, by sums of absolute differences."""
    if f.shape[1] == 2 and k > 1:
        return _along_a_curve(f, k)
    rows = _pool(f, k)
    pool = f[rows]
    ends = np.unique(pool.argmin(axis=0))[:k]
    farthest = np.setdiff1d(np.arange(k + len(ends)), ends)[: k - len(ends)]
    chosen = np.append(ends, farthest)
    if k <= MOST_SWAPPED:
        chosen = _repelled(pool, chosen, fixed=len(ends))
    return rows[chosen]


def _pool(f: np.ndarray, k: int) -> np.ndarray:
    """The rows to choose k from, each as far as can be from those before it."""
    return pareto.farthest_first(f, max(POOL_SIZE, 2 * k))


def _repelled(pool: np.ndarray, chosen: np.ndarray, fixed: int) -> np.ndarray:
    """Each chosen row but the first `fixed` moves, in turn, to where its energy is least."""

    def energies(row: int) -> np.ndarray:
        distances = abs(pool - pool[row]).sum(axis=1)
        return np.maximum(distances, LEAST_DISTANCE) ** -RIESZ_EXPONENT

    table = np.array([energies(row) for row in chosen])
    for _ in range(ROUNDS):
        for place in range(fixed, len(chosen)):
            table[place] = 0
            chosen[place] = table.sum(axis=0).argmin()
            table[place] = energies(chosen[place])
    return chosen


def _along_a_curve(f: np.ndarray, k: int) -> np.ndarray:
    """Exactly the greatest least gap, by bisection: along a curve the distances add up."""
    order = np.argsort(f[:, 0], kind="stable")
    places = f[order, 0] - f[order, 1]

    def walk(gap: float) -> list[int]:
        """k rows, each a gap past the last. If they do not fit, it ends past the last row."""
        taken = [0]
        while len(taken) < k and taken[-1] < len(places):
            taken.append(max(int(places.searchsorted(places[taken[-1]] + gap)), taken[-1] + 1))
        return taken

    fits, too_wide = 0.0, 2.0
    for _ in range(BISECTIONS):
        gap = (fits + too_wide) / 2
        if walk(gap)[-1] < len(places):
            fits = gap
        else:
            too_wide = gap
    return order[[*walk(fits)[:-1], -1]]


def by_igd_plus(f: np.ndarray, k: int) -> np.ndarray:
    """Rows with a low IGD+ from the front that f lies on: taken greedily, then swapped."""
    rows = _pool(f, k)
    pool = f[rows].astype(np.float32)
    targets = pool[: max(POOL_SIZE, MOST_PAIRS // len(pool))]
    squares = (np.maximum(pool[:, i, None] - targets[:, i], 0) ** 2 for i in range(f.shape[1]))
    lags = np.sqrt(sum(squares)) * extents(targets)
    chosen = _greedy(lags, k)
    return rows[_swapped(lags, chosen) if k <= MOST_SWAPPED else chosen]


def extents(f: np.ndarray) -> np.ndarray:
    """(j,) the length or area of the front that each of two or more points stands for.

    It goes by the nearest neighbours, so a thin stretch counts in full and a break for nothing.
    """
    squares = sum((column[:, None] - column[None]) ** 2 for column in f.T)
    distances = np.maximum(np.sqrt(np.sort(squares, axis=1)[:, 1:]), LEAST_DISTANCE)
    dimensions = 1 if f.shape[1] <= 2 or _is_a_curve(distances) else 2
    return distances[:, : NEIGHBORS_PER_DIMENSION * dimensions].mean(axis=1) ** dimensions


def _is_a_curve(distances: np.ndarray) -> bool:
    """By each point's sorted `distances` (j, j - 1) to the others."""
    near = min(NEIGHBORS_FOR_SHAPE, distances.shape[1] // 4)
    return (
        near > 0 and np.median(distances[:, 4 * near - 1] / distances[:, near - 1]) > CURVE_GROWTH
    )


def _greedy(lags: np.ndarray, k: int) -> np.ndarray:
    """k rows of lags (pool, targets), each of which lowers the targets' least lags most."""
    least = lags.max(axis=0)
    gains = (least - lags).sum(axis=1, dtype=float)
    chosen = []
    for _ in range(k):
        row = int(gains.argmax())
        chosen.append(row)
        served = np.flatnonzero(lags[row] < least)
        before, after = least[served], lags[row, served]
        gains -= (before - lags[:, served].clip(after, before)).sum(axis=1, dtype=float)
        gains[row] = -np.inf
        least[served] = after
    return np.array(chosen)


def _swapped(lags: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each row of lags (pool, targets) in turn takes the place where it helps most, if it helps."""
    nearest, least, second = _two_least(lags[chosen])
    since_swap = 0
    for turn in range(ROUNDS * len(lags)):
        row = turn % len(lags)
        gain = np.maximum(least - lags[row], 0).sum()
        # A target that loses its nearest falls back on the newcomer or on its second.
        losses = np.bincount(nearest, lags[row].clip(least, second) - least, len(chosen))
        since_swap += 1
        if losses.min() < gain * (1 - LEAST_GAIN):
            chosen[losses.argmin()] = row
            nearest, least, second = _two_least(lags[chosen])
            since_swap = 0
        if since_swap == len(lags):
            break
    return chosen


def _two_least(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column, the row of its least entry, that entry, and the second least."""
    nearest = lags.argmin(axis=0)
    is_nearest = np.arange(len(lags))[:, None] == nearest
    return nearest, lags.min(axis=0), np.where(is_nearest, np.inf, lags).min(axis=0)
