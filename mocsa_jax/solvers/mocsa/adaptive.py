"""MOCSA with an adaptive allocation of evaluations, for a budget or a costly function.

All trials are still made, so that shapes are fixed, but only some *blocks* of them are evaluated.
The others keep values of NaN, and count as empty slots. After each *round* of ten generations, a
source of points that has paid gets twice the evaluations, and one that has not a quarter. It has
paid if its gain for each evaluation

- is a fair share of the best source's, and
- would improve the front visibly, were all evaluations of the run so far made again at that rate.
"""

import dataclasses
import enum
import functools
import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.config import (
    SMALLEST_BANK,
    Config,
    Stop,
    crossover_trials,
    is_safety_limit,
    may_resize,
    with_sizes,
)
from mocsa_jax.csa.algorithm import Trials
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.local.repair import REPAIR_STEPS, repaired_alone
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.model.start_points import holds_start_point
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.solvers.mocsa import gaps
from mocsa_jax.solvers.mocsa.scouts import FRUGAL, MOST_SCOUTS, Tactics
from mocsa_jax.solvers.mocsa.solver import Mocsa, for_very_many_variables
from mocsa_jax.solvers.protocol import LONGEST_CHUNK, Forecast
from mocsa_jax.state.solutions import Solutions, without_guides
from mocsa_jax.state.state import Info, Normalization, State, report
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import (
    AnyArray,
    PyTree,
    count,
    filled,
    least,
    sum_over_objectives,
    take,
    working_dtype,
)
from mocsa_jax.tools.randomness import RandomStreams, integer_below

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
GOLDEN = (5**0.5 - 1) / 2  # The fractions of its multiples spread evenly, however few are taken.

BLOCKS = (100, 50, 20, 10, 5, 2, 1)  # The sizes of a block. Each divides the 700 trials.
USUAL_BLOCK = 10  # Enough trials for `vmap` to pay, and few to waste.
BLOCKS_PER_GENERATION = 6  # At least, before blocks grow: a GPU waits for the host after each.
BLOCKS_PER_BUDGET = 16  # At least. The first bank also takes no more than one part in so many.
EVALUATIONS_PER_MEMBER = 2  # A larger bank would never be filled.
MANY_REALS = 1000  # From here on, making 700 trials takes longer than all else in a generation.
FEW_PARENTS = 4  # Their 140 trials leave room for every source, in blocks of up to 20.
SMALL_RESERVE = 100

SHORT_STEPS = 3  # `minimizer_steps`. Shorter searches lose less on an aim that is soon reached.
USUAL_SCOUTS = 8  # Enough points along a front for those between them to fall near it.
SCOUTS_SHARE = 0.5  # Of the allowance, for which there are more scouts than that.
SHARE_OF_SMALL_BUDGET = 0.75  # For which there are fewer; the rest fills the front.
FEWEST_LOCAL_PHASES = 2  # One to reach the front, and one for its gaps.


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


@dataclasses.dataclass(frozen=True)
class AdaptiveMocsa(Mocsa):
    """The search whose effort follows its gains.

    Attributes:
        allowance: the evaluations that a round may make even if it gains nothing.
        has_budget: the allowance is then to be spent, and not passed without need.
        block: the trials that are evaluated together.
        first_blocks: of random points for the first bank.
        scout_count: the scouts in each local phase.
    """

    allowance: int = 0
    has_budget: bool = False
    block: int = 1
    first_blocks: int = 1
    scout_count: int = 1

    name: ClassVar[str] = "adaptive"
    tactics: ClassVar[Tactics] = FRUGAL

    # --- Sizes.

    @classmethod
    def planned(cls, model: Model, config: Config, stop: Stop) -> Self | None:
        """None where the full search can be afforded, or not even one trial."""
        if model.is_black_box or not may_resize(config):
            return None
        budget = None if is_safety_limit(config, stop) else stop.evaluations
        sized = cls(model, for_very_many_variables(model, config))
        allowance, full_round = sized._allowance(budget, config.generations)
        most, trial_cost = budget or math.inf, sized.trial_cost.evaluations
        if allowance >= full_round or most < trial_cost:
            return None

        block = _block(allowance / trial_cost, most / trial_cost)
        affordable_first = most / trial_cost / BLOCKS_PER_BUDGET
        first_points = min(config.bank_size, affordable_first, sized.config.trials)
        solver = cls(
            model,
            sized._shrunk(config, int(allowance), most),
            allowance=int(allowance),
            has_budget=budget is not None,
            block=block,
            first_blocks=math.ceil(first_points / block),
        )
        return dataclasses.replace(solver, scout_count=solver._scout_count(allowance, most))

    def _allowance(self, budget: int | None, generations: int) -> tuple[float, int]:
        """That of a round, and the evaluations of a round of the full search."""
        full_round = ROUND * self.config.trials
        if budget is None:
            # With the square, the time spent on no gain falls as the function grows dearer.
            return full_round * (CHEAP_WORK / max(self.model.work, 1)) ** 2, full_round
        generations = min(generations, Config.generations)  # More stands for "no limit".
        with_repairs = full_round + ROUND * self.repair_cost.evaluations
        return ROUND * budget / max(generations, 1), with_repairs

    def _shrunk(self, asked: Config, allowance: int, budget: float) -> Config:
        """The settings that the user has `asked` for, with smaller sizes where those are open."""
        config, space = with_sizes(asked, minimizer_steps=SHORT_STEPS), self.model.space
        if budget < EVALUATIONS_PER_MEMBER * asked.bank_size:
            bank_size = max(int(budget / EVALUATIONS_PER_MEMBER), SMALLEST_BANK)
            config = with_sizes(config, bank_size=bank_size)
        config = for_very_many_variables(self.model, config)

        # Fewer trials, if making all 700 would cost much and most would never be evaluated.
        few_trials = FEW_PARENTS * (asked.crossovers + asked.mutations)
        needs_more = allowance > ROUND * few_trials / 2 or asked.bank_size > few_trials
        if (~space.integer).sum() <= MANY_REALS or needs_more or self.minimizer is None:
            return config
        return with_sizes(config, parents=FEW_PARENTS, reserve_size=SMALL_RESERVE)

    def _scout_count(self, allowance: float, budget: float) -> int:
        """From the cost of this solver's one scout."""
        cost = 0 if self.scouting is None else self.scouting.cost.evaluations
        if not cost:  # They are only perturbed.
            return USUAL_SCOUTS
        in_allowance = SCOUTS_SHARE * allowance / self._most_local_phases / cost
        in_one_phase = SHARE_OF_SMALL_BUDGET * budget / cost
        # Both ends and the middle come before a second local phase.
        fewest = min(self.model.sizes.objectives + 1, in_one_phase)
        usual = min(USUAL_SCOUTS, in_one_phase / FEWEST_LOCAL_PHASES)
        return int(min(max(in_allowance, usual, fewest, 1), MOST_SCOUTS))

    @property
    def scouts(self) -> int:
        return self.scout_count

    @property
    def trial_cost(self) -> Cost:
        """That of one trial, whose repair has a Jacobian of its own."""
        return Cost(2 + REPAIR_STEPS, 1) if self.repairs_trials else Cost(1, 0)

    @property
    def block_cost(self) -> int:
        """The evaluations of one block."""
        return self.block * self.trial_cost.evaluations

    @functools.cached_property
    def unit_costs(self) -> np.ndarray:
        """(4,) the evaluations of each source's unit."""
        of_scouts = 0 if self.scouting is None else self.scouting.cost.evaluations
        return np.where(IS_SCOUTS, max(of_scouts, 1), self.block_cost).astype(np.int32)

    @functools.cached_property
    def trials_of(self) -> dict[Source, slice]:
        """The trials that are not the bank's own. Interpolated ones come before the perturbed."""
        end = crossover_trials(self.config)
        perturbed = slice(end, end) if self.scouting is None else self.scouting.perturbed_trials
        interpolated = self.tactics.interpolated_in(self.model.space)
        return {
            Source.PERTURBATIONS: perturbed,
            Source.INTERPOLATION: slice(perturbed.start - interpolated, perturbed.start),
        }

    @functools.cached_property
    def _source_of_trial(self) -> np.ndarray:
        """(T,)."""
        sources = np.full(self.config.trials, Source.TRIALS, np.int32)
        for source, rows in self.trials_of.items():
            sources[rows] = source
        return sources

    @property
    def _most_local_phases(self) -> int:
        return 0 if self.scouting is None else math.ceil(ROUND / self.config.minimize_every)

    @property
    def most_units(self) -> np.ndarray:
        """(4,) in a round: those of a full search."""
        blocks = np.bincount(self._source_of_trial, minlength=Source.SCOUTS) // self.block
        return np.array([*ROUND * blocks, self._most_local_phases], np.int32)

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

    # --- What the host knows of a round.

    def start(self) -> State:
        zeros = filled(len(Source), 0)
        allocation = Allocation(
            units=filled(len(Source), 0, np.int32),
            gains=zeros,
            rates=zeros + self._first_rates,
            credits=zeros,
            spent=filled((), 0),
            left=filled((), NO_BUDGET, np.int32),
        )
        return _with_allocation(super().start(), allocation)

    def with_budget(self, states: State, left: np.ndarray) -> State:
        left = np.clip(left, 0, NO_BUDGET).astype(np.int32)
        return _with_allocation(states, states.own.allocation._replace(left=left))

    def schedule(self, state: State) -> Array:
        return state.own.allocation.units

    def forecast(self, schedules: np.ndarray, generation: int, start_points: int) -> Forecast:
        """An idle generation counts as a block, so that a run ends once it cannot pay for any."""
        at_once, number = self.start_points_at_once, np.array(generation)
        given = min(start_points - generation * at_once, at_once)
        planned = self.blocks_in(schedules, number).sum(axis=1, dtype=np.int64)
        of_blocks = self.block_cost * np.maximum(planned, math.ceil(given / self.block))
        sends_scouts = self.sends_scouts_before(schedules, number)
        of_scouts = np.where(sends_scouts, int(self.unit_costs[Source.SCOUTS]), 0)
        return Forecast(np.maximum(of_blocks + of_scouts, self.block_cost), sends_scouts)

    @property
    def start_points_at_once(self) -> int:
        """Under a budget they leave the search some turns between them."""
        if not self.has_budget:
            return self.config.trials
        usual_blocks = max(self.allowance // ROUND // self.block_cost, self.first_blocks)
        return self.block * min(usual_blocks, self.config.trials // self.block)

    def blocks_in(self, units: AnyArray, generation: AnyArray) -> AnyArray:
        """(..., 3) the blocks of the first three sources in a generation, from `units` (..., 4).

        A round's blocks are spread evenly over it. The first bank is made of trials alone.
        """
        turn, units = (generation - 1) % ROUND, units[..., : Source.SCOUTS]
        before = (units * turn + ROUND - 1) // ROUND
        after = (units * (turn + 1) + ROUND - 1) // ROUND
        first_bank = np.array([self.first_blocks, 0, 0], np.int32)
        first_bank = first_bank.reshape(*(1,) * (units.ndim - 1), -1)
        return after - before + first_bank * (generation == 0).astype(np.int32)

    def sends_scouts_before(self, units: AnyArray, generation: AnyArray) -> AnyArray:
        """(...) whether a local phase precedes a generation. A round takes its first chances."""
        last, every = generation - 1, self.config.minimize_every
        return (last % every == 0) & (last % ROUND // every < units[..., Source.SCOUTS])

    # --- A generation.

    def local_phase(self, args: PyTree, state: State) -> State:
        is_due = self.sends_scouts_before(self.schedule(state), state.generation + 1)
        return self.send_scouts_if(is_due, args, state)

    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        """One that has no new point is only counted."""
        number, is_given = state.generation + 1, holds_start_point(given, self.config.trials)
        planned = self.blocks_in(self.schedule(state), number).sum(dtype=jnp.int32)
        blocks = jnp.maximum(planned, (count(is_given) + self.block - 1) // self.block)
        has_news = blocks > 0
        if self.scouting is not None:
            has_news |= state.own.scouts.uncounted_cost.any()

        nothing = jnp.zeros(2, jnp.int32)
        idle = report(
            self.model, self.config, state, self.cutoff(state, number), nothing[0], nothing
        )
        state, info = control_flow.run_if(
            has_news, lambda now: self._in_blocks(args, now[0], given, blocks), (state, idle)
        )

        has_front = (state.bank.members.penalty == 0).any()
        close_round = functools.partial(self.next_round, number, has_front)
        allocation = control_flow.run_if(number % ROUND == 0, close_round, state.own.allocation)
        return _with_allocation(state._replace(generation=number), allocation), info

    def offspring(self, state: State, parents: Array, rng: RandomStreams) -> Array:
        x, rows = super().offspring(state, parents, rng), self.trials_of[Source.INTERPOLATION]
        if rows.start == rows.stop:
            return x
        size = rows.stop - rows.start
        return x.at[rows].set(gaps.interpolated(state, state.own.scouts, size, rng, self.config))

    def _in_blocks(
        self, args: PyTree, state: State, given: Array | None, blocks: Array
    ) -> tuple[State, Info]:
        """A generation that evaluates so many `blocks`."""
        before = state.bank.members
        state, trials = self.propose(state, given)
        queue = self.queue(state, trials.given)
        trials = trials._replace(cost=blocks * self.block * self.trial_cost.as_array())

        def evaluate(block: Array, trials: Trials) -> Trials:
            rows = lax.dynamic_slice_in_dim(queue, block * self.block, self.block)
            values = self.model.evaluate(take(trials.x, rows), args)
            return trials._replace(values=_with_rows(trials.values, rows, values))

        trials = control_flow.fori_loop(blocks, evaluate, trials)
        state = self.calibrate(state, trials)
        if self.repairs_trials:
            repair_block = functools.partial(
                self._repair_block, self.local_problem(args, state), queue
            )
            trials = control_flow.fori_loop(blocks, repair_block, trials)

        solutions = self.score(state, trials)
        state, info = self.absorb(state, solutions, trials, state.generation)
        offered = self._offered(state, solutions)
        gains = gains_by_source(before, state.bank.members, state.normalization, offered)
        allocation = state.own.allocation.after_generation(gains, info.evaluations)
        return _with_allocation(state, allocation), info

    def queue(self, state: State, is_given: Array) -> Array:
        """(T,) the trials in the order of evaluation: start points, then each source's share."""
        sources = self._source_of_trial
        sizes = np.bincount(sources).astype(np.int32)[sources]
        # In time each scout must be perturbed, and each trial be tried. Interpolated offspring come
        # in their order of merit.
        draw = RandomStreams.of(state.key, state.generation).uniform("queue", 1)
        shifts = jnp.where(sources == Source.INTERPOLATION, 0, integer_below(draw, sizes))
        shares = self.block * self.blocks_in(self.schedule(state), state.generation)
        is_wanted = (_turns(sources) + shifts) % sizes < take(shares, sources)
        urgency = jnp.where(is_given, 2, jnp.where(is_wanted, 1, 0)).astype(jnp.float32)
        return lax.top_k(urgency, len(urgency))[1]

    def _repair_block(
        self, problem: LocalProblem, queue: Array, block: Array, trials: Trials
    ) -> Trials:
        """The trials with one block brought back to the equalities, each by its own Jacobian."""
        rows = lax.dynamic_slice_in_dim(queue, block * self.block, self.block)
        one = functools.partial(repaired_alone, problem)
        x, values = self.model.map_points(one, take(trials.x, rows), take(trials.values, rows))
        return trials._replace(
            x=_with_rows(trials.x, rows, x), values=_with_rows(trials.values, rows, values)
        )

    def _offered(self, state: State, solutions: Solutions) -> dict[Source, Solutions]:
        """Each source's points. The scouts come last, as one may have adopted a perturbation."""
        solutions = without_guides(self.model, solutions)
        offered = {source: take(solutions, rows) for source, rows in self.trials_of.items()}
        if self.scouting is not None:
            offered[Source.SCOUTS] = state.own.scouts.best
        return offered

    # --- Sharing out the next round.

    def next_round(self, generation: Array, has_front: Array, last: Allocation) -> Allocation:
        """That of the round after `generation`. Until it `has_front`, a run does not let up."""
        # Against a random bank everything gains, so the first round tells nothing.
        rates = jnp.where(generation == ROUND, last.rates, self._earned_rates(last, has_front))
        unit_costs = self._evaluations(1)
        credits = last.credits + self._with_allowance(rates)
        whole = jnp.floor(credits / unit_costs)

        units = self._possible(whole.astype(jnp.int32), generation)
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

    def _with_allowance(self, rates: Array) -> Array:
        """(4,) the rates, with those of the blocks raised alike to use what the scouts leave of it.

        Under a budget they are also held to that, or to what they began with if that is more.
        Otherwise a few large generations would use the budget up.
        """
        wanted = earned = jnp.where(IS_SCOUTS, 0, rates).sum()
        if self.has_budget:
            wanted = jnp.minimum(earned, self._first_rates[~IS_SCOUTS].sum())
        granted = jnp.maximum(wanted, self.allowance - rates[Source.SCOUTS])
        return jnp.where(IS_SCOUTS, rates, rates * (granted / earned))

    def _possible(self, units: Array, generation: Array) -> Array:
        """(4,) the units that fit in the round after `generation`, and that its scouts call for."""
        every = self.config.minimize_every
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


def _with_allocation(state: State, allocation: Allocation) -> State:
    return state._replace(own=state.own._replace(allocation=allocation))


def _with_rows(array: Array, rows: Array, values: Array) -> Array:
    return array.at[rows].set(values, unique_indices=True, mode="promise_in_bounds")


def _block(in_a_round: float, in_all: float) -> int:
    """The size of a block, for a run that can afford so many trials."""
    wanted = max(in_a_round / ROUND / BLOCKS_PER_GENERATION, USUAL_BLOCK)
    return next((size for size in BLOCKS if size <= min(wanted, in_all / BLOCKS_PER_BUDGET)), 1)


def _turns(sources: np.ndarray) -> np.ndarray:
    """(T,) each trial's turn among those of its source, from their `sources` (T,)."""
    turns = np.zeros_like(sources)
    for source in np.unique(sources):
        order = np.arange(np.count_nonzero(sources == source))
        if source == Source.TRIALS:  # Crossovers, mutations and fresh points lie in stretches.
            order = np.argsort(np.argsort(order * GOLDEN % 1))
        turns[sources == source] = order
    return turns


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
        holds = (solutions.scores[:, None] == after.scores[None]).all(axis=2).any(axis=0)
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
    behind = (theirs.f[:, None] - ours.f[None]) / normalization.spread[None, None]
    in_objectives = sum_over_objectives(jnp.maximum(behind, 0))
    our_penalty, their_penalty = ours.penalty[None], theirs.penalty[:, None]
    overcome = jnp.where(our_penalty < their_penalty, 1 - our_penalty / their_penalty, 0)
    shortfalls = jnp.where((our_penalty == 0) & (their_penalty == 0), in_objectives, overcome)
    shortfalls = jnp.where(theirs.present[:, None], shortfalls, jnp.inf)
    return jnp.where(ours.present, jnp.minimum(least(shortfalls), LONGEST_LEAD), 0)


def _records(before: Solutions, after: Solutions, normalization: Normalization) -> Array:
    """(N,) how far each feasible member has passed the best values from before."""
    best = jnp.where((before.penalty == 0)[:, None], before.f, jnp.inf).min(axis=0)
    passed = jnp.clip((best[None] - after.f) / normalization.spread[None], 0, LONGEST_LEAD)
    return jnp.where(after.penalty == 0, passed.sum(axis=1), 0)
