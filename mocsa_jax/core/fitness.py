"""The paper's fitness, and Algorithm 2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import indices
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import Points, distance, dominates
from mocsa_jax.core.reductions import count, least, least_without, row_of_least


class Fitness(NamedTuple):
    """The paper's n, m and d12.

    Attributes:
        dominators: how many solutions dominate this one.
        dominated: how many it dominates.
        isolation: the sum of the distances to its two nearest neighbours.
    """

    dominators: Array
    dominated: Array
    isolation: Array

    @property
    def non_dominated(self) -> Array:
        return self.dominators == 0


class Standing(NamedTuple):
    """How the N members of the bank stand among themselves. The arrays are (N,).

    Attributes:
        nearest, second_nearest: the distances to the two nearest other members.
        room: the distance to the nearest better member, so that of a close pair only the worse
            is crowded.
        rank: the number of better members; -1 in an empty slot.
        is_extreme: (N, m) it is the first of the non-dominated members that are best in an
            objective.
    """

    fitness: Fitness
    nearest: Array
    second_nearest: Array
    room: Array
    rank: Array
    is_extreme: Array


def compare(i: Fitness, j: Fitness) -> Array:
    """Algorithm 2: whether i is better than j."""
    by_spread = jnp.where(
        i.dominated == j.dominated, i.isolation > j.isolation, i.dominated > j.dominated
    )
    return jnp.where(i.dominators == j.dominators, by_spread, i.dominators < j.dominators)


def standing_of(members: Points, dominated_by_reserve: Array, config: Config) -> Standing:
    """Rank the members. One that is `dominated_by_reserve` (N,) counts one more dominator."""
    slots = indices(len(dominated_by_reserve))
    dominance = dominates(members.as_column, members.as_row)
    distances = distance(members.as_column, members.as_row, config)
    distances = jnp.where(slots[:, None] == slots[None], jnp.inf, distances)
    nearest = least(distances)
    second_nearest = least_without(distances, row_of_least(distances))
    fitness = Fitness(
        dominators=count(dominance) + dominated_by_reserve.astype(jnp.int32),
        dominated=count(dominance.T),
        isolation=nearest + second_nearest,
    )

    better = _better(fitness, slots) & members.as_column.present
    rank = jnp.where(members.present, count(better), -1)
    is_extreme = _extremes(members, members.present & fitness.non_dominated, slots)
    if config.scouts:  # An end of the front is never the crowded one.
        is_end = is_extreme.any(axis=1)
        better = (better | is_end[:, None]) & ~is_end[None]
    room = least(jnp.where(better, distances, jnp.inf))
    return Standing(fitness, nearest, second_nearest, room, rank, is_extreme)


def _better(fitness: Fitness, slots: Array) -> Array:
    """(N, N) whether the member of the row is the better. Of equals, the later slot is."""
    column = jax.tree.map(lambda array: array[:, None], fitness)
    row = jax.tree.map(lambda array: array[None], fitness)
    return jnp.where(slots[:, None] > slots[None], ~compare(row, column), compare(column, row))


def _extremes(members: Points, non_dominated: Array, slots: Array) -> Array:
    """(N, m) for each objective, the one member that is best in it."""
    best = row_of_least(jnp.where(non_dominated[:, None], jnp.column_stack(members.order), jnp.inf))
    return non_dominated[:, None] & (slots[:, None] == best[None])


def worst_first(standing: Standing, config: Config) -> Array:
    """(N,) the slots from the worst member to the best, then the empty ones."""
    badness = standing.rank.astype(standing.room.dtype)
    if config.cross_gaps:  # The non-dominated go by their crowding, after all dominated ones.
        badness = jnp.where(standing.fitness.non_dominated, -standing.room, badness + 1)
        badness = jnp.where(standing.rank < 0, -jnp.inf, badness)
    return lax.top_k(badness, len(badness))[1]
