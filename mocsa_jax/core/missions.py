"""What the scouts are sent to do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import indices, take, where
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import TRADEOFF_BOUND
from mocsa_jax.core.reductions import count, least, row_of_least
from mocsa_jax.core.scouts import GO_ON, RETIRE, Scouts, costs
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import State
from mocsa_jax.fusion import stored
from mocsa_jax.local.goal import STIFFNESS, Goal
from mocsa_jax.local.landscape import Landscape, Minimizer
from mocsa_jax.model.space import Space
from mocsa_jax.randomness import Dice

EXPLORING = 0.25  # The share of new missions. Explorers that keep improving stay, and so add up.
POLISHING = 0.3
DRAWS = 3  # A scout fills the widest of so many gaps.
FIRST_STEP = 0.05  # The minimizer's, as a share of the spread of the bank.


class Gaps(NamedTuple):
    """(S,) a member, an objective, and the nearest member that is better in it.

    At an end of the front there is none, and the member stands for it.
    """

    member: Array
    objective: Array
    beyond: Array


def reach(landscape: Landscape, state: State) -> Array:
    """A first step from a member: a share of their root mean square distance from the first."""
    members = state.bank.members
    x = members.x * landscape.stretch[None]
    squares = jnp.where(members.present[:, None], (x - x[:1]) ** 2, 0)
    spread = jnp.sqrt(squares.sum() / members.present.sum(dtype=x.dtype)) + 1e-9
    return FIRST_STEP * jnp.where(state.starting, 1, spread)


def assign(
    landscape: Landscape, minimizer: Minimizer | None, config: Config, state: State
) -> Scouts:
    """New missions for those that have retired."""
    scouts, space = state.scouts, landscape.model.space
    dice = Dice.of(state.key, state.generation)
    goal, explores = _goals(config, state, dice)
    x = _starts(space, state, goal, explores, dice)

    retired, zero = scouts.orders == RETIRE, jnp.zeros_like(scouts.age)
    unknown = jnp.full_like(scouts.best.scores, jnp.inf)
    new = Solutions(x, unknown), goal, unknown[:, :2], zero, zero
    old = scouts.best, scouts.goal, scouts.mark, scouts.age, scouts.idle
    best, goal, mark, age, idle = where(retired, new, old)
    memory = scouts.memory
    if minimizer is not None:
        steps = jnp.where(retired & explores, 0.1 * space.size**0.5, reach(landscape, state))
        started = jax.vmap(lambda x, step: minimizer.start(landscape, x, step))(best.x, steps)
        memory = where(scouts.orders != GO_ON, started, memory)
    return scouts._replace(best=best, goal=goal, memory=memory, mark=mark, age=age, idle=idle)


def _goals(config: Config, state: State, dice: Dice) -> tuple[Goal, Array]:
    """A goal for each of S scouts, and (S,) which explore. The first always aim at the ends."""
    (size, m), first = state.scouts.goal.unit.shape, state.generation == 0
    role, place = dice.uniform("missions", 2, size)
    slots, gaps = indices(size), _gaps(state, size, dice)
    keeps_end = slots < min(m, size // 4)
    at_end = keeps_end | ((gaps.member == gaps.beyond) & ~first)
    explores = first | ((role < EXPLORING) & (slots >= size // 4))

    here, there = (take(state.bank.members.f, member) for member in (gaps.member, gaps.beyond))
    place = jnp.where(config.polish_members & (role > 1 - POLISHING), 0, 0.25 + place / 2)
    unit = jnp.where(first, state.scales[:m], state.frame.unit)
    apart = abs(there - here) / unit[None]
    # Along a front of two objectives these weights are its normal.
    across = 1 / (apart + 0.03 * apart.sum(axis=1, keepdims=True) + 1e-12)
    anywhere = -jnp.log(dice.uniform("weights", size, m))
    objective = jnp.where(keeps_end, slots, gaps.objective)
    alone = jnp.where(indices(m)[None] == objective[:, None], 1, TRADEOFF_BOUND).astype(unit.dtype)
    weights = where(at_end, alone, where(explores, anywhere, across))
    goal = Goal(
        anchor=where(explores | at_end, state.frame.origin, here + place[:, None] * (there - here)),
        unit=jnp.broadcast_to(unit[None], (size, m)),
        weights=weights / weights.sum(axis=1, keepdims=True),
        stiffness=jnp.where(explores | at_end, 0, STIFFNESS).astype(unit.dtype),
    )
    return stored(goal), explores


def _gaps(state: State, size: int, dice: Dice) -> Gaps:
    members, leading = state.bank.members, state.bank.leading
    which, direction = dice.uniform("gaps", 2, DRAWS * size)
    member = (which * count(members.present).astype(which.dtype)).astype(jnp.int32)
    objective = (direction * members.f.shape[1]).astype(jnp.int32)
    offsets = (members.f[:, None] - take(members.f, member)[None]) / state.frame.unit[None, None]
    ahead = (indices(members.f.shape[1])[None] == objective[:, None])[None] & (offsets < 0)
    apart = jnp.where(leading[:, None] & ahead.any(axis=2), abs(offsets).sum(axis=2), jnp.inf)
    gap, beyond = least(apart), row_of_least(apart)
    width = jnp.where(gap < jnp.inf, gap, 0) * jnp.where(take(leading, member), 1, 0.01)
    widest = row_of_least(-width.reshape(DRAWS, size)) * size + indices(size)
    return stored(take(Gaps(member, objective, jnp.where(gap < jnp.inf, beyond, member)), widest))


def _starts(space: Space, state: State, goal: Goal, explores: Array, dice: Dice) -> Array:
    """(S, n) the best member for each goal. An explorer redraws any share of it, often all.

    The first bank is random already, and may hold the user's start points: it is shared out.
    """
    members, size, first = state.bank.members, len(explores), state.generation == 0
    leading = members.only(state.bank.leading)
    for_each = jax.tree.map(lambda array: jnp.repeat(array[:, None], size, 1), leading)
    in_turn = indices(size) % jnp.maximum(count(members.present), 1)
    start = jnp.where(first, in_turn, row_of_least(costs(goal, for_each)))
    share = jnp.where(explores & ~first, 2 * dice.uniform("share", size) ** 2, 0)
    return space.moves.redrawn(take(members.x, start), share, dice)
