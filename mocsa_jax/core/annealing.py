"""D_ave and D_cut, in the unit box."""

import jax.numpy as jnp
import optax
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.model.space import Space


def average_distance(
    known: Array, first: Array, bank: Solutions, space: Space, config: Config
) -> Array:
    """D_ave: between random points of the box, or between the members of the `first` bank."""
    if config.cutoff_from_box:
        expected = max(space.moves.mean_square - 7 / 120, 0) ** 0.5  # Within 2% for any reals.
        return jnp.where(first, expected, known)

    def between_members() -> Array:
        size = bank.present.sum(dtype=bank.x.dtype)
        lengths = jnp.sqrt(space.moves.squared_distances(bank.x, bank.x))
        pairs = bank.present[:, None] & bank.present[None]
        return jnp.where(pairs, lengths, 0).sum() / jnp.maximum(size * (size - 1), 1)

    return lax.cond(first, between_members, lambda: known)


def cutoff(average: Array, generation: Array, config: Config) -> Array:
    """D_cut."""
    if config.cutoff_decay == 1:  # optax would take the end value for a ceiling.
        return average * config.cutoff_start
    schedule = optax.exponential_decay(
        config.cutoff_start, 1, config.cutoff_decay, end_value=config.cutoff_end
    )
    return average * schedule((generation - 1).astype(float))
