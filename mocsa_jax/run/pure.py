"""The pure functions: `solve`, and `init`, `step` and `front_of` for a loop of the user's own."""

import dataclasses
import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mocsa_jax.config import Config, Stop
from mocsa_jax.drivers import diagnosis
from mocsa_jax.drivers.memory import check_memory
from mocsa_jax.drivers.pure import Inputs, whole_run
from mocsa_jax.model import goals, start_points
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.functions import without_closures
from mocsa_jax.model.problem import Problem, model_of, take_apart
from mocsa_jax.results.array_front import ArrayFront, FinalFront, as_bits, final_front
from mocsa_jax.results.derivative import differentiable
from mocsa_jax.solvers import planner
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.state.state import Info, State
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree, filled
from mocsa_jax.tools.control_flow import run_if, varying_like
from mocsa_jax.tools.jax_modes import (
    explaining_errors,
    on_mesh,
    own_work,
    refuse_disabled_jit,
    tracing,
)
from mocsa_jax.tools.randomness import tree_digest


@own_work()
def solve(
    problem: Problem, config: Config, key: jax.Array, *, initial: PyTree = None
) -> ArrayFront:
    """A whole run as one pure function, for use under `jit`, `vmap`, `scan` and `shard_map`.

    `jax.grad` and `jax.jvp` of the front's `f` with respect to the problem's `args` tell how the
    front moves. They come from the optimality conditions, and no generation is differentiated.

    Args:
        config: the settings, such as `Config()`.
        key: a JAX key such as `jax.random.key(0)`.
        initial: start points: one solution, or a stack of them such as an earlier `front.x`.

    Returns:
        A pytree with `x`, `f`, `violation` and `mask`, each with a row for every slot of the bank.
    """
    refuse_disabled_jit("solve")
    model, args = _model_and_args(problem)
    solver, words = _planned(model, config), _words_of(key)
    given = start_points.by_generation(model.space, initial, solver.config.trials)
    inputs = Inputs(lax.stop_gradient(args), words, given, jnp.int32(config.generations))
    with explaining_errors():
        found = whole_run(solver, model, planner.rules_of_search(solver, config, Stop()), inputs)
    diagnosis.refuse_negative_logarithms(model, found.f, found.mask, found.scales)
    return _for_user(model, args, found)


@own_work()
def init(problem: Problem, config: Config, key: jax.Array, *, initial: PyTree = None) -> State:
    """The state with its first bank. The arguments are those of `solve`.

    It makes further generations if that has no room for all start points.
    """
    checks.instance("problem", problem, Problem)
    solver = _planned(model_of(problem), config)
    state = solver.start()._replace(key=_words_of(key), data_digest=filled((), 0, np.uint32))
    given = start_points.by_generation(solver.model.space, initial, solver.config.trials)
    for of_generation in [None] if given is None else given:
        state, _ = _advance(solver, problem, state, of_generation)
    diagnosis.check_first_bank(solver.model, state)
    return state


@own_work()
def step(problem: Problem, config: Config, state: State) -> tuple[State, Info]:
    """One generation. Pure, so it works under `jit`, `vmap` and `scan`.

    If the problem's `args` or limits are not those of the last step, the bank is evaluated again.
    """
    checks.instance("problem", problem, Problem)
    checks.instance("config", config, Config)
    _check_type(state)
    solver = planner.for_state(model_of(problem), config, state._replace(data_digest=None))
    if solver is None:
        _refuse_shapes(state)
    return _advance(solver, problem, state, None)


@own_work()
def front_of(problem: Problem, state: State) -> ArrayFront:
    """The front in a state of this problem, as `solve` returns it, and with the same derivative.

    The state counts as a constant, so give the loop that makes it `jax.lax.stop_gradient(problem)`.
    """
    model, args = _model_and_args(problem)
    _check_type(state)
    if (state.x.shape[1:], state.scales.shape) != ((model.space.size,), (model.sizes.total,)):
        _refuse_shapes(state)
    fixed_args, state = lax.stop_gradient((args, state))
    mesh = model.mesh(fixed_args)
    with tracing(mesh), explaining_errors():
        found = _final_front(model, fixed_args, on_mesh(state, mesh))
    return _for_user(model, args, found)


def _planned(model: Model, config: Config) -> Solver:
    """The solver of a run with no budget, which is found to fit in memory."""
    checks.instance("config", config, Config)
    solver = planner.plan(model, config, Stop())
    check_memory(solver, config.generations, seeds=1)
    return solver


def _words_of(key: jax.Array) -> jax.Array:
    """(2,) uint32 from a JAX key."""
    try:
        words = jax.random.key_data(key)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}") from error
    if words.ndim != 1:
        raise ValueError(f"key must be one key, got {words.shape[:-1]}; use jax.vmap for several")
    is_default_generator = len(words) == 2
    return words if is_default_generator else jax.random.bits(key, (2,), jnp.uint32)


def _check_type(state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, got {type(state).__name__}")


def _refuse_shapes(state: State) -> NoReturn:
    raise ValueError(
        f"state, with a bank of shape {state.x.shape}, was made for another problem or config, "
        "or is a batch that needs jax.vmap"
    )


def _model_and_args(problem: Problem) -> tuple[Model, PyTree]:
    checks.instance("problem", problem, Problem)
    (args, limits), model = take_apart(problem)
    functions, args = without_closures(model.functions, args)
    return dataclasses.replace(model, functions=functions), goals.joined(args, limits)


def _advance(
    solver: Solver, problem: Problem, state: State, given: jax.Array | None
) -> tuple[State, Info]:
    args = goals.joined(*take_apart(problem)[0])
    mesh, draws = solver.model.mesh(args), solver.model.draws
    with tracing(mesh):
        state, info = _generation(solver, args, on_mesh(state, mesh), given)
    if draws > 1:
        info = info._replace(
            evaluations=info.evaluations * draws,
            gradient_evaluations=info.gradient_evaluations * draws,
        )
    return state, info


@functools.partial(jax.jit, static_argnums=0)
def _generation(
    solver: Solver, args: PyTree, state: State, given: jax.Array | None
) -> tuple[State, Info]:
    digest, state = tree_digest(args), varying_like(state, (args, state, given))
    has_new_data = (digest != state.data_digest) & ~state.starting

    def renewed(now: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        before, spent = now
        after, evaluations = solver.for_new_data(solver.model.args_of_run(args, before.key), before)
        return after, spent + evaluations

    start = state._replace(data_digest=None), jnp.zeros((), jnp.int32)
    state, evaluations = run_if(has_new_data, renewed, start)
    state, info = solver.step(args, state, given)
    state = state._replace(data_digest=varying_like(digest, state))
    return state, info._replace(evaluations=info.evaluations + evaluations)


@functools.partial(jax.jit, static_argnums=0)
def _final_front(model: Model, args: PyTree, state: State) -> FinalFront:
    return final_front(model, args, varying_like(state, (args, state)))


def _for_user(model: Model, args: PyTree, front: FinalFront) -> ArrayFront:
    front = differentiable(model, args, front)
    return ArrayFront(
        f=front.f * model.signs[None, : model.sizes.objectives],
        violation=front.violation,
        mask=front.mask,
        standard_error=front.standard_error,
        bits=as_bits(front.x),
        constraint_bits=None if front.constraints is None else as_bits(front.constraints),
        packing=model.space.packing,
        constraint_shapes=model.constraints,
    )
