"""The bank: its members, the choice of parents, deadlock and growth."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import filled, indices, take, where
from mocsa_jax.config import Config
from mocsa_jax.core import solutions
from mocsa_jax.core.reductions import count
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.randomness import RandomStreams


class Bank(NamedTuple):
    """N = `Config.capacity` slots, filled from the first.

    Attributes:
        used: (N,) the paper's seed flags: the member has been a parent.
        non_dominated: (N,) no other member dominates it.
        size: the number of slots that are open for use.
        stalled: there has been one deadlock since the last expansion.
    """

    members: Solutions
    used: Array
    non_dominated: Array
    size: Array
    stalled: Array


def empty(n: int, m: int, config: Config) -> Bank:
    """A bank with no members, for n variables and m objectives."""
    return Bank(
        members=solutions.empty(config.capacity, n, m),
        used=filled(config.capacity, False, bool),
        non_dominated=filled(config.capacity, False, bool),
        size=filled((), config.bank_size, jnp.int32),
        stalled=filled((), False, bool),
    )


def break_deadlock(bank: Bank, may_grow: Array, config: Config) -> tuple[Bank, Array]:
    """Clear the flags once all members are used. Every second time, also open more slots.

    That waits for a deadlock in which the bank `may_grow`.
    Returns the bank and the number of fresh random solutions that it wants.
    """
    present = bank.members.present
    deadlock = present.any() & (bank.used | ~present).all()
    grows = deadlock & bank.stalled & may_grow
    growth = grows.astype(jnp.int32) * config.bank_size
    size = jnp.minimum(bank.size + growth, config.capacity)
    stalled = (bank.stalled | deadlock) & ~grows
    bank = bank._replace(used=bank.used & ~deadlock, size=size, stalled=stalled)
    return bank, jnp.maximum(growth, size - count(present))


def choose_parents(bank: Bank, rng: RandomStreams, config: Config) -> tuple[Bank, Array]:
    """(parents,) slots: unused members at random, then used ones, then all again."""
    present = bank.members.present
    draw = rng.uniform("parents", config.capacity)
    priority = jnp.where(present, jnp.where(bank.used, draw - 1, draw), -2)
    order = lax.top_k(priority, min(config.parents, config.capacity))[1]
    parents = take(order, indices(config.parents) % jnp.maximum(count(present), 1))
    chosen = present & (parents[:, None] == indices(config.capacity)[None]).any(axis=0)
    return bank._replace(used=bank.used | chosen), parents


def fill(bank: Bank, trials: Solutions) -> tuple[Bank, Solutions]:
    """Move the first trials into the open empty slots; returns the bank and the trials left."""
    slots, lanes = indices(len(bank.used)), indices(len(trials.x))
    most = min(len(slots), len(lanes))
    first_lanes = lax.top_k(trials.present.astype(jnp.float32), most)[1]
    turn = slots - count(bank.members.present)  # Each slot's place among the empty ones.
    lane = take(first_lanes, jnp.clip(turn, 0, most - 1))
    fills = (turn >= 0) & (turn < most) & (slots < bank.size) & take(trials.present, lane)
    members = where(fills, take(trials, lane), bank.members)
    last_taken = jnp.where(fills, lane, -1).max()
    return bank._replace(members=members), trials.only(lanes > last_taken)
