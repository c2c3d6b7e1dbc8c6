"""Choosing k of the non-dominated points f (j, m), each objective scaled to its range."""

import numpy as np

from mocsa_jax import pareto

MOST_JUDGES = 1500  # The points that a choice is measured on, and made from if there are more.
ROUNDS = 8


def evenly(f: np.ndarray, k: int) -> np.ndarray:
    """Rows that lie evenly from end to end, by sums of absolute differences."""
    if f.shape[1] == 2 and k > 1:
        return _along_a_curve(f, k)
    rows = pareto.farthest_first(f, max(MOST_JUDGES, 2 * k))
    f, ends = f[rows], np.unique(f[rows].argmin(axis=0))[:k]
    chosen = np.append(ends, np.setdiff1d(np.arange(k + len(ends)), ends)[: k - len(ends)])

    def push(row: int) -> np.ndarray:
        # Steep enough that the nearest neighbours decide.
        return np.maximum(abs(f - f[row]).sum(axis=1), 1e-9) ** -6.0

    if k * len(f) <= 10**7:
        pushes = np.array([push(row) for row in chosen])
        for place in np.tile(np.arange(len(ends), k), ROUNDS if k <= 300 else 0):
            pushes[place] = 0
            chosen[place] = pushes.sum(axis=0).argmin()
            pushes[place] = push(chosen[place])
    return rows[chosen]


def _along_a_curve(f: np.ndarray, k: int) -> np.ndarray:
    """Exactly the greatest least gap, by bisection: along a curve the distances add up."""
    order = np.argsort(f[:, 0], kind="stable")
    places = f[order, 0] - f[order, 1]

    def walk(gap: float) -> list[int]:
        taken = [0]
        while len(taken) < k and taken[-1] < len(places):
            taken.append(max(int(places.searchsorted(places[taken[-1]] + gap)), taken[-1] + 1))
        return taken

    fits, too_wide = 0.0, 2.0
    for _ in range(30):
        gap = (fits + too_wide) / 2
        fits, too_wide = (gap, too_wide) if walk(gap)[-1] < len(places) else (fits, gap)
    return order[[*walk(fits)[:-1], -1]]


def by_igd_plus(f: np.ndarray, k: int) -> np.ndarray:
    """Rows with a low IGD+ from all of f: taken greedily, then swapped while that helps."""
    rows = pareto.farthest_first(f, max(MOST_JUDGES, 2 * k))
    pool = f[rows].astype(np.float32)
    judges = pool[: max(MOST_JUDGES, 10**7 // len(pool))]
    weights = np.zeros(len(judges), np.float32)  # Each stands for the points nearest to it.
    for part in np.array_split(f, -(-len(f) // 1000)):
        nearest = ((judges**2).sum(axis=1) - 2 * part @ judges.T).argmin(axis=1)
        np.add.at(weights, nearest, 1)
    squares = (np.maximum(pool[:, i, None] - judges[:, i], 0) ** 2 for i in range(f.shape[1]))
    lags = np.sqrt(sum(squares)) * weights  # (pool, judges)

    chosen, best = [], lags.max(axis=0)
    gains = (best - lags).sum(axis=1, dtype=float)
    for _ in range(k):
        chosen.append(int(gains.argmax()))
        served = np.flatnonzero(lags[chosen[-1]] < best)
        before, after = best[served], lags[chosen[-1], served]
        gains -= (before - lags[:, served].clip(after, before)).sum(axis=1, dtype=float)
        best[served], gains[chosen[-1]] = after, -np.inf
    return rows[_swapped(lags, np.array(chosen))]


def _swapped(lags: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each row of lags (pool, judges) in turn takes the place where it helps most, if it helps."""
    judges, turn, idle = np.arange(lags.shape[1]), 0, 0
    while idle < len(lags) and turn < ROUNDS * len(lags) and len(chosen) <= 300:
        if not idle:
            held = lags[chosen]
            owner = held.argmin(axis=0)
            best, held[owner, judges] = held[owner, judges], np.inf
            second = held.min(axis=0)
        row = lags[turn % len(lags)]
        losses = np.bincount(owner, np.minimum(np.maximum(row, best), second) - best, len(chosen))
        idle += 1
        if losses.min() < np.maximum(best - row, 0).sum() * (1 - 1e-4):
            chosen[losses.argmin()], idle = turn % len(lags), 0
        turn += 1
    return chosen
