"""Choosing one solution of a front. All objectives here are minimized."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import checks, pareto
from mocsa_jax.model import labels

# A number for each objective, in their order or by name. In a list, None stands for none.
PerObjective: TypeAlias = ArrayLike | Sequence[float | None] | Mapping[str, float]

LEAST_BULGE = 0.01  # Of the scaled sum, below that at the ends. A smaller one is noise, not a knee.


def per_objective(name: str, value: PerObjective, names: Sequence[str]) -> np.ndarray:
    """(m,) floats from a list or from a dict by objective name, with NaN where none is given."""
    if set(labels.of(value) or ()) & set(names):  # A Series.
        value = dict(cast(Mapping[str, float], value))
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


def checked_weights(weights: PerObjective, names: Sequence[str]) -> np.ndarray:
    """(m,) with 0 for an objective that has none."""
    shares = per_objective("weights", weights, names)
    shares = np.where(np.isnan(shares), 0, shares)
    if (shares < 0).any() or not 0 < shares.sum() < np.inf:
        raise ValueError(f"weights must be finite, at least 0, not all 0, got {weights!r}")
    return shares


def choose(f: np.ndarray, allowed: np.ndarray, weights: np.ndarray | None) -> int:
    """The row of f (k, m), of those `allowed` (k,), that `weights` (m,) prefer, or the knee."""
    scaled = (f - f.min(axis=0)) / pareto.ranges(f)
    total = scaled.sum(axis=1)
    if weights is None:
        bulges = total.min() < total[scaled.argmin(axis=0)].min() - LEAST_BULGE
        # A flat or hollow front has no knee, so its most balanced point stands in.
        cost = total if bulges else scaled.max(axis=1)
    else:
        # The worst weighted shortfall, since a weighted sum would skip the hollow parts.
        cost = (scaled * weights).max(axis=1)
    return int(np.lexsort((total, cost, ~allowed))[0])
