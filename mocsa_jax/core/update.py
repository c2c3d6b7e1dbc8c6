"""Algorithms 3 and 4: the paper's update, one trial after another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import indices, take, where
from mocsa_jax.config import Config
from mocsa_jax.core import reserve as reserves
from mocsa_jax.core.challenge import judge
from mocsa_jax.core.dominance import Frame, dominates, locate
from mocsa_jax.core.encounter import Encounter, encounter
from mocsa_jax.core.solutions import Solutions, unlike
from mocsa_jax.model.kinds.moves import Moves

WINDOW = 32


class Rules(NamedTuple):
    """What stays fixed during the update of one generation.

    In a `discrete` space the same point comes up again and again, and must not enter twice.
    """

    frame: Frame
    cutoff: Array
    moves: Moves
    discrete: bool = False


class Outcome(NamedTuple):
    bank: Solutions
    reserve: Solutions
    replaced: Array  # (N,) bool
    accepted: Array


def update(
    bank: Solutions, trials: Solutions, reserve: Solutions, rules: Rules, config: Config
) -> Outcome:
    """Algorithm 3.

    Most trials lose and change nothing. So a window of trials is judged against the same bank,
    its first winner is let in, and the next window starts just after that one. This is exact.
    """
    count, frame = len(trials.x), rules.frame

    def next_window(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        start, now = carry
        lanes = start + indices(WINDOW)
        window = take(trials, jnp.minimum(lanes, count - 1)).only(lanes < count)
        window = unlike(now.bank, window) if rules.discrete else window
        refuted = reserves.refutes(now.reserve, now.bank, frame, config) & config.strict_reserve
        met = encounter((now.bank, window, now.reserve), refuted, frame, config)
        squared = rules.moves.squared_distances(now.bank.x, window.x)
        verdict = judge(met, squared, rules.cutoff, rules.discrete, config)

        first, any_wins = verdict.wins.argmax().astype(jnp.int32), verdict.wins.any()
        after = select(now, met, take(window, first), first, verdict.rival[first], rules, config)
        return start + jnp.where(any_wins, first + 1, WINDOW), where(any_wins, after, now)

    zero = jnp.zeros((), jnp.int32)
    start = Outcome(bank, reserve, jnp.zeros(len(bank.x), bool), zero)
    return lax.while_loop(lambda carry: carry[0] < count, next_window, (zero, start))[1]


def select(
    now: Outcome,
    met: Encounter,
    trial: Solutions,
    lane: Array,
    rival: Array,
    rules: Rules,
    config: Config,
) -> Outcome:
    """Algorithm 4, for the winner in `lane`. One that dominates its rival just replaces it."""
    frame = rules.frame
    point, kept = met.trials.at(lane[None]), locate(now.reserve, frame, config)
    leading = met.members.present & (met.standing.fitness.dominators == 0)
    outright = dominates(point, met.members.at(rival[None]))[0]
    uses_reserve = ~outright & leading[rival] & (2 * leading.sum() >= met.members.present.sum())

    better = dominates(kept, point)
    if rules.discrete:
        better &= unlike(now.bank, now.reserve).present
    recalls = uses_reserve & better.any()
    recalled = reserves.nearest_of(kept, better, point, config)
    entrant = where(recalls, take(now.reserve, recalled), trial)
    reserve = now.reserve.only(~(recalls & (indices(len(better)) == recalled)))
    reserve = reserves.add_one(reserve, take(now.bank, rival), frame, config)

    slot = indices(len(leading)) == rival
    bank, reserve = where(slot, entrant, now.bank), where(uses_reserve, reserve, now.reserve)
    return Outcome(bank, reserve, now.replaced | slot, now.accepted + 1)
