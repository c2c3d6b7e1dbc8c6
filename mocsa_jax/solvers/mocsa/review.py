"""After a run of the scouts: which of them go on, and what their finds say about the next runs.

Costs, leads and lags are in spreads of the front.
"""

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.solvers.mocsa.minima import SLOTS, Minima, lags
from mocsa_jax.solvers.mocsa.scouts import Action, Scouting, Scouts, costs, penalties
from mocsa_jax.solvers.scaled_space import even_spacing
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization, State
from mocsa_jax.tools.arrays import count, join, sum_over_objectives, take, where

PROGRESS = 1e-4  # The least fall in cost that counts: far below the members' spacing.
PROGRESS_AT_AN_END = 0.1  # Of that. A flat end lies far along the front from a small gain.
GOOD_ENOUGH = 3e-3  # A scout that turns early does so once it has less left to gain.
PENALTY_PROGRESS = 0.99  # An infeasible scout must bring its penalty below this share.
CLEAR_LEAD = 2e-3  # Summed over the objectives. Trials close a smaller lead by themselves.
NEW_BASIN_LEAD = 1e-3  # In every objective. Members of a converged front do not lag by so much.
WIDE_GAP = 0.7  # Of the even spacing. The middle of an even gap is at 0.5 from the members.
PATIENCE = 2  # Generations that an explorer may idle for each perturbation that has paid.
CATCHING_UP = 0.2  # Of its lag. A minimizer whose cost falls by less will not reach the front.
FRUITFUL = 1 / 20  # Of the scouts. So few find a member to improve even on a converged front.
LONGEST_BACKOFF = 3  # In local phases, so that a late chance is still taken up soon.


def review(
    scouting: Scouting, state: State, scouts: Scouts, minima: Minima, cutoff: Array, is_last: Array
) -> tuple[Scouts, Minima]:
    """Decide each scout's next action, and offer the minima that they have reached to that bank.

    `cutoff` is D_cut, and the run `is_last` of its local phase.
    """
    best, members = scouts.best, state.bank.members
    leads, lag, lag_of_minima = _standing(state, best, minima)
    behind = _is_behind(members, best, leads)
    scouts = _pulled(_with_next_action(scouting, state, scouts, behind, lag, minima.is_hopping))

    found = best.only((scouts.next_action != Action.CONTINUE.value) & (best.penalty == 0))
    hop_gains = scouts.is_on_hop & ~behind & _is_in_better_basin(members, best, leads)
    minima = minima.after_run(found.present, lag, hop_gains.any())
    minima = minima.offered(scouting.model.space, members, found, lag_of_minima, lag, cutoff)

    # The bank sees only what the scouts hold at the end of a local phase.
    adds = best.present & ~behind & _adds_to_bank(scouting.config, members, best, leads)
    action = jnp.where(adds & ~is_last, Action.CONTINUE.value, scouts.next_action)
    scouts = scouts._replace(next_action=action)
    if scouting.backs_off:
        scouts = _backed_off(scouts, members, adds)
    return scouts, minima


def _backed_off(scouts: Scouts, members: Solutions, adds: Array) -> Scouts:
    """They skip ever more local phases while hardly one of them `adds` (S,) to the bank."""
    is_fruitful = count(adds) > int(FRUITFUL * len(adds))
    has_front = (members.penalty == 0).any()
    longer = jnp.minimum(scouts.last_backoff + 1, LONGEST_BACKOFF)
    backoff = jnp.where(is_fruitful | ~has_front, 0, longer)
    return scouts._replace(backoff_left=backoff, last_backoff=backoff)


# --- What each scout does next.


def _with_next_action(
    scouting: Scouting, state: State, scouts: Scouts, behind: Array, lag: Array, is_hopping: Array
) -> Scouts:
    """For scouts that are `behind` (S,) the front, by this `lag` (S,)."""
    minimizer, judged = scouting.minimizer, (scouts.scalarization, take(scouts.best, None))
    reached = jnp.column_stack([penalties(*judged)[0], costs(*judged)[0]])
    improved = _improved(scouts, reached, _least_fall(scouting, state, scouts, lag))
    idle = jnp.where(improved, 0, scouts.idle_runs + 1)
    finished = idle > 0 if minimizer is None else jax.vmap(minimizer.finished)(scouts.memory, idle)

    explores = scouts.has_plain_sum & behind
    hopeful = explores & _waits_for_perturbations(scouting, scouts, idle, is_hopping)
    if_finished = jnp.where(hopeful, Action.RESTART.value, Action.NEW_MISSION.value)
    action = jnp.where(finished, if_finished, Action.CONTINUE.value).astype(jnp.int32)
    if scouting.climbs and minimizer is not None:
        # The minimizer's memory is of another design once the climb has moved on.
        working = jax.vmap(minimizer.working_point)(scouts.memory, scouts.best.x)
        moved = ((working != scouts.best.x) & scouting.model.space.integer[None]).any(axis=1)
        action = jnp.where(moved & improved, Action.RESTART.value, action)

    if scouting.tactics.turns_early and minimizer is not None:
        remaining_gain = jax.vmap(minimizer.remaining_gain)(scouts.memory)
        turns = _is_good_enough(state, scouts, remaining_gain) & ~explores
        action = jnp.where(turns, Action.NEW_MISSION.value, action)
    to_beat = where(improved, reached, scouts.to_beat)
    return scouts._replace(to_beat=to_beat, idle_runs=idle, next_action=action)


def _waits_for_perturbations(
    scouting: Scouting, scouts: Scouts, idle_runs: Array, is_hopping: Array
) -> Array:
    """(S,) whether an idle scout keeps its mission, which gives its perturbations more time.

    The more often they have found it a lower basin, the longer they may try.
    """
    idle_generations = idle_runs * jnp.where(is_hopping, 1, scouting.config.minimize_every)
    waits = idle_generations < PATIENCE * scouts.paid_perturbations
    if scouting.minimizer is None:  # Its first review comes before any has been tried.
        waits |= idle_runs == 1
    return waits


def _pulled(scouts: Scouts) -> Scouts:
    """A relaxed search that would end outside the constraints starts anew, and now heeds them."""
    is_relaxed, action = scouts.scalarization.is_relaxed, scouts.next_action
    if is_relaxed is None:
        return scouts
    turns = is_relaxed & (action == Action.NEW_MISSION.value) & (scouts.best.penalty > 0)
    return scouts._replace(
        scalarization=scouts.scalarization._replace(is_relaxed=is_relaxed & ~turns),
        to_beat=jnp.where(turns[:, None], jnp.inf, scouts.to_beat),
        next_action=jnp.where(turns, Action.RESTART.value, action),
    )


def _least_fall(scouting: Scouting, state: State, scouts: Scouts, lag: Array) -> Array:
    """(S,) the fall in cost that counts as progress. After the opening it grows with the `lag`."""
    usual = PROGRESS * _strictness(scouts)
    if scouting.minimizer is None:  # Perturbations alone are slow even on their way to the front.
        return usual
    to_catch_up = CATCHING_UP * lag * _cost_of_a_spread(state.normalization, scouts)
    must_catch_up = (state.generation >= scouting.tactics.opening) & (scouts.best.penalty == 0)
    return jnp.where(must_catch_up & (to_catch_up > usual), to_catch_up, usual)


def _improved(scouts: Scouts, reached: Array, least_fall: Array) -> Array:
    """(S,) whether the penalty and cost that are `reached` (S, 2) clearly beat the old ones."""
    penalty, cost = reached.T
    old_penalty, old_cost = scouts.to_beat.T
    cheaper = (old_penalty > 0) | (cost < old_cost - least_fall)
    return jnp.where(penalty > 0, penalty < PENALTY_PROGRESS * old_penalty, cheaper)


def _cost_of_a_spread(front: Normalization, scouts: Scouts) -> Array:
    """(S,) how far a scout's weighted sum falls if each objective does so by the front's spread.

    A scalarization keeps the scales that it was set in, which may be those of random points.
    """
    f, own = scouts.best.f, scouts.scalarization
    assert own.compression is not None
    spread = front.spread[None] / front.compression.slope(f) * own.compression.slope(f)
    return sum_over_objectives(own.weights * spread / own.unit)


def _is_good_enough(state: State, scouts: Scouts, remaining_gain: Array) -> Array:
    """(S,) whether the minimizer expects too little, `remaining_gain` (S,), to go on."""
    # The first bank is random, and its front may be a hundred times as wide as the true one.
    f, present = state.normalization.compression.of(scouts.best.f), scouts.best.present[:, None]
    highest = jnp.where(present, f, -jnp.inf).max(axis=0)
    lowest = jnp.where(present, f, jnp.inf).min(axis=0)
    spread = jnp.where(state.generation == 0, highest - lowest, state.normalization.spread)
    one_spread = _cost_of_a_spread(state.normalization._replace(spread=spread), scouts)
    return remaining_gain < GOOD_ENOUGH * _strictness(scouts) * one_spread


def _strictness(scouts: Scouts) -> Array:
    """(S,) the share of a threshold of progress that holds for each scout."""
    return jnp.where(scouts.aims_at_end, PROGRESS_AT_AN_END, 1)


# --- How the scouts' `best` points stand to the N `members`, which they lead by `leads` (N, S, m).


def _standing(state: State, best: Solutions, minima: Minima) -> tuple[Array, Array, Array]:
    """Those `leads`, their lags (S,), and the lags of the minima: in one go, for fewer kernels."""
    members, both = state.bank.members, join(minima.bank, best._replace(constraints=None))
    leads = state.normalization.leads(members.f, both.f)
    lag = lags(members, both, leads)
    return leads[:, SLOTS:], lag[SLOTS:], lag[:SLOTS]


def _is_behind(members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether a member clearly dominates the scout."""
    theirs, ours = members.penalty[:, None], best.penalty[None]
    lags = (leads <= PROGRESS).all(axis=2) & (sum_over_objectives(leads) < -CLEAR_LEAD)
    beaten = (theirs == ours) & lags
    return (members.present[:, None] & ((theirs < ours) | beaten)).any(axis=0)


def _adds_to_bank(config: Config, members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether the scout clearly dominates a member, sets a record, or lies in a wide gap."""
    present = members.present[:, None]
    dominates = (leads >= -PROGRESS).all(axis=2) & (sum_over_objectives(leads) > CLEAR_LEAD)
    dominates |= members.penalty[:, None] > best.penalty[None]
    spacing = jnp.where(present, sum_over_objectives(abs(leads)), jnp.inf).min(axis=0)
    in_wide_gap = spacing > WIDE_GAP * even_spacing(leads.shape[2], config)
    return (present & dominates).any(axis=0) | _sets_record(members, leads > PROGRESS) | in_wide_gap


def _is_in_better_basin(members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether the scout beats a member, or a record, by more than a polish would."""
    is_ahead = leads > NEW_BASIN_LEAD
    dominates = (members.present[:, None] & is_ahead.all(axis=2)).any(axis=0)
    return (best.penalty == 0) & (dominates | _sets_record(members, is_ahead))


def _sets_record(members: Solutions, is_ahead: Array) -> Array:
    """(S,) whether in some objective the scout `is_ahead` (N, S, m) of all feasible members."""
    is_infeasible = (members.penalty > 0)[:, None, None]
    return (is_infeasible | is_ahead).all(axis=0).any(axis=1)
