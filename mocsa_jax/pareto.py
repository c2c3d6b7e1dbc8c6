"""Pareto filtering and thinning of point sets on the host."""

import numpy as np

MOOCORE_OBJECTIVES = 31  # The most that every version of it takes.


def non_dominated(f: np.ndarray) -> np.ndarray:
    """Indices of the distinct non-dominated rows of f (k, m), by the first objective."""
    order = np.lexsort(f.T[::-1])
    if f.shape[1] <= 2:
        last = f[order, -1]
        return order[last < np.minimum.accumulate(np.append(np.inf, last))[:-1]]
    import moocore

    order = order[np.append(True, (f[order[1:]] != f[order[:-1]]).any(axis=1))[: len(order)]]
    if len(order) < 2:
        return order
    if f.shape[1] <= MOOCORE_OBJECTIVES:
        return order[moocore.is_nondominated(f[order].astype(float))]
    return order[[not (f[order[:i]] <= f[row]).all(axis=1).any() for i, row in enumerate(order)]]


def ranges(f: np.ndarray) -> np.ndarray:
    """(m,) extent of f (k, m) in each objective, with 1 in place of 0."""
    extent = np.ptp(f, axis=0)
    return np.where(extent > 0, extent, 1)


def farthest_first(f: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` rows of f (k, m): the best in each objective, then always the farthest."""
    columns, ends = np.ascontiguousarray(f.T), f.argmin(axis=0).tolist()
    taken: list[int] = []
    room = np.full(len(f), np.inf)
    while len(taken) < min(count, len(f)):
        taken.append(next((row for row in ends if room[row] >= 0), int(room.argmax())))
        room = np.minimum(room, ((columns - columns[:, taken[-1], None]) ** 2).sum(axis=0))
        room[taken[-1]] = -1
    return np.array(taken)


def thin(f: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows of f (k, m), evenly spread, in their order."""
    return f if len(f) <= count else f[np.sort(farthest_first(f / ranges(f), count))]


def distances_to_sample(f: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """(k,) Euclidean distances from f (k, m) to the nearest row of sample (j, m)."""
    return np.array([np.linalg.norm(sample - point, axis=1).min() for point in f])
