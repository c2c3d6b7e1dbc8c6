"""The paper's Minimize: on the scouts, or as published on every trial."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import indices, take
from mocsa_jax.config import Config
from mocsa_jax.core import missions
from mocsa_jax.core.climbing import climb
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.review import review
from mocsa_jax.core.scouts import Scouts, adopt
from mocsa_jax.core.state import State
from mocsa_jax.core.trials import Trials, scored
from mocsa_jax.local import repair as repairs
from mocsa_jax.local.goal import Goal
from mocsa_jax.local.landscape import Landscape
from mocsa_jax.model.evaluation import Model
from mocsa_jax.randomness import Dice


def repair(model: Model, args: Any, config: Config, state: State, trials: Trials) -> Trials:
    """Bring each parent's children back to the equalities."""
    if not Effort(model, config).repairs:
        return trials
    landscape = Landscape(model, args, config.equality_tolerance, state.scales)
    families = jax.vmap(functools.partial(repairs.repair, landscape), in_axes=(0, 1, 1), out_axes=1)
    by_family = [a.reshape(-1, config.parents, a.shape[1]) for a in (trials.x, trials.values)]
    x, values = (a.reshape(config.trials, -1) for a in families(trials.parents, *by_family))
    return trials._replace(x=x, values=values).charged(*Effort(model, config).repair_cost)


def scout(model: Model, args: Any, config: Config, state: State, due: Any) -> State:
    """An outing, between two generations. Plain True for `due` also rules out a rest."""
    landscape = Landscape(model, args, config.equality_tolerance, state.scales)
    effort, scouts = Effort(model, config), state.scouts
    minimizer = effort.minimizer

    def outing(scouts: Scouts) -> Scouts:
        scouts = missions.assign(landscape, minimizer, config, state._replace(scouts=scouts))
        scouts = scouts._replace(unreported=jnp.array(effort.cost, jnp.int32))
        if minimizer is not None:
            x = scouts.best.x
            unknown = jnp.full((len(x), sum(model.sizes)), jnp.nan, x.dtype)
            memory, x, values = _advance(landscape, config, scouts.goal, scouts.memory, x, unknown)
            found = scored(model, config, x, values, state.scales)
            scouts = adopt(scouts._replace(memory=memory), take(found, None))
        if effort.climbs:
            scouts = climb(landscape, config, scouts, Dice.of(state.key, state.generation))
        return review(effort, state, scouts)

    if due is not True:
        rest = jnp.maximum(scouts.rest - due.astype(jnp.int32), 0)
        due, scouts = due & (scouts.rest == 0) & ~state.starting, scouts._replace(rest=rest)
    return state._replace(scouts=_when(due, outing, scouts))


def minimize(model: Model, args: Any, config: Config, state: State, trials: Trials) -> Trials:
    """As published, if there are no scouts."""
    if not Effort(model, config).on_every_trial:
        return trials
    landscape = Landscape(model, args, config.equality_tolerance, state.scales)
    return _when(trials.due, functools.partial(_every_trial, landscape, config, state), trials)


def _when(due: Any, work: Callable[[Any], Any], carry: Any) -> Any:
    """A loop of no passes, unlike a branch, is also skipped under a user's vmap."""
    if due is True:
        return work(carry)
    return lax.while_loop(lambda c: c[0], lambda c: (False, work(c[1])), (due, carry))[1]


def _every_trial(landscape: Landscape, config: Config, state: State, trials: Trials) -> Trials:
    """Each lowers mainly one objective, drawn at random, under a ceiling on all if it is feasible.

    Lowering the plain sum would spend most steps sliding along the front towards its knee.
    """
    minimizer, m = Effort(landscape.model, config).minimizer, landscape.model.sizes[0]
    assert minimizer is not None
    draw = Dice.of(state.key, state.generation).uniform("emphasis", config.trials, 1)
    chosen = indices(m)[None] == (draw * m).astype(jnp.int32)
    feasible = jax.vmap(landscape.penalty)(trials.values) == 0
    goal = Goal(
        anchor=trials.values[:, :m],
        unit=jnp.broadcast_to(state.scales[None, :m], chosen.shape),
        weights=jnp.where(chosen, 1, 0.01).astype(draw.dtype),
        stiffness=jnp.where(feasible, jnp.inf, 0).astype(draw.dtype),
    )
    reach = missions.reach(landscape, state)
    memory = jax.vmap(lambda x: minimizer.start(landscape, x, reach))(trials.x)
    _, x, values = _advance(landscape, config, goal, memory, trials.x, trials.values)
    return trials._replace(x=x, values=values).charged(*Effort(landscape.model, config).cost)


def _advance(
    landscape: Landscape, config: Config, goal: Goal, memory: Any, x: Array, values: Array
) -> tuple[Any, Array, Array]:
    """The minimizer in each lane, from x (k, n) with values (k, r), which are NaN if unknown."""
    effort = Effort(landscape.model, config)

    def lane(goal: Goal, memory: Any, x: Array, values: Array) -> tuple[Any, Array, Array]:
        assert effort.minimizer is not None
        best = landscape.judged(goal, x, values)
        memory, best = effort.minimizer.advance(landscape, goal, memory, best, effort.iterations)
        if effort.repairs_lanes:
            near = memory.x[None], landscape.model.evaluate(memory.x[None], landscape.args)
            best = landscape.kept(goal, best, *take(repairs.repair(landscape, memory.x, *near), 0))
        return memory, best.x, best.values

    return jax.vmap(lane)(goal, memory, x, values)
