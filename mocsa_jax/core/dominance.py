"""Dominance and distance in objective space.

Constraints follow Deb's rule: a smaller violation dominates a larger. With `bounded_tradeoffs`, the
objectives are compared by alpha-dominance, on f + TRADEOFF_BOUND * sum(f) for the normalized f.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import take
from mocsa_jax.config import Config
from mocsa_jax.core.reductions import any_of
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.fusion import materialized, sum_of_few

TRADEOFF_BOUND = 1e-3  # A gain must be this share of a loss, or a rounding error would outweigh it.
FARTHEST = 1e15  # In spreads of the front. Its square still fits float32.
DEVIATIONS_PER_RANGE = 4  # Evenly spaced values have a range of so many mean deviations.
NOISE = 8  # A spread of so few roundings must not be blown up to the size of the front.


class Normalization(NamedTuple):
    """Objectives are compared as (f - ideal) / spread. Both are (m,)."""

    ideal: Array
    spread: Array


class Points(NamedTuple):
    """Solutions as they are compared, in one array (2m + 2, ...).

    Its rows are `position`, `order`, `total` and `penalty`. Solutions run along the last axes,
    where a CPU vectorizes.
    """

    table: Array

    @property
    def position(self) -> list[Array]:
        """The m coordinates for distances."""
        return [self._row(index) for index in range(self._objectives)]

    @property
    def order(self) -> list[Array]:
        """The m coordinates for dominance."""
        return [self._row(self._objectives + index) for index in range(self._objectives)]

    @property
    def total(self) -> Array:
        """The sum of the position. Of two near points, the one with the larger sum lags."""
        return self._row(-2)

    @property
    def penalty(self) -> Array:
        return self._row(-1)

    @property
    def present(self) -> Array:
        return self.penalty < jnp.inf

    @property
    def as_column(self) -> "Points":
        """k points as (k, 1), to meet every point of a row."""
        return Points(self.table[:, :, None])

    @property
    def as_row(self) -> "Points":
        """k points as (1, k), to meet every point of a column."""
        return Points(self.table[:, None, :])

    def at(self, slots: Array | np.ndarray) -> "Points":
        return Points(materialized(take(self.table, (slice(None), slots))))

    def part(self, start: int, stop: int | None) -> "Points":
        return Points(self.table[:, start:stop])

    @property
    def _objectives(self) -> int:
        return len(self.table) // 2 - 1

    def _row(self, index: int) -> Array:
        return lax.index_in_dim(self.table, index, keepdims=False)


def normalization_of(bank: Solutions, on_front: Array) -> Normalization:
    """The best value and the spread of the members `on_front` (k,), in each objective.

    Where those agree, the spread of all members stands in, and failing that the value's own size.
    """
    front = (on_front | ~on_front.any()) & bank.present
    ideal = jnp.where(front[:, None], bank.f, jnp.inf).min(axis=0)
    ideal = materialized(jnp.where(ideal < jnp.inf, ideal, 0))
    spreads = _spreads(bank.f - ideal[None], jnp.stack([front, bank.present]))
    usable = (spreads > NOISE * jnp.finfo(ideal.dtype).eps * abs(ideal)[None]) & (spreads < jnp.inf)
    fallback = jnp.where(usable[1], spreads[1], jnp.where(ideal != 0, abs(ideal), 1))
    return Normalization(ideal, jnp.where(usable[0], spreads[0], fallback))


def _spreads(f: Array, subsets: Array) -> Array:
    """(j, m) the range of f (k, m) in j subsets (j, k), estimated so that no outlier sways it."""
    masks = subsets[:, :, None]
    sizes = masks.sum(axis=1, keepdims=True, dtype=f.dtype)
    shares = masks.astype(f.dtype) / jnp.maximum(sizes, 1)
    values = jnp.where(masks, f[None], 0)
    means = (shares * values).sum(axis=1, keepdims=True)
    return DEVIATIONS_PER_RANGE * (shares * abs(values - means)).sum(axis=1)


def locate(solutions: Solutions, normalization: Normalization, config: Config) -> Points:
    """The solutions' places in objective space."""
    f = jnp.where(solutions.present[None], solutions.f.T, 0)
    scaled = (f - normalization.ideal[:, None]) / normalization.spread[:, None]
    scaled = jnp.clip(scaled, -FARTHEST, FARTHEST)
    position = scaled if config.scaled_objectives else f
    order = f
    if config.bounded_tradeoffs:
        # Only values within a spread of the front count in full, so that a point far outside a
        # collapsed front survives on any real gain.
        near_the_front = jnp.clip(scaled, -1, 2)
        order = scaled + TRADEOFF_BOUND * sum_of_few(near_the_front)[None]
    rows = [position, order, sum_of_few(position)[None], solutions.penalty[None]]
    return Points(materialized(jnp.concatenate(rows)))


def dominates(a: Points, b: Points) -> Array:
    """Whether a dominates b, elementwise. Nothing dominates an empty slot."""
    pairs = list(zip(a.order, b.order, strict=True))
    no_worse = functools.reduce(operator.and_, (ours <= theirs for ours, theirs in pairs))
    better = functools.reduce(operator.or_, (ours < theirs for ours, theirs in pairs))
    ours, theirs = a.penalty, b.penalty
    return (theirs < jnp.inf) & ((ours < theirs) | ((ours == theirs) & no_worse & better))


def dominated_by_any(others: Points, points: Points) -> Array:
    """(k,) whether any of `others` dominates each of k points."""
    return any_of(dominates(others.as_column, points.as_row))


def non_dominated(points: Points) -> Array:
    """(k,) which of k slots hold a point that none of the others dominates."""
    return points.present & ~dominated_by_any(points, points)


def even_spacing(m: int, config: Config) -> float:
    """About the distance between the members of an even front of m objectives, in its spreads."""
    dimensions = max(m - 1, 1)  # Of the front, each of whose edges is 2 long.
    return 2 * config.bank_size ** (-1 / dimensions)


def distance(a: Points, b: Points, config: Config) -> Array:
    """The distance in objective space, elementwise; infinite where a is an empty slot."""
    differences = map(operator.sub, a.position, b.position)
    if config.absolute_distances:
        length = sum_of_few(map(abs, differences))
    else:
        length = jnp.sqrt(sum_of_few(map(jnp.square, differences)))
    return jnp.where(a.present, length, jnp.inf)
