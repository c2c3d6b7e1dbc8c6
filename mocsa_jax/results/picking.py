"""Choosing one solution of a front. All objectives here are minimized."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mocsa_jax import checks, pareto
from mocsa_jax.model import labels


def per_objective(name: str, value: Any, names: Sequence[str]) -> np.ndarray:
    """(m,) floats from a list or from a dict by objective name, with NaN where none is given."""
    if labels.of(value) and set(labels.of(value) or ()) & set(names):
        value = dict(value)
    if isinstance(value, Mapping):
        for key in value.keys() - set(names):
            raise ValueError(
                f"{name} names no objective {key!r}; there are {', '.join(names)}."
                + checks.suggestion(str(key), names)
            )
        value = [value.get(key) for key in names]
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a list or a dict of numbers, got {value!r}") from error
    if array.shape != (len(names),):
        raise ValueError(f"{name} must have an entry for each of {', '.join(names)}, got {value!r}")
    return array


def choose(f: np.ndarray, allowed: np.ndarray, weights: np.ndarray | None) -> int:
    """The row of f (k, m), of those `allowed` (k,), that `weights` (m,) prefer, or the knee."""
    scaled = (f - f.min(axis=0)) / pareto.ranges(f)
    total = scaled.sum(axis=1)
    if weights is None:
        bulges = total.min() < total[scaled.argmin(axis=0)].min() - 0.01
        # A flat or hollow front has no knee, so its most balanced point stands in.
        cost = total if bulges else scaled.max(axis=1)
    else:
        # The worst weighted shortfall, since a weighted sum would skip the hollow parts.
        cost = (scaled * weights).max(axis=1)
    return int(np.lexsort((total, cost, ~allowed))[0])
