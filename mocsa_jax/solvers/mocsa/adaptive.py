"""MOCSA with an adaptive allocation of evaluations, for a budget or a costly function.

All trials are still made, so that shapes are fixed, but only some *blocks* of them are evaluated.
The others keep values of NaN, and count as empty slots. An `Allocator` decides how many.
"""

import dataclasses
import functools
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.config import (
    SMALLEST_BANK,
    Config,
    Stop,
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
from mocsa_jax.solvers.mocsa.allocation import (
    IS_SCOUTS,
    NO_BUDGET,
    ROUND,
    Allocation,
    Allocator,
    Source,
    gains_by_source,
)
from mocsa_jax.solvers.mocsa.minima import Minima
from mocsa_jax.solvers.mocsa.scouts import FRUGAL, MOST_SCOUTS, Tactics
from mocsa_jax.solvers.mocsa.solver import Mocsa, for_very_many_variables
from mocsa_jax.solvers.protocol import Forecast
from mocsa_jax.state.solutions import Solutions, without_guides
from mocsa_jax.state.state import Info, State, report
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import AnyArray, PyTree, count, take
from mocsa_jax.tools.randomness import RandomStreams, integer_below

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

HOPS_SHARE = 0.75  # Of a budget's allowance, while the run hops; the rest fills the front.
# With no budget, hops may make the evaluations of a full round. Above this work they make fewer, by
# its square root, so that a very costly model still ends.
HOPPING_WORK = 1e5


@dataclasses.dataclass(frozen=True)
class AdaptiveMocsa(Mocsa):
    """The search whose effort follows its gains.

    Attributes:
        allowance, has_budget, first_blocks: those of its `Allocator`.
        block: the trials that are evaluated together.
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
    def trials_of(self) -> dict[Source, slice]:
        """The trials that are not the bank's own."""
        return {
            Source.PERTURBATIONS: self.perturbed_trials,
            Source.INTERPOLATION: self.interpolated_trials,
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
    def _most_hopping_runs(self) -> int:
        """Those of the scouts in a round of basin hopping."""
        if self.scouting is None or not self.hops_in_every_generation:
            return self._most_local_phases
        if self.has_budget:
            evaluations = HOPS_SHARE * self.allowance
        else:
            affordable = min((HOPPING_WORK / max(self.model.work, 1)) ** 0.5, 1)
            evaluations = affordable * ROUND * self.config.trials
        return max(int(evaluations / self.scouting.cost.evaluations), self._most_local_phases)

    @functools.cached_property
    def allocator(self) -> Allocator:
        """The rule that shares out its evaluations. No source gets more than in a full search."""
        of_scouts = 0 if self.scouting is None else self.scouting.cost.evaluations
        blocks = np.bincount(self._source_of_trial, minlength=Source.SCOUTS) // self.block
        return Allocator(
            allowance=self.allowance,
            has_budget=self.has_budget,
            unit_costs=np.where(IS_SCOUTS, max(of_scouts, 1), self.block_cost).astype(np.int32),
            most_units=np.array([*ROUND * blocks, self._most_local_phases], np.int32),
            first_blocks=self.first_blocks,
            minimize_every=self.config.minimize_every,
        )

    # --- What the host knows of a round.

    def start(self) -> State:
        return _with_allocation(super().start(), self.allocator.start())

    def for_new_data(self, args: PyTree, state: State) -> tuple[State, Array | int]:
        """A run that had come to rest works again as in its first round."""
        state, evaluations = super().for_new_data(args, state)
        zero = jnp.zeros((), jnp.int32)
        first_round = self.allocator.next_round(
            generation=zero,
            has_front=jnp.array(False),
            hopping_runs=zero,
            last=state.own.allocation,
        )
        return _with_allocation(state, first_round), evaluations

    def with_budget(self, states: State, left: AnyArray) -> State:
        left = left.clip(0, NO_BUDGET).astype(np.int32)
        return _with_allocation(states, states.own.allocation._replace(left=left))

    def schedule(self, state: State) -> Array:
        return state.own.allocation.units

    def forecast(self, schedules: np.ndarray, generation: int, start_points: int) -> Forecast:
        """An idle generation counts as a block, so that a run ends once it cannot pay for any."""
        at_once, number = self.start_points_at_once, np.array(generation)
        given = min(start_points - generation * at_once, at_once)
        planned = self.allocator.blocks_in(schedules, number).sum(axis=1, dtype=np.int64)
        of_blocks = self.block_cost * np.maximum(planned, math.ceil(given / self.block))
        runs = self.allocator.runs_before(schedules, number).astype(np.int64)
        of_scouts = runs * self.allocator.unit_costs[Source.SCOUTS]
        return Forecast(np.maximum(of_blocks + of_scouts, self.block_cost), runs > 0)

    def most_evaluations(self, generation: int) -> int:
        units = self.allocator.most_units.copy()
        if generation > self.tactics.opening:
            units[Source.SCOUTS] = self._most_hopping_runs
        return int(np.max(self.forecast(units[None], generation, self.config.trials).evaluations))

    @property
    def start_points_at_once(self) -> int:
        """Under a budget they leave the search some turns between them."""
        if not self.has_budget:
            return self.config.trials
        usual_blocks = max(self.allowance // ROUND // self.block_cost, self.first_blocks)
        return self.block * min(usual_blocks, self.config.trials // self.block)

    # --- A generation.

    def local_phase(self, args: PyTree, state: State) -> State:
        runs = self.allocator.runs_before(self.schedule(state), state.generation + 1)
        return self.send_scouts(runs, args, state)

    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        """One that has no new point is only counted."""
        number, is_given = state.generation + 1, holds_start_point(given, self.config.trials)
        planned = self.allocator.blocks_in(self.schedule(state), number).sum(dtype=jnp.int32)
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

        state = self.with_hopping_decided(state._replace(generation=number))
        has_front = (state.bank.members.penalty == 0).any()
        hopping_runs = self._hopping_runs(state.own.minima)
        close_round = functools.partial(self.allocator.next_round, number, has_front, hopping_runs)
        allocation = control_flow.run_if(number % ROUND == 0, close_round, state.own.allocation)
        return _with_allocation(state, allocation), info

    def _hopping_runs(self, minima: Minima | None) -> Array:
        """Those of the next round: what the hops have earned, and at least one in a generation."""
        if minima is None:
            return jnp.zeros((), jnp.int32)
        earned = jnp.maximum(minima.runs_earned(self.scouts), ROUND)
        runs = jnp.minimum(earned, self._most_hopping_runs)
        return jnp.where(minima.is_hopping, runs, 0)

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
        shares = self.block * self.allocator.blocks_in(self.schedule(state), state.generation)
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
