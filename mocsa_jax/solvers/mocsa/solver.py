"""MOCSA with our refinements, and the same effort in every generation.

Each method that replaces a step of `Csa` leaves that step as published unless a switch of `Config`
says otherwise.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax import local
from mocsa_jax.config import Config, Stop, crossover_trials, may_resize, with_sizes
from mocsa_jax.csa.algorithm import Csa, Trials
from mocsa_jax.csa.update import Update
from mocsa_jax.local import LocalSearch
from mocsa_jax.local.minimizer import Minimizer
from mocsa_jax.model.evaluation import Model
from mocsa_jax.solvers.mocsa import gaps, missions, survival
from mocsa_jax.solvers.mocsa.allocation import ROUND
from mocsa_jax.solvers.mocsa.climbing import climb
from mocsa_jax.solvers.mocsa.minima import Minima
from mocsa_jax.solvers.mocsa.relaxed import RelaxedFront
from mocsa_jax.solvers.mocsa.review import review
from mocsa_jax.solvers.mocsa.scouts import (
    MOST_SCOUTS,
    THOROUGH,
    TRIALS_PER_SCOUT,
    Scouting,
    Scouts,
    Tactics,
    may_have_bands,
    new_to_the_bank,
)
from mocsa_jax.solvers.mocsa.survival import Survival
from mocsa_jax.solvers.protocol import Forecast, Solver
from mocsa_jax.solvers.scaled_space import ScaledSpace, next_normalization
from mocsa_jax.state import records
from mocsa_jax.state.records import Records
from mocsa_jax.state.solutions import Solutions, typical_sizes, without_guides
from mocsa_jax.state.state import Info, State, blank_state
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import (
    PyTree,
    count,
    indices,
    join,
    least,
    materialized,
    take,
    take_entries,
    where,
)
from mocsa_jax.tools.compression import Survey
from mocsa_jax.tools.randomness import RandomStreams, integer_below

NEARBY_MEMBERS = 6  # About one ring of neighbours, on a front of three objectives.
NEARBY_SHARE = 0.5  # Of the mates. The others keep the parts of the front in touch.
TRIALS_PER_POLISHED = 8  # At least, so that polishing leaves a small generation most of its trials.
# Of the distance between two random points of a unit cube, in the limit of many variables. With
# it the mean distance is right to 2% for any number of reals.
DISTANCE_VARIANCE = 7 / 120

# Of any kind. From here on, 700 trials and a full reserve take gigabytes, and seconds to make.
VERY_MANY_VARIABLES = 50_000
FEWEST_PARENTS = 2  # Their 70 trials are a whole number of blocks.
SMALLEST_RESERVE = 20
TRIALS_PER_MUTATION = 7  # The paper's 30 crossovers to 5 mutations; also the fewest for a parent.


class Own(NamedTuple):
    """Its part of a `State`. `allocation` is that of `AdaptiveMocsa`."""

    scouts: Scouts | None
    minima: Minima | None
    relaxed: RelaxedFront | None
    allocation: PyTree = None


@dataclasses.dataclass(frozen=True)
class Mocsa(Csa, Solver):
    """The full search. With `Config.paper()` it is the published algorithm."""

    name: ClassVar[str] = "mocsa"
    tactics: ClassVar[Tactics] = THOROUGH

    @classmethod
    def planned(cls, model: Model, config: Config, stop: Stop) -> Self | None:
        """The first bank is always made, so even the user's own sizes must yield to the budget."""
        solver = cls(model, for_very_many_variables(model, config))
        while solver.most_evaluations(0) > (stop.evaluations or math.inf):
            solver = cls(model, _halved(solver.config))
        return solver

    def start(self) -> State:
        own = Own(None, None, RelaxedFront.blank(self.model) if self.keeps_relaxed_front else None)
        if self.scouting is not None:
            own = own._replace(scouts=self.scouting.start(), minima=Minima.blank(self.model))
        return blank_state(self.model, self.config, own)

    def for_new_data(self, args: PyTree, state: State) -> tuple[State, Array | int]:
        """The scouts set out anew."""
        return super().for_new_data(args, state._replace(own=self.start().own))

    def most_evaluations(self, generation: int) -> int:
        may_hop = np.array(generation > self.tactics.opening)
        return int(self.forecast(may_hop, generation, 0).evaluations)

    @property
    def keeps_relaxed_front(self) -> bool:
        """Where there may be bands to cross, and no minimizer to push with."""
        return self.config.scouts and may_have_bands(self.model) and self.minimizer is None

    @property
    def jacobians(self) -> int:
        search = self.search_of_trials if self.scouting is None else self.scouting.search
        of_repairs = self.config.parents if self.repairs_trials else 0
        return of_repairs + (0 if search is None else search.jacobians)

    # --- `scouts`: the minimizer runs on a few searches that last, and not on every trial.

    @functools.cached_property
    def scouting(self) -> Scouting | None:
        """None if there are no scouts. A black box's local search is on the host."""
        if not self.config.scouts or self.model.is_black_box:
            return None
        scouting = Scouting(self.model, self.config, self.minimizer, self.scouts, self.tactics)
        return scouting if scouting.can_search else None

    @property
    def scouts(self) -> int:
        """How many there are, if any."""
        return min(MOST_SCOUTS, max(self.config.trials // TRIALS_PER_SCOUT, 1))

    @property
    def minimizer(self) -> Minimizer | None:
        return local.minimizer_for(self.model, self.config.minimizer, lasting=self.config.scouts)

    @property
    def search_of_trials(self) -> LocalSearch | None:
        return None if self.config.scouts else super().search_of_trials

    @property
    def has_local_phase(self) -> bool:
        return self.scouting is not None

    @property
    def seldom_runs_local_phase(self) -> bool:
        return self.scouting is not None and self.scouting.backs_off

    @property
    def hops_in_every_generation(self) -> bool:
        """While hopping pays. That takes a minimizer, and yields to another `minimize_every`."""
        is_default = self.config.minimize_every == Config.minimize_every
        return is_default and self.scouting is not None and self.minimizer is not None

    @property
    def hurried_generations(self) -> int:
        """The first ones, each of which a local phase follows unless the last one was fruitless."""
        return 0

    def schedule(self, state: State) -> PyTree:
        return state.own.minima.is_hopping if self.hops_in_every_generation else None

    def forecast(self, schedules: PyTree, generation: int, start_points: int) -> Forecast:
        """A local phase counts towards the generation that follows it."""
        evaluations = super().most_evaluations(generation)
        if self.scouting is None or generation == 0:
            return Forecast(evaluations, False)
        last = generation - 1
        is_due = last % self.config.minimize_every == 0 or last < self.hurried_generations
        may_search = is_due or (self.hops_in_every_generation and schedules)
        of_scouts = int(self.scouting.cost_after(np.array(last)).evaluations)
        return Forecast(evaluations + may_search * of_scouts, may_search)

    def local_phase(self, args: PyTree, state: State) -> State:
        """One that is due while the scouts back off only counts towards the end of that."""
        scouts, is_hopping = state.own.scouts, state.own.minima.is_hopping
        is_due = state.generation % self.config.minimize_every == 0
        backoff_left = jnp.maximum(scouts.backoff_left - is_due.astype(jnp.int32), 0)
        state = _with_own(state, scouts=scouts._replace(backoff_left=backoff_left))
        goes = is_due & (scouts.backoff_left == 0)
        goes |= is_hopping & (is_due | self.hops_in_every_generation)
        if self.hurried_generations:
            goes |= (state.generation < self.hurried_generations) & (scouts.last_backoff == 0)
        return self.send_scouts(goes.astype(jnp.int32), args, state)

    def send_scouts(self, runs: Array, args: PyTree, state: State) -> State:
        """In each of the `runs`, a scout gets a mission if it has none, searches, and is judged."""
        scouting = self.scouting
        assert scouting is not None
        common_state = state._replace(own=None)  # No run changes it.
        Carry = tuple[Scouts, Minima, Records]

        def run(number: Array, carry: Carry) -> Carry:
            scouts, minima, best_seen = carry
            # XLA would lift each term that is the same in all runs out of the loop, and compile
            # a kernel for it. Behind one barrier with `number`, none seems to be the same.
            number, state, minima = materialized((number, common_state, minima))
            problem = self.local_problem(args, state)
            rng = RandomStreams.of(state.key, state.generation).fold_in(number)
            scouts = missions.assign(scouting, problem, state, scouts, minima, rng)
            if scouting.search is not None:
                scouts, best_seen = scouting.minimize(problem, scouts, best_seen, state.generation)
            if scouting.climbs:
                scouts, best_seen = climb(scouting, problem, scouts, best_seen, rng)
            cutoff, is_last = self.cutoff(state, state.generation), number == runs - 1
            scouts, minima = review(scouting, state, scouts, minima, cutoff, is_last)
            cost = runs * scouting.cost_after(state.generation).as_array()
            return scouts._replace(uncounted_cost=cost), minima, best_seen

        carry = state.own.scouts, state.own.minima, state.records
        scouts, minima, best_seen = control_flow.fori_loop(
            jnp.where(state.starting, 0, runs), run, carry
        )
        return _with_own(state._replace(records=best_seen), scouts=scouts, minima=minima)

    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        state, info = super().generation(args, state, given)
        return self.with_hopping_decided(state), info

    def with_hopping_decided(self, state: State) -> State:
        """That is done for a round at a time. The opening is left to the search for any front."""
        if self.scouting is None or self.minimizer is None:
            return state
        minima, generation = state.own.minima, state.generation
        ends_round = (generation % ROUND == 0) & (generation >= self.tactics.opening)
        earned = minima.runs_earned(self.scouts, self.tactics.rounds_for_dead_ends)
        pays = (earned > 0) & ~state.own.scouts.leaps_pay
        is_hopping = jnp.where(ends_round, pays, minima.is_hopping)
        return _with_own(state, minima=minima._replace(is_hopping=is_hopping))

    # --- Making the trials.

    def may_minimize_in(self, generation: Array | int) -> Array | bool:
        """With `parallel_update`, the bank waits to grow until the minimizer runs anyway."""
        if self.config.parallel_update and self.search_of_trials is not None:
            return generation % self.config.minimize_every == 0
        return super().may_minimize_in(generation)

    def partners(self, state: State, parent: Array, draws: Array) -> Array:
        """With `nearby_mates`, half are among the members nearest to the parent."""
        anywhere, config = super().partners(state, parent, draws), self.config
        if not config.nearby_mates:
            return anywhere
        objectives = self.objective_space(state)
        position = objectives.position(state.bank.members)
        of_parents = take(position, (slice(None), parent[: config.parents]))
        distances = objectives.length(position[:, None] - of_parents[:, :, None])
        distances = jnp.where(state.bank.members.present[None], distances, jnp.inf)
        # The nearest of all is the parent itself.
        by_distance = lax.top_k(-distances, min(NEARBY_MEMBERS + 1, config.capacity))[1]
        others = jnp.maximum(count(state.bank.members.present), 1) - 1
        place = 1 + integer_below(draws[:2], jnp.minimum(others, NEARBY_MEMBERS))
        turns = np.arange(config.trials, dtype=np.int32) % config.parents
        nearby = take_entries(by_distance, turns[None], jnp.minimum(place, others))
        return jnp.where(draws[2:] < NEARBY_SHARE, nearby, anywhere)

    def matings(self, state: State, parents: Array, rng: RandomStreams) -> tuple[Array, ...]:
        points, relaxed = super().matings(state, parents, rng), state.own.relaxed
        return points if relaxed is None else relaxed.in_matings(state, points, rng)

    def offspring(self, state: State, parents: Array, rng: RandomStreams) -> Array:
        if self.scouting is not None and self.scouting.perturbations:
            x = self._with_perturbed_scouts(self.scouting, state, parents, rng)
        else:
            x = super().offspring(state, parents, rng)
        if self.config.polish_members and self.search_of_trials is not None:
            return self._with_members_to_polish(x, state, rng)
        rows = self.interpolated_trials
        if rows.start == rows.stop:
            return x
        size, objectives = rows.stop - rows.start, self.objective_space(state)
        return x.at[rows].set(gaps.interpolated(state, state.own.scouts, size, rng, objectives))

    @property
    def perturbed_trials(self) -> slice:
        """They take the places of the last crossovers."""
        end = crossover_trials(self.config)
        return slice(end, end) if self.scouting is None else self.scouting.perturbed_trials

    @property
    def interpolated_trials(self) -> slice:
        """They take those of the crossovers before."""
        end = self.perturbed_trials.start
        return slice(max(end - self.tactics.interpolated_in(self.model.space), 0), end)

    def _with_perturbed_scouts(
        self, scouting: Scouting, state: State, parents: Array, rng: RandomStreams
    ) -> Array:
        """(T, n) in which the scouts' perturbations take the places of the last crossovers."""
        total, rows = self.config.trials, scouting.perturbed_trials
        perturbed = scouting.perturb(state.own.scouts, state.generation, rng)
        start, mate, base = self.matings(state, parents, rng)
        start = lax.dynamic_update_slice(start, perturbed.x, (rows.start, 0))
        around = rows.start, total - rows.stop
        leaps = jnp.pad(perturbed.leaps, around)

        def mutation(x: Array, rng: RandomStreams) -> Array:
            return self.model.space.moves.mutation_or_leap(x, leaps, rng)

        children = self.children(start, mate, base, np.arange(total) < rows.start, mutation, rng)
        return where(jnp.pad(perturbed.is_crossed, around), start, children)

    def _with_members_to_polish(self, x: Array, state: State, rng: RandomStreams) -> Array:
        """The trials x (T, n), whose first are members as they stand if the minimizer is to run."""
        config, rows = self.config, indices(len(x))
        size = jnp.maximum(count(state.bank.members.present), 1)
        is_due = (state.generation + 1) % config.minimize_every == 0
        is_member = is_due & (rows < jnp.minimum(size, len(x) // TRIALS_PER_POLISHED))
        first_slot = integer_below(rng.uniform("polishing", 1), config.capacity)
        return where(is_member, take(state.x, lax.rem(first_slot + rows, size)), x)

    # --- Taking them into the bank.

    def calibrate(self, state: State, trials: Trials) -> State:
        """The first points also tell which differences in the objectives to believe."""

        def learned() -> tuple[Array, Survey]:
            f = trials.values[:, : self.model.sizes.objectives]
            return typical_sizes(self.model, trials.values), Survey.of(f)

        known = state.scales, state.survey
        scales, survey = control_flow.cond(state.starting, learned, lambda: known)
        return state._replace(scales=scales, survey=survey)

    def absorb(
        self, state: State, solutions: Solutions, trials: Trials, age: Array
    ) -> tuple[State, Info]:
        """The scouts take up their best perturbations, and their best points join the trials."""
        if self.scouting is not None:
            scouts = state.own.scouts
            trials = trials._replace(cost=trials.cost + scouts.uncounted_cost)
            found = without_guides(self.model, solutions).only(~state.starting)
            scouts = self.scouting.after_generation(scouts, found)
            solutions = join(new_to_the_bank(scouts, state.bank.members), solutions)
            state = _with_own(state, scouts=scouts)
        if self.model.sizes.constraints:
            state = state._replace(feasible_box=_widened(state.feasible_box, solutions))
        if state.own.relaxed is not None:
            state = _with_own(state, relaxed=state.own.relaxed.updated(state, solutions))
        return super().absorb(state, solutions, trials, age)

    def fill(self, state: State, solutions: Solutions, is_given: Array) -> tuple[State, Solutions]:
        state, left = super().fill(state, solutions, is_given)
        members = without_guides(self.model, state.bank.members)
        on_front = state.bank.non_dominated
        normalization = next_normalization(self.model, self.config, state, members, on_front)
        best_seen = records.updated(state.records, solutions, normalization)
        return state._replace(normalization=normalization, records=best_seen), left

    def challengers(self, left: Solutions, is_first_bank: Array, is_given: Array) -> Solutions:
        """With `wide_start`, all of the first points compete for the bank."""
        return (
            left if self.config.wide_start else super().challengers(left, is_first_bank, is_given)
        )

    def average_distance(self, state: State, members: Solutions) -> Array:
        """With `cutoff_from_box`, that between random points."""
        if not self.config.cutoff_from_box:
            return super().average_distance(state, members)
        expected = max(self.model.space.moves.mean_square - DISTANCE_VARIANCE, 0) ** 0.5
        return jnp.where(state.starting, expected, state.average_distance)

    def update(self, state: State, age: Array) -> Update:
        is_refined = any(getattr(self.config, name) for name in survival.SWITCHES)
        if not (is_refined or any(self.model.logarithmic)):
            return super().update(state, age)
        return Survival(
            space=self.model.space,
            objectives=self.objective_space(state),
            cutoff=self.cutoff(state, age),
            config=self.config,
            enough_to_cross=self.tactics.enough_to_cross,
        )

    def objective_space(self, state: State) -> ScaledSpace:
        """That in which solutions are compared in this state."""
        return ScaledSpace(state.normalization, self.config, self.model.logarithmic)


def _with_own(state: State, **parts: PyTree) -> State:
    return state._replace(own=state.own._replace(**parts))


def _widened(feasible_box: Array, solutions: Solutions) -> Array:
    """`State.feasible_box`, grown to hold the feasible solutions."""
    feasible = (solutions.penalty == 0)[:, None]
    corners = [least(jnp.where(feasible, x, jnp.inf)) for x in (solutions.x, -solutions.x)]
    return jnp.minimum(feasible_box, jnp.stack(corners))


def for_very_many_variables(model: Model, config: Config) -> Config:
    """Fewer trials and a smaller reserve, where the user has left those open."""
    if model.space.size <= VERY_MANY_VARIABLES or model.is_black_box or not may_resize(config):
        return config
    return with_sizes(config, parents=FEWEST_PARENTS, reserve_size=SMALLEST_RESERVE)


def _halved(config: Config) -> Config:
    """With about half of the trials, in the paper's proportions; or else with no minimizer."""
    trials = config.trials // 2
    if not trials:
        return dataclasses.replace(config, minimizer=None)
    parents = min(max(trials // TRIALS_PER_MUTATION, 1), Config.parents)
    mutations = trials // parents // TRIALS_PER_MUTATION
    crossovers = trials // parents - mutations
    return dataclasses.replace(config, parents=parents, crossovers=crossovers, mutations=mutations)
