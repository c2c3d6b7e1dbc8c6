"""The optimizer of a trained run: Adam, whose steps grow in any variable that has far to go.

It sees each variable in units of its scale, which for bounds is half their width.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

RATE = 0.1  # In scales. Tuned rates for networks are about this share of their initial weights.
SQUARES_DECAY = 0.99  # Adam's b2. The goals shift, so the usual 0.999 would remember too long.
EPSILON = 1e-12  # Adam's, below the gradients even of an optimum that is very far away.

# Adam's step is near 1 where the gradient keeps its sign and size, and far less around a minimum.
TREND_RATE = 0.1
STEADY = 0.9
GROWTH = 1.05  # Of such a variable's steps, so that it covers a thousand scales in 130.
RELAXATION = 0.8  # They shrink back faster, to stop the overshoot.
MOST_GAIN = 1e6  # Enough to reach the limit of an endless fall.


class Memory(NamedTuple):
    """Adam's moments, and the `gain` (n,) that multiplies each variable's step."""

    moments: optax.OptState
    trend: Array
    gain: Array


def adam_with_gains() -> optax.GradientTransformation:
    """For one knot (n,)."""
    adam = optax.scale_by_adam(b2=SQUARES_DECAY, eps=EPSILON)

    def init(x: Array) -> Memory:
        return Memory(adam.init(x), jnp.zeros_like(x), jnp.ones_like(x))

    def update(gradient: Array, memory: Memory, x: Array | None = None) -> tuple[Array, Memory]:
        direction, moments = adam.update(gradient, memory.moments)
        trend = memory.trend + TREND_RATE * (jnp.sign(gradient) - memory.trend)
        is_steady = abs(trend) > STEADY
        gain = jnp.where(is_steady, GROWTH * memory.gain, RELAXATION * memory.gain)
        gain = jnp.clip(gain, 1, MOST_GAIN)
        return -RATE * gain * direction, Memory(moments, trend, gain)

    return optax.GradientTransformation(init, update)
