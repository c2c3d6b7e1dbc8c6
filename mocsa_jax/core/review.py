"""After an outing: which scouts go on, and whether the next outings are worth their time."""

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take, where
from mocsa_jax.config import Config, uses_optax
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.scouts import GO_ON, RESTART, RETIRE, Scouts, costs
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import State

# In spreads of the front.
PROGRESS = 1e-4  # The least fall in cost that counts; a tenth of it at an end.
WORTHWHILE = 2e-3  # The least lead over a member.
LONGEST_REST = 3  # In outings.


def review(effort: Effort, state: State, scouts: Scouts) -> Scouts:
    """Give each its orders, and let all rest for longer if none has brought the bank anything."""
    minimizer, config = effort.minimizer, effort.config
    best, members = scouts.best, state.bank.members
    standing = jnp.column_stack([best.penalty, costs(scouts.goal, take(best, None))[0]])
    improved = _improved(scouts, standing)
    idle = jnp.where(improved, 0, scouts.idle + 1)
    finished = idle > 0 if minimizer is None else jax.vmap(minimizer.finished)(scouts.memory, idle)

    leads = (members.f[:, None] - best.f[None]) / state.frame.unit[None, None]
    behind = _behind(members, best, leads)
    # The longer an explorer has kept improving, the longer its probes may try for a lower basin.
    hopeful = scouts.exploring & behind & (idle <= 1 + scouts.age // (3 * config.minimize_every))
    orders = jnp.where(finished, jnp.where(hopeful, RESTART, RETIRE), GO_ON).astype(jnp.int32)
    if effort.climbs and minimizer is not None:
        # The minimizer's memory is of another design once the climb has moved on.
        moved = ((scouts.memory.x != best.x) & effort.model.space.integer[None]).any(axis=1)
        orders = jnp.where(moved & improved, RESTART, orders).astype(jnp.int32)

    paid = (best.present & ~behind & _adds(config, members, best, leads)).any()
    paid |= ~(members.penalty == 0).any() | (
        minimizer is None or effort.climbs or uses_optax(config)
    )
    pause = jnp.where(paid, 0, jnp.minimum(scouts.pause + 1, LONGEST_REST))
    mark = where(improved, standing, scouts.mark)
    return scouts._replace(mark=mark, idle=idle, orders=orders, rest=pause, pause=pause)


def _improved(scouts: Scouts, standing: Array) -> Array:
    """(S,) whether the penalty and cost (S, 2) are clearly below the mark."""
    (penalty, cost), (old_penalty, old_cost) = standing.T, scouts.mark.T
    least = PROGRESS * jnp.where(scouts.goal.weights.max(axis=1) > 0.99, 0.1, 1)
    cheaper = (old_penalty > 0) | (cost < old_cost - least)
    return jnp.where(penalty > 0, penalty < 0.99 * old_penalty, cheaper)


def _behind(members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether a member clearly dominates the scout, which `leads` (N, S, m) it by so much."""
    theirs, ours = members.penalty[:, None], best.penalty[None]
    beaten = (theirs == ours) & (leads <= PROGRESS).all(axis=2) & (leads.sum(axis=2) < -WORTHWHILE)
    return (members.present[:, None] & ((theirs < ours) | beaten)).any(axis=0)


def _adds(config: Config, members: Solutions, best: Solutions, leads: Array) -> Array:
    """(S,) whether the scout clearly dominates a member, sets a record, or lies in a gap."""
    present, feasible = members.present[:, None], (members.penalty == 0)[:, None, None]
    ahead = (leads >= -PROGRESS).all(axis=2) & (leads.sum(axis=2) > WORTHWHILE)
    ahead |= members.penalty[:, None] > best.penalty[None]
    record = (jnp.where(feasible, leads, jnp.inf).min(axis=0) > PROGRESS).any(axis=1)
    room = jnp.where(present, abs(leads).sum(axis=2), jnp.inf).min(axis=0)
    even_spacing = 2 * config.bank_size ** (-1 / max(leads.shape[2] - 1, 1))
    return (present & ahead).any(axis=0) | record | (room > 0.7 * even_spacing)
