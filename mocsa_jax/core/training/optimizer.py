"""The optimizer of a trained run: Adam, whose steps grow in any variable that has far to go.

It sees each variable in units of its scale, which for bounds is half their width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

RATE = 0.1  # In scales. Tuned rates for networks are about this share of their initial weights.
SQUARES_DECAY = 0.99  # Adam's b2. The goals shift, so the usual 0.999 would remember too long.
EPSILON = 1e-12  # Adam's. The gradients near a far optimum are tiny beside the first ones.

TREND_RATE = 0.1  # A trend covers about ten steps, as Adam's momentum does.
STEADY = 0.9  # The trend of a gradient that has kept its sign for about twenty steps.
GROWTH = 1.05  # Of such a variable's steps, so that it covers a thousand scales in two hundred.
RELAXATION = 0.8  # They shrink back faster, to stop the overshoot.


class Memory(NamedTuple):
    """Adam's moments, then (n,) the running mean of a gradient's sign and a factor on its step."""

    moments: optax.OptState
    trend: Array
    gain: Array


def adam_with_gains(start: np.ndarray) -> optax.GradientTransformation:
    """For one knot (n,). A gain is never more than the variable's distance from `start` (n,)."""
    adam = optax.scale_by_adam(b2=SQUARES_DECAY, eps=EPSILON)

    def init(x: Array) -> Memory:
        return Memory(adam.init(x), trend=jnp.zeros_like(x), gain=jnp.ones_like(x))

    def update(gradient: Array, memory: Memory, x: Array) -> tuple[Array, Memory]:
        with jax.numpy_dtype_promotion("standard"):  # optax raises a float to a whole power.
            direction, moments = adam.update(gradient, memory.moments)
        trend = memory.trend + TREND_RATE * (jnp.sign(gradient) - memory.trend)
        gain = jnp.where(abs(trend) > STEADY, GROWTH * memory.gain, RELAXATION * memory.gain)
        gain = jnp.maximum(jnp.minimum(gain, abs(x - start)), 1)
        return -RATE * gain * direction, Memory(moments, trend, gain)

    return optax.GradientTransformation(init, update)
