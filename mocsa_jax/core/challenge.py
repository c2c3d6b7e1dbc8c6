"""Which member a trial challenges, and whether it wins: the paper's rule and two refinements."""

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take, where
from mocsa_jax.config import Config
from mocsa_jax.core.dominance import distance, dominates
from mocsa_jax.core.encounter import PRESSURE, REWARD, Encounter, Verdict
from mocsa_jax.core.fitness import compare
from mocsa_jax.core.reductions import least, row_of_least
from mocsa_jax.fusion import stored

NEW_RECORD = 1e-4  # The least that counts, in spreads of the front.


def judge(met: Encounter, squared: Array, cutoff: Array, discrete: bool, config: Config) -> Verdict:
    """The verdict on each trial. `squared` (N, T) are the distances in decision space."""
    verdict = _paper_challenge(met, squared, cutoff, config)
    crosses = jnp.zeros_like(verdict.wins)
    if config.cross_gaps:
        crossing = _gap_crossing(met)
        crosses = crossing.wins & ~verdict.wins
        verdict = where(crosses, crossing, verdict)
    if config.neighbor_duels:
        duel, dominant = _neighbor_duel(met)
        # A discrete front may fit in the bank whole, so none of it leaves while there is room.
        placed = verdict.wins if discrete else crosses
        verdict = where(duel.wins & (dominant | ~placed), duel, verdict)
    if config.scouts:
        verdict = _keeping_the_ends(met, verdict)
    return stored(verdict._replace(merit=jnp.where(met.trials.present, verdict.merit, -jnp.inf)))


def _paper_challenge(met: Encounter, squared: Array, cutoff: Array, config: Config) -> Verdict:
    """The body of Algorithm 3's loop."""
    members, trials = met.members, met.trials
    weak = members.present & (met.standing.fitness.dominators > 0)
    eligible = jnp.where(weak.any(), weak, members.present)
    squared = jnp.where(eligible[:, None], squared, jnp.inf)
    rival = jnp.where(least(squared) > cutoff**2, met.victim, row_of_least(squared))

    opponent, theirs = members.at(rival), take(met.standing, rival)
    isolation = theirs.nearest + jnp.minimum(theirs.second, distance(opponent, trials, config))
    fitter = compare(met.fitness, theirs.fitness._replace(isolation=isolation))
    wins = dominates(trials, opponent) | (fitter & ~dominates(opponent, trials))
    if config.neighbor_duels:
        wins &= theirs.fitness.dominators > 0

    # Algorithm 2 as one number, with the room that the trial has once its rival is gone.
    room = jnp.where(rival == met.neighbor, jnp.maximum(_claim(met), met.room), met.room)
    dominators, dominated = (number.astype(room.dtype) for number in met.fitness[:2])
    merit = (dominated + jnp.minimum(room, 1)) / (len(squared) + 1) - dominators
    return Verdict(rival, jnp.where(wins, merit, -jnp.inf), jnp.zeros_like(merit))


def _gap_crossing(met: Encounter) -> Verdict:
    """A trial with more room than a crowded member takes its place, however far away it is."""
    victim = take(met.standing, met.victim)
    gain = met.room - victim.room
    wins = (met.fitness.dominators == 0) & (victim.fitness.dominators == 0) & (gain > 0)
    return Verdict(met.victim, jnp.where(wins, gain, -jnp.inf), victim.room)


def _neighbor_duel(met: Encounter) -> tuple[Verdict, Array]:
    """A trial replaces its neighbour if it dominates it (also returned) or stands better."""
    theirs = take(met.standing, met.neighbor)
    dominant = dominates(met.trials, met.members.at(met.neighbor))
    gain = jnp.minimum(_claim(met) - theirs.nearest, 1)
    gain = jnp.where(jnp.isnan(gain), 0, gain)  # A member alone in the bank has infinite room.
    wins = (
        (met.fitness.dominators == 0) & (theirs.fitness.dominators == 0) & (dominant | (gain > 0))
    )
    clearance = jnp.where(dominant, 0, theirs.nearest)
    return Verdict(met.neighbor, jnp.where(wins, gain, -jnp.inf), clearance), dominant


def _keeping_the_ends(met: Encounter, verdict: Verdict) -> Verdict:
    """A trial that sets a record in an objective enters, and no record is given up."""
    holds = met.standing.holds
    records = least(jnp.where(holds, jnp.column_stack(met.members.order), jnp.inf))
    gains = records[:, None] - jnp.stack(met.trials.order)
    gain = gains.max(axis=0)
    sets = (met.fitness.dominators == 0) & (gain > NEW_RECORD) & (gain < jnp.inf) & ~verdict.wins
    verdict = where(sets, Verdict(met.neighbor, gain, jnp.zeros_like(gain)), verdict)
    ousts = (take(holds, verdict.rival).T & (gains < 0)).any(axis=0)
    ousts &= met.trials.penalty == 0
    ousts &= take(met.members.penalty, verdict.rival) == 0
    return verdict._replace(merit=jnp.where(ousts, -jnp.inf, verdict.merit))


def _claim(met: Encounter) -> Array:
    """(T,) the trial's room in its neighbour's place, less the pressure on lagging behind it."""
    lag = met.trials.total - met.members.at(met.neighbor).total
    return met.second - jnp.maximum(PRESSURE * lag, REWARD * lag)
