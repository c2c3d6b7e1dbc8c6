"""Pareto filtering and thinning of point sets on the host."""

import numpy as np

MOOCORE_OBJECTIVES = 31  # The most that every version of it takes.


def non_dominated(f: np.ndarray) -> np.ndarray:
    """Indices of the distinct non-dominated rows of f (k, m), by the first objective."""
    order = np.lexsort(f.T[::-1])
    if f.shape[1] <= 2:  # In that order, a row must beat all earlier ones in the last objective.
        last = f[order, -1]
        best_before = np.minimum.accumulate(np.append(np.inf, last))[:-1]
        return order[last < best_before]
    if len(order) < 2:
        return order
    differs_from_previous = (f[order[1:]] != f[order[:-1]]).any(axis=1)
    order = order[np.append(True, differs_from_previous)]
    if len(order) > 1 and f.shape[1] <= MOOCORE_OBJECTIVES:
        import moocore

        return order[moocore.is_nondominated(f[order].astype(float))]
    # Only an earlier row can dominate.
    dominated = [(f[order[:place]] <= f[row]).all(axis=1).any() for place, row in enumerate(order)]
    return order[~np.array(dominated)]


def ranges(f: np.ndarray) -> np.ndarray:
    """(m,) extent of f (k, m) in each objective, with 1 in place of 0."""
    extent = np.ptp(f, axis=0)
    return np.where(extent > 0, extent, 1)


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
