"""The rival for networks and noise: fifty Adam runs under `vmap`, from one initializer."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from learning_models import Learner

RUNS = 50
SOFTNESS = 0.05  # Of the smooth Chebyshev goal, in ranges.
PENALTY = 10.0  # The slope of the charge on a broken limit, in ranges of the objectives.
MEMORY = 0.95  # Of the running means that set a noisy run's weights.


class Recipe(NamedTuple):
    """Chebyshev goals need the front's `ideal` and `ranges`, which a weighted sweep gives free."""

    rate: float
    ideal: tuple[float, float] | None = None
    ranges: tuple[float, float] = (1, 1)

    def __str__(self) -> str:
        return f"{'sums' if self.ideal is None else 'Chebyshev'}, {self.rate}"


class Swept(NamedTuple):
    """Each run's values (50, r): `f` those of training, or the true ones under noise."""

    f: np.ndarray
    truth: np.ndarray
    seconds: float


@functools.cache
def _program(model: Learner, recipe: Recipe) -> Callable[..., Any]:
    optimizer = optax.adam(optax.cosine_decay_schedule(recipe.rate, model.steps))
    ranges = np.array(recipe.ranges, np.float32)

    def weights_of(share: Array, values: Array) -> Array:
        weights = jnp.stack([share, 1 - share])
        if recipe.ideal is not None:
            shortfall = weights * (values[:2] - np.array(recipe.ideal)) / ranges
            weights *= jax.nn.softmax(shortfall / SOFTNESS)
        return jnp.append(weights / ranges, PENALTY * jax.nn.relu(values[2:]))

    def train(start: Any, share: Array, key: Array) -> Any:
        x, fixed = eqx.partition(start, eqx.is_inexact_array)

        def losses(x: Any, step: Array) -> Array:
            noise = {"key": jax.random.fold_in(key, step)} if model.noisy else {}
            return model.losses(eqx.combine(x, fixed), **noise)

        def advance(step: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            x, memory, means = carry
            values, pull_back = jax.vjp(lambda x: losses(x, step), x)
            means = MEMORY * means + (1 - MEMORY) * values if model.noisy else values
            change, memory = optimizer.update(pull_back(weights_of(share, means))[0], memory)
            x = optax.apply_updates(x, change)
            return (jnp.clip(x, *model.bounds) if model.bounds else x), memory, means

        first = x, optimizer.init(x), losses(x, 0)
        return eqx.combine(jax.lax.fori_loop(1, model.steps, advance, first)[0], fixed)

    # All runs share their keys, so that random numbers are made once.
    return eqx.filter_jit(eqx.filter_vmap(train, in_axes=(None, 0, None)))


def on_stack(function: Callable[[Any], Array], stack: Any) -> np.ndarray:
    """(k, r) for variables with a first axis of k."""
    return np.asarray(eqx.filter_jit(eqx.filter_vmap(function))(stack), float)


def sweep(model: Learner, recipe: Recipe, seed: int) -> Swept:
    """`seconds` includes compiling the first time that a recipe is used."""
    start, shares = jax.block_until_ready(model.start(seed)), jnp.linspace(0, 1, RUNS)
    began = time.perf_counter()
    trained = jax.block_until_ready(_program(model, recipe)(start, shares, jax.random.key(seed)))
    seconds = time.perf_counter() - began
    truth = on_stack(model.truth, trained)
    return Swept(truth if model.noisy else on_stack(model.losses, trained), truth, seconds)


def all_recipes(model: Learner, seed: int) -> dict[Recipe, Swept]:
    """Each rate with weighted sums and with Chebyshev goals, in the ranges of a first sweep."""
    first = sweep(model, Recipe(model.rates[1]), seed).f[:, :2]
    ideal, ranges = tuple(first.min(axis=0)), tuple(np.ptp(first, axis=0))
    recipes = (Recipe(*each, ranges) for each in itertools.product(model.rates, [None, ideal]))
    return {recipe: sweep(model, recipe, seed) for recipe in recipes}
