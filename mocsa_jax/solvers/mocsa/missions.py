"""What the scouts are sent to do.

A *mission* is a scalarization and a start point. The scout aims at an *end* of the front, at a
*gap* between two members, at a *member* to polish, or it *explores* by a random weighted sum. An
explorer starts with a basin hop, and while hopping pays so do most of those for ends and gaps.
Where the scouts' leaps pay, a random point stands in for the hop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.csa.algorithm import first_step
from mocsa_jax.local.minimizer import STIFFNESS, LocalProblem, Scalarization
from mocsa_jax.solvers.mocsa.gaps import Gaps, most_promising, normals
from mocsa_jax.solvers.mocsa.minima import Minima
from mocsa_jax.solvers.mocsa.scouts import Action, Scouting, Scouts, costs
from mocsa_jax.solvers.scaled_space import even_weights
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import State
from mocsa_jax.tools.arrays import (
    any_of,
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
VISITING_ENDS = 0.25  # Only while the run hops, or where the scouts are too few to keep every end.
HOPPING = 0.8  # Of those for ends and gaps, while the run hops. The others spread what is found.
SCOUTS_PER_STAYER = 4  # One in so many stays at the front. The first of those keep its ends.

FROM_MINIMA = 0.5  # The share of hops that start from a runner-up, and not from the best member.
TOURNAMENT = 0.2  # The share of the minima among which such a hop takes the best.
WEIGHTS_EXPONENT = 3  # Of an explorer's weights, since a flat stretch of a front needs wide ratios.
MOVED = 5e-4  # In spreads of the front. A member that has moved less needs no new polish.

# Of the box's diagonal, since the bank's spread says nothing out there.
FIRST_STEP_FROM_RANDOM = 0.1
FIRST_STEP_OF_A_HOP = 0.02  # A longer one would often undo the hop.


class Roles(NamedTuple):
    """(S,) masks of the missions. One that `hops` starts far away, whatever it aims at."""

    # Always the same end: the first scout that of the first objective, and so on.
    keeps_end: Array | np.ndarray
    at_end: Array
    explores: Array
    polishes: Array
    hops: Array

    @property
    def has_plain_sum(self) -> Array:
        return self.explores | self.at_end


def assign(
    scouting: Scouting,
    problem: LocalProblem,
    state: State,
    scouts: Scouts,
    minima: Minima,
    rng: RandomStreams,
) -> Scouts:
    """Carry out each scout's `next_action`."""
    is_new = scouts.next_action == Action.NEW_MISSION.value
    starts_anew = scouts.next_action != Action.CONTINUE.value
    gaps = _gaps(state, is_new, rng)
    roles = _roles(scouting, state, scouts, gaps, minima.is_hopping, rng)
    to_polish, scouts = _members_to_polish(state, scouts, is_new & roles.polishes, rng)
    gaps = where(roles.polishes, gaps._replace(member=to_polish, neighbor=to_polish), gaps)
    scalarization = materialized(
        where(is_new, _scalarizations(scouting, state, roles, gaps, rng), scouts.scalarization)
    )
    x = _start_points(scouting, state, minima.bank, scalarization, roles, gaps, rng)
    # Where leaps pay they would undo a hop, one variable at a time.
    anywhere = scouting.model.space.moves.random_points(scouting.count, rng)
    x = where(roles.hops & scouts.leaps_pay, anywhere, x)
    unknown = jnp.full_like(scouts.best.scores, jnp.inf)
    zeros = jnp.zeros_like(scouts.idle_runs)
    scouts = scouts._replace(
        best=where(is_new, scouts.best._replace(x=x, scores=unknown), scouts.best),
        scalarization=scalarization,
        to_beat=where(is_new, unknown[:, :2], scouts.to_beat),
        paid_perturbations=where(is_new, zeros, scouts.paid_perturbations),
        idle_runs=where(is_new, zeros, scouts.idle_runs),
        is_on_hop=where(starts_anew, is_new & roles.hops, scouts.is_on_hop),
    )
    return _with_fresh_minimizers(scouting, problem, state, scouts, starts_anew)


def _with_fresh_minimizers(
    scouting: Scouting, problem: LocalProblem, state: State, scouts: Scouts, starts_anew: Array
) -> Scouts:
    """Each scout that `starts_anew` (S,) forgets what its minimizer has learned."""
    minimizer = scouting.minimizer
    if minimizer is None:
        return scouts
    share = jnp.where(state.generation == 0, FIRST_STEP_FROM_RANDOM, FIRST_STEP_OF_A_HOP)
    long_step = share * problem.model.space.size**0.5
    steps = jnp.where(scouts.is_on_hop, long_step, first_step(problem, state))
    fresh = jax.vmap(lambda x, step: minimizer.start(problem, x, step))(scouts.best.x, steps)
    return scouts._replace(memory=where(starts_anew, fresh, scouts.memory))


def _gaps(state: State, is_new: Array, rng: RandomStreams) -> Gaps:
    """(S,) the best gaps go to the last scouts that need a mission, as the first keep the ends."""
    scouts = np.arange(len(is_new))
    later_ones = count(is_new[:, None] & (scouts[:, None] > scouts[None]))
    return most_promising(state, later_ones, rng.fold_in(0))


def _end_keepers(scouting: Scouting) -> int:
    """One for each objective, if enough scouts are left. Those that stay must be few."""
    most = max(scouting.count - 1, 1)
    if scouting.tactics.keeps_ends:
        most = scouting.count // SCOUTS_PER_STAYER
    return min(scouting.model.sizes.objectives, most)


def _roles(
    scouting: Scouting,
    state: State,
    scouts: Scouts,
    gaps: Gaps,
    is_hopping: Array,
    rng: RandomStreams,
) -> Roles:
    """In the first local phase there is no front yet, so all explore."""
    size, is_first_phase = scouting.count, state.generation == 0
    slots = np.arange(size)  # In NumPy, so that its masks are constants and take no kernels.
    draw, whether_hops = rng.uniform("missions", 2, size)
    keeps_end = slots < _end_keepers(scouting)
    explores = (draw < EXPLORING) & (slots >= size // SCOUTS_PER_STAYER) & ~keeps_end
    explores = (explores & (state.generation >= scouting.tactics.explores_from)) | is_first_phase
    if not scouting.tactics.keeps_ends:
        keeps_end = keeps_end & (~scouts.aims_at_end | is_first_phase)

    lacks_keepers = _end_keepers(scouting) < scouting.model.sizes.objectives
    visits_end = (draw >= EXPLORING) & (draw < EXPLORING + VISITING_ENDS)
    visits_end = (visits_end & (is_hopping | lacks_keepers)) | (gaps.member == gaps.neighbor)
    at_end = keeps_end | (visits_end & ~is_first_phase)
    polishes = scouting.config.polish_members & (draw > 1 - POLISHING) & ~at_end & ~explores
    hops = explores | (is_hopping & ~polishes & (whether_hops < HOPPING))
    return Roles(keeps_end, at_end, explores, polishes, hops)


def _members_to_polish(
    state: State, scouts: Scouts, polishes: Array, rng: RandomStreams
) -> tuple[Array, Scouts]:
    """(S,) slots of the front, first those that have moved since their last polish.

    The scouts note those that one of them `polishes` (S,).
    """
    on_front, (_, spread, compression) = state.bank.non_dominated, state.normalization
    moved = abs(state.f - scouts.polished) * compression.slope(state.f) / spread[None]
    is_fine = sum_over_objectives(moved) < MOVED
    is_due = on_front & (~is_fine | (count(on_front & ~is_fine) == 0))
    slots = rng.one_of("polished", jnp.broadcast_to(is_due[None], (len(polishes), len(is_due))))
    is_taken = any_of(polishes[:, None] & (slots[:, None] == indices(len(is_due))[None]))
    return slots, scouts._replace(polished=where(is_taken, state.f, scouts.polished))


def _scalarizations(
    scouting: Scouting, state: State, roles: Roles, gaps: Gaps, rng: RandomStreams
) -> Scalarization:
    """A scalarization for each scout.

    After the opening a polish lets no objective of its member get worse. Until then it may slide
    along the front, which gains more in few steps.
    """
    size, m = scouting.count, scouting.model.sizes.objectives
    is_first_phase = state.generation == 0
    # The first bank is random, so its front tells nothing of the true one's spread.
    ideal, spread, compression = state.normalization
    unit = jnp.where(is_first_phase & ~compression.applies, state.scales[:m], spread)
    y = compression.of(state.f)
    extents = abs(take(y, gaps.neighbor) - take(y, gaps.member)) / unit[None]
    holds_fast = roles.polishes & (state.generation >= scouting.tactics.opening)
    stiffness = jnp.where(roles.has_plain_sum, 0, jnp.where(holds_fast, jnp.inf, STIFFNESS))
    return Scalarization(
        reference=where(roles.has_plain_sum, ideal, gaps.at_place(y)),
        unit=jnp.broadcast_to(unit[None], (size, m)),
        weights=_weights(scouting, roles, normals(extents), is_first_phase, rng),
        stiffness=stiffness.astype(unit.dtype),
        compression=jax.tree.map(lambda term: jnp.broadcast_to(term[None], (size, m)), compression),
        is_relaxed=roles.explores & scouting.pushers if scouting.pushers.any() else None,
    )


def _weights(
    scouting: Scouting, roles: Roles, for_gaps: Array, is_first_phase: Array, rng: RandomStreams
) -> Array:
    """(S, m) each scout's weights of the objectives, of sum 1. `for_gaps` is (S, m) too."""
    size, m = for_gaps.shape
    drawn = (-jnp.log(rng.uniform("weights", size, m))) ** WEIGHTS_EXPONENT
    drawn += TRADEOFF_BOUND * sum_over_objectives(drawn)[:, None]
    for_explorers = jnp.where(is_first_phase, _first_weights(scouting).astype(drawn.dtype), drawn)

    end = jnp.where(roles.keeps_end, indices(size), integer_below(rng.uniform("ends", size), m))
    for_ends = jnp.where(indices(m)[None] == end[:, None], 1, TRADEOFF_BOUND).astype(for_gaps.dtype)

    weights = where(roles.explores, for_explorers, for_gaps)
    weights = where(roles.at_end, for_ends, weights)
    return weights / sum_over_objectives(weights)[:, None]


def _first_weights(scouting: Scouting) -> np.ndarray:
    """(S, m) spread over the simplex for the scouts after the keepers of the ends."""
    keepers = _end_keepers(scouting)
    even = even_weights(scouting.count - keepers, scouting.model.sizes.objectives)
    weights = even**scouting.tactics.first_weights_exponent
    return np.pad(weights, ((keepers, 0), (0, 0))) + TRADEOFF_BOUND


def _start_points(
    scouting: Scouting,
    state: State,
    minima: Solutions,
    scalarization: Scalarization,
    roles: Roles,
    gaps: Gaps,
    rng: RandomStreams,
) -> Array:
    """(S, n) the best member for each mission, or a basin hop from that or from one of `minima`.

    A hop's mate is the next scout's parent. The first bank is random already, and may hold the
    user's start points: it is shared out. Where offspring are interpolated, a scout for a gap
    starts as one of those.
    """
    members, moves, size = state.bank.members, scouting.model.space.moves, scouting.count
    is_first_phase = state.generation == 0
    pool = Solutions(*map(jnp.vstack, zip(members[:2], minima[:2], strict=True)))
    parent = _parents(state, pool, scalarization, roles.hops, rng)
    parent = jnp.where(roles.polishes, gaps.member, parent)
    if not scouting.tactics.starts_from_best:
        in_turn = indices(size) % jnp.maximum(count(members.present), 1)
        parent = jnp.where(is_first_phase, in_turn, parent)
    next_scout = np.roll(np.arange(size), -1)
    x, mate = take(pool.x, parent), take(pool.x, take(parent, next_scout))
    if scouting.tactics.starts_near_mean and not scouting.model.space.has_combinatorial:
        x = where(is_first_phase, moves.into_space(_towards_mean(members, x, rng), rng), x)
    if scouting.tactics.interpolated_in(scouting.model.space):
        in_gap = ~roles.has_plain_sum & ~roles.polishes & ~roles.hops
        x = where(in_gap, moves.into_space(gaps.at_place(members.x), rng), x)
    return where(roles.hops & ~is_first_phase, moves.basin_hop(x, mate, rng), x)


def _towards_mean(members: Solutions, x: Array, rng: RandomStreams) -> Array:
    """(S, n) each of x (S, n) any share of the way to the members' mean, and mostly over half."""
    mean = members.x.mean(axis=0, where=members.present[:, None], keepdims=True)
    return x + jnp.sqrt(rng.uniform("to the mean", len(x), 1)) * (mean - x)


def _parents(
    state: State, pool: Solutions, scalarization: Scalarization, hops: Array, rng: RandomStreams
) -> Array:
    """(S,) rows of the `pool`, which holds the N members and then the minima."""
    on_front, size = state.bank.non_dominated, len(hops)
    is_minimum = pool.present[len(on_front) :]
    draws = rng.uniform("tournament", 1 + len(is_minimum), size)
    from_minima = hops & (draws[0] < FROM_MINIMA)
    in_tournament = (draws[1:] < TOURNAMENT) & is_minimum[:, None] & from_minima[None]
    competes = jnp.vstack([on_front[:, None] & ~any_of(in_tournament)[None], in_tournament])
    cost = costs(scalarization, take(pool, (slice(None), None)))
    return row_of_least(jnp.where(competes, cost, jnp.inf))
