"""Dominance, the paper's fitness, and Algorithm 2.

The paper has no constraints. They follow Deb's rule: a smaller violation dominates a larger.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.state.solutions import Solutions
from mocsa_jax.tools.arrays import (
    any_of,
    count,
    indices,
    least,
    least_without,
    materialized,
    row_of_least,
    sum_of_few,
    take,
)


class Points(NamedTuple):
    """Solutions as they are compared, in one array (2m + 2, ...).

    Its rows are `position`, `order`, `total` and `penalty`. Solutions run along the last axes,
    where a CPU vectorizes.
    """

    table: Array

    @classmethod
    def of(cls, position: Array, order: Array, penalty: Array) -> "Points":
        """From arrays (m, k), (m, k) and (k,)."""
        rows = [position, order, sum_of_few(position)[None], penalty[None]]
        return cls(materialized(jnp.concatenate(rows)))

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
    def slots(self) -> Array:
        """(k,) with -1 for an empty one. XLA would take a kernel to compare plain indices."""
        return jnp.where(self.present, indices(len(self.penalty)), -1)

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

    def where(self, mask: Array, others: "Points") -> "Points":
        """These points where `mask` (k,) is true, and the `others` elsewhere."""
        return Points(materialized(jnp.where(mask[None], self.table, others.table)))

    def only(self, keep: Array) -> "Points":
        """With empty slots where `keep` (k,) is false."""
        is_penalty = np.arange(len(self.table))[:, None] == len(self.table) - 1
        return Points(jnp.where(is_penalty & ~keep[None], jnp.inf, self.table))

    def followed_by(self, *others: "Points") -> "Points":
        return Points(materialized(jnp.hstack([each.table for each in (self, *others)])))

    def part(self, start: int, stop: int | None) -> "Points":
        return Points(self.table[:, start:stop])

    @property
    def _objectives(self) -> int:
        return len(self.table) // 2 - 1

    def _row(self, index: int) -> Array:
        return lax.index_in_dim(self.table, index, keepdims=False)


class ObjectiveSpace:
    """The objectives as they are, with Euclidean distances between them."""

    def locate(self, solutions: Solutions) -> Points:
        """The places of the solutions."""
        f = jnp.where(solutions.present[None], solutions.f.T, 0)
        return Points.of(position=f, order=f, penalty=solutions.penalty)

    def distance(self, a: Points, b: Points) -> Array:
        """Elementwise; infinite where a is an empty slot."""
        return jnp.where(a.present, self.length(map(operator.sub, a.position, b.position)), jnp.inf)

    def length(self, differences: Iterable[Array]) -> Array:
        """Of a vector with these m entries."""
        return jnp.sqrt(sum_of_few(map(jnp.square, differences)))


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


class Fitness(NamedTuple):
    """The paper's n and m of k solutions, and the two distances that make up its d12.

    Attributes:
        dominators: (k,) how many members dominate the solution.
        dominated: (k,) how many it dominates.
        nearest, second_nearest: (k,) its distances to the two nearest other members.
    """

    dominators: Array
    dominated: Array
    nearest: Array
    second_nearest: Array

    @property
    def d12(self) -> Array:
        return self.nearest + self.second_nearest

    @property
    def non_dominated(self) -> Array:
        return self.dominators == 0


def compare(i: Fitness, j: Fitness) -> Array:
    """Algorithm 2: whether i is better than j."""
    by_spread = jnp.where(i.dominated == j.dominated, i.d12 > j.d12, i.dominated > j.dominated)
    return jnp.where(i.dominators == j.dominators, by_spread, i.dominators < j.dominators)


class Assessment(NamedTuple):
    """N members among themselves, and T trials, each seen alone against the members.

    Attributes:
        between_members, to_trials: (N, N) and (N, T) distances in objective space.
        neighbor: (T,) the slot of each trial's nearest member, which is `neighbors`.
    """

    members: Points
    of_members: Fitness
    between_members: Array
    trials: Points
    of_trials: Fitness
    to_trials: Array
    neighbor: Array
    neighbors: Points

    @property
    def is_dominated(self) -> Array:
        """(N,) the members that another solution dominates."""
        return self.members.present & ~self.of_members.non_dominated

    @property
    def is_better(self) -> Array:
        """(N, N) whether the member of the row is the better. Of equals, the later slot is."""
        slots = self.members.slots
        column = jax.tree.map(lambda array: array[:, None], self.of_members)
        row = jax.tree.map(lambda array: array[None], self.of_members)
        is_later = slots[:, None] > slots[None]
        is_better = jnp.where(is_later, ~compare(row, column), compare(column, row))
        return is_better & self.members.as_column.present

    def ranks(self, is_better: Array) -> Array:
        """(N,) the number of better members, by `is_better`; -1 in an empty slot."""
        return jnp.where(self.members.present, count(is_better), -1)


def assess(members: Points, trials: Points, objectives: ObjectiveSpace) -> Assessment:
    """Evaluate the fitness of the members and of the trials."""
    slots = members.slots
    dominance = dominates(members.as_column, members.as_row)
    between = objectives.distance(members.as_column, members.as_row)
    between = jnp.where(slots[:, None] == slots[None], jnp.inf, between)
    of_members = Fitness(
        dominators=count(dominance),
        dominated=count(dominance.T),
        nearest=least(between),
        second_nearest=least_without(between, row_of_least(between)),
    )

    to_trials = objectives.distance(members.as_column, trials.as_row)
    neighbor = row_of_least(to_trials)
    neighbors = members.at(neighbor)
    of_trials = Fitness(
        dominators=count(dominates(members.as_column, trials.as_row)),
        dominated=count(dominates(trials.as_row, members.as_column)),
        nearest=objectives.distance(neighbors, trials),
        second_nearest=least_without(to_trials, neighbor),
    )
    return Assessment(
        members, of_members, between, trials, of_trials, to_trials, neighbor, neighbors
    )
