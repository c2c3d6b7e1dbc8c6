"""Orders."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mocsa_jax.model.kinds.kind import (
    MOST_ENTRIES,
    Kind,
    Moves,
    as_floats,
    as_ints,
    as_traced_floats,
    at,
    exchanged,
    refuse,
)
from mocsa_jax.tools import checks, control_flow
from mocsa_jax.tools.arrays import AnyArray, indices, materialized, where, working_dtype
from mocsa_jax.tools.randomness import RandomStreams, integer_below

# One draw picks the move: a reversal (2-opt) below the first of these, an insertion below the
# second, and above that a swap. Tours gain most from the first, and schedules from the second.
REVERSAL_BELOW = 0.4
INSERTION_BELOW = 0.85
SHORT_MOVES = 0.25  # The share of mutations over a few places, which fine-tune a long order.
LONGEST_SHORT_MOVE = 6
MOST_INSERTED = 3  # Things in a row, as in Or-opt.

MOST_CROSSOVER_MOVES = 3  # Few, so that a child stays near its parent.
BY_ADJACENCY = 0.6  # The share of crossovers that copy neighbours, as tours need, and not places.
SHUFFLE_ROUNDS = 12  # Each halves the chance that a thing is still in its place.
SHOWN = 30  # The most entries of an order in an error.


@dataclass(frozen=True, eq=False)
class Permutation(Kind):
    """An order of n things. A function gets (n,) ints, which hold each of 0 to n - 1 once."""

    n: int

    @property
    def shape(self) -> tuple[int]:  # type: ignore[override]
        return (self.n,)

    def checked(self, name: str) -> "Permutation":
        return Permutation(checks.whole_number(f"the length of {name}", self.n, 1, MOST_ENTRIES))

    def bounds(self) -> tuple[int, int]:
        return 0, self.n - 1

    def moves(self) -> type[Moves]:
        return Orders

    def decode(self, codes: AnyArray) -> AnyArray:
        return as_ints(codes)

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        codes = as_floats(name, values)
        if codes.shape[-1:] == self.shape:
            rows = codes.reshape(-1, self.n)
            wrong = (np.sort(rows) != np.arange(self.n)).any(axis=1)
            if wrong.any():
                wanted = f"a permutation, with each of 0 to {self.n - 1} once"
                refuse(name, wanted, rows[wrong, :SHOWN])
        return codes

    def encode_traced(self, name: str, values: ArrayLike) -> Array:
        floats = as_traced_floats(name, values)
        ranks = floats.argsort(axis=-1).argsort(axis=-1).astype(floats.dtype)
        return jnp.where(jnp.isnan(floats), floats, ranks)


class Orders(Moves):
    """The moves of orders. None sorts or scatters, which would cost a CPU thirty times as much."""

    @staticmethod
    def stands_alone(shape: tuple[int, ...]) -> bool:
        return True

    def sample(self, count: int, rng: RandomStreams) -> Array:
        """By the swap-or-not shuffle: all pair up around a random mirror, and toss a coin."""
        order = jnp.broadcast_to(indices(self.size)[None], (count, self.size))
        mirrors = integer_below(rng.uniform("mirror", SHUFFLE_ROUNDS, count, 1), self.size)
        for turn, mirror in enumerate(mirrors):
            partner = jnp.where(order > mirror, self.size, 0) + mirror - order
            heads = rng.uniform_by_group(f"coin {turn}", jnp.maximum(order, partner), count) < 0.5
            order = jnp.where(heads, partner, order)
        return order.astype(working_dtype())

    def redrawn(self, x: Array, share: Array, rng: RandomStreams) -> Array:
        fresh = materialized(self.sample(len(x), rng))
        return where(share > 1, fresh, where(share > 0, self.crossover(x, fresh, x, rng), x))

    def crossover(self, parent: Array, mate: Array, base: Array, rng: RandomStreams) -> Array:
        """A few moves, each of which puts a thing where the mate has it, or beside what it has."""
        style, how_many = rng.uniform("crossover", 2, len(parent), 1)

        def one_move(turn: Array, child: Array) -> Array:
            own = rng.fold_in(turn)
            move, side = own.uniform("lesson", 2, len(child), 1)
            place = own.one_of("place", child != mate)[:, None]
            beside = jnp.clip(place + jnp.where(side < 0.5, 1, -1), 0, self.size - 1)
            here = self._place_of(at(mate, place), child)
            neighbor = self._place_of(at(mate, beside), child)
            target = jnp.where(style < BY_ADJACENCY, neighbor + jnp.sign(here - neighbor), place)
            is_made = turn <= integer_below(how_many, MOST_CROSSOVER_MOVES)
            return self._moved(child, here, jnp.where(is_made, target, here), move, 1)

        return control_flow.fori_loop(MOST_CROSSOVER_MOVES, one_move, parent)

    def mutation(self, x: Array, rng: RandomStreams) -> Array:
        """2-opt, a swap, or the insertion of up to three things elsewhere."""
        move, start, length, scope, how_many = rng.uniform("mutation", 5, len(x), 1)
        here = integer_below(start, self.size)
        farthest = self.size - 1
        longest = jnp.where(scope < SHORT_MOVES, min(LONGEST_SHORT_MOVE, farthest), farthest)
        there = here + (1 + integer_below(length, longest))
        there = jnp.where(there < self.size, there, there - self.size)
        inserted = 1 + integer_below(how_many**3, MOST_INSERTED)  # Mostly one.
        return self._moved(x, here, there, move, inserted)

    def _place_of(self, thing: Array, x: Array) -> Array:
        """(k, 1) where each row of x has its `thing` (k, 1)."""
        places = jnp.where(x == thing, indices(self.size)[None], 0)
        return materialized(places.max(axis=1, keepdims=True))

    def _moved(
        self, x: Array, here: Array, there: Array, move: Array, inserted: Array | int
    ) -> Array:
        """Take the thing from `here` (k, 1) to `there`, by the move that the draw `move` picks.

        Each place between the two works out where its new thing comes from. An insertion of
        `inserted` things is a rotation of that stretch.
        """
        place = indices(self.size)[None]
        low, high = jnp.minimum(here, there), jnp.maximum(here, there)
        inserted = jnp.minimum(inserted, high - low)
        shift = jnp.where(here < there, inserted, high - low + 1 - inserted)
        low, high, shift, move = materialized((low, high, shift, move))
        rotated = jnp.where(place + shift > high, place + shift - (high - low + 1), place + shift)
        source = jnp.where(move < REVERSAL_BELOW, low + high - place, rotated)
        source = jnp.where(move < INSERTION_BELOW, source, exchanged(place, low, high))
        return at(x, jnp.where((low <= place) & (place <= high), source, place))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return x.argsort(kind="stable").argsort().astype(float)

    def radices(self) -> np.ndarray:
        return np.arange(self.size, 0, -1.0)

    def numbered(self, digits: np.ndarray) -> np.ndarray:
        """The digits are a Lehmer code: each counts the smaller things after it."""
        order = digits.astype(float)
        for place in reversed(range(self.size - 1)):
            order[:, place + 1 :] += order[:, place + 1 :] >= order[:, place, None]
        return order
