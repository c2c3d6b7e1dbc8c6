"""Orders."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax import checks
from mocsa_jax.arrays import indices, where, working_dtype
from mocsa_jax.fusion import stored
from mocsa_jax.model.kinds.kind import MOST_ENTRIES, Kind, as_floats, as_ints, refuse
from mocsa_jax.model.kinds.moves import Moves, at, exchanged
from mocsa_jax.randomness import Dice, below

# Where each move ends among all. The rest are swaps.
REVERSALS, INSERTIONS = 0.4, 0.85
SHUFFLES = 12
LESSONS = 3  # The most that a child takes from its mate.


@dataclass(frozen=True, eq=False)
class Permutation(Kind):
    """An order of n things. A function gets (n,) ints, which hold each of 0 to n - 1 once."""

    n: int

    @property
    def shape(self) -> tuple[int]:  # type: ignore[override]
        return (self.n,)

    def checked(self, name: str) -> "Permutation":
        return Permutation(checks.whole_number(f"the length of {name}", self.n, 1, MOST_ENTRIES))

    def bounds(self) -> tuple[Any, Any]:
        return 0, self.n - 1

    def moves(self) -> type[Moves]:
        return Orders

    def decode(self, codes: Any) -> Any:
        return as_ints(codes)

    def encode(self, name: str, values: Any) -> np.ndarray:
        codes = as_floats(name, values)
        if codes.shape[-1:] == self.shape:
            rows = codes.reshape(-1, self.n)
            if (wrong := (np.sort(rows) != np.arange(self.n)).any(axis=1)).any():
                wanted = f"a permutation, with each of 0 to {self.n - 1} once"
                refuse(name, wanted, rows[wrong, :30])
        return codes


class Orders(Moves):
    """No move sorts or scatters, which would cost a CPU thirty times as much as these."""

    @staticmethod
    def stands_alone(shape: tuple[int, ...]) -> bool:
        return True

    def sample(self, count: int, dice: Dice) -> Array:
        """By the swap-or-not shuffle: all pair up around a random mirror, and toss a coin."""
        order = jnp.broadcast_to(indices(self.size)[None], (count, self.size))
        for turn, mirror in enumerate(below(dice.uniform("mirror", SHUFFLES, count, 1), self.size)):
            partner = jnp.where(order > mirror, self.size, 0) + mirror - order
            heads = dice.for_units(f"coin {turn}", jnp.maximum(order, partner), count) < 0.5
            order = jnp.where(heads, partner, order)
        return order.astype(working_dtype())

    def redrawn(self, x: Array, share: Array, dice: Dice) -> Array:
        fresh = stored(self.sample(len(x), dice))
        return where(share > 1, fresh, where(share > 0, self.crossover(x, fresh, x, dice), x))

    def crossover(self, parent: Array, mate: Array, base: Array, dice: Dice) -> Array:
        """A few moves, each of which puts a thing where the mate has it, or beside what it has."""
        adjacent, lessons = dice.uniform("crossover", 2, len(parent), 1)

        def learn(turn: Array, child: Array) -> Array:
            own = dice.part(turn)
            move, side = own.uniform("lesson", 2, len(child), 1)
            place = own.one_of("place", child != mate)[:, None]
            beside = jnp.clip(place + jnp.where(side < 0.5, 1, -1), 0, self.size - 1)
            here, there = (self._place_of(at(mate, each), child) for each in (place, beside))
            target = jnp.where(adjacent < 0.6, there + jnp.sign(here - there), place)
            taught = turn <= below(lessons, LESSONS)
            return self._moved(child, here, jnp.where(taught, target, here), move, 1)

        return lax.fori_loop(0, LESSONS, learn, parent)

    def mutation(self, x: Array, dice: Dice, leaps: Any = 0) -> Array:
        """2-opt, a swap, or the insertion of up to three things elsewhere."""
        move, start, length, reach, many = dice.uniform("mutation", 5, len(x), 1)
        here = below(start, self.size)
        shift = 1 + below(length, jnp.where(reach < 0.25, min(6, self.size - 1), self.size - 1))
        there = jnp.where(here + shift < self.size, here + shift, here + shift - self.size)
        return self._moved(x, here, there, move, 1 + below(many**3, 3))

    def _place_of(self, thing: Array, x: Array) -> Array:
        return stored(jnp.where(x == thing, indices(self.size)[None], 0).max(axis=1, keepdims=True))

    def _moved(self, x: Array, here: Array, there: Array, move: Array, many: Any) -> Array:
        """Take the thing from `here` (k, 1) to `there`; an insertion takes `many` along."""
        place, low, high = (
            indices(self.size)[None],
            jnp.minimum(here, there),
            jnp.maximum(here, there),
        )
        many, span = jnp.minimum(many, high - low), high - low + 1
        low, high, turn, move = stored(
            (low, high, jnp.where(here < there, many, span - many), move)
        )
        rotated = jnp.where(place + turn > high, place + turn - (high - low + 1), place + turn)
        source = jnp.where(move < REVERSALS, low + high - place, rotated)
        source = jnp.where(move < INSERTIONS, source, exchanged(place, low, high))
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
