"""Algorithm 1, a generation at a time.

The first bank is generation 0, in which every trial is a fresh random point. So one program
serves the whole run, and the user's functions and the minimizer are compiled once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax import local
from mocsa_jax.config import Config, crossover_trials
from mocsa_jax.csa.fitness import ObjectiveSpace
from mocsa_jax.csa.update import Update
from mocsa_jax.local import LocalSearch
from mocsa_jax.local.minimizer import LocalProblem, Minimizer, Scalarization
from mocsa_jax.local.repair import REPAIR_STEPS, repair
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.model.start_points import holds_start_point
from mocsa_jax.state.solutions import (
    Solutions,
    scored_with_guides,
    typical_sizes,
    without_duplicates,
)
from mocsa_jax.state.state import Bank, Info, State, report
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import PyTree, count, filled, indices, materialized, take, where
from mocsa_jax.tools.randomness import RandomStreams, integer_below

PARENT_AS_BASE = 0.5  # The share of differential steps that lead from the parent to its mate.
# Crossover cannot move a variable in which all members agree, and a constraint may allow that move
# only together with another.
MUTATED_CHILDREN = 0.1

APPROACH_STEPS = 6  # More steps of the minimizer for a trial that must first reach the equalities.
MINOR_WEIGHT = 0.01  # Of the objectives that a trial does not aim at, so that none is ignored.
FIRST_STEP = 0.05  # As a share of the bank's spread: about the way to the next member.
LEAST_SPREAD = 1e-9  # So that a bank that has collapsed to one point still takes steps.


class Trials(NamedTuple):
    """The T trials of a generation.

    Attributes:
        x: (T, n).
        values: (T, r); NaN until the trials are evaluated.
        given: (T,) the trial is a start point of the user's.
        cost: (2,) the evaluations so far, and those of them with gradients.
        minimizer_due: whether the minimizer runs in this generation.
        parents: (N_s, n) whose children the trials are, in turn.
    """

    x: Array
    values: Array
    given: Array
    cost: Array
    minimizer_due: Array | None = None
    parents: Array | None = None

    def improved(self, x: Array, values: Array, cost: Cost) -> "Trials":
        """The trials at other points, which took `cost` to find."""
        return self._replace(x=x, values=values, cost=self.cost + cost.as_array())


@dataclasses.dataclass(frozen=True)
class Csa:
    """The algorithm on one problem. Each method is a step that a subclass may refine."""

    model: Model
    config: Config

    def generation(self, args: PyTree, state: State, given: Array | None) -> tuple[State, Info]:
        """One pass of the loop. `given` (T, n) holds the user's start points, and else NaN."""
        state, trials = self.propose(state, given)
        trials = trials._replace(values=self.model.evaluate(trials.x, args))
        state = self.calibrate(state, trials)
        if self.repairs_trials:
            trials = self.repair(args, state, trials)
        if self.search_of_trials is not None:
            assert trials.minimizer_due is not None
            minimize = functools.partial(self.minimize, args, state)
            trials = control_flow.run_if(trials.minimizer_due, minimize, trials)
        return self.absorb(state, self.score(state, trials), trials, state.generation)

    def most_evaluations(self, generation: int) -> int:
        """The most that a generation can make."""
        evaluations = self.config.trials + self.repair_cost.evaluations
        if self.search_of_trials is not None and self.may_minimize_in(generation):
            evaluations += self.search_of_trials.cost.evaluations
        return evaluations

    # --- Expand the bank, select the parents, and generate the trials.

    def propose(self, state: State, given: Array | None) -> tuple[State, Trials]:
        """Open a generation. Fresh random points take the places of the first trials."""
        config, moves, generation = self.config, self.model.space.moves, state.generation + 1
        rng = RandomStreams.of(state.key, generation)
        may_minimize = self.may_minimize_in(generation)  # Fresh points need the minimizer.
        bank, wanted = _break_deadlock(state.bank, may_minimize, config)
        bank, parents = _choose_parents(bank, rng, config)

        is_fresh = (indices(config.trials) < wanted) | state.starting
        x = self.offspring(state, parents, rng)
        x = moves.into_space(jnp.where(is_fresh[:, None], moves.sample(len(x), rng), x), rng)
        is_given = holds_start_point(given, config.trials)
        if given is not None:
            x = jnp.where(is_given[:, None], given, x)
        trials = Trials(
            x=materialized(x),
            values=filled((config.trials, self.model.sizes.total), jnp.nan),
            given=is_given,
            cost=jnp.array([config.trials, 0], jnp.int32),
            minimizer_due=(generation % config.minimize_every == 0) | (is_fresh[0] & may_minimize),
            parents=take(bank.members.x, parents),
        )
        return state._replace(generation=generation, bank=bank), trials

    def may_minimize_in(self, generation: Array | int) -> Array | bool:
        """Whether the minimizer can run. A deadlock may call for it in any generation."""
        return True

    def offspring(self, state: State, parents: Array, rng: RandomStreams) -> Array:
        """(T, n) the crossovers and then the mutations of the members in the slots `parents`."""
        parent, mate, base = self.matings(state, parents, rng)
        crosses = indices(self.config.trials) < crossover_trials(self.config)
        return self.children(parent, mate, base, crosses, self.model.space.moves.mutation, rng)

    def matings(self, state: State, parents: Array, rng: RandomStreams) -> tuple[Array, ...]:
        """Three arrays (T, n): each trial's parent, a mate, and the base of a step to that."""
        parent = jnp.tile(parents, self.config.trials // self.config.parents)
        *draws, whether_parent = rng.uniform("partners", 4, len(parent))
        mate, other = self.partners(state, parent, jnp.stack(draws))
        is_from_parent = (whether_parent < PARENT_AS_BASE) | (other == mate)
        slots = materialized((parent, mate, jnp.where(is_from_parent, parent, other)))
        return tuple(take(state.x, each) for each in slots)

    def partners(self, state: State, parent: Array, draws: Array) -> Array:
        """(2, T) any other members than each trial's `parent` (T,), by uniform `draws` (3, T)."""
        size = jnp.maximum(count(state.bank.members.present), 1)
        partners = parent[None] + 1 + integer_below(draws[:2], size - 1)
        return jnp.where(partners < size, partners, partners - size)

    def children(
        self,
        parent: Array,
        mate: Array,
        base: Array,
        crosses: Array,
        mutation: Callable[[Array, RandomStreams], Array],
        rng: RandomStreams,
    ) -> Array:
        """(T, n) by crossover where `crosses` (T,), and by mutation elsewhere or on top of that."""
        space = self.model.space
        child = where(crosses, space.moves.crossover(parent, mate, base, rng), parent)
        mutates = ~crosses | (rng.uniform("mutants", len(parent)) < MUTATED_CHILDREN)
        if space.has_combinatorial:  # Similar parents often have no new child.
            child = materialized(child)
            mutates |= materialized((child == parent).all(axis=1) | (child == mate).all(axis=1))
        return where(mutates, mutation(child, rng), child)

    def calibrate(self, state: State, trials: Trials) -> State:
        """Learn the sizes of the values from the first random points."""
        sizes = functools.partial(typical_sizes, self.model, trials.values)
        return state._replace(scales=control_flow.cond(state.starting, sizes, lambda: state.scales))

    # --- Minimize.

    @property
    def minimizer(self) -> Minimizer | None:
        """In place of the paper's FSQP. None if it is off, or has no gradient to follow."""
        return local.minimizer_for(self.model, self.config.minimizer, lasting=False)

    @property
    def search_of_trials(self) -> LocalSearch | None:
        """The run of the minimizer from every trial."""
        if self.minimizer is None:
            return None
        steps = self.config.minimizer_steps + (APPROACH_STEPS if self.repairs_trials else 0)
        return LocalSearch(self.model, self.minimizer, self.config.trials, steps)

    def minimize(self, args: PyTree, state: State, trials: Trials) -> Trials:
        """Each trial lowers mainly one objective, drawn at random, and if feasible raises none.

        Lowering the plain sum would spend most steps sliding along the front towards its knee.
        """
        search, problem = self.search_of_trials, self.local_problem(args, state)
        assert search is not None
        m = self.model.sizes.objectives
        draw = RandomStreams.of(state.key, state.generation).uniform("emphasis", len(trials.x), 1)
        chosen = indices(m)[None] == integer_below(draw, m)
        feasible = jax.vmap(problem.penalty)(trials.values) == 0
        scalarizations = Scalarization(
            reference=trials.values[:, :m],
            unit=jnp.broadcast_to(state.scales[None, :m], chosen.shape),
            weights=jnp.where(chosen, 1, MINOR_WEIGHT).astype(draw.dtype),
            stiffness=jnp.where(feasible, jnp.inf, 0).astype(draw.dtype),
        )
        step = first_step(problem, state)
        memory = jax.vmap(lambda x: search.minimizer.start(problem, x, step))(trials.x)
        _, best = search.run(problem, scalarizations, memory, trials.x, trials.values)
        return trials.improved(best.x, best.values, search.cost)

    def local_problem(self, args: PyTree, state: State) -> LocalProblem:
        """The problem for a minimizer, in the scales that the run has learned."""
        return LocalProblem(self.model, args, self.config.equality_tolerance, state.scales)

    @property
    def repairs_trials(self) -> bool:
        """Whether there are equalities, which crossover leaves at once, and gradients to return."""
        return self.minimizer is not None and self.model.sizes.equalities > 0

    @property
    def repair_cost(self) -> Cost:
        """That of one generation, which takes a Jacobian for each parent."""
        if not self.repairs_trials:
            return Cost(0, 0)
        return Cost(REPAIR_STEPS * self.config.trials + self.config.parents, self.config.parents)

    def repair(self, args: PyTree, state: State, trials: Trials) -> Trials:
        """Bring each parent's children back to the equalities."""
        total, parents = self.config.trials, self.config.parents

        def by_parent(array: Array) -> Array:
            return array.reshape(-1, parents, array.shape[1]).swapaxes(0, 1)

        one_family = functools.partial(repair, self.local_problem(args, state))
        families = trials.parents, by_parent(trials.x), by_parent(trials.values)
        repaired = self.model.map_points(one_family, *families, points=total // parents)
        x, values = (array.swapaxes(0, 1).reshape(total, -1) for array in repaired)
        return trials.improved(x, values, self.repair_cost)

    # --- Update, and reduce D_cut.

    def score(self, state: State, trials: Trials) -> Solutions:
        """The evaluated trials as solutions."""
        return scored_with_guides(self.model, self.config, trials.x, trials.values, state.scales)

    def absorb(
        self, state: State, solutions: Solutions, trials: Trials, age: Array
    ) -> tuple[State, Info]:
        """Close a generation with the `solutions`, of which the `trials` are the last T.

        `age` is the generation whose D_cut applies.
        """
        state, solutions = self.fill(state, solutions, trials.given)
        update = self.update(state, age)
        outcome = update.run(state.bank.members, solutions, state.reserve)
        bank = state.bank._replace(
            members=outcome.bank,
            used=state.bank.used & ~outcome.replaced,
            non_dominated=outcome.non_dominated,
        )
        state = state._replace(bank=bank, reserve=outcome.reserve)
        info = report(self.model, self.config, state, update.cutoff, outcome.accepted, trials.cost)
        return state, info

    def fill(self, state: State, solutions: Solutions, is_given: Array) -> tuple[State, Solutions]:
        """Move the first solutions into the bank's empty slots. Also returns those that are left.

        Of the first bank's, that is only the start points, which `is_given` (T,) marks.
        """
        if self.model.space.has_discrete:  # The same point comes up again and again.
            solutions = without_duplicates(solutions, held=state.bank.members)
        bank, left = _fill_empty_slots(state.bank, solutions)
        average = self.average_distance(state, bank.members)
        challengers = self.challengers(left, state.starting, is_given)
        return state._replace(bank=bank, average_distance=average), challengers

    def challengers(self, left: Solutions, is_first_bank: Array, is_given: Array) -> Solutions:
        """The first bank is N random points, so any others that were made with them go."""
        is_given = jnp.pad(is_given, (len(left.x) - len(is_given), 0))
        return left.only(~is_first_bank | is_given)

    def average_distance(self, state: State, members: Solutions) -> Array:
        """D_ave in the unit box: between all pairs of the first bank's `members`."""

        def between_members() -> Array:
            size = members.present.sum(dtype=members.x.dtype)
            lengths = jnp.sqrt(self.model.space.moves.squared_distances(members.x, members.x))
            pairs = members.present[:, None] & members.present[None]
            return jnp.where(pairs, lengths, 0).sum() / jnp.maximum(size * (size - 1), 1)

        return control_flow.cond(state.starting, between_members, lambda: state.average_distance)

    def cutoff(self, state: State, age: Array) -> Array:
        """D_cut in generation `age`: from D_ave / 2, by a factor of alpha, down to D_ave / 5."""
        config, reductions = self.config, jnp.maximum(age - 1, 0).astype(float)
        share = config.cutoff_start * config.cutoff_decay**reductions
        return state.average_distance * jnp.maximum(share, config.cutoff_end)

    def update(self, state: State, age: Array) -> Update:
        """The rules by which trials enter the bank in generation `age`."""
        return Update(self.model.space, ObjectiveSpace(), self.cutoff(state, age))


def _break_deadlock(bank: Bank, may_grow: Array | bool, config: Config) -> tuple[Bank, Array]:
    """Clear the flags once all members are used. Every second time, also open more slots.

    That waits for a deadlock in which the bank `may_grow`.
    Returns the bank and the number of fresh random solutions that it wants.
    """
    present = bank.members.present
    deadlock = present.any() & (bank.used | ~present).all()
    grows = deadlock & bank.stalled & may_grow
    growth = grows.astype(jnp.int32) * config.bank_size
    size = jnp.minimum(bank.size + growth, config.capacity)
    stalled = (bank.stalled | deadlock) & ~grows
    bank = bank._replace(used=bank.used & ~deadlock, size=size, stalled=stalled)
    return bank, jnp.maximum(growth, size - count(present))


def _choose_parents(bank: Bank, rng: RandomStreams, config: Config) -> tuple[Bank, Array]:
    """(parents,) slots: unused members at random, then used ones, then all again."""
    present = bank.members.present
    draw = rng.uniform("parents", config.capacity)
    priority = jnp.where(present, jnp.where(bank.used, draw - 1, draw), -2)
    order = lax.top_k(priority, min(config.parents, config.capacity))[1]
    parents = take(order, indices(config.parents) % jnp.maximum(count(present), 1))
    chosen = present & (parents[:, None] == indices(config.capacity)[None]).any(axis=0)
    return bank._replace(used=bank.used | chosen), parents


def _fill_empty_slots(bank: Bank, trials: Solutions) -> tuple[Bank, Solutions]:
    """Move the first trials into the open empty slots; returns the bank and the trials left."""
    slots, rows = indices(len(bank.used)), indices(len(trials.x))
    most = min(len(slots), len(rows))
    first_rows = lax.top_k(trials.present.astype(jnp.float32), most)[1]
    turn = slots - count(bank.members.present)  # Each slot's place among the empty ones.
    row = take(first_rows, jnp.clip(turn, 0, most - 1))
    fills = (turn >= 0) & (turn < most) & (slots < bank.size) & take(trials.present, row)
    members = where(fills, take(trials, row), bank.members)
    last_taken = jnp.where(fills, row, -1).max()
    return bank._replace(members=members), trials.only(rows > last_taken)


def first_step(problem: LocalProblem, state: State) -> Array:
    """The length of a minimizer's first step from a member, in the unit box.

    The bank's spread is the root mean square distance of the members from the first.
    """
    members = state.bank.members
    x = members.x * problem.inverse_widths[None]
    squares = jnp.where(members.present[:, None], (x - x[:1]) ** 2, 0)
    spread = jnp.sqrt(squares.sum() / members.present.sum(dtype=x.dtype)) + LEAST_SPREAD
    return FIRST_STEP * jnp.where(state.starting, 1, spread)
