"""From trial points to solutions: evaluation, and the local minimizer when it is due."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.core.randomness import Dice
from mocsa_jax.core.solutions import Solutions, indices
from mocsa_jax.local.descent import REPAIR_STEPS, descend
from mocsa_jax.local.landscape import Landscape, Minimizer
from mocsa_jax.local.penalty import penalized
from mocsa_jax.problem import Model


def stages(model: Model, config: Config) -> list[tuple[Minimizer, int, int]]:
    """The minimizers to run in turn, each with its iterations when due and when not.

    Crossover leaves the surface of an equality at once, so that is repaired in every generation.
    """
    if config.minimizer is None or not model.differentiable or model.space.integer.all():
        return []
    steps = 1 + config.minimizer_steps
    if not model.sizes[2]:
        return [(penalized(config.minimizer) if config._uses_optax else descend, steps, 0)]
    repair = 1 + REPAIR_STEPS
    if config._uses_optax:
        return [(penalized(config.minimizer), steps, 0), (descend, repair, repair)]
    # The descent repairs before its own steps and again after them.
    return [(descend, steps + 2 * REPAIR_STEPS, repair)]


def typical_sizes(values: Array, is_objective: np.ndarray) -> Array:
    """(r,) from values (T, r): an objective's mean deviation, a constraint's mean magnitude."""
    finite = jnp.isfinite(values)
    share = 1 / jnp.maximum(finite.sum(axis=0, keepdims=True, dtype=values.dtype), 1)
    centre = jnp.where(finite & is_objective[None], values * share, 0).sum(axis=0, keepdims=True)
    sizes = jnp.where(finite, abs(values - centre) * share, 0).sum(axis=0)
    return jnp.where(sizes > 0, sizes, 1)


def _emphasis(landscape: Landscape, lanes: int, dice: Dice) -> Array:
    """(lanes, r): each lane lowers mainly one objective, drawn at random, and holds the others.

    Lowering the plain sum would spend most steps sliding along the front towards its knee.
    """
    draw, sizes = dice.uniform("emphasis", lanes, 1), landscape.model.sizes
    chosen = indices(sum(sizes))[None] == (draw * sizes[0]).astype(jnp.int32)
    return jnp.where(chosen, 1, (0.01 * landscape.is_objective).astype(draw.dtype)[None])


def improve(
    landscape: Landscape, x: Array, values: Array, due: Array, dice: Dice, config: Config
) -> tuple[Solutions, Array]:
    """Solutions from x (T, n) and values (T, r), and the gradients taken in each lane.

    A trial with a value that is not finite becomes an empty slot.
    """
    emphasis = _emphasis(landscape, len(x), dice)
    gradients = jnp.zeros((), jnp.int32)
    for minimizer, when_due, otherwise in stages(landscape.model, config):
        # A loop of no iterations, unlike a branch, is also skipped under a user's vmap.
        iterations = jnp.where(due, when_due, otherwise).astype(jnp.int32)
        lanes = jax.vmap(functools.partial(minimizer, landscape), in_axes=(0, 0, 0, None))
        x, values = lanes(x, values, emphasis, iterations)
        gradients += iterations

    excess = jax.vmap(landscape.excess)(values)
    violation, penalty = excess.sum(axis=1), (excess / landscape.scales[None]).sum(axis=1)
    limits = jnp.finfo(values.dtype)
    penalty = jnp.where(violation > 0, jnp.clip(penalty, limits.tiny, limits.max), 0)
    scores = jnp.column_stack([values[:, : landscape.model.sizes[0]], violation, penalty])
    return Solutions(x, scores).only(jnp.isfinite(values).all(axis=1)), gradients
