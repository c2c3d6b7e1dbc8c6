"""What trials and members know of each other before any challenge."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import indices, take
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import Frame, Points, distance, dominates, locate
from mocsa_jax.core.fitness import Fitness, Standing, standing_of, worst_first
from mocsa_jax.core.reductions import any_of, count, least, least_without, row_of_least
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.fusion import stored

# What a step back from the front costs, for each unit of room it gains. Below 1, or members
# would slide off the steep parts of a front.
PRESSURE = 0.9
REWARD = 0.4  # For a step ahead. Much of it is only along the front, and would crowd the knees.
FAR_PRESSURE = 0.3  # The same against all members at once, whose sums differ along the front too.
FAR = 0.2  # In spreads of the front.
NEAR_MISS = 0.05  # The miss allowed for each unit of lead beyond FAR.
MEMBERS_PER_VICTIM = 25


class Encounter(NamedTuple):
    """T trials, each seen alone against the N members. The arrays are (T,).

    Attributes:
        fitness: of the trial, over the bank and itself.
        neighbor: the slot of the nearest member in objective space.
        second: the distance to the nearest of the other members.
        room: the distance to the nearest member, less the pressure on lagging behind it.
        victim: the slot of the worst member, or of one of the few worst.
    """

    members: Points
    standing: Standing
    trials: Points
    fitness: Fitness
    neighbor: Array
    second: Array
    room: Array
    victim: Array


class Verdict(NamedTuple):
    """The outcome of each trial's challenge. The arrays are (T,).

    Attributes:
        rival: the slot challenged.
        merit: orders the winners against one rival; -inf for a loser.
        clearance: the win holds only if no other new member comes this near.
    """

    rival: Array
    merit: Array
    clearance: Array

    @property
    def wins(self) -> Array:
        return self.merit > -jnp.inf


def encounter(
    sets: tuple[Solutions, ...], refuted: Array, frame: Frame, config: Config
) -> Encounter:
    """`sets` is the bank, the trials and the reserve, which has `refuted` (N,) some members."""
    members, trials, reserve = (locate(each, frame, config) for each in sets)
    standing = standing_of(members, refuted, config)
    apart = distance(members.down, trials.across, config)
    neighbor = row_of_least(apart)
    nearest, second = members.at(neighbor), least_without(apart, neighbor)
    dominators = count(dominates(members.down, trials.across))
    if config.strict_reserve:
        dominators += _refuted(reserve, trials, nearest, config).astype(jnp.int32)
    dominated = count(dominates(trials.across, members.down))
    fitness = Fitness(dominators, dominated, distance(nearest, trials, config) + second)
    lag = jnp.maximum(trials.across.total - members.down.total, 0)
    room = least(apart - FAR_PRESSURE * lag)
    victim = take(worst_first(standing, config), _turns(standing, len(room), config))
    return Encounter(members, standing, trials, fitness, neighbor, second, room, victim)


def _turns(standing: Standing, lanes: int, config: Config) -> Array:
    """(lanes,) how far from the worst each trial's victim is.

    Trials judged all at once share out the dominated members, or else a few of the most crowded.
    """
    if not config.parallel_update:
        return jnp.zeros(lanes, jnp.int32)
    few = max(1, config.bank_size // MEMBERS_PER_VICTIM)
    victims = jnp.maximum(count(standing.fitness.dominators > 0), few)
    return lax.rem(indices(lanes), jnp.clip(count(standing.rank >= 0), 1, victims))


def _refuted(reserve: Points, trials: Points, nearest: Points, config: Config) -> Array:
    """(T,) whether a feasible solution of the reserve dominates the trial, or nearly so.

    Past the edge of a broken front lie points that only a far solution dominates, and the reserve
    is too sparse to hold exactly that one. So a far solution may miss by a little, unless the
    trial sets a record in some objective or dominates its nearest member.
    """
    differences = list(map(operator.sub, reserve.down.order, trials.across.order))
    miss, lead = (
        functools.reduce(jnp.maximum, differences),
        -functools.reduce(jnp.minimum, differences),
    )
    allowance = jnp.zeros_like(miss)
    if config.scaled_objectives and config.bounded_tradeoffs:
        exempt = (functools.reduce(jnp.minimum, trials.position) < 0) | dominates(trials, nearest)
        slope = stored(jnp.where(exempt, 0, NEAR_MISS).astype(miss.dtype))
        allowance = slope[None] * jnp.maximum(lead - FAR, 0)
    return any_of((reserve.down.penalty == 0) & (miss <= allowance) & (lead > 0))
