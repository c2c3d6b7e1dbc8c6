"""The paper's Minimize: the local minimizer on the trials, when it is due."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.config import Config, uses_optax
from mocsa_jax.core.randomness import Dice
from mocsa_jax.core.solutions import Solutions, indices
from mocsa_jax.core.state import State
from mocsa_jax.core.trials import Trials
from mocsa_jax.local.descent import REPAIR_STEPS, descend
from mocsa_jax.local.landscape import Landscape, Minimizer
from mocsa_jax.local.penalty import penalized
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import Space

FIRST_STEP = 0.05  # The minimizer's, as a share of the spread of the bank.


def stages(model: Model, config: Config) -> list[tuple[Minimizer, int, int]]:
    """The minimizers to run in turn, each with its iterations when due and when not.

    Crossover leaves the surface of an equality at once, so that is repaired in every generation.
    """
    if config.minimizer is None or not model.differentiable or model.space.integer.all():
        return []
    steps = 1 + config.minimizer_steps
    if not model.sizes[2]:
        return [(penalized(config.minimizer) if uses_optax(config) else descend, steps, 0)]
    repair = 1 + REPAIR_STEPS
    if uses_optax(config):
        return [(penalized(config.minimizer), steps, 0), (descend, repair, repair)]
    # The descent repairs before its own steps and again after them.
    return [(descend, steps + 2 * REPAIR_STEPS, repair)]


def _emphasis(landscape: Landscape, lanes: int, dice: Dice) -> Array:
    """(lanes, r): each lane lowers mainly one objective, drawn at random, and holds the others.

    Lowering the plain sum would spend most steps sliding along the front towards its knee.
    """
    draw, sizes = dice.uniform("emphasis", lanes, 1), landscape.model.sizes
    chosen = indices(sum(sizes))[None] == (draw * sizes[0]).astype(jnp.int32)
    return jnp.where(chosen, 1, (0.01 * landscape.model.is_objective).astype(draw.dtype)[None])


def _spread(space: Space, members: Solutions) -> Array:
    """The root mean square distance from the first member, and never quite 0."""
    x = space.unit_box().of(members.x)
    squares = jnp.where(members.present[:, None], (x - x[:1]) ** 2, 0)
    return jnp.sqrt(squares.sum() / members.present.sum(dtype=x.dtype)) + 1e-9


def minimize(model: Model, args: Any, config: Config, state: State, trials: Trials) -> Trials:
    reach = FIRST_STEP * jnp.where(state.starting, 1, _spread(model.space, state.bank.members))
    landscape = Landscape(model, args, config.equality_tolerance, state.scales, reach)
    emphasis = _emphasis(landscape, config.trials, Dice.of(state.key, state.generation))
    for minimizer, when_due, otherwise in stages(model, config):
        # A loop of no iterations, unlike a branch, is also skipped under a user's vmap.
        iterations: Any = jnp.where(trials.due, when_due, otherwise).astype(jnp.int32)
        if isinstance(trials.due, bool):
            iterations = when_due if trials.due else otherwise
        lanes = jax.vmap(functools.partial(minimizer, landscape, iterations=iterations))
        x, values = lanes(trials.x, trials.values, emphasis)
        gradients = trials.gradients + config.trials * iterations
        trials = trials._replace(x=x, values=values, gradients=gradients)
    return trials
