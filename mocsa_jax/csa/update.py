"""Algorithms 3 and 4: the trials challenge the bank, one after another."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.csa.fitness import (
    Assessment,
    ObjectiveSpace,
    Points,
    assess,
    compare,
    dominates,
    non_dominated,
)
from mocsa_jax.model.space import Space
from mocsa_jax.state.solutions import Solutions, without_duplicates
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import indices, least, materialized, row_of_least, take, where

WINDOW = 32  # Trials judged at once. All that follow a winner are judged again, so few is best.


class UpdatedBank(NamedTuple):
    """Bank and reserve after an update, which has `replaced` (N,) some members.

    Attributes:
        accepted: the number of trials that entered.
        non_dominated: (N,) of the members; found only once all trials are judged.
    """

    bank: Solutions
    reserve: Solutions
    replaced: Array
    accepted: Array
    non_dominated: Array


@dataclasses.dataclass(frozen=True)
class Update:
    """That of one generation, whose D_cut is `cutoff`."""

    space: Space
    objectives: ObjectiveSpace
    cutoff: Array

    def run(self, bank: Solutions, trials: Solutions, reserve: Solutions) -> UpdatedBank:
        """Algorithm 3.

        Most trials lose and change nothing. So a window of trials is judged against the same bank,
        its first winner is let in, and the next window starts just after that one. This is exact.
        """
        total = len(trials.x)

        def next_window(carry: tuple[Array, UpdatedBank]) -> tuple[Array, UpdatedBank]:
            start, now = carry
            rows = start + indices(WINDOW)
            window = take(trials, jnp.minimum(rows, total - 1)).only(rows < total)
            if self.space.has_discrete:
                window = without_duplicates(window, held=now.bank)
            seen, rivals, wins = self.challenge(now.bank, window, now.reserve)

            first, any_wins = wins.argmax().astype(jnp.int32), wins.any()
            after = self.select(now, seen, take(window, first), first, rivals[first])
            return start + jnp.where(any_wins, first + 1, WINDOW), where(any_wins, after, now)

        zero, none = jnp.zeros((), jnp.int32), jnp.zeros(len(bank.x), bool)
        start = zero, UpdatedBank(bank, reserve, replaced=none, accepted=zero, non_dominated=none)
        _, end = control_flow.while_loop(lambda carry: carry[0] < total, next_window, start)
        return end._replace(non_dominated=non_dominated(self.objectives.locate(end.bank)))

    def challenge(
        self, bank: Solutions, trials: Solutions, reserve: Solutions
    ) -> tuple[Assessment, Array, Array]:
        """The body of Algorithm 3's loop: each trial's rival (T,), and whether it wins (T,)."""
        seen = assess(self.objectives.locate(bank), self.objectives.locate(trials), self.objectives)
        worst = seen.ranks(seen.is_better).argmax().astype(jnp.int32)
        rivals = self.rivals(seen, bank.x, trials.x, worst)
        return seen, *materialized((rivals, self.beats(seen, rivals) & trials.present))

    def rivals(self, seen: Assessment, members: Array, trials: Array, worst: Array) -> Array:
        """(T,) the slot of the paper's x, for members (N, n) and trials (T, n).

        That is the nearest dominated member in decision space, or the nearest of all if none is
        dominated. Beyond D_cut it is the `worst`.
        """
        eligible = jnp.where(seen.is_dominated.any(), seen.is_dominated, seen.members.present)
        squares = self.space.moves.squared_distances(members, trials)
        squares = jnp.where(eligible[:, None], squares, jnp.inf)
        return jnp.where(least(squares) > self.cutoff**2, worst, row_of_least(squares))

    def beats(self, seen: Assessment, rivals: Array) -> Array:
        """(T,) whether each trial dominates its rival, or else is the better by Algorithm 2."""
        rival, theirs = seen.members.at(rivals), take(seen.of_members, rivals)
        # Compare is over the bank and the trial, which may be one of the rival's two nearest.
        to_trial = self.objectives.distance(rival, seen.trials)
        theirs = theirs._replace(second_nearest=jnp.minimum(theirs.second_nearest, to_trial))
        is_fitter = compare(seen.of_trials, theirs)
        return dominates(seen.trials, rival) | (is_fitter & ~dominates(rival, seen.trials))

    def select(
        self, now: UpdatedBank, seen: Assessment, winner: Solutions, trial: Array, rival: Array
    ) -> UpdatedBank:
        """Algorithm 4, for the `winner` of index `trial`. If it dominates its rival, it enters.

        Otherwise, once half of the bank is non-dominated, a non-dominated rival moves to the
        reserve, and a solution of the reserve that dominates the winner enters in its stead.
        """
        point = seen.trials.at(trial[None])
        on_front = seen.members.present & seen.of_members.non_dominated
        mostly_on_front = 2 * on_front.sum() >= seen.members.present.sum()
        outright = dominates(point, seen.members.at(rival[None]))[0]
        uses_reserve = ~outright & on_front[rival] & mostly_on_front

        kept = self.objectives.locate(now.reserve)
        better = dominates(kept, point)
        if self.space.has_discrete:
            better &= without_duplicates(now.reserve, held=now.bank).present
        recalls = uses_reserve & better.any()
        recalled = nearest_of(kept, better, point, self.objectives)
        reserve = now.reserve.only(~(recalls & (indices(len(better)) == recalled)))
        reserve = self._with_one_more(reserve, take(now.bank, rival))

        is_rival = indices(len(on_front)) == rival
        return now._replace(
            bank=where(is_rival, where(recalls, take(now.reserve, recalled), winner), now.bank),
            reserve=where(uses_reserve, reserve, now.reserve),
            replaced=now.replaced | is_rival,
            accepted=now.accepted + 1,
        )

    def _with_one_more(self, reserve: Solutions, member: Solutions) -> Solutions:
        """The non-dominated of both. In a full reserve, the member displaces its nearest."""
        kept, point = self.objectives.locate(reserve), self.objectives.locate(take(member, None))
        reserve = reserve.only(~dominates(point, kept))
        nearest = nearest_of(kept, reserve.present, point, self.objectives)
        slot = jnp.where(reserve.present.all(), nearest, reserve.present.argmin().astype(jnp.int32))
        enters = ~dominates(kept, point).any()
        return where(enters & (indices(len(reserve.x)) == slot), member, reserve)


def nearest_of(kept: Points, among: Array, point: Points, objectives: ObjectiveSpace) -> Array:
    """The slot of `kept` that is nearest to each point, of those where `among` is true."""
    return row_of_least(jnp.where(among, objectives.distance(kept, point), jnp.inf))
