"""A run in *legs*, each of which goes on from the bank of the one before.

Leg 0 trains a curve, for as long as nothing proves that wrong. The others are the usual search.
Under noise each has a larger sample than the last, and ends when fresh keys contradict its own.
Each seed goes its own way, so a state has room for both searches.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config, Stop
from mocsa_jax.model import goals, noise
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.model.start_points import holds_start_point
from mocsa_jax.solvers.curve import contest
from mocsa_jax.solvers.curve.curve import Training
from mocsa_jax.solvers.curve.solver import TrainedCurve
from mocsa_jax.solvers.mocsa.allocation import NO_BUDGET
from mocsa_jax.solvers.protocol import LONGEST_CHUNK, Forecast, Progress, Solver
from mocsa_jax.state.state import Info, State, blank_info
from mocsa_jax.tools import control_flow, pareto
from mocsa_jax.tools.arrays import (
    AnyArray,
    PyTree,
    Tree,
    array_module,
    filled,
    materialized,
    rows_of,
    select,
    take,
)
from mocsa_jax.tools.randomness import RandomStreams

SAMPLED_POINTS = 1500  # A search needs about so many, before more draws are worth their cost.
GROWTH = 4  # Of the sample from one leg to the next, which halves its errors.
MOST_BLOCKS = 64  # Of 64 draws each, which show an event of one in a thousand about four times.
AMPLE_BLOCKS = 16  # If a run can afford these, leaving a sound curve by mistake costs only time.
MOST_WORK = 1e6  # Of a sample that has grown more than once. A default run then takes a minute.
TEST_EVERY = 80  # Generations of a leg: a search has settled by then, and a default run has three.
CONTRADICTION = 0.01  # In ranges: half the spacing of a usual bank.
# A curve is given up after a chunk's last generation, or for a small budget's sake after this one.
FIRST_HAND_OVER = contest.PROOF + 1
# Generations. A budget that still pays for so many can wait for the audit that ends a chunk.
ENOUGH_TO_WAIT = 2 * LONGEST_CHUNK
CONTESTED = 2  # Generations in a row with a finding against the curve. One may be chance.


class Legs(NamedTuple):
    """Its part of a `State`.

    Attributes:
        training, search: the `State.own` of each search.
        leg: the one that the next generation belongs to.
        began: the generation that is generation 0 of that leg.
        left: of the budget, and NO_BUDGET at most.
    """

    training: Training | None
    search: PyTree
    leg: Array
    began: Array
    left: Array


class Schedule(NamedTuple):
    """As in `Legs`, with the `Solver.schedule` of each search and the `Contest.streaks`."""

    training: PyTree
    search: PyTree
    leg: Array
    began: Array
    streaks: Array | None


def most_blocks(model: Model, search: Solver, budget: int | None) -> int:
    """How many times as large the first sample of a `search` may grow."""
    if not model.noisy:
        return 1
    affordable = max(MOST_WORK / max(search.model.work, 1), GROWTH)
    if budget is not None:
        affordable = budget / search.model.draws / SAMPLED_POINTS
    blocks = 1
    while blocks * GROWTH <= min(affordable, MOST_BLOCKS):
        blocks *= GROWTH
    return blocks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Relay(Solver):
    """It counts each draw as an evaluation, where its `search` counts a block of them as one.

    Attributes:
        curve: None if the run begins with leg 1.
        most_blocks: in the sample of the last leg.
        may_train, may_search: its programs hold that search, which some seed may be in.
    """

    curve: TrainedCurve | None
    search: Solver
    most_blocks: int
    may_train: bool = True
    may_search: bool = True

    name: ClassVar[str] = "relay"
    averages_noise: ClassVar[bool] = False
    usual_tolerance: ClassVar[float | None] = TrainedCurve.usual_tolerance

    def __post_init__(self) -> None:
        """A driver may replace the model, and both searches must then have that."""
        super().__post_init__()
        model, draws = self.model, self.search.model.draws
        sampled = model.averaged(draws) if model.noisy else model
        vars(self)["search"] = dataclasses.replace(self.search, model=sampled)
        vars(self)["curve"] = self.curve and dataclasses.replace(self.curve, model=model)

    @classmethod
    def planned(cls, model: Model, config: Config, stop: Stop) -> None:
        """It is made by `joining` solvers that are planned already."""

    @classmethod
    def joining(cls, model: Model, curve: TrainedCurve | None, search: Solver, blocks: int) -> Self:
        """Start points go to the first search, so the trials are its own."""
        config = (curve or search).config
        config = dataclasses.replace(config, reserve_size=search.config.reserve_size)
        return cls(model, config, curve=curve, search=search, most_blocks=blocks)

    def start(self) -> State:
        blank, zero = self.search.start(), filled((), 0, np.int32)
        training = self.curve.start().own if self.curve else None
        leg = filled((), self.curve is None, np.int32)
        return blank._replace(
            own=Legs(training, blank.own, leg, zero, filled((), NO_BUDGET, np.int32))
        )

    def for_new_data(self, args: PyTree, state: State) -> tuple[State, Array | int]:
        trains, curve = state.own.leg == 0, self.curve
        Renewed = tuple[State, Array]

        def of_curve(now: Renewed) -> Renewed:
            assert curve is not None
            before, spent = now
            after, evaluations = curve.for_new_data(args, _to_curve(before))
            return _from_curve(before, after), spent + evaluations

        def of_search(now: Renewed) -> Renewed:
            before, spent = now
            after, points = self.search.for_new_data(self._sample(args, before), _to_search(before))
            return _from_search(before, after), spent + points * self._draws(before.own.leg)

        renewed = state, jnp.zeros((), jnp.int32)
        if curve:
            renewed = control_flow.run_if(trains, of_curve, renewed)
        return control_flow.run_if(~trains, of_search, renewed)

    # --- A generation.

    @property
    def _training(self) -> TrainedCurve | None:
        return self.curve if self.may_train else None

    @property
    def has_local_phase(self) -> bool:
        return any(each.has_local_phase for each in self._compiled)

    @property
    def seldom_runs_local_phase(self) -> bool:
        return all(each.seldom_runs_local_phase for each in self._compiled)

    @property
    def _compiled(self) -> list[Solver]:
        return [each for each in (self._training, self.search if self.may_search else None) if each]

    def local_phase(self, args: PyTree, state: State) -> State:
        legs, curve = state.own, self._training

        def of_curve(now: State) -> State:
            assert curve is not None
            return _from_curve(now, curve.local_phase(args, _to_curve(now)))

        def of_search(now: State) -> State:
            after = self.search.local_phase(self._sample(args, now), _to_search(now))
            return _from_search(now, after)

        if curve and curve.has_local_phase:
            state = self._if(legs.leg == 0, of_curve, state)
        if self.may_search and self.search.has_local_phase:
            has_first_bank = (legs.leg > 0) & (state.generation >= legs.began)
            state = control_flow.run_if(has_first_bank, of_search, state)
        return state

    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        trains, done = state.own.leg == 0, (state, take(blank_info(self.model, self.config, 1), 0))
        if self._training:
            done = self._if(trains, lambda now: self._train(args, now[0], given), done)
        if self.may_search:
            done = self._if(~trains, lambda now: self._search(args, now[0], given), done)
        state, info = done
        left = state.own.left
        left = jnp.where(left == NO_BUDGET, left, left - info.evaluations)
        return state._replace(own=state.own._replace(left=left)), info

    def _if(self, is_in_leg: Array, work: Callable[[Tree], Tree], carry: Tree) -> Tree:
        """With only one search in the programs, all seeds are known to be in that."""
        if len(self._compiled) == 1:
            return work(carry)
        return control_flow.run_if(is_in_leg, work, carry)

    def _train(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        assert self.curve is not None
        after, info = self.curve.generation(args, _to_curve(state), given)
        generations_left = state.own.left // info.evaluations
        is_early = after.generation == FIRST_HAND_OVER
        if self.curve.setup.has_audits:  # The next audit may find that a gradient is to blame.
            is_early &= generations_left < ENOUGH_TO_WAIT
        may_leave = is_early | (after.generation % LONGEST_CHUNK == 0)
        # On less than the curve has had, the usual search would seldom catch up with it.
        may_leave &= generations_left >= after.generation
        has_lost = may_leave & (self._longest_streak(after.own.contest.streaks) >= contest.PROOF)
        return _with_next_leg(_from_curve(state, after), has_lost & ~self._has_points(given)), info

    def _has_points(self, given: Array | None) -> Array:
        """A leg goes on while the user's start points are still coming."""
        return jnp.any(holds_start_point(given, self.config.trials))

    def _longest_streak(self, streaks: PyTree) -> PyTree:
        return contest.longest_streak(streaks, self.most_blocks >= AMPLE_BLOCKS)

    def _search(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        legs, draws = state.own, self._draws(state.own.leg)
        begins = state.generation + 1 == legs.began
        own = select(begins, self.search.start()._replace(key=state.key), _to_search(state))
        points_left = jnp.where(legs.left == NO_BUDGET, NO_BUDGET, legs.left // draws)
        own = self.search.with_budget(own, points_left)
        start_points = self._start_points(state, begins & (legs.began > 0), given)
        own, info = self.search.generation(self._sample(args, state), own, start_points)
        state = _from_search(state, own)

        cost = draws * jnp.stack([info.evaluations, info.gradient_evaluations])
        if self.most_blocks > 1:
            is_tested = self._is_tested(legs.leg, own.generation)
            test = functools.partial(self._is_contradicted, args, state)
            grows = control_flow.run_if(is_tested, lambda _: test(), jnp.array(False))
            grows &= (legs.left // SAMPLED_POINTS >= GROWTH * draws) & ~self._has_points(given)
            blank = select(grows, self.search.start().own, own.own)
            state = _with_next_leg(state._replace(own=state.own._replace(search=blank)), grows)
            cost += jnp.where(is_tested, self._cost_of_test.as_array(), 0)
        return state, info._replace(evaluations=cost[0], gradient_evaluations=cost[1])

    def _start_points(self, state: State, carries: Array, given: Array | None) -> Array:
        """(T, n) for the search: members of the last leg if it `carries` those, or the user's."""
        members, trials = state.bank.members, self.search.config.trials
        slots = np.linspace(0, len(members.x) - 1, self._carried).round().astype(np.int32)
        carried = take(jnp.where((carries & members.present)[:, None], members.x, np.nan), slots)
        carried = jnp.pad(carried, ((trials - len(slots), 0), (0, 0)), constant_values=np.nan)
        return carried if self.curve or given is None else select(carries, carried, given)

    @property
    def _carried(self) -> int:
        """Half of a first bank, which come last: its random points must still set the scales."""
        return min(self.config.capacity, self.search.start_points_at_once) // 2

    # --- The sample of a noisy search.

    def _blocks(self, leg: AnyArray) -> AnyArray:
        return GROWTH ** array_module(leg).maximum(leg - 1, 0)

    def _draws(self, leg: AnyArray) -> AnyArray:
        """In each evaluation of the search."""
        return self._blocks(leg) * self.search.model.draws

    def _sample(self, args: PyTree, state: State) -> PyTree:
        """The `args` of the search."""
        args = self.search.model.args_of_run(args, state.key)
        return args._replace(blocks=self._blocks(state.own.leg)) if self.most_blocks > 1 else args

    def _is_tested(self, leg: AnyArray, age: AnyArray) -> AnyArray:
        """Whether a test follows the generation of this `age` in this `leg`."""
        return (age > 0) & (age % TEST_EVERY == 0) & (self._blocks(leg) < self.most_blocks)

    @property
    def _cost_of_test(self) -> Cost:
        return Cost(self.config.capacity * self._test_draws, 0)

    @property
    def _test_draws(self) -> int:
        return self.most_blocks * self.search.model.draws

    def _is_contradicted(self, args: PyTree, state: State) -> Array:
        """Whether fresh keys, as many as a sample can have, tell another story of the bank."""
        model, members, m = self.model, state.bank.members, self.model.sizes.objectives
        rng = RandomStreams.of(state.key, state.generation)
        x = jnp.where(members.has_values[:, None], members.x, members.x[:1])
        data, limits = goals.split(args)
        found = noise.estimate(model, x, data, rng.fold_in(0), self._test_draws, common=True)
        values, errors = noise.as_values(model, found, limits)
        is_feasible = members.penalty == 0
        f = jnp.where(members.has_values[:, None], members.f, np.nan)
        differs = noise.misfit(f, values[:, :m], model.is_objective[:m])
        is_misled = differs > CONTRADICTION * pareto.ranges(values[:, :m], members.has_values)
        is_broken = model.excess(values, self.config.equality_tolerance) > errors
        return is_misled.any() | (is_feasible[:, None] & is_broken).any()

    # --- What the host knows.

    def schedule(self, state: State) -> Schedule:
        legs, training, streaks = state.own, None, None
        if self.curve:
            training, streaks = self.curve.schedule(_to_curve(state)), legs.training.contest.streaks
        search = self.search.schedule(state._replace(own=legs.search))
        return Schedule(training, search, legs.leg, legs.began, streaks)

    def steady_generations(self, schedules: Schedule, generation: int) -> int:
        counts = [super().steady_generations(schedules, generation)]
        if self.curve and (schedules.leg == 0).any():
            counts.append(self.curve.steady_generations(schedules.training, generation))
            if generation < FIRST_HAND_OVER:
                counts.append(FIRST_HAND_OVER - generation)
        for began in np.unique(schedules.began[schedules.leg > 0]).tolist():
            counts.append(self.search.steady_generations(schedules.search, generation - began))
        return min(counts)

    def sufficient(self, schedules: Schedule) -> Self:
        trains = schedules.leg == 0
        of_trained = rows_of(schedules.training, trains)
        curve = self.curve and self.curve.sufficient(of_trained)
        return dataclasses.replace(
            self, curve=curve, may_train=bool(trains.any()), may_search=not trains.all()
        )

    def forecast(self, schedules: Schedule, generation: int, start_points: int) -> Forecast:
        leg = np.asarray(schedules.leg)
        evaluations, has_local_phase = np.zeros(len(leg), np.int64), np.zeros(len(leg), bool)
        if self.curve:
            evaluations[:], has_local_phase[:] = self.curve.forecast(
                schedules.training, generation, start_points
            )
        for began in np.unique(schedules.began[leg > 0]).tolist():
            age, seeds = max(generation - began, 0), (leg > 0) & (schedules.began == began)
            given = self._carried if began else start_points
            points, has_phase = self.search.forecast(schedules.search, age, given)
            of_search = points * self._draws(leg.astype(np.int64))
            of_test = self._is_tested(leg, np.array(age)) * self._cost_of_test.evaluations
            evaluations = np.where(seeds, of_search + of_test, evaluations)
            has_local_phase = np.where(seeds, has_phase, has_local_phase)
        return Forecast(evaluations, has_local_phase)

    def most_evaluations(self, generation: int) -> int:
        of_search = self.search.most_evaluations(generation) * self._test_draws
        of_search += self._cost_of_test.evaluations
        return max(of_search, self.curve.most_evaluations(generation) if self.curve else 0)

    @property
    def start_points_at_once(self) -> int:
        return (self.curve or self.search).start_points_at_once

    def with_budget(self, states: State, left: AnyArray) -> State:
        left = left.clip(0, NO_BUDGET).astype(np.int32)
        return states._replace(own=states.own._replace(left=left))

    # --- Sizing and finishing a run.

    @property
    def jacobians(self) -> int:
        return self.search.jacobians if self.may_search else 0

    def gain(self, progress: Progress[AnyArray], schedule: Schedule) -> AnyArray:
        """Banks of two legs do not compare, and a curve that is contested has not converged."""
        xp, gain = array_module(progress.bank), self.search.gain(progress, schedule.search)
        if self.curve:
            of_curve = self.curve.gain(progress, schedule.training)
            is_contested = self._longest_streak(schedule.streaks) >= CONTESTED
            gain = xp.where(schedule.leg == 0, xp.where(is_contested, np.inf, of_curve), gain)
        return xp.where(schedule.began > progress.since, np.inf, gain)

    def standard_errors(self, state: State) -> np.ndarray:
        if self.curve and state.own.leg == 0:
            return self.curve.standard_errors(_to_curve(state))
        return super().standard_errors(state)

    def warning(self, args: PyTree, states: State) -> str | None:
        return self.curve.warning(args, _to_curve(states)) if self.curve else None


def _with_next_leg(state: State, ends: Array) -> State:
    legs, ends = state.own, materialized(ends)
    began = jnp.where(ends, state.generation + 1, legs.began)
    return state._replace(own=legs._replace(leg=legs.leg + ends.astype(jnp.int32), began=began))


def _to_curve(state: State) -> State:
    return state._replace(own=state.own.training)


def _from_curve(before: State, after: State) -> State:
    return after._replace(own=before.own._replace(training=after.own))


def _to_search(state: State) -> State:
    """As the search sees it, which counts the generations of its own leg."""
    return state._replace(generation=state.generation - state.own.began, own=state.own.search)


def _from_search(before: State, after: State) -> State:
    legs = before.own._replace(search=after.own)
    return after._replace(generation=after.generation + legs.began, own=legs)
