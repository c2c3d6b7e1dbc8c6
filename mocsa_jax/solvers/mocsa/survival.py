"""Which trials enter the bank: the paper's update, with the refinements that change it.

Distances here are in objective space. A solution's *spacing* is its nearest-neighbour distance,
and so the opposite of its crowding.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.csa.fitness import (
    Assessment,
    Fitness,
    Points,
    assess,
    dominated_by_any,
    dominates,
    non_dominated,
)
from mocsa_jax.csa.update import Update, UpdatedBank
from mocsa_jax.solvers.scaled_space import ScaledSpace, even_spacing
from mocsa_jax.state.solutions import Solutions, without_duplicates
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import (
    any_of,
    count,
    greatest_of_few,
    indices,
    join,
    least,
    least_of_few,
    materialized,
    row_of_least,
    take,
    where,
)

# Those of the refinements that change the update. With none of them, the paper's own runs.
SWITCHES = (
    "parallel_update",
    "neighbor_duels",
    "cross_gaps",
    "strict_reserve",
    "scaled_objectives",
    "bounded_tradeoffs",
    "absolute_distances",
    "scouts",
)

# The spacing that a trial loses for each unit that it lags behind any member. It is less than in a
# duel with the nearest, since the sums of the objectives also differ along the front.
LAG_COST_IN_SPACING = 0.3
# What a step back from the front costs in a duel, for each unit of spacing that it gains. Below 1,
# or members would slide off the steep parts of a front.
LAG_COST = 0.9
LEAD_REWARD = 0.4  # For a step ahead. Much of it is only along the front, and would crowd knees.
OWN_PLACE = 0.35  # Of the even spacing. A trial with more adds to the front.
NEW_RECORD = 1e-4  # In spreads of the front. A smaller one is not worth a member's place.

# A solution of the reserve that leads a trial by more than FAR_LEAD spreads of the front, in one
# objective, may miss dominating it by NEAR_MISS of the excess in the others. The excess counts up
# to one spread, or a front that is flat in an objective could never grow in it.
FAR_LEAD = 0.2
NEAR_MISS = 0.05

MEMBERS_PER_WORST = 25  # One in so many counts as worst, so that a large bank evens out as fast.
CROWDED = 0.5  # So does any with less than this share of the usual spacing.
SECOND_PLACE = 7  # From a member's first among the worst. A prime, so that the two seldom agree.


class Crowding(NamedTuple):
    """What the refinements know of N members and T trials, beside their fitness.

    Attributes:
        of_members: (N,) the distance to the nearest better member, so that of a close pair only
            the worse is crowded.
        of_trials: (T,) the distance to the nearest member, less a charge for lagging behind it.
        is_extreme: (N, m) the first of the non-dominated members that are best in an objective.
        worst: (T,) the slot of the worst member, or of one of the few worst.
    """

    of_members: Array
    of_trials: Array
    is_extreme: Array
    worst: Array


class Verdict(NamedTuple):
    """The outcome of each trial's challenge. The arrays are (T,).

    Attributes:
        rival: the slot of the member that it challenged.
        merit: orders the winners against one rival; -inf for a loser.
        clearance: the win holds only if no other new member comes this near.
    """

    rival: Array
    merit: Array
    clearance: Array

    @property
    def wins(self) -> Array:
        return self.merit > -jnp.inf


class Offer(NamedTuple):
    """What each of the N slots offers to the reserve.

    Attributes:
        is_member: (N,) it is the member that has left the slot, and not the `trial` (N,).
        points: where it lies, if there is any.
    """

    is_member: Array
    trial: Array
    points: Points


@dataclasses.dataclass(frozen=True)
class Survival(Update):
    """The update of one generation, by the SWITCHES of `config`.

    Attributes:
        enough_to_cross: the share of a crowded member's spacing with which a trial takes its place.
    """

    objectives: ScaledSpace
    config: Config
    enough_to_cross: float

    def run(self, bank: Solutions, trials: Solutions, reserve: Solutions) -> UpdatedBank:
        if not self.config.parallel_update:
            return super().run(bank, trials, reserve)
        # Every member meets its best challenger at once. Discrete trials have no duplicates here.
        kept, members = self.objectives.locate(reserve), self.objectives.locate(bank)
        dominated_by_reserve = jnp.zeros(len(bank.x), bool)
        if self.config.strict_reserve:
            slots, dominated_by_reserve = self.objectives.nearest_dominating(kept, members)
            recalled = take(reserve, slots).only(dominated_by_reserve)
            if self.space.has_discrete:
                recalled = without_duplicates(recalled, held=join(bank, trials))
            trials = join(trials, recalled)

        seen = self._assess(members, self.objectives.locate(trials), kept, dominated_by_reserve)
        crowding = self._crowding(seen)
        challengers, enters = self._best_challengers(
            seen, self._judge(seen, crowding, bank, trials)
        )
        new_members = seen.trials.at(challengers).where(enters, members)
        offer = _for_the_reserve(seen, crowding, new_members, enters)
        newcomers = where(
            offer.is_member, bank, take(trials, offer.trial).only(offer.points.present)
        )
        return UpdatedBank(
            bank=where(enters, take(trials, challengers), bank),
            reserve=self._trimmed(
                join(reserve, newcomers), kept.followed_by(offer.points, new_members)
            ),
            replaced=enters,
            accepted=count(enters),
            non_dominated=non_dominated(new_members),
        )

    def challenge(
        self, bank: Solutions, trials: Solutions, reserve: Solutions
    ) -> tuple[Assessment, Array, Array]:
        kept, members, points = map(self.objectives.locate, (reserve, bank, trials))
        seen = self._assess(members, points, kept, dominated_by_any(kept, members))
        verdict = self._judge(seen, self._crowding(seen), bank, trials)
        return seen, verdict.rival, verdict.wins

    # --- How the members and the trials stand.

    def _assess(
        self, members: Points, trials: Points, reserve: Points, dominated_by_reserve: Array
    ) -> Assessment:
        """With `strict_reserve`, the reserve counts as one more dominator."""
        seen = assess(members, trials, self.objectives)
        if not self.config.strict_reserve:
            return seen

        def with_one_more(fitness: Fitness, is_dominated: Array) -> Fitness:
            return fitness._replace(dominators=fitness.dominators + is_dominated.astype(jnp.int32))

        return seen._replace(
            of_members=with_one_more(seen.of_members, dominated_by_reserve),
            of_trials=with_one_more(seen.of_trials, self._nearly_dominated(seen, reserve)),
        )

    def _nearly_dominated(self, seen: Assessment, reserve: Points) -> Array:
        """(T,) whether a feasible solution of the reserve dominates the trial, or nearly so.

        Past the edge of a broken front lie points that only a far solution dominates, and the
        reserve is too sparse to hold exactly that one. So a far solution may miss by a little,
        unless the trial sets a record in some objective or dominates its nearest member.
        """
        trials, kept = seen.trials, reserve.as_column
        differences = list(map(operator.sub, kept.order, trials.as_row.order))
        miss = greatest_of_few(differences)
        lead = -least_of_few(differences)
        pairs = zip(differences, self.objectives.logarithmic, strict=True)
        far_lead = -least_of_few(0 * each if is_exempt else each for each, is_exempt in pairs)
        allowance = jnp.zeros_like(miss)
        if self.config.scaled_objectives and self.config.bounded_tradeoffs:
            sets_record = least_of_few(trials.position) < 0
            exempt = sets_record | dominates(trials, seen.neighbors)
            slope = materialized(
                jnp.where(exempt, 0, self._near_miss(len(trials.order))).astype(miss.dtype)
            )
            # `clip` would look for NaN.
            excess = jnp.where(far_lead > FAR_LEAD, far_lead - FAR_LEAD, 0)
            allowance = slope[None] * jnp.where(excess < 1, excess, 1)
        return any_of((kept.penalty == 0) & (miss <= allowance) & (lead > 0))

    def _near_miss(self, m: int) -> float:
        """About the spacing of a full reserve, which is dense on a front of two objectives."""
        return min(self.config.reserve_size ** (-1 / max(m - 1, 1)), NEAR_MISS)

    def _crowding(self, seen: Assessment) -> Crowding:
        is_better, is_extreme = seen.is_better, _extremes(seen)
        ranks = seen.ranks(is_better)
        if self.config.scouts:  # An end of the front is never the crowded one.
            is_end = is_extreme.any(axis=1)
            is_better = (is_better | is_end[:, None]) & ~is_end[None]
        of_members = least(jnp.where(is_better, seen.between_members, jnp.inf))

        lag = jnp.maximum(seen.trials.as_row.total - seen.members.as_column.total, 0)
        of_trials = least(seen.to_trials - LAG_COST_IN_SPACING * lag)
        return Crowding(of_members, of_trials, is_extreme, self._worst(seen, ranks, of_members))

    def _worst(self, seen: Assessment, ranks: Array, spacing: Array) -> Array:
        """(T,) the worst member for each trial, from the members' `ranks` and `spacing` (N,).

        Trials judged all at once share out the dominated and the crowded members, or else a few of
        the worst. They do so by their neighbours, so that the winners lie all along the front.
        """
        fitness, is_present, neighbor = seen.of_members, ranks >= 0, seen.neighbor
        badness = ranks.astype(spacing.dtype)
        if self.config.cross_gaps:  # The non-dominated go by their crowding, after all dominated.
            badness = jnp.where(fitness.non_dominated, -spacing, badness + 1)
            badness = jnp.where(is_present, badness, -jnp.inf)
        worst_first = lax.top_k(badness, len(badness))[1]
        if not self.config.parallel_update:
            return take(worst_first, jnp.zeros_like(neighbor))

        on_front = is_present & fitness.non_dominated
        usual_spacing = jnp.where(on_front, jnp.minimum(fitness.second_nearest, 1), 0).mean()
        is_spare = ~fitness.non_dominated | (spacing < CROWDED * usual_spacing)
        few = max(1, self.config.bank_size // MEMBERS_PER_WORST)
        candidates = jnp.clip(count(is_present), 1, jnp.maximum(count(is_spare), few))
        # A member has a gap on either side, and so two places.
        is_odd = np.arange(len(neighbor), dtype=np.int32) % 2
        places = lax.rem(neighbor + SECOND_PLACE * is_odd, candidates)
        return take(worst_first, places)

    # --- Which member each trial challenges, and whether it wins.

    def _judge(
        self, seen: Assessment, crowding: Crowding, bank: Solutions, trials: Solutions
    ) -> Verdict:
        """The paper's challenge comes first, and each refinement gives a trial another chance."""
        config = self.config
        by_the_paper = functools.partial(self._paper_challenge, seen, crowding, bank.x, trials.x)
        if config.neighbor_duels:  # Only dominated members can then lose by it, and often none is.
            spacing = crowding.of_trials
            all_lose = Verdict(seen.neighbor, jnp.full_like(spacing, -jnp.inf), spacing)
            verdict = control_flow.skipping_unless(seen.is_dominated.any(), by_the_paper, all_lose)
        else:
            verdict = by_the_paper()
        if config.cross_gaps:
            crossing = self._gap_crossing(seen, crowding)
            verdict = where(crossing.wins & ~verdict.wins, crossing, verdict)
        if config.neighbor_duels:
            duel, dominates_neighbor = _neighbor_duel(seen)
            # No part of the front leaves the bank for a trial that has won another place.
            verdict = where(duel.wins & (dominates_neighbor | ~verdict.wins), duel, verdict)
        if config.scouts:
            verdict = _keeping_the_ends(seen, crowding.is_extreme, verdict)
        merit = jnp.where(seen.trials.present, verdict.merit, -jnp.inf)
        return materialized(verdict._replace(merit=merit))

    def _paper_challenge(
        self, seen: Assessment, crowding: Crowding, members: Array, trials: Array
    ) -> Verdict:
        """That of Algorithm 3, for members (N, n) and trials (T, n), with a merit for each win."""
        rival = self.rivals(seen, members, trials, crowding.worst)
        clearance = jnp.zeros_like(crowding.of_trials)
        if self.config.cross_gaps:  # Or trials that are near each other would all meet one member.
            own_place = OWN_PLACE * even_spacing(len(seen.trials.order), self.config)
            adds_to_front = seen.of_trials.non_dominated & (crowding.of_trials > own_place)
            rival = jnp.where(adds_to_front, crowding.worst, rival)
            clearance = jnp.where(adds_to_front, own_place / 2, clearance)
        wins = self.beats(seen, rival)
        if self.config.neighbor_duels:  # A non-dominated member is then replaced only in a duel.
            wins &= take(seen.of_members.dominators, rival) > 0
        merit = _paper_merit(seen, crowding.of_trials, rival)
        return Verdict(rival, jnp.where(wins, merit, -jnp.inf), clearance)

    def _gap_crossing(self, seen: Assessment, crowding: Crowding) -> Verdict:
        """A trial with nearly the spacing of a crowded member takes its place, however far away."""
        least_spacing = self.enough_to_cross * take(crowding.of_members, crowding.worst)
        gain = crowding.of_trials - least_spacing
        both_on_front = seen.of_trials.non_dominated
        both_on_front &= take(seen.of_members, crowding.worst).non_dominated
        merit = jnp.where(both_on_front & (gain > 0), gain, -jnp.inf)
        return Verdict(crowding.worst, merit, least_spacing)

    # --- The rest of the parallel update.

    def _best_challengers(self, seen: Assessment, verdict: Verdict) -> tuple[Array, Array]:
        """The index (N,) of each member's best challenger, and whether it enters (N,)."""
        slots = indices(len(seen.members.total))
        challenges = verdict.rival[:, None] == slots[None]
        challengers = row_of_least(jnp.where(challenges, -verdict.merit[:, None], jnp.inf))
        best, points = take(verdict, challengers), seen.trials.at(challengers)
        merit = jnp.where(best.rival == slots, best.merit, -jnp.inf)

        # Two winners may have claimed the same gap; the one of lower merit gives way.
        column, row, turn = merit[:, None], merit[None], points.slots
        stronger = jnp.where(turn[:, None] < turn[None], column >= row, column > row)
        too_near = self.objectives.distance(points.as_column, points.as_row) < best.clearance[None]
        return challengers, (merit > -jnp.inf) & ~any_of(stronger & too_near)

    def _trimmed(self, pool: Solutions, everyone: Points) -> Solutions:
        """The new reserve, from the `pool` of the old one and N newcomers.

        What they or the bank dominate goes. `everyone` is the pool, followed by the N members.
        Measuring the crowding of the whole reserve would take a fifth of a generation. So it is a
        queue: those at its head compete with the newcomers, and the least crowded rejoin it.
        """
        newcomers = len(everyone.penalty) - len(pool.x)
        size = len(pool.x) - newcomers
        head = min(size, newcomers)
        points = everyone.part(0, len(pool.x))
        alive = points.present & ~dominated_by_any(everyone.part(size, None), points)

        # The new order of the pool: those that wait, the former head, the newcomers.
        places = np.arange(len(pool.x), dtype=np.int32)
        places[:size] = np.roll(places[:size], head)
        waiting, competing = np.split(np.argsort(places).astype(np.int32), [size - head])
        spacing = self._spacing_from_earlier(points, alive, places, competing)
        spacing, least_crowded = lax.top_k(spacing, head)
        kept = take(pool, jnp.concatenate([waiting, take(competing, least_crowded)]))
        return kept.only(jnp.concatenate([alive[head:size], spacing > 0]))

    def _spacing_from_earlier(
        self, points: Points, alive: Array, places: np.ndarray, competing: np.ndarray
    ) -> Array:
        """For each of the slots `competing`, the distance to the nearest point in an earlier place.

        Counting only those lets one of a close pair stay. For a point that is not `alive` it is 0.
        """
        places_if_alive = materialized(jnp.where(alive, places, len(places)))
        earlier = places_if_alive[:, None] < places[competing][None]
        distances = self.objectives.distance(points.as_column, points.at(competing).as_row)
        return jnp.where(take(alive, competing), least(jnp.where(earlier, distances, jnp.inf)), 0)


def _extremes(seen: Assessment) -> Array:
    """(N, m) for each objective, the one member that is best in it."""
    on_front = (seen.members.present & seen.of_members.non_dominated)[:, None]
    best = row_of_least(jnp.where(on_front, jnp.column_stack(seen.members.order), jnp.inf))
    return on_front & (indices(len(on_front))[:, None] == best[None])


def _paper_merit(seen: Assessment, spacing: Array, rival: Array) -> Array:
    """(T,) Algorithm 2 as one number, with the trials' `spacing` (T,) once the rival is gone."""
    without_neighbor = jnp.maximum(_spacing_in_neighbors_place(seen), spacing)
    spacing = jnp.where(rival == seen.neighbor, without_neighbor, spacing)
    dominators = seen.of_trials.dominators.astype(spacing.dtype)
    dominated = seen.of_trials.dominated.astype(spacing.dtype)
    return (dominated + jnp.minimum(spacing, 1)) / (len(seen.between_members) + 1) - dominators


def _neighbor_duel(seen: Assessment) -> tuple[Verdict, Array]:
    """A trial replaces its neighbour if it dominates it (also returned) or is less crowded."""
    theirs = take(seen.of_members, seen.neighbor)
    dominant = dominates(seen.trials, seen.neighbors)
    gain = jnp.minimum(_spacing_in_neighbors_place(seen) - theirs.nearest, 1)
    gain = jnp.where(jnp.isnan(gain), 0, gain)  # A member alone in the bank has infinite spacing.
    wins = seen.of_trials.non_dominated & theirs.non_dominated & (dominant | (gain > 0))
    clearance = jnp.where(dominant, 0, theirs.nearest)
    return Verdict(seen.neighbor, jnp.where(wins, gain, -jnp.inf), clearance), dominant


def _keeping_the_ends(seen: Assessment, is_extreme: Array, verdict: Verdict) -> Verdict:
    """A trial that sets a record in an objective enters, and no feasible record is given up."""
    records = least(jnp.where(is_extreme, jnp.column_stack(seen.members.order), jnp.inf))
    gains = records[:, None] - jnp.stack(seen.trials.order)
    gain = gains.max(axis=0)
    sets_record = seen.of_trials.non_dominated & (gain > NEW_RECORD) & (gain < jnp.inf)
    entry = Verdict(seen.neighbor, gain, jnp.zeros_like(gain))
    verdict = where(sets_record & ~verdict.wins, entry, verdict)

    loses_record = (take(is_extreme, verdict.rival).T & (gains < 0)).any(axis=0)
    loses_record &= seen.trials.penalty == 0
    loses_record &= take(seen.members.penalty, verdict.rival) == 0
    return verdict._replace(merit=jnp.where(loses_record, -jnp.inf, verdict.merit))


def _spacing_in_neighbors_place(seen: Assessment) -> Array:
    """(T,) the distance to the other members, less for lagging the neighbour, more for leading."""
    lag = seen.trials.total - seen.neighbors.total
    return seen.of_trials.second_nearest - jnp.maximum(LAG_COST * lag, LEAD_REWARD * lag)


def _for_the_reserve(
    seen: Assessment, crowding: Crowding, new_members: Points, enters: Array
) -> Offer:
    """One candidate for each of the N slots, into some of which a trial `enters` (N,).

    That is a trial that dominates the slot's new member, else the member that left it, else the
    least crowded of the non-dominated among every N-th trial.
    """
    eligible = seen.trials.present & seen.of_trials.non_dominated
    slot_of_trial = np.arange(len(eligible), dtype=np.int32) % len(enters)
    is_its_own = jnp.where(eligible, slot_of_trial, -1)[:, None] == indices(len(enters))[None]
    cost = jnp.where(is_its_own, -crowding.of_trials[:, None], jnp.inf)
    beats_member = dominates(seen.trials.as_column, new_members.as_row)
    chosen = row_of_least(jnp.where(eligible[:, None] & beats_member, -jnp.inf, cost))

    points, has_left = seen.trials.at(chosen), enters & seen.of_members.non_dominated
    is_member = has_left & ~dominates(points, new_members)
    return Offer(
        is_member, chosen, seen.members.where(is_member, points.only(take(eligible, chosen)))
    )
