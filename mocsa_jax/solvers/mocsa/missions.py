"""What the scouts are sent to do in a local phase, and which of them go on after it.

A *mission* is a scalarization and a start point. The scout aims at an *end* of the front, at a
*gap* between two members, at a *member* to polish, or it *explores*: a random weighted sum, from a
start far away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.csa.algorithm import first_step
from mocsa_jax.local.minimizer import STIFFNESS, LocalProblem, Scalarization
from mocsa_jax.solvers.mocsa.gaps import Gaps, most_promising, normals
from mocsa_jax.solvers.mocsa.scouts import Action, Scouting, Scouts, costs
from mocsa_jax.solvers.scaled_space import even_spacing
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import State
from mocsa_jax.tools.arrays import (
    count,
    indices,
    materialized,
    row_of_least,
    sum_over_objectives,
    take,
    where,
)
from mocsa_jax.tools.pareto import TRADEOFF_BOUND
from mocsa_jax.tools.randomness import RandomStreams, integer_below

# Shares of the new missions; the rest aim at gaps. Explorers that keep improving stay, and add up.
EXPLORING = 0.25
POLISHING = 0.3
VISITING_ENDS = 0.2  # Only where the scouts are too few to keep every end.
SCOUTS_PER_STAYER = 4  # One in so many stays at the front. The first of those keep its ends.
EXPLORERS_FIRST_STEP = 0.1  # Of the box's diagonal, since the bank's spread says nothing out there.


class Roles(NamedTuple):
    """(S,) masks of the missions. One at an end may also explore, and then starts far away."""

    keeps_end: Array  # Always the same end: the first scout that of the first objective, and so on.
    at_end: Array
    explores: Array
    polishes: Array

    @property
    def has_plain_sum(self) -> Array:
        return self.explores | self.at_end


def assign(
    scouting: Scouting, problem: LocalProblem, state: State, scouts: Scouts, rng: RandomStreams
) -> Scouts:
    """Carry out each scout's `next_action`."""
    is_new = scouts.next_action == Action.NEW_MISSION.value
    gaps = _gaps(state, is_new, rng)
    roles = _roles(scouting, state, scouts, gaps, rng)
    scalarization = materialized(
        where(is_new, _scalarizations(scouting, state, roles, gaps, rng), scouts.scalarization)
    )
    x = _start_points(scouting, state, scalarization, roles, gaps, rng)
    unknown = jnp.full_like(scouts.best.scores, jnp.inf)
    zeros = jnp.zeros_like(scouts.age)
    scouts = scouts._replace(
        best=where(is_new, scouts.best._replace(x=x, scores=unknown), scouts.best),
        scalarization=scalarization,
        to_beat=where(is_new, unknown[:, :2], scouts.to_beat),
        age=where(is_new, zeros, scouts.age),
        idle_phases=where(is_new, zeros, scouts.idle_phases),
    )
    minimizer = scouting.minimizer
    if minimizer is None:
        return scouts

    long_step = EXPLORERS_FIRST_STEP * problem.model.space.size**0.5
    steps = jnp.where(is_new & roles.explores, long_step, first_step(problem, state))
    fresh = jax.vmap(lambda x, step: minimizer.start(problem, x, step))(scouts.best.x, steps)
    starts_anew = scouts.next_action != Action.CONTINUE.value
    return scouts._replace(memory=where(starts_anew, fresh, scouts.memory))


def _gaps(state: State, is_new: Array, rng: RandomStreams) -> Gaps:
    """(S,) the best gaps go to the last scouts that need a mission, as the first keep the ends."""
    scouts = indices(len(is_new))
    later_ones = count(is_new[:, None] & (scouts[:, None] > scouts[None]))
    return most_promising(state, later_ones, rng.fold_in(0))


def _end_keepers(scouting: Scouting) -> int:
    """One for each objective, if enough scouts are left. Those that stay must be few."""
    most = max(scouting.count - 1, 1)
    if scouting.tactics.keeps_ends:
        most = scouting.count // SCOUTS_PER_STAYER
    return min(scouting.model.sizes.objectives, most)


def _roles(
    scouting: Scouting, state: State, scouts: Scouts, gaps: Gaps, rng: RandomStreams
) -> Roles:
    """In the first local phase there is no front yet, so all explore."""
    size, is_first_phase = scouting.count, state.generation == 0
    slots, draw = indices(size), rng.uniform("missions", size)
    keeps_end = slots < _end_keepers(scouting)
    explores = (draw < EXPLORING) & (slots >= size // SCOUTS_PER_STAYER) & ~keeps_end
    explores &= state.generation >= scouting.tactics.explores_from
    if not scouting.tactics.keeps_ends:
        keeps_end &= ~scouts.aims_at_end | is_first_phase
    visits_end = gaps.member == gaps.neighbor
    if _end_keepers(scouting) < scouting.model.sizes.objectives:
        visits_end |= (draw >= EXPLORING) & (draw < EXPLORING + VISITING_ENDS)
    return Roles(
        keeps_end=keeps_end,
        at_end=keeps_end | (visits_end & ~is_first_phase),
        explores=explores | is_first_phase,
        polishes=scouting.config.polish_members & (draw > 1 - POLISHING),
    )


def _scalarizations(
    scouting: Scouting, state: State, roles: Roles, gaps: Gaps, rng: RandomStreams
) -> Scalarization:
    """A scalarization for each scout."""
    size, m = scouting.count, scouting.model.sizes.objectives
    is_first_phase = state.generation == 0
    # The first bank is random, so its front tells nothing of the true one's spread.
    ideal, spread, compression = state.normalization
    unit = jnp.where(is_first_phase & ~compression.applies, state.scales[:m], spread)
    y = compression.of(state.f)
    extents = abs(take(y, gaps.neighbor) - take(y, gaps.member)) / unit[None]
    weights = _weights(scouting, roles, normals(extents), is_first_phase, rng)
    aim = gaps._replace(place=jnp.where(roles.polishes, 0, gaps.place)).at_place(y)
    return Scalarization(
        reference=where(roles.has_plain_sum, ideal, aim),
        unit=jnp.broadcast_to(unit[None], (size, m)),
        weights=weights,
        stiffness=jnp.where(roles.has_plain_sum, 0, STIFFNESS).astype(unit.dtype),
        compression=jax.tree.map(lambda term: jnp.broadcast_to(term[None], (size, m)), compression),
    )


def _weights(
    scouting: Scouting, roles: Roles, for_gaps: Array, is_first_phase: Array, rng: RandomStreams
) -> Array:
    """(S, m) each scout's weights of the objectives, of sum 1. `for_gaps` is (S, m) too."""
    size, m = for_gaps.shape
    uniform_on_simplex = -jnp.log(rng.uniform("weights", size, m))
    even = _even_weights(scouting).astype(for_gaps.dtype)
    for_explorers = jnp.where(is_first_phase, even, uniform_on_simplex)

    end = jnp.where(roles.keeps_end, indices(size), integer_below(rng.uniform("ends", size), m))
    for_ends = jnp.where(indices(m)[None] == end[:, None], 1, TRADEOFF_BOUND).astype(for_gaps.dtype)

    weights = where(roles.explores, for_explorers, for_gaps)
    weights = where(roles.at_end, for_ends, weights)
    return weights / sum_over_objectives(weights)[:, None]


def _even_weights(scouting: Scouting) -> np.ndarray:
    """(S, m) spread over the simplex for the scouts after the keepers of the ends.

    They are the pieces between m - 1 cuts of the unit interval. From scout to scout the first cut
    moves by even steps, and the others by unrelated irrational ones.
    """
    m = scouting.model.sizes.objectives
    turns = np.arange(scouting.count) - _end_keepers(scouting) + 1
    steps = np.append(1 / (turns[-1] + 1), np.exp(1 / np.arange(1, m)))[: m - 1]
    cuts = np.sort(np.outer(turns, steps) % 1, axis=1)
    pieces = np.diff(cuts, prepend=0, append=1, axis=1)
    return pieces**scouting.tactics.first_weights_exponent + TRADEOFF_BOUND


def _start_points(
    scouting: Scouting,
    state: State,
    scalarization: Scalarization,
    roles: Roles,
    gaps: Gaps,
    rng: RandomStreams,
) -> Array:
    """(S, n) the best member for each mission. An explorer redraws any share of it, often all.

    The first bank is random already, and may hold the user's start points: it is shared out.
    Where offspring are interpolated, a scout for a gap starts as one of those.
    """
    members, moves, size = state.bank.members, scouting.model.space.moves, scouting.count
    is_first_phase = state.generation == 0
    front = members.only(state.bank.non_dominated)
    front_for_each = jax.tree.map(lambda array: jnp.repeat(array[:, None], size, 1), front)
    start = row_of_least(costs(scalarization, front_for_each))
    if not scouting.tactics.starts_from_best:
        in_turn = indices(size) % jnp.maximum(count(members.present), 1)
        start = jnp.where(is_first_phase, in_turn, start)
    # Three in ten of these shares are above 1.
    share = jnp.where(roles.explores & ~is_first_phase, 2 * rng.uniform("share", size) ** 2, 0)
    x = moves.redrawn(take(members.x, start), share, rng)
    if not scouting.tactics.interpolated_in(scouting.model.space):
        return x
    in_gap = ~roles.has_plain_sum & ~roles.polishes
    return where(in_gap, moves.into_space(gaps.at_place(members.x), rng), x)


# --- The review: which scouts go on, and whether the next local phases are worth their time.
#
# Costs and leads are in spreads of the front.

PROGRESS = 1e-4  # The least fall in cost that counts: far below the members' spacing.
PROGRESS_AT_AN_END = 0.1  # Of that. A flat end lies far along the front from a small gain.
GOOD_ENOUGH = 3e-3  # A scout that turns early does so once it has less left to gain.
PENALTY_PROGRESS = 0.99  # An infeasible scout must bring its penalty below this share.
CLEAR_LEAD = 2e-3  # Summed over the objectives. Trials close a smaller lead by themselves.
WIDE_GAP = 0.7  # Of the even spacing. The middle of an even gap is at 0.5 from the members.
PHASES_PER_PATIENCE = 3  # An explorer may idle once more for every so many local phases of its age.
LONGEST_BACKOFF = 3  # In local phases, so that a late chance is still taken up soon.


def review(scouting: Scouting, state: State, scouts: Scouts) -> Scouts:
    """Decide each scout's next action, and back off for longer if none added to the bank."""
    best, members = scouts.best, state.bank.members
    reached = jnp.column_stack([best.penalty, costs(scouts.scalarization, take(best, None))[0]])
    improved = _improved(scouts, reached)
    scouts = scouts._replace(
        to_beat=where(improved, reached, scouts.to_beat),
        idle_phases=jnp.where(improved, 0, scouts.idle_phases + 1),
    )

    leads = state.normalization.leads(members.f, best.f)
    behind = _is_behind(members, best, leads)
    action = _next_action(scouting, scouts, improved, behind)
    if scouting.tactics.turns_early and scouting.minimizer is not None:
        remaining_gain = jax.vmap(scouting.minimizer.remaining_gain)(scouts.memory)
        is_done = _is_good_enough(state, scouts, remaining_gain) & ~(scouts.has_plain_sum & behind)
        action = jnp.where(is_done, Action.NEW_MISSION.value, action)
    if not scouting.backs_off:
        return scouts._replace(next_action=action)

    paid = (best.present & ~behind & _adds_to_bank(scouting.config, members, best, leads)).any()
    has_front = (members.penalty == 0).any()
    longer = jnp.minimum(scouts.last_backoff + 1, LONGEST_BACKOFF)
    backoff = jnp.where(paid | ~has_front, 0, longer)
    return scouts._replace(next_action=action, backoff_left=backoff, last_backoff=backoff)


def _next_action(scouting: Scouting, scouts: Scouts, improved: Array, behind: Array) -> Array:
    """(S,) values of `Action`, for scouts that have `improved` (S,) or are `behind` (S,)."""
    minimizer, idle = scouting.minimizer, scouts.idle_phases
    finished = idle > 0 if minimizer is None else jax.vmap(minimizer.finished)(scouts.memory, idle)
    # The longer an explorer has kept improving, the longer its hops may try for a lower basin.
    patience = 1 + scouts.age // (PHASES_PER_PATIENCE * scouting.config.minimize_every)
    hopeful = scouts.has_plain_sum & behind & (idle <= patience)
    if_finished = jnp.where(hopeful, Action.RESTART.value, Action.NEW_MISSION.value)
    action = jnp.where(finished, if_finished, Action.CONTINUE.value).astype(jnp.int32)
    if scouting.climbs and minimizer is not None:
        # The minimizer's memory is of another design once the climb has moved on.
        discrete = scouting.model.space.integer
        working = jax.vmap(minimizer.working_point)(scouts.memory, scouts.best.x)
        moved = ((working != scouts.best.x) & discrete[None]).any(axis=1)
        action = jnp.where(moved & improved, Action.RESTART.value, action).astype(jnp.int32)
    return action


def _improved(scouts: Scouts, reached: Array) -> Array:
    """(S,) whether the penalty and cost that are `reached` (S, 2) clearly beat the old ones."""
    penalty, cost = reached.T
    old_penalty, old_cost = scouts.to_beat.T
    least_fall = PROGRESS * _strictness(scouts)
    cheaper = (old_penalty > 0) | (cost < old_cost - least_fall)
    return jnp.where(penalty > 0, penalty < PENALTY_PROGRESS * old_penalty, cheaper)


def _is_good_enough(state: State, scouts: Scouts, remaining_gain: Array) -> Array:
    """(S,) whether the minimizer expects too little, `remaining_gain` (S,), to go on."""
    # The first bank is random, and its front may be a hundred times as wide as the true one.
    f, present = state.normalization.compression.of(scouts.best.f), scouts.best.present[:, None]
    highest = jnp.where(present, f, -jnp.inf).max(axis=0)
    lowest = jnp.where(present, f, jnp.inf).min(axis=0)
    spread = jnp.where(state.generation == 0, highest - lowest, state.normalization.spread)
    # A scalarization keeps the units that it was set in.
    weights, unit = scouts.scalarization.weights, scouts.scalarization.unit
    in_spreads = (weights * unit / spread[None]).sum(axis=1)
    return remaining_gain * abs(in_spreads) < GOOD_ENOUGH * _strictness(scouts)


def _strictness(scouts: Scouts) -> Array:
    """(S,) the share of a threshold of progress that holds for each scout."""
    return jnp.where(scouts.aims_at_end, PROGRESS_AT_AN_END, 1)


def _is_behind(members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether a member clearly dominates the scout, which `leads` (N, S, m) it by so much."""
    theirs, ours = members.penalty[:, None], best.penalty[None]
    lags = (leads <= PROGRESS).all(axis=2) & (sum_over_objectives(leads) < -CLEAR_LEAD)
    beaten = (theirs == ours) & lags
    return (members.present[:, None] & ((theirs < ours) | beaten)).any(axis=0)


def _adds_to_bank(config: Config, members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether the scout clearly dominates a member, sets a record, or lies in a wide gap."""
    present = members.present[:, None]
    dominates = (leads >= -PROGRESS).all(axis=2) & (sum_over_objectives(leads) > CLEAR_LEAD)
    dominates |= members.penalty[:, None] > best.penalty[None]

    feasible = (members.penalty == 0)[:, None, None]
    sets_record = (~feasible | (leads > PROGRESS)).all(axis=0).any(axis=1)

    spacing = jnp.where(present, sum_over_objectives(abs(leads)), jnp.inf).min(axis=0)
    in_wide_gap = spacing > WIDE_GAP * even_spacing(leads.shape[2], config)
    return (present & dominates).any(axis=0) | sets_record | in_wide_gap
