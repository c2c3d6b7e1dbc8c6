"""A whole run as one program, with no host between its generations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mocsa_jax.config import Stop
from mocsa_jax.drivers.compiler import Options, jitted, options_for, without_collecting_garbage
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.results.array_front import FinalFront, final_front
from mocsa_jax.solvers.protocol import Progress, Solver
from mocsa_jax.state.state import Info, State
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import PyTree, select
from mocsa_jax.tools.jax_modes import device_in_use, is_in_users_program, on_mesh, tracing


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
    """A run that may end early, with its bank's scores at the last check of that."""

    state: State
    checked: Array
    has_converged: Array


def whole_run(solver: Solver, model: Model, stop: Stop, inputs: Inputs) -> FinalFront:
    """`model` is the problem's own, not an average of draws. Of `stop`, the tolerance counts."""
    options: Options = ()
    if not is_in_users_program():  # JAX takes options only for the outermost program.
        options = tuple(options_for(device_in_use().platform, model.work > CHEAP_WORK).items())
    mesh = model.mesh(inputs.args)
    with tracing(mesh), without_collecting_garbage():
        inputs = inputs._replace(key=on_mesh(inputs.key, mesh))
        return jitted(_run, options, static=3)(solver, model, stop, inputs)


def _run(solver: Solver, model: Model, stop: Stop, inputs: Inputs) -> FinalFront:
    def advance(state: State) -> tuple[State, Info]:
        given = inputs.given
        if given is not None:
            given = given.at[state.generation + 1].get(mode="fill", fill_value=jnp.nan)
        return solver.step(inputs.args, state, given)

    def goes_on(state: State) -> Array:
        return state.generation < inputs.last_generation

    blank = solver.start()._replace(key=inputs.key)
    blank = control_flow.varying_like(blank, inputs)
    if stop.tolerance is None:
        state = control_flow.while_loop(goes_on, lambda state: advance(state)[0], blank)
    else:
        state = control_flow.while_loop(
            lambda now: goes_on(now.state) & ~now.has_converged,
            lambda now: _checked(solver, stop, now, *advance(now.state)),
            _Settling(blank, blank.bank.members.scores, jnp.array(False)),
        ).state
    return final_front(model, inputs.args, state)


def _checked(solver: Solver, stop: Stop, before: _Settling, state: State, info: Info) -> _Settling:
    assert stop.tolerance is not None
    is_due, scores = state.generation % stop.patience == 0, state.bank.members.scores
    since = state.generation - stop.patience
    progress = Progress(before.checked, scores, state.reserve.scores, info.accepted, since)
    gain = solver.gain(progress, solver.schedule(state))
    return _Settling(
        state, select(is_due, scores, before.checked), is_due & (gain < stop.tolerance)
    )
