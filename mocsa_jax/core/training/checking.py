"""Evaluating the averaged curve once a generation, and what the training learns from that."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import PyTree, take, where
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.training import constraints, goals, steps
from mocsa_jax.core.training.state import Setup, Training
from mocsa_jax.model.noise import Keyed
from mocsa_jax.randomness import RandomStreams

TOO_HOT = 0.03  # In ranges. A knot that is so much worse than its average takes too long steps.
COOLING = 0.7  # Of its steps in one generation: a tenth is left after seven.
WARMING = 1.1  # Slower, so that a knot is seldom too hot.
LEAST_HEAT = 1e-6  # Shorter steps would be lost in float32.
ROUNDINGS = 16  # What a value may err by, in roundings of its size.
NOISE_RATE = 0.2  # The share of each generation's few draws in the variance of one.


class Checked(NamedTuple):
    """Values on one key, so that they compare.

    Attributes:
        members: (N, r) of the points that the bank is offered.
        live: (K, r) of the member at each knot, on the curve that is not averaged.
        live_again: (K, r) the same on other keys, which shows the noise.
    """

    members: Array
    live: Array
    live_again: Array

    def variance(self, first_units: Array) -> Array:
        """(r,) of one draw. Two lanes may also round differently, which is no noise."""
        differences = abs(self.live - self.live_again)
        rounding = ROUNDINGS * jnp.finfo(self.live.dtype).eps * (abs(self.live) + first_units[None])
        is_noise = jnp.isfinite(differences) & (differences > rounding)
        return (jnp.where(is_noise, differences, 0) ** 2).mean(axis=0) / 2


def check(setup: Setup, args: PyTree, x: Array, live: Array, rng: RandomStreams) -> Checked:
    """Evaluate x (N, n) and `live` (K, n) together, so that the functions are compiled once."""
    model, members, knots = setup.model, len(x), len(live)
    if not model.noisy:
        values = model.evaluate(jnp.vstack([x, live]), args)
        return Checked(values[:members], values[members:], values[members:])

    def draw(row: Array, key: Array) -> Array:
        return model.evaluate(row[None], Keyed(args, key))[0]

    common = jnp.broadcast_to(rng.bits("check", 1, 2), (members + knots, 2))
    keys = jnp.vstack([common, rng.bits("check again", knots, 2)])
    values = model.over_lanes(draw, jnp.vstack([x, live, live]), keys)
    return Checked(*jnp.split(values, [members, members + knots]))


def reviewed(setup: Setup, training: Training, checked: Checked, bank: Solutions) -> Training:
    """With new heats, units and noise. A knot whose values are not finite returns to the bank."""
    nearest = jnp.asarray(setup.curve.nearest)
    weigh = functools.partial(steps.weights, setup, training)
    weights = jax.vmap(weigh)(nearest, training.values[nearest])
    excess = (weights * (checked.live - checked.members[nearest])).sum(axis=1)
    has_failed = ~jnp.isfinite(checked.live).all(axis=1)
    heat = training.heat * jnp.where((excess > TOO_HOT) | has_failed, COOLING, WARMING)

    last_good = take(bank, nearest)
    returns = has_failed & last_good.present
    duals, units_of_constraints = constraints.after_generation(setup, training)
    variance = training.noise**2
    variance += NOISE_RATE * (checked.variance(training.first_units) - variance)
    return training._replace(
        knots=where(returns, last_good.x, training.knots),
        average=where(returns, last_good.x, training.average),
        heat=jnp.clip(heat, LEAST_HEAT, 1),
        duals=duals,
        units=jnp.concatenate([goals.next_ranges(setup, training), units_of_constraints]),
        noise=jnp.sqrt(variance),
    )
