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
    """The paper's n, m and d12."""

    dominators: Array
    dominated: Array
    isolation: Array


class Standing(NamedTuple):
    """How the N members of the bank stand among themselves. The arrays are (N,).

    Attributes:
        nearest, second: the distances to the two nearest other members.
        room: the distance to the nearest better member, so that of a close pair only the worse
            is crowded.
        rank: the number of better members; -1 in an empty slot.
        holds: (N, m) it is the first of the leading members that are best in an objective.
    """

    fitness: Fitness
    nearest: Array
    second: Array
    room: Array
    rank: Array
    holds: Array


def compare(i: Fitness, j: Fitness) -> Array:
    """Algorithm 2: whether i is better than j."""
    by_spread = jnp.where(
        i.dominated == j.dominated, i.isolation > j.isolation, i.dominated > j.dominated
    )
    return jnp.where(i.dominators == j.dominators, by_spread, i.dominators < j.dominators)


def standing_of(members: Points, refuted: Array, config: Config) -> Standing:
    """A member that is `refuted` (N,) from outside the bank counts one more dominator."""
    slots = indices(len(refuted))
    dominance = dominates(members.down, members.across)
    apart = distance(members.down, members.across, config)
    apart = jnp.where(slots[:, None] == slots[None], jnp.inf, apart)
    nearest, second = least(apart), least_without(apart, row_of_least(apart))
    dominators = count(dominance) + refuted.astype(jnp.int32)
    fitness = Fitness(dominators, count(dominance.T), nearest + second)

    down = jax.tree.map(lambda array: array[:, None], fitness)
    across = jax.tree.map(lambda array: array[None], fitness)
    # Of equals, the one in the earlier slot is the worse.
    better = jnp.where(slots[:, None] > slots[None], ~compare(across, down), compare(down, across))
    better &= members.down.present
    rank = jnp.where(members.present, count(better), -1)

    leading = members.present & (dominators == 0)
    holders = row_of_least(jnp.where(leading[:, None], jnp.column_stack(members.order), jnp.inf))
    holds = leading[:, None] & (slots[:, None] == holders[None])
    if config.scouts:  # An end of the front is never the crowded one.
        ends = holds.any(axis=1)
        better = (better | ends[:, None]) & ~ends[None]
    room = least(jnp.where(better, apart, jnp.inf))
    return Standing(fitness, nearest, second, room, rank, holds)


def worst_first(standing: Standing, config: Config) -> Array:
    """(N,) the slots from the worst member to the best, then the empty ones."""
    badness = standing.rank.astype(standing.room.dtype)
    if config.cross_gaps:
        badness = jnp.where(standing.fitness.dominators == 0, -standing.room, badness + 1)
        badness = jnp.where(standing.rank < 0, -jnp.inf, badness)
    return lax.top_k(badness, len(badness))[1]
