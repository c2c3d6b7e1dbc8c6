"""What the scouts are sent to do: a goal and a start point for each.

A mission is one of four. The scout aims at an *end* of the front, at a *gap* between two members,
at a *member* to polish, or it *explores*: a random weighted sum, from a start far away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import indices, take, where
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import TRADEOFF_BOUND
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.improvement import first_step
from mocsa_jax.core.reductions import count, least, row_of_least
from mocsa_jax.core.scouts.state import Action, Scouts, costs
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import State
from mocsa_jax.fusion import materialized
from mocsa_jax.local.goal import STIFFNESS, Goal
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.model.space import Space
from mocsa_jax.randomness import RandomStreams, integer_below

# Shares of the new missions; the rest aim at gaps. Explorers that keep improving stay, and add up.
EXPLORING = 0.25
POLISHING = 0.3
SCOUTS_PER_STAYER = 4  # One in so many stays at the front. The first of those keep its ends.

GAPS_DRAWN = 3  # A scout takes the widest of so many, which favours wide gaps and leaves none out.
DOMINATED_DISCOUNT = 0.01  # Of the gap beside a dominated member, which is no gap in the front.
GAP_MARGIN = 0.25  # The share at each side of a gap that is too near a member to aim at.
LEAST_EXTENT = 0.03  # Of a gap in any objective, as a share of all. It bounds the weights' ratio.
TINY = 1e-12  # Stands in for the extent of a gap between equal members.
EXPLORERS_FIRST_STEP = 0.1  # Of the box's diagonal, since the bank's spread says nothing out there.


class Gaps(NamedTuple):
    """(S,) a member, an objective, and the nearest member that is better in it.

    At an end of the front there is none, and the member stands for it.
    """

    member: Array
    objective: Array
    neighbor: Array


class Roles(NamedTuple):
    """(S,) masks of the missions. One at an end may also explore, and then starts far away."""

    keeps_end: Array  # Always the same end: the first scout that of the first objective, and so on.
    at_end: Array
    explores: Array
    polishes: Array


def assign(
    effort: Effort, problem: LocalProblem, state: State, scouts: Scouts, rng: RandomStreams
) -> Scouts:
    """Carry out each scout's `next_action`."""
    goal, explores = _goals(effort.config, state, len(scouts.age), rng)
    x = _start_points(problem.model.space, state, goal, explores, rng)
    is_new = scouts.next_action == Action.NEW_MISSION.value
    unknown = jnp.full_like(scouts.best.scores, jnp.inf)
    zeros = jnp.zeros_like(scouts.age)
    scouts = scouts._replace(
        best=where(is_new, Solutions(x, unknown), scouts.best),
        goal=where(is_new, goal, scouts.goal),
        to_beat=where(is_new, unknown[:, :2], scouts.to_beat),
        age=where(is_new, zeros, scouts.age),
        idle_outings=where(is_new, zeros, scouts.idle_outings),
    )
    minimizer = effort.minimizer
    if minimizer is None:
        return scouts

    long_step = EXPLORERS_FIRST_STEP * problem.model.space.size**0.5
    steps = jnp.where(is_new & explores, long_step, first_step(problem, state))
    fresh = jax.vmap(lambda x, step: minimizer.start(problem, x, step))(scouts.best.x, steps)
    starts_anew = scouts.next_action != Action.CONTINUE.value
    return scouts._replace(memory=where(starts_anew, fresh, scouts.memory))


def _goals(config: Config, state: State, size: int, rng: RandomStreams) -> tuple[Goal, Array]:
    """A goal for each of `size` scouts, and (S,) which of them explore."""
    m = state.f.shape[1]
    is_first_outing = state.generation == 0
    role_draw, place_draw = rng.uniform("missions", 2, size)
    gaps = _gaps(state, size, rng)
    roles = _roles(config, gaps, m, role_draw, is_first_outing)

    here, there = take(state.f, gaps.member), take(state.f, gaps.neighbor)
    place = jnp.where(roles.polishes, 0, GAP_MARGIN + place_draw * (1 - 2 * GAP_MARGIN))
    # The first bank is random, so its front tells nothing of the true one's spread.
    unit = jnp.where(is_first_outing, state.scales[:m], state.normalization.spread)
    weights = _weights(roles, gaps, abs(there - here) / unit[None], rng)
    is_plain = roles.explores | roles.at_end
    goal = Goal(
        reference=where(
            is_plain, state.normalization.ideal, here + place[:, None] * (there - here)
        ),
        unit=jnp.broadcast_to(unit[None], (size, m)),
        weights=weights / weights.sum(axis=1, keepdims=True),
        stiffness=jnp.where(is_plain, 0, STIFFNESS).astype(unit.dtype),
    )
    return materialized(goal), roles.explores


def _roles(config: Config, gaps: Gaps, m: int, draw: Array, is_first_outing: Array) -> Roles:
    """From a uniform draw (S,). In the first outing there is no front yet, so all explore."""
    slots, stayers = indices(len(draw)), len(draw) // SCOUTS_PER_STAYER
    keeps_end = slots < min(m, stayers)
    return Roles(
        keeps_end=keeps_end,
        at_end=keeps_end | ((gaps.member == gaps.neighbor) & ~is_first_outing),
        explores=is_first_outing | ((draw < EXPLORING) & (slots >= stayers)),
        polishes=config.polish_members & (draw > 1 - POLISHING),
    )


def _weights(roles: Roles, gaps: Gaps, extents: Array, rng: RandomStreams) -> Array:
    """(S, m) of any sum. `extents` (S, m) are those of the gaps, in spreads of the front."""
    size, m = extents.shape
    # Along a front of two objectives these weights are its normal.
    normal = 1 / (extents + LEAST_EXTENT * extents.sum(axis=1, keepdims=True) + TINY)
    uniform_on_simplex = -jnp.log(rng.uniform("weights", size, m))
    objective = jnp.where(roles.keeps_end, indices(size), gaps.objective)
    is_objective = indices(m)[None] == objective[:, None]
    one_alone = jnp.where(is_objective, 1, TRADEOFF_BOUND).astype(extents.dtype)
    return where(roles.at_end, one_alone, where(roles.explores, uniform_on_simplex, normal))


def _gaps(state: State, size: int, rng: RandomStreams) -> Gaps:
    """For each of `size` scouts, the widest of GAPS_DRAWN random gaps."""
    f, non_dominated = state.f, state.bank.non_dominated
    member_draw, objective_draw = rng.uniform("gaps", 2, GAPS_DRAWN * size)
    member = integer_below(member_draw, count(state.mask))
    objective = integer_below(objective_draw, f.shape[1])
    distances = _distances_to_better(state, member, objective)
    gap = least(distances)
    drawn = Gaps(member, objective, jnp.where(gap < jnp.inf, row_of_least(distances), member))

    discount = jnp.where(take(non_dominated, member), 1, DOMINATED_DISCOUNT)
    width = jnp.where(gap < jnp.inf, gap, 0) * discount
    widest = row_of_least(-width.reshape(GAPS_DRAWN, size)) * size + indices(size)
    return materialized(take(drawn, widest))


def _distances_to_better(state: State, member: Array, objective: Array) -> Array:
    """(N, k) from k members to the non-dominated ones that are better in each one's objective."""
    f = state.f
    offsets = (f[:, None] - take(f, member)[None]) / state.normalization.spread[None, None]
    is_objective = indices(f.shape[1])[None] == objective[:, None]
    better = (is_objective[None] & (offsets < 0)).any(axis=2)
    return jnp.where(state.bank.non_dominated[:, None] & better, abs(offsets).sum(axis=2), jnp.inf)


def _start_points(
    space: Space, state: State, goal: Goal, explores: Array, rng: RandomStreams
) -> Array:
    """(S, n) the best member for each goal. An explorer redraws any share of it, often all.

    The first bank is random already, and may hold the user's start points: it is shared out.
    """
    members, size = state.bank.members, len(explores)
    is_first_outing = state.generation == 0
    front = members.only(state.bank.non_dominated)
    front_for_each = jax.tree.map(lambda array: jnp.repeat(array[:, None], size, 1), front)
    in_turn = indices(size) % jnp.maximum(count(members.present), 1)
    start = jnp.where(is_first_outing, in_turn, row_of_least(costs(goal, front_for_each)))
    # Three in ten of these shares are above 1.
    share = jnp.where(explores & ~is_first_outing, 2 * rng.uniform("share", size) ** 2, 0)
    return space.moves.redrawn(take(members.x, start), share, rng)
