"""The moves of a space that has several blocks."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import where
from mocsa_jax.model.kinds.binary import Bits
from mocsa_jax.model.kinds.moves import Moves
from mocsa_jax.model.kinds.numeric import Numbers
from mocsa_jax.randomness import Dice

TOGETHER = 0.3  # How often a block joins in the crossover of another.


class Block(NamedTuple):
    columns: np.ndarray
    moves: Moves


def blocks_of(
    arrays: Sequence[tuple[type[Moves], tuple[int, ...]]],
    lower: np.ndarray,
    upper: np.ndarray,
    whole: np.ndarray,
) -> list[Block]:
    """From the moves and the shape of each array. Integers from 0 to 1 are bits, however stated."""
    is_bit, start = whole & (lower == 0) & (upper == 1), 0
    groups: dict[tuple[Any, ...], list[int]] = {}
    for number, (moves, shape) in enumerate(arrays):
        columns = start + np.arange(np.prod(shape, dtype=int))
        bits, start = is_bit[columns] & (moves is Numbers), start + len(columns)
        for kind, own in ((Bits, columns[bits]), (moves, columns[~bits])):
            alone = len(own) == len(columns) and kind.stands_alone(shape)
            groups.setdefault((kind, shape, number) if alone else (kind, (), -1), []).extend(own)
    return [
        Block(np.array(own), kind(lower[own], upper[own], whole[own], shape or (len(own),)))
        for (kind, shape, _), own in groups.items()
        if own
    ]


class Mixture(Moves):
    """Each block by its own moves. Most moves change one block, so that it can be fine-tuned."""

    def __init__(
        self, blocks: list[Block], active: Callable[[Moves], Any] = lambda _: True
    ) -> None:
        """Only the blocks that are `active` cross and mutate."""
        self.blocks = blocks
        self.order = np.argsort(np.concatenate([block.columns for block in blocks]))
        sizes = np.sqrt([block.moves.free.sum() * active(block.moves) for block in blocks])
        self.shares = sizes / (sizes.sum() or 1)

    def sample(self, count: int, dice: Dice) -> Array:
        return self._each(lambda i, moves: moves.sample(count, dice.part(i)))

    def redrawn(self, x: Array, share: Array, dice: Dice) -> Array:
        return self._each(lambda i, moves, x: moves.redrawn(x, share, dice.part(i)), x)

    def crossover(self, parent: Array, mate: Array, base: Array, dice: Dice) -> Array:
        joins = dice.uniform("together", len(self.blocks), len(parent)) < TOGETHER
        chosen = self._chosen(dice.uniform("crossed block", len(parent))) | joins

        def cross(i: int, moves: Moves, parent: Array, mate: Array, base: Array) -> Array:
            if not self.shares[i]:
                return parent
            return where(chosen[i], moves.crossover(parent, mate, base, dice.part(i)), parent)

        return self._each(cross, parent, mate, base)

    def mutation(self, x: Array, dice: Dice, leaps: Any = 0) -> Array:
        chosen = self._chosen(dice.uniform("mutated block", len(x)))

        def mutate(i: int, moves: Moves, x: Array) -> Array:
            if not self.shares[i]:
                return x
            return where(chosen[i], moves.mutation(x, dice.part(i), leaps), x)

        return self._each(mutate, x)

    def settled(self, x: Array, dice: Dice) -> Array:
        return self._each(lambda i, moves, x: moves.settled(x, dice.part(i)), x)

    def squared_distances(self, a: Array, b: Array) -> Array:
        parts = (moves.squared_distances(a[:, own], b[:, own]) for own, moves in self.blocks)
        return functools.reduce(operator.add, parts)

    @property
    def mean_square(self) -> float:
        return sum(block.moves.mean_square for block in self.blocks)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self._each(lambda _, moves, x: moves.nearest(x), x, xp=np)

    def radices(self) -> np.ndarray:
        return np.concatenate([block.moves.radices() for block in self.blocks])[self.order]

    def numbered(self, digits: np.ndarray) -> np.ndarray:
        return self._each(lambda _, moves, digits: moves.numbered(digits), digits, xp=np)

    def _chosen(self, draw: Array) -> Array:
        """(blocks, k) one for each draw, by its share."""
        edges: Any = np.append(0, self.shares.cumsum()).astype(draw.dtype)[:, None]
        return (edges[:-1] <= draw[None]) & (draw[None] < edges[1:])

    def _each(self, move: Callable[..., Any], *arrays: Any, xp: Any = jnp) -> Any:
        parts = [
            move(i, moves, *(array[:, columns] for array in arrays))
            for i, (columns, moves) in enumerate(self.blocks)
        ]
        return xp.concatenate(parts, axis=1)[:, self.order]
