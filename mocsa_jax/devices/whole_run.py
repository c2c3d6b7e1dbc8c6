"""A whole run as one program, with no host between its generations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax import control_flow
from mocsa_jax.arrays import PyTree, select
from mocsa_jax.config import Config
from mocsa_jax.core.final_front import FinalFront, final_front
from mocsa_jax.core.generation import mocsa
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import Info, State, blank_state
from mocsa_jax.devices.compiler_options import Options, options_for
from mocsa_jax.devices.compiling import without_collecting_garbage
from mocsa_jax.jax_modes import is_in_users_program
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.tracing import on_mesh, tracing
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.tracking import plans, settling
from mocsa_jax.tracking.stop import Stop


class Inputs(NamedTuple):
    """What can change without compiling.

    Attributes:
        key: (2,) uint32.
        given: (G, T, n) start points for the first G generations, and NaN; or None.
    """

    args: PyTree
    key: Array
    given: Array | None
    last_generation: Array


class _Settling(NamedTuple):
    """A run that may end early, with its bank at the last check of that."""

    state: State
    checked: Solutions
    has_converged: Array


def whole_run(model: Model, config: Config, stop: Stop, inputs: Inputs) -> FinalFront:
    """`config` holds the plan. Of `stop`, only a trained run's tolerance counts."""
    options: Options = ()
    if not is_in_users_program():  # JAX takes options only for the outermost program.
        options = tuple(options_for(jax.default_backend(), model.work > CHEAP_WORK).items())
    mesh = model.mesh(inputs.args)
    with tracing(mesh), without_collecting_garbage():
        inputs = inputs._replace(key=on_mesh(inputs.key, mesh))
        return _compiled_with(options)(model, config, stop, inputs)


@functools.cache
def _compiled_with(options: Options) -> Callable[[Model, Config, Stop, Inputs], FinalFront]:
    return jax.jit(_run, static_argnums=(0, 1, 2), compiler_options=dict(options))


def _run(model: Model, config: Config, stop: Stop, inputs: Inputs) -> FinalFront:
    searched = plans.as_searched(model, config)

    def advance(state: State) -> tuple[State, Info]:
        given = inputs.given
        if given is not None:
            given = given.at[state.generation + 1].get(mode="fill", fill_value=jnp.nan)
        return mocsa(searched, inputs.args, config, state, given)

    def goes_on(state: State) -> Array:
        return state.generation < inputs.last_generation

    blank = blank_state(searched, config)._replace(key=inputs.key)
    blank = control_flow.varying_like(blank, inputs)
    if stop.tolerance is None:
        state = control_flow.while_loop(goes_on, lambda state: advance(state)[0], blank)
    else:
        state = control_flow.while_loop(
            lambda now: goes_on(now.state) & ~now.has_converged,
            lambda now: _checked(stop, now, *advance(now.state)),
            _Settling(blank, blank.bank.members, jnp.array(False)),
        ).state
    return final_front(model, inputs.args, state)


def _checked(stop: Stop, before: _Settling, state: State, info: Info) -> _Settling:
    """A curve that the bank refuses is still on its way, however little it has gained."""
    assert stop.tolerance is not None
    is_due = state.generation % stop.patience == 0
    gain = settling.relative_gain(before.checked, state.bank.members)
    has_converged = is_due & (info.accepted > 0) & (gain < stop.tolerance)
    return _Settling(state, select(is_due, state.bank.members, before.checked), has_converged)
