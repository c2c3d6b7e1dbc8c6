"""Objective space in units of the front's spread, in which our solvers compare solutions.

With `bounded_tradeoffs`, the scaled objectives f are compared by alpha-dominance, which is
dominance on f + TRADEOFF_BOUND * sum(f).
"""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.csa.fitness import ObjectiveSpace, Points, dominates
from mocsa_jax.csa.update import nearest_of
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization
from mocsa_jax.tools.arrays import materialized, sum_of_few, take

TRADEOFF_BOUND = 1e-3  # A gain must be this share of a loss, or a rounding error would outweigh it.
FARTHEST = 1e15  # In spreads of the front. Its square still fits float32.
DEVIATIONS_PER_RANGE = 4  # Evenly spaced values have a range of so many mean deviations.
NOISE = 8  # A spread of so few roundings must not be blown up to the size of the front.


@dataclasses.dataclass(frozen=True)
class ScaledSpace(ObjectiveSpace):
    """The paper's objective space, with the three refinements of `config` that change it."""

    normalization: Normalization
    config: Config

    def locate(self, solutions: Solutions) -> Points:
        ideal, spread = self.normalization
        f = jnp.where(solutions.present[None], solutions.f.T, 0)
        scaled = jnp.clip((f - ideal[:, None]) / spread[:, None], -FARTHEST, FARTHEST)
        order = f
        if self.config.bounded_tradeoffs:
            # Only values within a spread of the front count in full, so that a point far outside a
            # collapsed front survives on any real gain.
            near_the_front = jnp.clip(scaled, -1, 2)
            order = scaled + TRADEOFF_BOUND * sum_of_few(near_the_front)[None]
        return Points.of(scaled if self.config.scaled_objectives else f, order, solutions.penalty)

    def length(self, differences: Iterable[Array]) -> Array:
        if self.config.absolute_distances:
            return sum_of_few(map(abs, differences))
        return super().length(differences)

    def nearest_dominating(self, others: Solutions, bank: Solutions) -> Solutions:
        """For each member, the nearest of the `others` that dominates it, or else an empty slot."""
        kept, members = self.locate(others), self.locate(bank)
        better = dominates(kept.as_column, members.as_row)
        slots = nearest_of(kept.as_column, better, members.as_row, self)
        return take(others, slots).only(dominates(kept.at(slots), members))


def normalization_of(bank: Solutions, on_front: Array) -> Normalization:
    """The best value and the spread of the members `on_front` (k,), in each objective.

    Where those agree, the spread of all members stands in, and failing that the value's own size.
    """
    front = (on_front | ~on_front.any()) & bank.present
    ideal = jnp.where(front[:, None], bank.f, jnp.inf).min(axis=0)
    ideal = materialized(jnp.where(ideal < jnp.inf, ideal, 0))
    spreads = _spreads(bank.f - ideal[None], jnp.stack([front, bank.present]))
    usable = (spreads > NOISE * jnp.finfo(ideal.dtype).eps * abs(ideal)[None]) & (spreads < jnp.inf)
    fallback = jnp.where(usable[1], spreads[1], jnp.where(ideal != 0, abs(ideal), 1))
    return Normalization(ideal, jnp.where(usable[0], spreads[0], fallback))


def _spreads(f: Array, subsets: Array) -> Array:
    """(j, m) the range of f (k, m) in j subsets (j, k), estimated so that no outlier sways it."""
    masks = subsets[:, :, None]
    sizes = masks.sum(axis=1, keepdims=True, dtype=f.dtype)
    shares = masks.astype(f.dtype) / jnp.maximum(sizes, 1)
    values = jnp.where(masks, f[None], 0)
    means = (shares * values).sum(axis=1, keepdims=True)
    return DEVIATIONS_PER_RANGE * (shares * abs(values - means)).sum(axis=1)


def even_spacing(m: int, config: Config) -> float:
    """About the distance between the members of an even front of m objectives, in its spreads."""
    dimensions = max(m - 1, 1)  # Of the front, each of whose edges is 2 long.
    return 2 * config.bank_size ** (-1 / dimensions)
