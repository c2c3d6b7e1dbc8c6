"""An outing: one run of the local searches on all scouts, between two generations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import PyTree, select, take
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.improvement import advance_lanes, local_problem, run_if
from mocsa_jax.core.pacing.pace import has_outing
from mocsa_jax.core.pacing.sizes import Pacing
from mocsa_jax.core.scouts.climbing import climb
from mocsa_jax.core.scouts.missions import assign
from mocsa_jax.core.scouts.review import review
from mocsa_jax.core.scouts.state import Scouts, adopt
from mocsa_jax.core.state import State
from mocsa_jax.core.trials import scored
from mocsa_jax.local.minimizer import LocalProblem
from mocsa_jax.model.evaluation import Model
from mocsa_jax.randomness import RandomStreams


def outing(model: Model, args: PyTree, config: Config, state: State) -> State:
    """The state after an outing. There is no branch in it, and so no rest.

    A paced seed that only goes along with others of its group keeps its scouts as they were.
    """
    assert state.scouts is not None
    problem = local_problem(model, args, config, state)
    scouts = _go_out(Effort(model, config), problem, state, state.scouts)
    if state.pace is not None:
        scouts = select(_is_in_pace(model, config, state), scouts, state.scouts)
    return state._replace(scouts=scouts)


def outing_unless_resting(
    model: Model, args: PyTree, config: Config, state: State, due: Array | np.bool_
) -> State:
    """The state after an outing, if one is `due` and the scouts are not resting."""
    scouts = state.scouts
    assert scouts is not None
    effort, problem = Effort(model, config), local_problem(model, args, config, state)
    goes = due & (scouts.rest_left == 0) & ~state.starting
    if state.pace is not None:
        goes = _is_in_pace(model, config, state)
    scouts = scouts._replace(rest_left=jnp.maximum(scouts.rest_left - due.astype(jnp.int32), 0))
    scouts = run_if(goes, lambda scouts: _go_out(effort, problem, state, scouts), scouts)
    return state._replace(scouts=scouts)


def _is_in_pace(model: Model, config: Config, state: State) -> Array:
    """Whether a paced run has an outing before its next generation."""
    assert state.pace is not None
    is_due = has_outing(Pacing(model, config), state.pace.units, state.generation + 1)
    return is_due & ~state.starting


def _go_out(effort: Effort, problem: LocalProblem, state: State, scouts: Scouts) -> Scouts:
    rng = RandomStreams.of(state.key, state.generation)
    scouts = assign(effort, problem, state, scouts, rng)
    if effort.minimizer is not None:
        scouts = _minimize(effort, problem, scouts)
    if effort.climbs:
        scouts = climb(effort, problem, scouts, rng)
    scouts = review(effort, state, scouts)
    return scouts._replace(uncounted_cost=jnp.array(effort.local_search_cost, jnp.int32))


def _minimize(effort: Effort, problem: LocalProblem, scouts: Scouts) -> Scouts:
    x = scouts.best.x
    unknown = jnp.full((len(x), problem.model.sizes.total), jnp.nan, x.dtype)
    memory, x, values = advance_lanes(effort, problem, scouts.goal, scouts.memory, x, unknown)
    found = scored(problem.model, effort.config, x, values, problem.scales)
    return adopt(scouts._replace(memory=memory), take(found, None))
