"""The reserve: non-dominated solutions that the bank had no room for."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.arrays import indices, join, take, where
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import Frame, Points, distance, dominated_by_any, dominates, locate
from mocsa_jax.core.reductions import least, row_of_least
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.fusion import stored


def nearest_of(kept: Points, among: Array, point: Points, config: Config) -> Array:
    """The slot nearest to each point, of those where `among` is true."""
    return row_of_least(jnp.where(among, distance(kept, point, config), jnp.inf))


def refutes(reserve: Solutions, bank: Solutions, frame: Frame, config: Config) -> Array:
    """(N,) the members that a kept solution dominates."""
    return dominated_by_any(locate(reserve, frame, config), locate(bank, frame, config))


def recall(reserve: Solutions, bank: Solutions, frame: Frame, config: Config) -> Solutions:
    """For each member, the nearest kept solution that dominates it, or else an empty slot."""
    kept, members = locate(reserve, frame, config), locate(bank, frame, config)
    slots = nearest_of(kept.down, dominates(kept.down, members.across), members.across, config)
    return take(reserve, slots).only(dominates(kept.at(slots), members))


def add_one(reserve: Solutions, member: Solutions, frame: Frame, config: Config) -> Solutions:
    """Add one solution and keep the non-dominated. When full, it displaces its nearest."""
    kept = locate(reserve, frame, config)
    point = locate(take(member, None), frame, config)
    reserve = reserve.only(~dominates(point, kept))
    nearest = nearest_of(kept, reserve.present, point, config)
    slot = jnp.where(reserve.present.all(), nearest, reserve.present.argmin().astype(jnp.int32))
    enters = ~dominates(kept, point).any()
    return where(enters & (indices(config.reserve_size) == slot), member, reserve)


def add_many(
    reserve: Solutions, newcomers: Solutions, bank: Solutions, frame: Frame, config: Config
) -> Solutions:
    """Add several solutions, and drop what they or the bank dominate.

    Measuring the crowding of the whole reserve would take a fifth of a generation. So the reserve
    is a queue: those at its head compete with the newcomers, and the least crowded rejoin it.
    """
    size, turn = len(reserve.x), min(len(reserve.x), len(newcomers.x))
    pool = join(reserve, newcomers)
    everyone = locate(join(pool, bank), frame, config)
    points, judges = everyone.part(0, len(pool.x)), everyone.part(size, None)
    alive = stored(points.present & ~dominated_by_any(judges, points))

    # Room counts only those ahead, so that one of a close pair stays.
    places = np.arange(len(pool.x), dtype=np.int32)
    places[:size] = np.roll(places[:size], turn)
    slots = np.argsort(places).astype(np.int32)
    waiting, competing = np.split(slots, [size - turn])
    counted_from = stored(jnp.where(alive, places, len(places)))
    ahead = counted_from[:, None] < places[competing][None]
    apart = distance(points.down, points.at(competing).across, config)
    room = least(jnp.where(ahead, apart, jnp.inf))
    room, best = lax.top_k(jnp.where(take(alive, competing), room, 0), turn)
    kept = take(pool, jnp.concatenate([waiting, take(competing, best)]))
    return kept.only(jnp.concatenate([alive[turn:size], room > 0]))
