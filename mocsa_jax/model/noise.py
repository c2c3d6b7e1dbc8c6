"""The keys of a noisy problem. A *draw* is one call of its functions, all with the same key."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import PyTree, filled

# A search aims this many standard errors inside a limit, so that it truly holds 98 times in 100.
SAFETY = 2.0
ANY_KEY = filled(2, 0, np.uint32)  # For tracing.


class Keyed(NamedTuple):
    """What a noisy problem's functions get in place of its `args`.

    Attributes:
        keys: (2,) uint32 for one draw, or (S, 2) for the average over a *sample* of S draws.
    """

    args: PyTree
    keys: Array


def as_jax_key(words: Array) -> Array:
    """The key (2,) as `jax.random` takes it, whichever generator is the user's default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def sample_mean(draws: Array) -> Array:
    """(j,) of draws (S, j). Where they agree, it is their very value."""
    return draws[0] + _from_first(draws).mean(axis=0)


def cautious_mean(draws: Array) -> Array:
    """(j,) an upper bound on the expected values, from draws (S, j)."""
    variance = _from_first(draws).var(axis=0) / max(len(draws) - 1, 1)
    varies = variance > 0  # The root has no derivative at 0.
    standard_error = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)
    return sample_mean(draws) + SAFETY * standard_error


def _from_first(draws: Array) -> Array:
    """An infinite value that repeats differs by nothing."""
    return jnp.where(jnp.isinf(draws) & (draws == draws[:1]), 0, draws - draws[:1])
