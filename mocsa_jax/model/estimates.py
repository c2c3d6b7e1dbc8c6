"""The expected values of a noisy problem, estimated from many draws."""

import functools
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax import control_flow
from mocsa_jax.arrays import AnyArray, PyTree
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.randomness import RandomStreams

CLEARLY = 3  # Standard errors, beyond which a constraint counts as broken.
ENOUGH_DRAWS = 16  # For each point of a front, at least. With fewer, an error is itself unsure.


class Estimate(NamedTuple, Generic[AnyArray]):
    """Of k points: (k, r) arrays in the user's own signs, and the mean extras by name."""

    mean: AnyArray
    standard_error: AnyArray
    extras: dict[str, AnyArray]


def estimate(
    model: Model, x: Array, args: PyTree, rng: RandomStreams, draws: Array | int, *, common: bool
) -> Estimate[Array]:
    """From so many `draws` at each of x (k, n). The points share their keys if `common`.

    Reverse mode needs `draws` to be a Python int.
    """

    def at_point(row: Array, key: Array) -> tuple[Array, dict[str, Array]]:
        keyed = Keyed(args, key)
        extras = model.functions[0].parts(row, keyed)[1] if model.extras else {}
        floats = {name: extra.astype(row.dtype) for name, extra in extras.items()}
        return model.call_functions(row[None], keyed)[0], floats

    def draw(number: Array) -> tuple[Array, dict[str, Array]]:
        keys = rng.fold_in(number).bits("estimate", len(x), 2)
        if common:
            return model.over_lanes(lambda row: at_point(row, keys[0]), x)
        return model.over_lanes(at_point, x, keys)

    def add_draw(number: Array, so_far: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        """Welford's update of the means, and of the values' summed squared deviations."""
        means, squares = so_far
        new, share = draw(number), 1 / (number + 1).astype(x.dtype)
        after = jax.tree.map(functools.partial(_towards, share), means, new)
        (values, _), (old_mean, _), (new_mean, _) = new, means, after
        squares += jnp.where(values == old_mean, 0, (values - old_mean) * (values - new_mean))
        return after, jnp.where(number == 0, 0, squares)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, jnp.int32(0)))
    zeros = control_flow.varying_like(zeros, (x, args, rng))
    (mean, extras), squares = control_flow.fori_loop(draws, add_draw, (zeros, zeros[0]))
    count = jnp.asarray(draws).astype(x.dtype)
    return Estimate(mean, jnp.sqrt(squares / (count * (count - 1))), extras)


def _towards(share: Array, mean: Array, new: Array) -> Array:
    """A value that repeats stays as it is, even if it is infinite."""
    return jnp.where(new == mean, mean, mean + share * (new - mean))
