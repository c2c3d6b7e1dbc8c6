"""The pure functions: `solve`, and `init`, `step` and `front_of` for a loop of the user's own."""

import dataclasses
import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import lax

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree
from mocsa_jax.config import Config, changed
from mocsa_jax.control_flow import varying_like
from mocsa_jax.core.derivative.rule import differentiable
from mocsa_jax.core.final_front import FinalFront, final_front
from mocsa_jax.core.generation import mocsa
from mocsa_jax.core.state import Info, State, blank_state
from mocsa_jax.devices.memory import check_memory
from mocsa_jax.devices.whole_run import Inputs, whole_run
from mocsa_jax.jax_modes import own_work, refuse_disabled_jit
from mocsa_jax.model import start_points
from mocsa_jax.model.definition import Problem, model_of, take_apart
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.hoisting import without_closures
from mocsa_jax.model.tracing import explaining_errors, on_mesh, tracing
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.results.array_front import ArrayFront, as_bits
from mocsa_jax.tracking import plans
from mocsa_jax.tracking.stop import Stop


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
    planned, words = _planned(problem, config), _words_of(key)
    model, args = _model_and_args(problem)
    given = start_points.by_generation(model.space, initial, planned.trials)
    inputs = Inputs(lax.stop_gradient(args), words, given, jnp.int32(config.generations))
    stop = plans.with_end_of_training(model, config, planned, Stop())
    with explaining_errors():
        found = whole_run(model, changed(planned, {"generations": 0}), stop, inputs)
    return _for_user(model, differentiable(model, args, found))


@own_work()
def init(problem: Problem, config: Config, key: jax.Array, *, initial: PyTree = None) -> State:
    """The state with its first bank. The arguments are those of `solve`.

    It makes further generations if that has no room for all start points.
    """
    planned, model = _planned(problem, config), model_of(problem)
    state = blank_state(model, planned)._replace(key=_words_of(key))
    given = start_points.by_generation(model.space, initial, planned.trials)
    for of_generation in [None] if given is None else given:
        state, _ = _advance(problem, planned, state, of_generation)
    return state


@own_work()
def step(problem: Problem, config: Config, state: State) -> tuple[State, Info]:
    """One generation. Pure, so it works under `jit`, `vmap` and `scan`."""
    checks.instance("problem", problem, Problem)
    checks.instance("config", config, Config)
    _check_type(state)
    if state.pace is not None or state.training is not None:
        config = _planned_like(state, problem, config)
    expected = jax.tree.map(jnp.shape, blank_state(model_of(problem), config))
    if jax.tree.map(jnp.shape, state) != expected:
        _refuse_shapes(state)
    return _advance(problem, config, state, None)


@own_work()
def front_of(problem: Problem, state: State) -> ArrayFront:
    """The front in a state of this problem, as `solve` returns it, and with the same derivative.

    The state counts as a constant, so give the loop that makes it `jax.lax.stop_gradient(problem)`.
    """
    checks.instance("problem", problem, Problem)
    _check_type(state)
    model, args = _model_and_args(problem)
    if (state.x.shape[1:], state.scales.shape) != ((model.space.size,), (model.sizes.total,)):
        _refuse_shapes(state)
    fixed_args, state = lax.stop_gradient((args, state))
    mesh = model.mesh(fixed_args)
    with tracing(mesh), explaining_errors():
        found = _final_front(model, fixed_args, on_mesh(state, mesh))
    return _for_user(model, differentiable(model, args, found))


def _planned(problem: Problem, config: Config) -> Config:
    """The settings under the plan of a run with no budget, which is found to fit in memory."""
    checks.instance("problem", problem, Problem)
    checks.instance("config", config, Config)
    planned = plans.with_plan(config, plans.plan(model_of(problem), config, Stop()))
    check_memory(model_of(problem), planned, seeds=1)
    return planned


def _planned_like(state: State, problem: Problem, config: Config) -> Config:
    """The state keeps the shapes that `init` gave it, even if the problem's work has changed."""
    model = model_of(problem)
    costly = dataclasses.replace(model, work=max(model.work, CHEAP_WORK + 1))
    chosen = plans.plan(costly, config, Stop())
    if "scout_count" in chosen and state.scouts is not None:
        chosen["scout_count"] = len(state.scouts.age)
    return plans.with_plan(config, chosen)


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
    (args,), model = take_apart(problem)
    return without_closures(model, args)


def _advance(
    problem: Problem, planned: Config, state: State, given: jax.Array | None
) -> tuple[State, Info]:
    (args,), model = take_apart(problem)
    model = plans.as_searched(model, planned)
    mesh = model.mesh(args)
    with tracing(mesh):
        state, info = _generation(model, planned, args, on_mesh(state, mesh), given)
    if model.draws > 1:
        info = info._replace(
            evaluations=info.evaluations * model.draws,
            gradient_evaluations=info.gradient_evaluations * model.draws,
        )
    return state, info


@functools.partial(jax.jit, static_argnums=(0, 1))
def _generation(
    model: Model, config: Config, args: PyTree, state: State, given: jax.Array | None
) -> tuple[State, Info]:
    return mocsa(model, args, config, varying_like(state, (args, state, given)), given)


@functools.partial(jax.jit, static_argnums=0)
def _final_front(model: Model, args: PyTree, state: State) -> FinalFront:
    return final_front(model, args, varying_like(state, (args, state)))


def _for_user(model: Model, front: FinalFront) -> ArrayFront:
    return ArrayFront(
        f=front.f * model.signs[None, : model.sizes.objectives],
        violation=front.violation,
        mask=front.mask,
        standard_error=front.standard_error,
        bits=as_bits(front.x),
        packing=model.space.packing,
    )
