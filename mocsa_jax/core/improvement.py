"""The paper's Minimize, on every trial as published, and the parts that the scouts share."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mocsa_jax import control_flow
from mocsa_jax.arrays import PyTree, Tree, indices, take
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.state import State
from mocsa_jax.core.trials import Trials
from mocsa_jax.local.goal import Goal
from mocsa_jax.local.minimizer import LocalProblem, Memory
from mocsa_jax.local.repair import repair
from mocsa_jax.model.evaluation import Model
from mocsa_jax.randomness import RandomStreams, integer_below

FIRST_STEP = 0.05  # As a share of the bank's spread: about the way to the next member.
LEAST_SPREAD = 1e-9  # So that a bank that has collapsed to one point still takes steps.
MINOR_WEIGHT = 0.01  # Of the objectives that a trial does not aim at, so that none is ignored.


def local_problem(model: Model, args: PyTree, config: Config, state: State) -> LocalProblem:
    """The problem for a minimizer, in the scales that the run has learned."""
    return LocalProblem(model, args, config.equality_tolerance, state.scales)


def repair_trials(
    model: Model, args: PyTree, config: Config, state: State, trials: Trials
) -> Trials:
    """Bring each parent's children back to the equalities."""
    effort = Effort(model, config)
    if not effort.repairs_trials:
        return trials

    def by_parent(array: Array) -> Array:
        return array.reshape(-1, config.parents, array.shape[1]).swapaxes(0, 1)

    def by_lane(array: Array) -> Array:
        return array.swapaxes(0, 1).reshape(config.trials, -1)

    one_family = functools.partial(repair, local_problem(model, args, config, state))
    families = trials.parents, by_parent(trials.x), by_parent(trials.values)
    x, values = model.over_lanes(one_family, *families, points=config.trials // config.parents)
    return trials.improved(by_lane(x), by_lane(values), effort.repair_cost)


def minimize_trials(
    model: Model, args: PyTree, config: Config, state: State, trials: Trials
) -> Trials:
    """Run the minimizer from every trial."""
    effort = Effort(model, config)
    minimizer = effort.minimizer
    assert minimizer is not None
    problem = local_problem(model, args, config, state)
    goals = _goals_of_trials(problem, state, trials)
    step = first_step(problem, state)
    memory = jax.vmap(lambda x: minimizer.start(problem, x, step))(trials.x)
    _, x, values = advance_lanes(effort, problem, goals, memory, trials.x, trials.values)
    return trials.improved(x, values, effort.local_search_cost)


def _goals_of_trials(problem: LocalProblem, state: State, trials: Trials) -> Goal:
    """Each lowers mainly one objective, drawn at random, and if it is feasible raises none.

    Lowering the plain sum would spend most steps sliding along the front towards its knee.
    """
    m = problem.model.sizes.objectives
    draw = RandomStreams.of(state.key, state.generation).uniform("emphasis", len(trials.x), 1)
    chosen = indices(m)[None] == integer_below(draw, m)
    feasible = jax.vmap(problem.penalty)(trials.values) == 0
    return Goal(
        reference=trials.values[:, :m],
        unit=jnp.broadcast_to(state.scales[None, :m], chosen.shape),
        weights=jnp.where(chosen, 1, MINOR_WEIGHT).astype(draw.dtype),
        stiffness=jnp.where(feasible, jnp.inf, 0).astype(draw.dtype),
    )


def first_step(problem: LocalProblem, state: State) -> Array:
    """The length of a minimizer's first step from a member, in the unit box.

    The bank's spread is the root mean square distance of the members from the first.
    """
    members = state.bank.members
    x = members.x * problem.inverse_widths[None]
    squares = jnp.where(members.present[:, None], (x - x[:1]) ** 2, 0)
    spread = jnp.sqrt(squares.sum() / members.present.sum(dtype=x.dtype)) + LEAST_SPREAD
    return FIRST_STEP * jnp.where(state.starting, 1, spread)


def advance_lanes(
    effort: Effort, problem: LocalProblem, goals: Goal, memory: Memory, x: Array, values: Array
) -> tuple[Memory, Array, Array]:
    """One run of the minimizer in each of k lanes: their memory, best points and values after it.

    They start at x (k, n) with values (k, r), which are NaN if unknown.
    """
    minimizer = effort.minimizer
    assert minimizer is not None

    def lane(goal: Goal, memory: Memory, x: Array, values: Array) -> tuple[Memory, Array, Array]:
        best = problem.rated(goal, x, values)
        after, best = minimizer.advance(problem, goal, memory, best, effort.minimizer_iterations)
        if effort.repairs_minimized:
            reached = problem.model.evaluate(after.x[None], problem.args)[0]
            best = problem.better_of(goal, best, *repaired_alone(problem, after.x, reached))
        return after, best.x, best.values

    return effort.model.over_lanes(lane, goals, memory, x, values)


def repaired_alone(problem: LocalProblem, x: Array, values: Array) -> tuple[Array, Array]:
    """The point x (n,) and its values (r,), after a repair with its own Jacobian."""
    return take(repair(problem, x, x[None], values[None]), 0)


def run_if(condition: Array | np.bool_, work: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`work(carry)` if the condition holds, else `carry`.

    It is a loop of one pass or none, which unlike a branch is also skipped under a user's `vmap`.
    """
    start: tuple[ArrayLike, Tree] = (condition, carry)
    return control_flow.while_loop(lambda now: now[0], lambda now: (False, work(now[1])), start)[1]
