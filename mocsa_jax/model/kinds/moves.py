"""What every kind of variable provides, for the search."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.tools.arrays import fused_sum, indices, materialized, take, working_dtype
from mocsa_jax.tools.randomness import RandomStreams, integer_below

FEW_VARIABLES = 40  # Up to here a CPU vectorizes better over points than over variables.
# One draw picks the part that a crossover takes. In a table it is whole rows below the first of
# these and whole columns below the second; in any array it is a stretch above the third. The rest
# is single codes.
ROWS_BELOW = 0.5
COLUMNS_BELOW = 0.7
STRETCH_ABOVE = 0.8


class Moves:
    """For a *block* of n codes, in arrays (k, n). The defaults suit codes that have no order.

    Attributes:
        lower, upper: (n,) float64.
        whole, free: (n,) the codes that are whole numbers, and those that are not fixed.
        shape: that of the user's array, if the block is one; otherwise (n,).
    """

    combinatorial: ClassVar[bool] = True  # No point lies between two others.

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, whole: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.whole = whole
        self.shape = shape
        self.size = len(lower)
        self.free = upper > lower

    @staticmethod
    def stands_alone(shape: tuple[int, ...]) -> bool:
        """Whether such an array is a block of its own. The rest of its kind share one."""
        return len(shape) > 1

    @property
    def counts(self) -> np.ndarray:
        """(n,) how many whole values each code has."""
        return self.upper - self.lower + 1

    def sample(self, count: int, rng: RandomStreams) -> Array:
        """(count, n) random points, which `into_space` completes."""
        counts = self.counts.astype(working_dtype())
        return jnp.floor(rng.uniform("fresh", count, self.size) * counts[None])

    def redrawn(self, x: Array, share: Array, rng: RandomStreams) -> Array:
        """x with about `share` (k,) of each row drawn anew."""
        anew = rng.uniform("redrawn", *x.shape) < share[:, None]
        return jnp.where(anew, self.into_space(self.sample(len(x), rng), rng), x)

    def crossover(self, parent: Array, mate: Array, base: Array, rng: RandomStreams) -> Array:
        """The parent, with the mate's codes in a part of where those differ from the base's.

        A part is a random share, a stretch, or whole rows or columns, which keeps their sums.
        """
        part, share, start, length = rng.uniform("crossover", 4, len(parent), 1)
        place, width = indices(self.size)[None], self.shape[-1]
        group = place
        if len(self.shape) > 1:
            group = jnp.where(part < COLUMNS_BELOW, place % width, place)
            group = jnp.where(part < ROWS_BELOW, place // width, group)
        # Squared draws favour small parts.
        scattered = rng.uniform_by_group("parts", group, len(parent)) < share**2
        first = integer_below(start, self.size)
        stretch = (place >= first) & (place <= first + integer_below(length**2, self.size))
        chosen = jnp.where(part > STRETCH_ABOVE, stretch, scattered)
        return jnp.where(chosen & (mate != base), mate, parent)

    def mutation(self, x: Array, rng: RandomStreams) -> Array:
        """A neighbour of each row."""
        raise NotImplementedError

    def mutation_or_hop(self, x: Array, hops: Array, rng: RandomStreams) -> Array:
        """`mutation`, but a number moves by `hops` (k,) of its range wherever that is not 0."""
        return self.mutation(x, rng)

    def into_space(self, x: Array, rng: RandomStreams) -> Array:
        """The points of the space that sampled, crossed or mutated rows stand for."""
        return x

    def squared_distances(self, a: Array, b: Array) -> Array:
        """(j, k) between the rows of a and b, for D_cut. No code adds more than 1."""
        return summed_over_codes(lambda a, b: (a != b).astype(a.dtype), a, b)

    @property
    def mean_square(self) -> float:
        """The mean of the squared distance between two random points."""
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


def summed_over_codes(term: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """(j, k) the sums of `term` between the rows of a (j, n) and those of b (k, n)."""
    if a.shape[1] > FEW_VARIABLES:
        return materialized(term(a[:, None], b[None]).sum(axis=2))
    # Too few variables to vectorize over, so b's rows go last. Only a flat array is sure to be
    # stored in that order.
    a_by_code, b_by_code = (materialized(x.T.ravel()).reshape(x.T.shape) for x in (a, b))
    return materialized(fused_sum(term(a_by_code[:, :, None], b_by_code[:, None]), axis=0))


def at(x: Array, columns: Array) -> Array:
    """Each row's own `columns` (k, j) of x (k, n)."""
    return materialized(take(x, (indices(len(x))[:, None], columns)))


def exchanged(place: Array, one: Array, other: Array) -> Array:
    """Where each place takes its entry from, if two change places."""
    return jnp.where(place == one, other, jnp.where(place == other, one, place))
