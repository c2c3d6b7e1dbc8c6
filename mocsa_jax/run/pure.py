"""`init` and `step`, for users who write their own loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import working_dtype
from mocsa_jax.config import Config
from mocsa_jax.core.generation import mocsa
from mocsa_jax.core.state import Info, State, blank_state
from mocsa_jax.devices.memory import check_memory
from mocsa_jax.model import start_points
from mocsa_jax.model.definition import Problem, model_of, take_apart
from mocsa_jax.model.tracing import on_mesh, tracing
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.tracking import plans
from mocsa_jax.tracking.stop import Stop

_generation = jax.jit(mocsa, static_argnums=(0, 2))


def init(problem: Problem, config: Config, key: jax.Array) -> State:
    """The state with its first bank. `key` is a JAX key such as `jax.random.key(0)`."""
    checks.instance("problem", problem, Problem)
    checks.instance("config", config, Config)
    planned = plans.with_plan(config, plans.plan(model_of(problem), config, Stop()))
    check_memory(model_of(problem), planned, seeds=1)
    try:
        words = jax.random.key_data(key)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}") from error
    if words.ndim != 1:
        raise ValueError(f"key must be one key, got {words.shape[:-1]}; use jax.vmap for several")
    if len(words) != 2:  # The key of another generator than JAX's default.
        words = jax.random.bits(key, (2,), jnp.uint32)
    blank = blank_state(model_of(problem), planned)._replace(key=words)
    start = start_points.checked(model_of(problem).space, None)
    given = start_points.for_generation(start, 0, 1, planned.trials, working_dtype())
    return _advance(problem, planned, blank, given)[0]


def step(problem: Problem, config: Config, state: State) -> tuple[State, Info]:
    """One generation. Pure, so it works under `jit`, `vmap` and `scan`."""
    checks.instance("problem", problem, Problem)
    checks.instance("config", config, Config)
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, got {type(state).__name__}")
    if state.pace is not None or state.training is not None:
        config = _planned_like(state, problem, config)
    expected = jax.tree.map(jnp.shape, blank_state(model_of(problem), config))
    if jax.tree.map(jnp.shape, state) != expected:
        raise ValueError(
            f"state, with a bank of shape {state.x.shape}, was made for another problem or config, "
            "or is a batch that needs jax.vmap"
        )
    return _advance(problem, config, state, None)


def _advance(
    problem: Problem, planned: Config, state: State, given: np.ndarray | None
) -> tuple[State, Info]:
    (args,), model = take_apart(problem)
    if model.noisy and state.training is None:
        model = model.with_draws(plans.MOST_DRAWS)
    mesh = model.mesh(args)
    with tracing(mesh):
        state, info = _generation(model, args, planned, on_mesh(state, mesh), given)
    if model.draws > 1:
        info = info._replace(
            evaluations=info.evaluations * model.draws,
            gradient_evaluations=info.gradient_evaluations * model.draws,
        )
    return state, info


def _planned_like(state: State, problem: Problem, config: Config) -> Config:
    """The state keeps the shapes that `init` gave it, even if the problem's work has changed."""
    model = model_of(problem)
    costly = dataclasses.replace(model, work=max(model.work, CHEAP_WORK + 1))
    chosen = plans.plan(costly, config, Stop())
    if "scout_count" in chosen and state.scouts is not None:
        chosen["scout_count"] = len(state.scouts.age)
    return plans.with_plan(config, chosen)
