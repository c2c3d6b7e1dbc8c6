"""Dominance and distance in objective space."""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import take
from mocsa_jax.config import Config
from mocsa_jax.core.reductions import any_of
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.fusion import stored

TRADEOFF_BOUND = 1e-3
FARTHEST = 1e15  # Its square still fits float32.


class Frame(NamedTuple):
    """The origin (m,) and unit (m,) in which objectives are compared."""

    origin: Array
    unit: Array


class Points(NamedTuple):
    """Solutions as they are compared, in one array (2m + 2, ...).

    Solutions run along the last axes, where a CPU vectorizes.
    """

    table: Array

    @property
    def position(self) -> list[Array]:
        """The m coordinates for distances."""
        return [self._row(index) for index in range(len(self.table) // 2 - 1)]

    @property
    def order(self) -> list[Array]:
        """The m coordinates for dominance."""
        m = len(self.table) // 2 - 1
        return [self._row(m + index) for index in range(m)]

    @property
    def total(self) -> Array:
        """The sum of the position."""
        return self._row(-2)

    @property
    def penalty(self) -> Array:
        return self._row(-1)

    @property
    def present(self) -> Array:
        return self.penalty < jnp.inf

    @property
    def down(self) -> "Points":
        """k points as a column (k, 1), to meet every point of another's `across`."""
        return Points(self.table[:, :, None])

    @property
    def across(self) -> "Points":
        return Points(self.table[:, None, :])

    def at(self, slots: Any) -> "Points":
        return Points(stored(take(self.table, (slice(None), slots))))

    def part(self, start: int, stop: int | None) -> "Points":
        return Points(self.table[:, start:stop])

    def _row(self, index: int) -> Array:
        return lax.index_in_dim(self.table, index, keepdims=False)


def frame_of(bank: Solutions, leading: Array) -> Frame:
    """The best value and the spread of the `leading` (k,) members, in each objective.

    Where those agree, the spread of all members stands in. The spread is four mean deviations: the
    range, if the values are even, but swayed less than the range by one outlier.
    """
    leading = (leading | ~leading.any()) & bank.present
    masks = jnp.stack([leading, bank.present])[:, :, None]
    origin = jnp.where(leading[:, None], bank.f, jnp.inf).min(axis=0)
    origin = stored(jnp.where(origin < jnp.inf, origin, 0))
    shares = masks.astype(origin.dtype) / jnp.maximum(
        masks.sum(axis=1, keepdims=True, dtype=origin.dtype), 1
    )
    offsets = jnp.where(masks, (bank.f - origin[None])[None], 0)
    centres = (shares * offsets).sum(axis=1, keepdims=True)
    spread = 4 * (shares * abs(offsets - centres)).sum(axis=1)
    # A spread of a few roundings is noise, and must not be blown up to the size of the front.
    usable = (spread > 8 * jnp.finfo(origin.dtype).eps * abs(origin)[None]) & (spread < jnp.inf)
    fallback = jnp.where(usable[1], spread[1], jnp.where(origin != 0, abs(origin), 1))
    return Frame(origin, jnp.where(usable[0], spread[0], fallback))


def locate(solutions: Solutions, frame: Frame, config: Config) -> Points:
    f = jnp.where(solutions.present[None], solutions.f.T, 0)
    scaled = jnp.clip((f - frame.origin[:, None]) / frame.unit[:, None], -FARTHEST, FARTHEST)
    position, order = scaled if config.scaled_objectives else f, f
    if config.bounded_tradeoffs:
        # The clip lets a point far outside a collapsed front survive on any real gain.
        order = scaled + TRADEOFF_BOUND * _sum(list(jnp.clip(scaled, -1, 2)))[None]
    rows = [position, order, _sum(list(position))[None], solutions.penalty[None]]
    return Points(stored(jnp.concatenate(rows)))


def _sum(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)


def dominates(a: Points, b: Points) -> Array:
    """Whether a dominates b, elementwise. Any smaller penalty dominates a larger."""
    pairs = list(zip(a.order, b.order, strict=True))
    no_worse = functools.reduce(operator.and_, (ours <= theirs for ours, theirs in pairs))
    better = functools.reduce(operator.or_, (ours < theirs for ours, theirs in pairs))
    ours, theirs = a.penalty, b.penalty
    return (theirs < jnp.inf) & ((ours < theirs) | ((ours == theirs) & no_worse & better))


def dominated_by_any(judges: Points, points: Points) -> Array:
    """(k,) for k points."""
    return any_of(dominates(judges.down, points.across))


def distance(a: Points, b: Points, config: Config) -> Array:
    """The distance in objective space, elementwise; infinite where a is an empty slot."""
    differences = map(operator.sub, a.position, b.position)
    if config.absolute_distances:
        length = _sum(map(abs, differences))
    else:
        length = jnp.sqrt(_sum(map(jnp.square, differences)))
    return jnp.where(a.present, length, jnp.inf)
