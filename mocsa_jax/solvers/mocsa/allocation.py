"""The adaptive allocation of evaluations between the sources of new points.

After each *round* of ten generations, a source that has paid gets twice the evaluations, and one
that has not a quarter. It has paid if its gain for each evaluation

- is a fair share of the best source's, and
- would improve the front visibly, were all evaluations of the run so far made again at that rate.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.solvers.protocol import LONGEST_CHUNK
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization
from mocsa_jax.tools.arrays import AnyArray, filled, least, sum_over_objectives, working_dtype

ROUND = LONGEST_CHUNK  # Generations. Within one, the host can tell what each will cost.

GROWTH = 2
DECLINE = 0.25  # Faster than the growth, so a source must pay in two rounds of three to keep up.
FAIR_SHARE = 0.05  # Small, since one source often reaps what another has found.
VISIBLE_GAIN = 0.005  # In spreads of the front: about the IGD+ of fifty even points.
LEAST_UNITS = 1 / 16  # In a round, so that each source is tried again within a default run.
SHARED_REGARDLESS = 0.5  # Of the allowance. Many local fronts pay only after a long time.
BLOCKS_AFTER_SCOUTS = 3  # Of interpolation, at least: to spread what they bring along the front.
KEPT_FROM_SCOUTS = 0.2  # Of the last of a budget, for the same purpose.
NO_BUDGET = np.iinfo(np.int32).max

LONGEST_LEAD = 1.0  # In spreads of the front, so that no outlier drowns all other gains.
SHARE_OF_AN_END = 0.3  # Ends must be exact: a better one counts as if so many members came as far.


class Source(enum.IntEnum):
    """Where new points come from. Checkpoints hold arrays in this order.

    A source works in *units*: a block of trials, or for the scouts a local phase.
    """

    TRIALS = 0  # By crossover and mutation of members.
    PERTURBATIONS = 1
    INTERPOLATION = 2
    SCOUTS = 3


IS_SCOUTS = np.arange(len(Source)) == Source.SCOUTS
# The units that a run begins with. It trusts the gradients first, and fills in between their ends.
FIRST_UNITS = {
    Source.TRIALS: 1,
    Source.PERTURBATIONS: 0.5,
    Source.INTERPOLATION: 8,
    Source.SCOUTS: math.inf,
}


class Allocation(NamedTuple):
    """The arrays of four follow `Source`.

    Attributes:
        units: (4,) in this round.
        gains: (4,) of the front, in this round so far.
        rates: (4,) the evaluations in a round that each source has earned.
        credits: (4,) evaluations that were too few for a whole unit, and are carried over.
        spent: the evaluations of the run so far.
        left: of the budget, and NO_BUDGET at most.
    """

    units: Array
    gains: Array
    rates: Array
    credits: Array
    spent: Array
    left: Array

    def after_generation(self, gains: Array, evaluations: Array) -> "Allocation":
        """With a generation's `gains` (4,) and its evaluations entered."""
        return self._replace(
            gains=self.gains + gains,
            spent=self.spent + evaluations.astype(self.spent.dtype),
            left=self.left - evaluations,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Allocator:
    """The rule above, for one run. The arrays of four follow `Source`.

    Attributes:
        allowance: the evaluations that a round may make even if it gains nothing.
        has_budget: the allowance is then to be spent, and not passed without need.
        unit_costs: (4,) the evaluations of each source's unit.
        most_units: (4,) in a round.
        first_blocks: of random points for the first bank.
        minimize_every: the generations from one chance of a local phase to the next.
    """

    allowance: int
    has_budget: bool
    unit_costs: np.ndarray
    most_units: np.ndarray
    first_blocks: int
    minimize_every: int

    def start(self) -> Allocation:
        """That before generation 0. Making it compiles nothing."""
        zeros = filled(len(Source), 0)
        return Allocation(
            units=filled(len(Source), 0, np.int32),
            gains=zeros,
            rates=zeros + self._first_rates,
            credits=zeros,
            spent=filled((), 0),
            left=filled((), NO_BUDGET, np.int32),
        )

    @property
    def _first_rates(self) -> np.ndarray:
        """(4,) the evaluations of a run's first round."""
        units = np.minimum([FIRST_UNITS[each] for each in Source], self.most_units)
        if not self.most_units[Source.INTERPOLATION]:  # Trials must then fill the gaps.
            units[Source.TRIALS] += FIRST_UNITS[Source.INTERPOLATION]
        return self._evaluations(units)

    def _evaluations(self, units: np.ndarray | float) -> np.ndarray:
        """(4,) what so many units of each source cost."""
        return (units * self.unit_costs).astype(working_dtype())

    # --- Spreading a round's units over its generations.

    def blocks_in(self, units: AnyArray, generation: AnyArray) -> AnyArray:
        """(..., 3) the blocks of the first three sources in a generation, from `units` (..., 4).

        A round's blocks are spread evenly over it. The first bank is made of trials alone.
        """
        blocks = _share_of_round(units[..., : Source.SCOUTS], generation)
        first_bank = np.array([self.first_blocks, 0, 0], np.int32)
        first_bank = first_bank.reshape(*(1,) * (units.ndim - 1), -1)
        return blocks + first_bank * (generation == 0).astype(np.int32)

    def runs_before(self, units: AnyArray, generation: AnyArray) -> AnyArray:
        """(...) those of the scouts in the local phase before a generation; 0 if there is none.

        A round takes its first chances, with one run each. More are spread evenly over it.
        """
        last, every, runs = generation - 1, self.minimize_every, units[..., Source.SCOUTS]
        usual = (last % every == 0) & (last % ROUND // every < runs)
        is_more = runs > self.most_units[Source.SCOUTS]
        return is_more * _share_of_round(runs, generation) + (~is_more & usual).astype(np.int32)

    # --- Sharing out the next round.

    def next_round(
        self, generation: Array, has_front: Array, hopping_runs: Array, last: Allocation
    ) -> Allocation:
        """That of the round after `generation`. Until it `has_front`, a run does not let up.

        The scouts make the `hopping_runs` whatever they have earned here.
        """
        # Against a random bank everything gains, so the first round tells nothing.
        rates = jnp.where(generation == ROUND, last.rates, self._earned_rates(last, has_front))
        unit_costs, of_hops = self._evaluations(1), jnp.where(IS_SCOUTS, hopping_runs, 0)
        credits = last.credits + self._with_allowance(
            rates, hopping_runs * unit_costs[Source.SCOUTS]
        )
        whole = jnp.floor(credits / unit_costs)

        units = self._possible(whole.astype(jnp.int32), generation)
        units = jnp.maximum(units, of_hops)
        return last._replace(
            units=self._within_budget(units, last.left),
            gains=jnp.zeros_like(last.gains),
            rates=rates,
            credits=credits - whole * unit_costs,
        )

    def _earned_rates(self, last: Allocation, has_front: Array) -> Array:
        """(4,) by the rule above. A source that had no turn in this round keeps its rate."""
        costs = (last.units * self.unit_costs).astype(last.gains.dtype)
        yields = jnp.maximum(last.gains, 0) / jnp.maximum(costs, 1)
        is_visible = (yields * last.spent >= VISIBLE_GAIN) | ~has_front
        has_paid = is_visible & (yields >= FAIR_SHARE * yields.max())
        # One that pays after a long pause is at once back where it began.
        grown = jnp.maximum(GROWTH * last.rates, self._first_rates)
        rates = jnp.where(costs > 0, jnp.where(has_paid, grown, DECLINE * last.rates), last.rates)

        most = self._evaluations(self.most_units)
        regardless = SHARED_REGARDLESS * self.allowance * most / most.sum()
        least_rates = np.maximum(regardless, self._evaluations(LEAST_UNITS))
        return jnp.minimum(jnp.maximum(rates, least_rates), most)

    def _with_allowance(self, rates: Array, of_hops: Array) -> Array:
        """(4,) the rates, with those of the blocks raised alike to use what the scouts leave of it.

        Under a budget they are also held to that, or to what they began with if that is more.
        Otherwise a few large generations would use the budget up.
        """
        wanted = earned = jnp.where(IS_SCOUTS, 0, rates).sum()
        if self.has_budget:
            wanted = jnp.minimum(earned, self._first_rates[~IS_SCOUTS].sum())
        granted = jnp.maximum(wanted, self.allowance - jnp.maximum(rates[Source.SCOUTS], of_hops))
        return jnp.where(IS_SCOUTS, rates, rates * (granted / earned))

    def _possible(self, units: Array, generation: Array) -> Array:
        """(4,) the units that fit in the round after `generation`, and that its scouts call for."""
        every = self.minimize_every
        chances = (generation + ROUND - 1) // every - (generation - 1) // every
        phases = jnp.minimum(units[Source.SCOUTS], chances)
        interpolation = jnp.maximum(units[Source.INTERPOLATION], BLOCKS_AFTER_SCOUTS * phases)
        units = jnp.stack(
            [units[Source.TRIALS], units[Source.PERTURBATIONS], interpolation, phases]
        )
        return jnp.minimum(units, self.most_units)

    def _within_budget(self, units: Array, left: Array) -> Array:
        """(4,) the units, cut to the evaluations that are `left`."""
        kept = (KEPT_FROM_SCOUTS * left.astype(working_dtype())).astype(jnp.int32)
        fitted = {}
        for source in (Source.SCOUTS, Source.INTERPOLATION, Source.TRIALS, Source.PERTURBATIONS):
            available = left - kept if source is Source.SCOUTS else left
            fitted[source] = jnp.clip(available // self.unit_costs[source], 0, units[source])
            left -= fitted[source] * self.unit_costs[source]
        return jnp.stack([fitted[source] for source in Source])


def _share_of_round(units: AnyArray, generation: AnyArray) -> AnyArray:
    """Those of a round's `units` that fall to one of its generations."""
    turn = (generation - 1) % ROUND
    return (units * (turn + 1) + ROUND - 1) // ROUND - (units * turn + ROUND - 1) // ROUND


# --- What each source has gained.


def gains_by_source(
    before: Solutions,
    after: Solutions,
    normalization: Normalization,
    offered: dict[Source, Solutions],
) -> Array:
    """(4,) the gains between two banks, in the unit of a scaled IGD+.

    A new member gains by how far it *leads* the old bank, less how far the member that it replaced
    leads the new one. So moving along an even front is no gain. A member is due to the first
    source that has `offered` it, and otherwise to the trials.
    """
    won = _worth(_leads(after, before, normalization))
    lost = _worth(_leads(before, after, normalization))
    gains = won - lost + SHARE_OF_AN_END * _records(before, after, normalization)

    totals = dict.fromkeys(Source, jnp.zeros((), gains.dtype))
    for source, solutions in offered.items():
        holds = after.is_among(solutions)
        totals[source] = jnp.where(holds, gains, 0).sum()
        gains = jnp.where(holds, 0, gains)
    totals[Source.TRIALS] = gains.sum()
    return jnp.stack(list(totals.values()))


def _worth(leads: Array) -> Array:
    """(N,) a lead serves one member's share of the front, and a long one the stretch around it."""
    return leads * (1 / len(leads) + leads / 2)


def _leads(ours: Solutions, theirs: Solutions, normalization: Normalization) -> Array:
    """(N,) how far the nearest of `theirs` falls short of each of `ours`.

    Against a violation, that is the share of it that has been overcome.
    """
    behind = normalization.leads(theirs.f, ours.f)
    in_objectives = sum_over_objectives(jnp.maximum(behind, 0))
    our_penalty, their_penalty = ours.penalty[None], theirs.penalty[:, None]
    overcome = jnp.where(our_penalty < their_penalty, 1 - our_penalty / their_penalty, 0)
    shortfalls = jnp.where((our_penalty == 0) & (their_penalty == 0), in_objectives, overcome)
    shortfalls = jnp.where(theirs.present[:, None], shortfalls, jnp.inf)
    return jnp.where(ours.present, jnp.minimum(least(shortfalls), LONGEST_LEAD), 0)


def _records(before: Solutions, after: Solutions, normalization: Normalization) -> Array:
    """(N,) how far each feasible member has passed the best values from before."""
    best = jnp.where((before.penalty == 0)[:, None], before.f, jnp.inf).min(axis=0)
    passed = jnp.clip(normalization.leads(best[None], after.f)[0], 0, LONGEST_LEAD)
    return jnp.where(after.penalty == 0, passed.sum(axis=1), 0)
