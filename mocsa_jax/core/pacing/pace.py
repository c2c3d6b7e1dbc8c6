"""How many evaluations each source gets in a round.

After a round, a source that has paid gets twice the evaluations, and one that has not a quarter.
It has paid if its gain for each evaluation

- is a fair share of the best source's, and
- would improve the front visibly, were all evaluations of the run so far made again at that rate.

Nothing changes within a round, so a host can queue a whole one without waiting for the device.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import AnyArray, filled, working_dtype
from mocsa_jax.core.pacing.sizes import IS_SCOUTS, ROUND, Pacing, Source

GROWTH = 2
DECLINE = 0.25  # Faster than the growth, so a source must pay in two rounds of three to keep up.
FAIR_SHARE = 0.05  # Small, since one source often reaps what another has found.
VISIBLE_GAIN = 0.005  # In spreads of the front: about the IGD+ of fifty even points.
LEAST_UNITS = 1 / 16  # In a round, so that each source is tried again within a default run.
SHARED_REGARDLESS = 0.5  # Of the allowance. Many local fronts pay only after a long time.
FILLERS_PER_OUTING = 3  # Blocks, at least: to spread what the scouts bring along the front.
KEPT_FROM_SCOUTS = 0.2  # Of the last of a budget, for the same purpose.
NO_BUDGET = np.iinfo(np.int32).max


class Pace(NamedTuple):
    """The arrays of four follow `Source`.

    Attributes:
        units: (4,) in this round.
        gains: (4,) of the front, in this round so far.
        rates: (4,) the evaluations in a round that each source has earned.
        credits: (4,) evaluations that were too few for a whole unit, and are carried over.
        spent: the evaluations of the run so far.
        left: of the budget, and NO_BUDGET at most. The host sets it when it opens a run.
    """

    units: Array
    gains: Array
    rates: Array
    credits: Array
    spent: Array
    left: Array


def blank(pacing: Pacing) -> Pace:
    """The pace before the first bank."""
    zeros = filled(len(Source), 0)
    return Pace(
        units=filled(len(Source), 0, np.int32),
        gains=zeros,
        rates=zeros + _evaluations(pacing, pacing.first_units),
        credits=zeros,
        spent=filled((), 0),
        left=filled((), NO_BUDGET, np.int32),
    )


def blocks_in(pacing: Pacing, units: AnyArray, generation: AnyArray) -> AnyArray:
    """(..., 3) the blocks of trials, probes and fillers in a generation, from `units` (..., 4).

    A round's blocks are spread evenly over it. The first bank is made of trials alone.
    """
    turn, units = (generation - 1) % ROUND, units[..., : Source.SCOUTS]
    before = (units * turn + ROUND - 1) // ROUND
    after = (units * (turn + 1) + ROUND - 1) // ROUND
    first_bank = np.array([pacing.config.first_blocks, 0, 0], np.int32)
    first_bank = first_bank.reshape(*(1,) * (units.ndim - 1), -1)
    return after - before + first_bank * (generation == 0).astype(np.int32)


def has_outing(pacing: Pacing, units: AnyArray, generation: AnyArray) -> AnyArray:
    """(...) whether an outing comes before a generation. A round takes its first chances."""
    last, every = generation - 1, pacing.config.minimize_every
    return (last % every == 0) & (last % ROUND // every < units[..., Source.SCOUTS])


def after_generation(pace: Pace, gains: Array, evaluations: Array) -> Pace:
    """The pace with a generation's `gains` (4,) and its evaluations entered."""
    return pace._replace(
        gains=pace.gains + gains,
        spent=pace.spent + evaluations.astype(pace.spent.dtype),
        left=pace.left - evaluations,
    )


def next_round(pacing: Pacing, pace: Pace, generation: Array, has_front: Array) -> Pace:
    """The pace of the round after `generation`. Until it `has_front`, a run does not let up."""
    # Against a random bank everything gains, so the first round tells nothing.
    rates = jnp.where(generation == ROUND, pace.rates, _earned_rates(pacing, pace, has_front))
    unit_costs = _evaluations(pacing, 1)
    credits = pace.credits + _with_allowance(pacing, rates)
    whole = jnp.floor(credits / unit_costs)

    units = _possible(pacing, whole.astype(jnp.int32), generation)
    return pace._replace(
        units=_within_budget(pacing, units, pace.left),
        gains=jnp.zeros_like(pace.gains),
        rates=rates,
        credits=credits - whole * unit_costs,
    )


def _evaluations(pacing: Pacing, units: np.ndarray | float) -> np.ndarray:
    """(4,) what so many units of each source cost."""
    return (units * pacing.unit_costs).astype(working_dtype())


def _earned_rates(pacing: Pacing, pace: Pace, has_front: Array) -> Array:
    """(4,) by the rule above. A source that had no turn in this round keeps its rate."""
    costs = (pace.units * pacing.unit_costs).astype(pace.gains.dtype)
    yields = jnp.maximum(pace.gains, 0) / jnp.maximum(costs, 1)
    is_visible = (yields * pace.spent >= VISIBLE_GAIN) | ~has_front
    has_paid = is_visible & (yields >= FAIR_SHARE * yields.max())
    # One that pays after a long rest is at once back where it began.
    grown = jnp.maximum(GROWTH * pace.rates, _evaluations(pacing, pacing.first_units))
    rates = jnp.where(costs > 0, jnp.where(has_paid, grown, DECLINE * pace.rates), pace.rates)

    most = _evaluations(pacing, pacing.most_units)
    regardless = SHARED_REGARDLESS * pacing.config.allowance * most / most.sum()
    return jnp.minimum(
        jnp.maximum(rates, np.maximum(regardless, _evaluations(pacing, LEAST_UNITS))), most
    )


def _with_allowance(pacing: Pacing, rates: Array) -> Array:
    """(4,) the rates, with those of the lanes raised alike to use what the scouts leave of it.

    Under a budget they are also held to that, or to what they began with if that is more.
    Otherwise a few large generations would use the budget up.
    """
    earned = jnp.where(IS_SCOUTS, 0, rates).sum()
    wanted = earned
    if pacing.config.has_budget:
        wanted = jnp.minimum(earned, _evaluations(pacing, pacing.first_units)[~IS_SCOUTS].sum())
    granted = jnp.maximum(wanted, pacing.config.allowance - rates[Source.SCOUTS])
    return jnp.where(IS_SCOUTS, rates, rates * (granted / earned))


def _possible(pacing: Pacing, units: Array, generation: Array) -> Array:
    """(4,) the units that the round after `generation` has room for, with the outings' fillers."""
    every = pacing.config.minimize_every
    chances = (generation + ROUND - 1) // every - (generation - 1) // every
    outings = jnp.minimum(units[Source.SCOUTS], chances)
    fillers = jnp.maximum(units[Source.FILLERS], FILLERS_PER_OUTING * outings)
    units = jnp.stack([units[Source.TRIALS], units[Source.PROBES], fillers, outings])
    return jnp.minimum(units, pacing.most_units)


def _within_budget(pacing: Pacing, units: Array, left: Array) -> Array:
    """(4,) the units, cut to the evaluations that are `left`."""
    kept = (KEPT_FROM_SCOUTS * left.astype(working_dtype())).astype(jnp.int32)
    fitted = {}
    for source in (Source.SCOUTS, Source.FILLERS, Source.TRIALS, Source.PROBES):
        available = left - kept if source is Source.SCOUTS else left
        fitted[source] = jnp.clip(available // pacing.unit_costs[source], 0, units[source])
        left -= fitted[source] * pacing.unit_costs[source]
    return jnp.stack([fitted[source] for source in Source])
