"""The moves of a space that has several blocks: groups of codes that share their moves."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.model.kinds.binary import Bits
from mocsa_jax.model.kinds.kind import Moves
from mocsa_jax.model.kinds.numeric import Numbers
from mocsa_jax.tools.arrays import where
from mocsa_jax.tools.randomness import RandomStreams

TOGETHER = 0.3  # How often a block joins in the crossover of another, for those that are coupled.


class Block(NamedTuple):
    """Some `columns` of the n codes, and their moves."""

    columns: np.ndarray
    moves: Moves


class _Group(NamedTuple):
    """What the codes of one block have in common. `array` is None if any array may join."""

    moves: type[Moves]
    array: int | None = None
    shape: tuple[int, ...] = ()


def blocks_of(
    arrays: Sequence[tuple[type[Moves], tuple[int, ...]]],
    lower: np.ndarray,
    upper: np.ndarray,
    whole: np.ndarray,
) -> list[Block]:
    """From the moves and the shape of each array. Integers from 0 to 1 are bits, however stated."""
    is_bit = whole & (lower == 0) & (upper == 1)
    groups: dict[_Group, list[int]] = {}
    start = 0
    for number, (stated_moves, shape) in enumerate(arrays):
        columns = start + np.arange(math.prod(shape))
        start += len(columns)
        as_bits = is_bit[columns] & (stated_moves is Numbers)
        for moves, own in ((Bits, columns[as_bits]), (stated_moves, columns[~as_bits])):
            alone = len(own) == len(columns) and moves.stands_alone(shape)
            group = _Group(moves, number, shape) if alone else _Group(moves)
            groups.setdefault(group, []).extend(own)

    def block(group: _Group, own: list[int]) -> Block:
        shape = group.shape or (len(own),)
        return Block(np.array(own), group.moves(lower[own], upper[own], whole[own], shape))

    return [block(group, own) for group, own in groups.items() if own]


class Mixture(Moves):
    """Each block by its own moves. Most moves change one block, so that it can be fine-tuned.

    A block's share of the moves goes by the square root of its size, so that a small one is not
    starved. Without `moves_reals`, a block of reals alone gets none.
    """

    def __init__(self, blocks: list[Block], moves_reals: bool = True) -> None:
        self.blocks = blocks
        self.order = np.argsort(np.concatenate([block.columns for block in blocks]))
        sizes = [
            block.moves.free.sum() if moves_reals or block.moves.whole.any() else 0
            for block in blocks
        ]
        weights = np.sqrt(sizes)
        self.shares = weights / (weights.sum() or 1)

    def sample(self, count: int, rng: RandomStreams) -> Array:
        return self._by_block(lambda i, moves: moves.sample(count, rng.fold_in(i)))

    def basin_hop(self, x: Array, mate: Array, rng: RandomStreams) -> Array:
        return self._by_block(lambda i, moves, *own: moves.basin_hop(*own, rng.fold_in(i)), x, mate)

    def crossover(self, parent: Array, mate: Array, base: Array, rng: RandomStreams) -> Array:
        joins = rng.uniform("together", len(self.blocks), len(parent)) < TOGETHER
        chosen = self._chosen(rng.uniform("crossed block", len(parent))) | joins

        def cross(i: int, moves: Moves, parent: Array, mate: Array, base: Array) -> Array:
            if not self.shares[i]:
                return parent
            return where(chosen[i], moves.crossover(parent, mate, base, rng.fold_in(i)), parent)

        return self._by_block(cross, parent, mate, base)

    def mutation(self, x: Array, rng: RandomStreams) -> Array:
        return self._in_one_block(x, rng, lambda moves, x, rng: moves.mutation(x, rng))

    def mutation_or_leap(self, x: Array, leaps: Array, rng: RandomStreams) -> Array:
        return self._in_one_block(
            x, rng, lambda moves, x, rng: moves.mutation_or_leap(x, leaps, rng)
        )

    def into_space(self, x: Array, rng: RandomStreams) -> Array:
        return self._by_block(lambda i, moves, x: moves.into_space(x, rng.fold_in(i)), x)

    def squared_distances(self, a: Array, b: Array) -> Array:
        parts = (moves.squared_distances(a[:, own], b[:, own]) for own, moves in self.blocks)
        return functools.reduce(operator.add, parts)

    @property
    def mean_square(self) -> float:
        return sum(block.moves.mean_square for block in self.blocks)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([moves.nearest(x[:, own]) for own, moves in self.blocks])[:, self.order]

    def radices(self) -> np.ndarray:
        return np.concatenate([block.moves.radices() for block in self.blocks])[self.order]

    def numbered(self, digits: np.ndarray) -> np.ndarray:
        parts = [moves.numbered(digits[:, own]) for own, moves in self.blocks]
        return np.hstack(parts)[:, self.order]

    def _in_one_block(
        self, x: Array, rng: RandomStreams, move: Callable[[Moves, Array, RandomStreams], Array]
    ) -> Array:
        """Each row of x (k, n) with one block moved."""
        chosen = self._chosen(rng.uniform("mutated block", len(x)))

        def mutate(i: int, moves: Moves, x: Array) -> Array:
            return where(chosen[i], move(moves, x, rng.fold_in(i)), x) if self.shares[i] else x

        return self._by_block(mutate, x)

    def _chosen(self, draw: Array) -> Array:
        """(blocks, k) one block for each draw (k,), by its share."""
        edges = np.append(0, self.shares.cumsum()).astype(draw.dtype)[:, None]
        return (draw[None] >= edges[:-1]) & (draw[None] < edges[1:])

    def _by_block(self, move: Callable[..., Array], *arrays: Array) -> Array:
        """(k, n) from `move(number, moves, *columns of arrays)` for each block."""
        parts = [
            move(i, moves, *(array[:, columns] for array in arrays))
            for i, (columns, moves) in enumerate(self.blocks)
        ]
        return jnp.concatenate(parts, axis=1)[:, self.order]
