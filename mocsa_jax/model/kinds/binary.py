"""Bits."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mocsa_jax.model.kinds.kind import Kind, Moves, as_floats, at, exchanged, refuse, shape_of
from mocsa_jax.tools.arrays import AnyArray, indices
from mocsa_jax.tools.randomness import RandomStreams, integer_below

# One draw picks the mutation: a sweep below the first of these, a flip below the second, and above
# that a swap of a one and a zero, which keeps their count.
SWEEP_BELOW = 0.04
FLIP_BELOW = 0.55
EXCHANGES = 0.2  # In a table, this share from the top exchanges two rows or columns instead.
ROW_EXCHANGES = 0.7  # Of those. Rows are more often the things that must keep a sum.

# Groups that must keep their count are likely to be a row, a column or a short stretch, so most
# swaps in a table, and some in a flat array, stay within one.
FAR_SWAPS_IN_TABLE = 0.2
FAR_SWAPS_IN_FLAT_ARRAY = 0.7
SWAPS_IN_ROW = 0.6  # Of the near swaps in a table. The rest are in a column.
LONGEST_NEAR_SWAP = 6  # In a flat array.


@dataclass(frozen=True, eq=False)
class Binary(Kind):
    """Switches. A function gets bools of `shape`; state rows and columns there if they matter."""

    shape: Any = ()

    def checked(self, name: str) -> "Binary":
        return Binary(shape_of(name, self.shape))

    def bounds(self) -> tuple[int, int]:
        return 0, 1

    def moves(self) -> type[Moves]:
        return Bits

    def decode(self, codes: AnyArray) -> AnyArray:
        return codes > 0.5

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        codes = as_floats(name, values)
        if (wrong := (codes != 0) & (codes != 1)).any():
            refuse(name, "True or False, or 1 or 0", codes[wrong])
        return codes


class Bits(Moves):
    """The moves of bits."""

    def mutation(self, x: Array, rng: RandomStreams) -> Array:
        """Ones and zeros are flipped equally often, however few there are of either."""
        move, side, scope, extent = rng.uniform("mutation", 4, len(x), 1)
        place = indices(self.size)[None]
        on_side = (x > 0.5) == (side < 0.5)  # Either the ones or the zeros.
        first = rng.one_of("first", on_side)[:, None]
        may_swap = ~on_side & self._within_reach(place, first, scope, extent)
        second = rng.one_of("second", may_swap)[:, None]

        # A sweep clears or sets a share of any size, which is the short way to an end of the front.
        swept_share = 2 * (2.0 * self.size) ** -extent
        swept = on_side & (rng.uniform_by_group("swept", place, len(x)) < swept_share)
        swapped = (move > FLIP_BELOW) & (place == second)
        flipped = (place == first) | jnp.where(move < SWEEP_BELOW, swept, swapped)
        child = jnp.where(flipped, 1 - x, x)
        if len(self.shape) > 1:
            child = jnp.where(move > 1 - EXCHANGES, self._exchanged(x, rng), child)
        return child

    def _within_reach(self, place: Array, first: Array, scope: Array, extent: Array) -> Array:
        """(k, n) the places that `first` (k, 1) may swap with, by two uniform draws (k, 1)."""
        if len(self.shape) <= 1:
            near = abs(place - first) <= 1 + integer_below(extent, LONGEST_NEAR_SWAP)
            return near | (scope < FAR_SWAPS_IN_FLAT_ARRAY)
        width = self.shape[-1]
        in_row = place // width == first // width
        in_column = place % width == first % width
        return jnp.where(extent < SWAPS_IN_ROW, in_row, in_column) | (scope < FAR_SWAPS_IN_TABLE)

    def _exchanged(self, x: Array, rng: RandomStreams) -> Array:
        """Two rows change places, or two columns. Where all sums are equal, that keeps them."""
        axis, one, other = rng.uniform("exchange", 3, len(x), 1)
        height, width = math.prod(self.shape[:-1]), self.shape[-1]
        row, column = jnp.divmod(indices(self.size)[None], width)
        new_row = exchanged(row, integer_below(one, height), integer_below(other, height))
        new_column = exchanged(column, integer_below(one, width), integer_below(other, width))
        source = jnp.where(axis < ROW_EXCHANGES, new_row * width + column, row * width + new_column)
        return at(x, source)
