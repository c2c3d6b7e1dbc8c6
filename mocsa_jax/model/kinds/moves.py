"""What every kind of variable provides, for the search."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import indices, take, working_dtype
from mocsa_jax.fusion import stored
from mocsa_jax.randomness import Dice, below

FEW_VARIABLES = 40


class Moves:
    """For a *block* of n codes, in arrays (k, n). The defaults suit codes that have no order.

    Attributes:
        lower, upper: (n,) float64.
        whole: (n,) bool.
        shape: that of the user's array, if the block is one; otherwise (n,).
    """

    combinatorial: ClassVar[bool] = True  # No point lies between two others.

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, whole: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self.lower, self.upper, self.whole, self.shape = lower, upper, whole, shape
        self.size, self.free = len(lower), upper > lower

    @staticmethod
    def stands_alone(shape: tuple[int, ...]) -> bool:
        """Whether such an array is a block of its own. The rest of its kind share one."""
        return len(shape) > 1

    @property
    def counts(self) -> np.ndarray:
        """(n,) how many whole values each code has."""
        return self.upper - self.lower + 1

    def sample(self, count: int, dice: Dice) -> Array:
        counts = self.counts.astype(working_dtype())
        return jnp.floor(dice.uniform("fresh", count, self.size) * counts[None])

    def redrawn(self, x: Array, share: Array, dice: Dice) -> Array:
        """With about `share` (k,) of each row drawn anew."""
        anew = dice.uniform("redrawn", *x.shape) < share[:, None]
        return jnp.where(anew, self.settled(self.sample(len(x), dice), dice), x)

    def crossover(self, parent: Array, mate: Array, base: Array, dice: Dice) -> Array:
        """The parent, with the mate's codes in a part of where those differ from the base's.

        A part is a random share, a stretch, or whole rows or columns, which keeps their sums.
        """
        part, share, start, length = dice.uniform("crossover", 4, len(parent), 1)
        place, width = indices(self.size)[None], self.shape[-1]
        unit = place
        if len(self.shape) > 1:
            unit = jnp.where(
                part < 0.5, place // width, jnp.where(part < 0.7, place % width, place)
            )
        first = below(start, self.size)
        stretch = (place >= first) & (place <= first + below(length**2, self.size))
        chosen = jnp.where(
            part > 0.8, stretch, dice.for_units("parts", unit, len(parent)) < share**2
        )
        return jnp.where(chosen & (mate != base), mate, parent)

    def mutation(self, x: Array, dice: Dice, leaps: Any = 0) -> Array:
        """A neighbour of each row. `leaps` (k,) asks a number for a step of that length."""
        raise NotImplementedError

    def settled(self, x: Array, dice: Dice) -> Array:
        """Children as points of the space."""
        return x

    def squared_distances(self, a: Array, b: Array) -> Array:
        """(j, k) between the rows of a and b, for D_cut. No code adds more than 1."""
        return summed_over_codes(lambda a, b: (a != b).astype(a.dtype), a, b)

    @property
    def mean_square(self) -> float:
        """Of the distance between two random points."""
        return float((1 - 1 / self.counts).sum())

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """On the host: a point of the space for each row of any numbers between the bounds."""
        return np.where(self.whole, np.floor(x + 0.5), x)

    def radices(self) -> np.ndarray:
        """(n,) the bases of the digits that number all points; infinite for a real."""
        return np.where(self.whole | ~self.free, self.counts, np.inf)

    def numbered(self, digits: np.ndarray) -> np.ndarray:
        """On the host: the point for each row of digits."""
        return self.lower + digits


def summed_over_codes(term: Any, a: Array, b: Array) -> Array:
    """(j, k) from a (j, n) and b (k, n)."""
    if a.shape[1] > FEW_VARIABLES:
        return stored(term(a[:, None], b[None]).sum(axis=2))
    # Too few variables to vectorize over, so b's rows go last. Only a flat array is sure to be
    # stored in that order.
    theirs, ours = (stored(x.T.ravel()).reshape(x.T.shape) for x in (a, b))
    return stored(term(theirs[:, :, None], ours[:, None]).sum(axis=0))


def at(x: Array, columns: Array) -> Array:
    """Each row's own `columns` (k, j) of x (k, n)."""
    return stored(take(x, (indices(len(x))[:, None], columns)))


def exchanged(place: Array, one: Array, other: Array) -> Array:
    """Where each place takes its entry from, if two change places."""
    return jnp.where(place == one, other, jnp.where(place == other, one, place))
