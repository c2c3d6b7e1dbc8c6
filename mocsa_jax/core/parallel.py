"""The update with no loop: every member meets its best challenger at once."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import indices, join, take, where
from mocsa_jax.config import Config
from mocsa_jax.core import reserve as reserves
from mocsa_jax.core.challenge import judge
from mocsa_jax.core.dominance import Points, distance, dominates
from mocsa_jax.core.encounter import Encounter, Verdict, encounter
from mocsa_jax.core.reductions import any_of, count, row_of_least
from mocsa_jax.core.solutions import Solutions, unlike
from mocsa_jax.core.update import Outcome, Rules
from mocsa_jax.fusion import stored


def parallel_update(
    bank: Solutions, trials: Solutions, reserve: Solutions, rules: Rules, config: Config
) -> Outcome:
    refuted = jnp.zeros(len(bank.x), bool)
    if config.strict_reserve:
        recalled = reserves.recall(reserve, bank, rules.frame, config)
        trials, refuted = join(trials, recalled), recalled.present
        trials = unlike(bank, trials) if rules.discrete else trials
    met = encounter((bank, trials, reserve), refuted, rules.frame, config)
    squared = rules.moves.squared_distances(bank.x, trials.x)
    verdict = judge(met, squared, rules.cutoff, rules.discrete, config)
    champions, enters = _champions(met, verdict, config)
    new_bank = where(enters, take(trials, champions), bank)

    newcomers = _for_the_reserve(met, bank, trials, champions, enters)
    reserve = reserves.add_many(reserve, newcomers, new_bank, rules.frame, config)
    return Outcome(new_bank, reserve, enters, count(enters))


def _champions(met: Encounter, verdict: Verdict, config: Config) -> tuple[Array, Array]:
    """The lane (N,) of each member's best challenger, and whether it enters (N,)."""
    slots = indices(len(met.members.total))
    challenges = verdict.rival[:, None] == slots[None]
    lanes = row_of_least(jnp.where(challenges, -verdict.merit[:, None], jnp.inf))
    best, entrants = take(verdict, lanes), met.trials.at(lanes)
    merit = jnp.where(best.rival == slots, best.merit, -jnp.inf)

    # Two winners may have claimed the same gap; the one of lower merit gives way.
    down, across = merit[:, None], merit[None]
    ahead = jnp.where(slots[:, None] < slots[None], down >= across, down > across)
    clash = distance(entrants.down, entrants.across, config) < best.clearance[None]
    return lanes, (merit > -jnp.inf) & ~any_of(ahead & clash)


def _for_the_reserve(
    met: Encounter, bank: Solutions, trials: Solutions, champions: Array, enters: Array
) -> Solutions:
    """One candidate for each slot: a trial that dominates the slot's new holder, else the
    member that left it, else the roomiest non-dominated trial of a share of the lanes."""
    slots, lanes = indices(len(enters)), indices(len(met.room))
    holders = Points(
        stored(jnp.where(enters[None], met.trials.at(champions).table, met.members.table))
    )
    sound = met.trials.present & (met.fitness.dominators == 0)
    share = np.arange(len(lanes), dtype=np.int32)[:, None] % len(slots) == slots[None]
    witness = dominates(met.trials.down, holders.across)
    cost = jnp.where(witness, -jnp.inf, jnp.where(share, -met.room[:, None], jnp.inf))
    lanes = row_of_least(jnp.where(sound[:, None], cost, jnp.inf))
    spare = take(trials, lanes).only(take(sound, lanes))
    left = (
        enters & (met.standing.fitness.dominators == 0) & ~dominates(met.trials.at(lanes), holders)
    )
    return where(left, bank, spare)
