"""The local search of discrete variables, which takes the place of gradients.

A scout tries some neighbours. Adding up two of their measured effects predicts every pair of those
moves, so the best of hundreds of swaps costs one evaluation more.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.arrays import indices, join, take, where
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.scouts import Scouts, cheapest
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.trials import scored
from mocsa_jax.fusion import stored
from mocsa_jax.local.landscape import Landscape
from mocsa_jax.model.mixture import Mixture
from mocsa_jax.randomness import Dice


def climb(landscape: Landscape, config: Config, scouts: Scouts, dice: Dice) -> Scouts:
    """Each takes its best neighbour again and again; also one as good, to cross a plateau."""
    model, effort = landscape.model, Effort(landscape.model, config)
    moves = model.space.moves
    if not model.space.integer.all():
        moves = Mixture(model.space.blocks, active=lambda block: block.whole.any())

    def rated(x: Array, values: Array) -> Solutions:
        return jax.vmap(lambda a, b: scored(model, config, a, b, landscape.scales))(x, values)

    def values_at(x: Array) -> Array:
        flat = model.evaluate(stored(x.reshape(-1, x.shape[2])), landscape.args)
        return stored(flat.reshape(*x.shape[:2], -1))

    def step(number: Array, best: Solutions) -> Solutions:
        own, (size, n) = dice.part(number), best.x.shape
        here = jnp.tile(best.x, (effort.neighbors, 1))
        near = moves.settled(moves.mutation(here, own), own).reshape(-1, size, n)
        near = stored(where(indices(len(near)) == len(near) - 1, best.x[None], near))
        values = values_at(near)
        pairs = _pairs(rated, scouts, near, values, effort.pairs)
        found = join(rated(pairs, values_at(pairs)), rated(near, values))
        return take(found, (cheapest(scouts.goal, found), indices(size)))

    return scouts._replace(best=lax.fori_loop(0, effort.climbing_steps, step, scouts.best))


def _pairs(rated: Any, scouts: Scouts, near: Array, values: Array, count: int) -> Array:
    """(count, S, n) from neighbours (k, S, n), the last of which is the scout's own point.

    Each is the best pair within its own two groups of moves.
    """
    (k, size, _), here = near.shape, near[-1:]
    half = (k - 1) // 2
    first = (values[:half] - values[-1:]).reshape(-1, count, *values.shape[1:])
    predicted = first[:, None] + values[None, half : 2 * half, None]
    predicted = predicted.reshape(-1, count * size, values.shape[2])
    goal = jax.tree.map(lambda array: jnp.concatenate([array] * count), scouts.goal)
    best = cheapest(goal, rated(predicted[..., :0], predicted)).reshape(count, size)
    one = take(near, (best // half * count + indices(count)[:, None], indices(size)[None]))
    other = take(near, (half + best % half, indices(size)[None]))
    # Two moves of the same entries would not leave a permutation.
    clash = ((one != here) & (other != here)).any(axis=2, keepdims=True)
    return jnp.where((other != here) & ~clash, other, one)
