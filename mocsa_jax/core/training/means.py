"""The running means of the members' values. A value with no noise is simply the latest."""

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import take
from mocsa_jax.core.training.state import Setup, Training

WINDOWS = 4  # A mean covers about one in so many of all visits so far.
OUTDATED = 20.0  # Standard deviations. No draw is so far off by chance: the member has moved.


def newest_share(setup: Setup, training: Training) -> Array:
    """(r,) the share of a new draw in each mean."""
    visits = training.steps.astype(training.noise.dtype) / len(setup.curve.groups)
    return jnp.where(training.noise > 0, 1 / (1 + visits / WINDOWS), 1)


def standard_errors(setup: Setup, training: Training) -> Array:
    """(r,) of the means."""
    share = newest_share(setup, training)
    return training.noise * jnp.sqrt(share / (2 - share))


def with_draws(setup: Setup, training: Training, members: Array, drawn: Array) -> Array:
    """(N, r) the means after the finite values `drawn` (L, r) of these `members` (L,)."""
    means = take(training.values, members)
    is_outdated = abs(drawn - means) > OUTDATED * training.noise[None]
    blended = means + newest_share(setup, training)[None] * (drawn - means)
    return training.values.at[members].set(jnp.where(is_outdated, drawn, blended))
