"""Measures of a front f (k, m), with every objective minimized.

The first four are the paper's. Its GD divides the root of the summed squares by k, which is not
the mean distance that pymoo calls GD.

A row of f that holds NaN is no point, and is skipped. Where both arguments have labels, as two
DataFrames do, they are matched by name, and the one with fewer says which columns count.
"""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.tools import checks, labels, pareto

__all__ = [
    "average_distance",
    "error_ratio",
    "generational_distance",
    "hypervolume",
    "igd",
    "igd_plus",
    "spacing",
]

MOST_SHOWN = 10  # Columns in an error.


@runtime_checkable
class _KnowsItsFront(Protocol):
    def distance_to_front(self, f: ArrayLike) -> np.ndarray: ...


def average_distance(f: ArrayLike) -> float:
    """<d>: the mean distance to the nearest other point, by absolute differences."""
    return float(_nearest_other(f).mean())


def spacing(f: ArrayLike) -> float:
    """S: the standard deviation of the distances that `average_distance` averages."""
    return float(_nearest_other(f).std())


def generational_distance(f: ArrayLike, front: ArrayLike | _KnowsItsFront) -> float:
    """GD. `front` is a problem from `problems`, or a dense sample (j, m) of the true front."""
    lengths = _distances_to(front, f)
    return float(np.linalg.norm(lengths) / len(lengths))


def error_ratio(f: ArrayLike, front: ArrayLike | _KnowsItsFront, tolerance: float = 0.01) -> float:
    """ER: the share of points farther than `tolerance` from `front`, given as for GD."""
    return float((_distances_to(front, f) > checks.real_number("tolerance", tolerance, 0)).mean())


def hypervolume(f: ArrayLike, reference: ArrayLike) -> float:
    """The volume that f dominates, up to the point `reference` (m,)."""
    import moocore

    f, reference = _matched(f, "reference", reference)
    f = _rows("f", f)
    (corner,) = _finite("reference", _rows("reference", [reference], f.shape[1]))
    f = _finite("f", f[~np.isnan(f).any(axis=1)])
    if not (f < corner).all(axis=1).any():
        least = f"the least values are {f.min(axis=0).tolist()}" if len(f) else "all rows are NaN"
        checks.warn(
            f"the hypervolume is 0, since no point is below the reference {corner.tolist()} in "
            f"every objective: {least}. Negate any maximized objective in both"
        )
        return 0.0
    return float(moocore.hypervolume(f, ref=corner))


def igd(f: ArrayLike, front: ArrayLike, *, scaled: bool = False) -> float:
    """The mean distance from a point of `front` (j, m) to the nearest of f.

    With `scaled`, each objective is first divided by its range over `front`.
    """
    import moocore

    return float(moocore.igd(*_pair(f, front, scaled)))


def igd_plus(f: ArrayLike, front: ArrayLike, *, scaled: bool = False) -> float:
    """As `igd`, but counting only the objectives in which f is worse."""
    import moocore

    return float(moocore.igd_plus(*_pair(f, front, scaled)))


def _matched(f: labels.Table, name: str, other: labels.Table) -> tuple[ArrayLike, ArrayLike]:
    """f and the argument `name`, with the same columns in the same order if both have labels."""
    ours, theirs = labels.of_any(f), labels.of_any(other)
    if ours is None or theirs is None:
        return f, other
    names = min(ours, theirs, key=len)
    return labels.by_name("f", f, names), labels.by_name(name, other, names)


def _rows(name: str, value: object, m: int | None = None) -> np.ndarray:
    found = labels.of_any(value)
    hint = f". Of its columns {found[:MOST_SHOWN]}, select the objectives" if found else ""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, got {type(value).__name__}{hint}"
        ) from error
    if array.ndim != 2 or not array.size or m not in (None, array.shape[1]):
        raise ValueError(
            f"{name} must hold rows of {m or 'm'} objectives, got shape {array.shape}{hint}"
        )
    return array


def _finite(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def _points(name: str, value: object, m: int | None = None) -> np.ndarray:
    """(k, m) the rows without NaN, of which there must be one."""
    array = _rows(name, value, m)
    is_point = ~np.isnan(array).any(axis=1)
    if not is_point.any():
        raise ValueError(f"{name} must hold a point, but has NaN in every row")
    return _finite(name, array[is_point])


def _pair(f: ArrayLike, front: ArrayLike, scaled: bool) -> tuple[np.ndarray, np.ndarray]:
    f, front = _matched(f, "front", front)
    f = _points("f", f)
    front = _points("front", front, f.shape[1])
    unit = pareto.ranges(front) if scaled else 1
    return f / unit, front / unit


def _nearest_other(f: ArrayLike) -> np.ndarray:
    f = _points("f", f)
    if len(f) == 1:
        return np.zeros(1)
    return np.array([np.partition(abs(f - point).sum(axis=1), 1)[1] for point in f])


def _distances_to(front: ArrayLike | _KnowsItsFront, f: ArrayLike) -> np.ndarray:
    if isinstance(front, _KnowsItsFront):
        distances = front.distance_to_front(f if labels.of(f) else _points("f", f))
        return distances[~np.isnan(distances)]
    return pareto.distances_to_sample(*_pair(f, front, scaled=False))
