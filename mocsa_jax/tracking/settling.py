"""The rule of `Stop.tolerance` for a trained run, in pure JAX, so that `solve` ends as it does."""

import jax.numpy as jnp
from jax import Array

from mocsa_jax.arrays import join
from mocsa_jax.core.final_front import ranges_of, undominated
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.tracking.stop import BASE_OF_TRAINED_GAINS


def relative_gain(earlier: Solutions, bank: Solutions) -> Array:
    """In IGD+, between two banks, which together stand in for the true front."""
    both = join(earlier, bank)
    feasible = both.penalty == 0
    known = undominated(both.f, feasible)
    f = jnp.where(feasible[:, None], both.f, 0) / ranges_of(both.f, known)[None]

    behind = jnp.linalg.norm(jnp.maximum(f[:, None] - f[None], 0), axis=2)
    behind = jnp.where(feasible[:, None], behind, jnp.inf)
    old, new = (part.min(axis=0).mean(where=known) for part in jnp.split(behind, 2))
    gain = (old - new) / jnp.maximum(old, BASE_OF_TRAINED_GAINS)
    return jnp.where(jnp.isfinite(gain), gain, jnp.inf)
