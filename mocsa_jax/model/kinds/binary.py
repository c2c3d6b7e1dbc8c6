"""Bits."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import indices
from mocsa_jax.model.kinds.kind import Kind, as_floats, refuse, shape_of
from mocsa_jax.model.kinds.moves import Moves, at, exchanged
from mocsa_jax.randomness import Dice, below

# Where each move ends among all mutations. The rest are swaps, which keep the count.
SWEEPS, FLIPS = 0.04, 0.55
EXCHANGES = 0.2  # Of two rows or columns, in a table.
NEAR = 6  # In a flat array, groups that must keep their count are likely to be adjacent.


@dataclass(frozen=True, eq=False)
class Binary(Kind):
    """Switches. A function gets bools of `shape`; state rows and columns there if they matter."""

    shape: Any = ()

    def checked(self, name: str) -> "Binary":
        return Binary(shape_of(name, self.shape))

    def bounds(self) -> tuple[Any, Any]:
        return 0, 1

    def moves(self) -> type[Moves]:
        return Bits

    def decode(self, codes: Any) -> Any:
        return codes > 0.5

    def encode(self, name: str, values: Any) -> np.ndarray:
        codes = as_floats(name, values)
        if (wrong := (codes != 0) & (codes != 1)).any():
            refuse(name, "True or False, or 1 or 0", codes[wrong])
        return codes


class Bits(Moves):
    def mutation(self, x: Array, dice: Dice, leaps: Any = 0) -> Array:
        """Ones and zeros are flipped equally often, however few there are of either."""
        move, side, scope, share = dice.uniform("mutation", 4, len(x), 1)
        place, width = indices(self.size)[None], self.shape[-1]
        alike = (x > 0.5) == (side < 0.5)
        first = dice.one_of("first", alike)[:, None]
        near = abs(place - first) <= 1 + below(share, NEAR)
        if len(self.shape) > 1:
            in_row, in_column = place // width == first // width, place % width == first % width
            near = jnp.where(share < 0.6, in_row, in_column)
        anywhere = scope < (0.2 if len(self.shape) > 1 else 0.7)
        second = dice.one_of("second", ~alike & (near | anywhere))[:, None]
        # A sweep clears or sets a share of any size, which is the short way to an end of the front.
        swept = alike & (dice.for_units("swept", place, len(x)) < 2 * (2.0 * self.size) ** -share)
        flipped = (place == first) | jnp.where(
            move < SWEEPS, swept, (move > FLIPS) & (place == second)
        )
        child = jnp.where(flipped, 1 - x, x)
        if len(self.shape) > 1:
            child = jnp.where(move > 1 - EXCHANGES, self._exchanged(x, dice), child)
        return child

    def _exchanged(self, x: Array, dice: Dice) -> Array:
        """Two rows change places, or two columns. Where all sums are equal, that keeps them."""
        axis, one, other = dice.uniform("exchange", 3, len(x), 1)
        height, width = math.prod(self.shape[:-1]), self.shape[-1]
        row, column = jnp.divmod(indices(self.size)[None], width)
        by_rows = exchanged(row, below(one, height), below(other, height)) * width + column
        by_columns = row * width + exchanged(column, below(one, width), below(other, width))
        return at(x, jnp.where(axis < 0.7, by_rows, by_columns))
