"""Objective space in units of the front's spread, in which our solvers compare solutions.

With `bounded_tradeoffs`, the scaled objectives f are compared by alpha-dominance, which is
dominance on f + TRADEOFF_BOUND * sum(f).
"""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.csa.fitness import ObjectiveSpace, Points, dominates
from mocsa_jax.csa.update import nearest_of
from mocsa_jax.model.evaluation import Model
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization, State
from mocsa_jax.tools import compression, pareto
from mocsa_jax.tools.arrays import materialized, sum_of_few
from mocsa_jax.tools.compression import Compression, shares_of_length

FARTHEST = 1e15  # In spreads of the front. Its square still fits float32.
DEVIATIONS_PER_RANGE = 4  # Evenly spaced values have a range of so many mean deviations.
NOISE = 8  # A spread of so few roundings must not be blown up to the size of the front.


@dataclasses.dataclass(frozen=True)
class ScaledSpace(ObjectiveSpace):
    """The paper's objective space, with the three refinements of `config` that change it.

    Attributes:
        logarithmic: for each objective, whether the user wants every decade of it. A loss in such
            a one never excuses dropping a point.
    """

    normalization: Normalization
    config: Config
    logarithmic: tuple[bool, ...]

    def locate(self, solutions: Solutions) -> Points:
        f, y, scaled = self._coordinates(solutions)
        order = f
        if self.config.bounded_tradeoffs:
            order = pareto.with_bounded_tradeoffs(scaled.T, self.logarithmic).T
        return Points.of(scaled if self.config.scaled_objectives else y, order, solutions.penalty)

    def position(self, solutions: Solutions) -> Array:
        """(m, k) that part alone of what `locate` gives."""
        _, y, scaled = self._coordinates(solutions)
        return scaled if self.config.scaled_objectives else y

    def _coordinates(self, solutions: Solutions) -> tuple[Array, Array, Array]:
        """(m, k) the objectives as they are, compressed, and then in spreads of the front."""
        ideal, spread, compression = self.normalization
        f = jnp.where(solutions.present[None], solutions.f.T, 0)
        y = compression.of_rows(f)
        scaled = jnp.clip((y - ideal[:, None]) / spread[:, None], -FARTHEST, FARTHEST)
        return f, y, materialized(scaled)

    def length(self, differences: Iterable[Array]) -> Array:
        if self.config.absolute_distances:
            return sum_of_few(map(abs, differences))
        return super().length(differences)

    def nearest_dominating(self, others: Points, members: Points) -> tuple[Array, Array]:
        """(N,) the nearest of `others` that dominates each member, and (N,) whether any does."""
        better = dominates(others.as_column, members.as_row)
        slots = nearest_of(others.as_column, better, members.as_row, self)
        return slots, dominates(others.at(slots), members)


def next_normalization(
    model: Model, config: Config, state: State, bank: Solutions, on_front: Array
) -> Normalization:
    """That of the members `on_front` (k,) of `bank`, which follows the one in `state`."""
    m = model.sizes.objectives
    front = (on_front | ~on_front.any()) & bank.present
    found, has_wall = Compression.none(m), jnp.zeros(m, bool)
    if config.scaled_objectives and not model.noisy:  # Noise would pass for many decades.
        last = state.normalization
        spread = jnp.where(state.generation > 0, last.spread, state.scales[:m])
        scaled = materialized(last.compression.of_rows(bank.f.T) / spread[:, None]).T
        # The members that the old scale took for dominated may be what shows that it was wrong.
        among = bank.present & ((bank.penalty == 0) | on_front)
        f, resolution = state.survey.believed(bank.f, state.scales[:m])
        against = state.survey.weights_against(state.generation)
        found = compression.of_steep_objectives(f, among, scaled, resolution, against)
        has_wall = state.survey.spans_decades & ~found.applies
    found = compression.with_logarithms(found, bank.f, front, model.logarithmic)
    return normalization_of(bank, front, materialized(found), model.logarithmic, has_wall)


def normalization_of(
    bank: Solutions,
    front: Array,
    compression: Compression,
    logarithmic: tuple[bool, ...],
    has_wall: Array | bool = False,
) -> Normalization:
    """The best value and the spread of the members of the `front` (k,), in each objective.

    Where those agree, the spread of all members stands in, and failing that the value's own size.
    In an objective that `has_wall` (m,) the lesser of the two does, since one dominated member high
    on the wall would hide every gain, and keep the front a single point.
    """
    y = compression.of(bank.f)
    ideal = jnp.where(front[:, None], y, jnp.inf).min(axis=0)
    ideal = materialized(jnp.where(ideal < jnp.inf, ideal, 0))
    spreads = _spreads(y - ideal[None], jnp.stack([front, bank.present]))
    usable = (spreads > NOISE * jnp.finfo(ideal.dtype).eps * abs(ideal)[None]) & (spreads < jnp.inf)
    own_size = jnp.where(ideal != 0, abs(ideal), 1)
    fallback = jnp.where(usable[1] & ~(has_wall & (spreads[1] > own_size)), spreads[1], own_size)
    spread = jnp.where(usable[0], spreads[0], fallback)
    return Normalization(ideal, spread / shares_of_length(logarithmic, spread.dtype), compression)


def _spreads(f: Array, subsets: Array) -> Array:
    """(j, m) the range of f (k, m) in j subsets (j, k), estimated so that no outlier sways it."""
    masks = subsets[:, :, None]
    sizes = masks.sum(axis=1, keepdims=True, dtype=f.dtype)
    shares = masks.astype(f.dtype) / jnp.maximum(sizes, 1)
    values = jnp.where(masks, f[None], 0)
    means = (shares * values).sum(axis=1, keepdims=True)
    return DEVIATIONS_PER_RANGE * (shares * abs(values - means)).sum(axis=1)


def even_weights(count: int, m: int) -> np.ndarray:
    """(count, m) spread over the simplex.

    They are the pieces between m - 1 cuts of the unit interval. From row to row the first cut moves
    by even steps, and the others by unrelated irrational ones.
    """
    steps = np.append(1 / (count + 1), np.exp(1 / np.arange(1, m)))[: m - 1]
    cuts = np.sort(np.outer(np.arange(1, count + 1), steps) % 1, axis=1)
    return np.diff(cuts, prepend=0, append=1, axis=1)


def even_spacing(m: int, config: Config) -> float:
    """About the distance between the members of an even front of m objectives, in its spreads."""
    dimensions = max(m - 1, 1)  # Of the front, each of whose edges is 2 long.
    return 2 * config.bank_size ** (-1 / dimensions)
