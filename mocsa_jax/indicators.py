"""Measures of a front f (k, m), with every objective minimized.

The first four are the paper's. Its GD divides the root of the summed squares by k, which is not
the mean distance that pymoo calls GD.
"""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.tools import checks, pareto

__all__ = [
    "average_distance",
    "error_ratio",
    "generational_distance",
    "hypervolume",
    "igd",
    "igd_plus",
    "spacing",
]


@runtime_checkable
class _KnowsItsFront(Protocol):
    def distance_to_front(self, f: np.ndarray) -> np.ndarray: ...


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

    f = _points("f", f)
    (corner,) = _points("reference", [reference], f.shape[1])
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


def _points(name: str, value: object, m: int | None = None) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, got {type(value).__name__}"
        ) from error
    if array.ndim != 2 or not array.size or m not in (None, array.shape[1]):
        raise ValueError(f"{name} must hold rows of {m or 'm'} objectives, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def _pair(f: ArrayLike, front: ArrayLike, scaled: bool) -> tuple[np.ndarray, np.ndarray]:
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
        return front.distance_to_front(_points("f", f))
    return pareto.distances_to_sample(*_pair(f, front, scaled=False))
