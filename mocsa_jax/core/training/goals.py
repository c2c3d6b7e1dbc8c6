"""What each member of the curve lowers: a weighted sum of the objectives, whose weights adapt.

They are those of a smooth Chebyshev goal (Lin et al., 2024). A member at position t aims at the
place r = worst - t * (worst - best) between the front's ends, and has the weights

    (t + LEAST_WEIGHT) * exp((f - r) / range / SOFTNESS),   scaled to a sum of 1.

So the members spread evenly, also over a hollow front. Under noise f lies between the draw, whose
noise would bias its own gradient, and the running mean, which lags.
"""

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take
from mocsa_jax.core.training.state import Setup, Training

LEAST_WEIGHT = 0.005  # An end gives up no more of its own objective for a whole range of another.
SOFTNESS = 0.1  # In ranges. Less would spread the members more exactly, and make them zigzag.
BEARABLE_NOISE = 0.05  # In ranges. It changes a weight by about a half.
MOST_TILT = 5.0  # Of the exponent, so that no objective is ever ignored.

FASTEST_CHANGE = 2.0  # Of a range in one generation, so that the goals do not jump.
RESOLUTION = 100  # Roundings. A range of fewer tells nothing.
NARROWEST = 1e-12  # Of a first unit. Where objectives do not conflict, a range tends to 0.


def weights(setup: Setup, training: Training, member: Array, drawn: Array) -> Array:
    """(m,) of the objectives of one member with the values `drawn` (r,), in goals for each unit."""
    m = setup.model.sizes.objectives
    position, ranges = take(setup.curve.positions, member), training.units[:m]
    best, worst = training.values[:, :m].min(axis=0), training.values[:, :m].max(axis=0)
    aim = worst - position * (worst - best)

    mean = training.values[member, :m]
    share_of_draw = BEARABLE_NOISE * ranges / training.noise[:m]  # Infinite with no noise.
    f = jnp.where(share_of_draw < 1, mean + share_of_draw * (drawn[:m] - mean), drawn[:m])

    behind = (f - aim) / ranges
    softness = SOFTNESS + (training.errors[:m] / ranges).max()
    tilt = jnp.clip((behind - behind.mean()) / softness, -MOST_TILT, MOST_TILT)
    shares = (position + LEAST_WEIGHT) * jnp.exp(tilt)
    return shares / shares.sum() / ranges


def next_ranges(setup: Setup, training: Training) -> Array:
    """(m,) the objectives' units, half of the way to the curve's ranges on a log scale."""
    m = setup.model.sizes.objectives
    f, units = training.values[:, :m], training.units[:m]
    unresolved = RESOLUTION * jnp.finfo(f.dtype).eps * abs(f).max(axis=0)
    ranges = jnp.maximum(jnp.ptp(f, axis=0), unresolved)
    change = jnp.clip(jnp.sqrt(ranges / units), 1 / FASTEST_CHANGE, FASTEST_CHANGE)
    return jnp.maximum(units * change, NARROWEST * training.first_units[:m])
