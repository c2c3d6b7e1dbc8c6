"""What every kind of variable provides: `Moves` for the search, and a `Kind` for the user."""

import itertools
import math
from collections.abc import Callable, Sequence, Sized
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mocsa_jax.model.containers import Json
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import (
    AnyArray,
    PyTree,
    fused_sum,
    indices,
    materialized,
    take,
    working_dtype,
)
from mocsa_jax.tools.jax_modes import is_traced
from mocsa_jax.tools.randomness import RandomStreams, integer_below

# --- What every kind of variable provides, for the search.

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

    def random_points(self, count: int, rng: RandomStreams) -> Array:
        """(count, n) anywhere in the space."""
        return self.into_space(self.sample(count, rng), rng)

    def redrawn(self, x: Array, share: Array, rng: RandomStreams) -> Array:
        """x with about `share` (k,) of each row drawn anew."""
        anew = rng.uniform("redrawn", *x.shape) < share[:, None]
        return jnp.where(anew, self.random_points(len(x), rng), x)

    def basin_hop(self, x: Array, mate: Array, rng: RandomStreams) -> Array:
        """Starts for a local search: points of the space that keep a part of each row of x."""
        # Three in ten of these shares are above 1.
        return self.redrawn(x, 2 * rng.uniform("share", len(x)) ** 2, rng)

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

    def mutation_or_leap(self, x: Array, leaps: Array, rng: RandomStreams) -> Array:
        """`mutation`, but a number moves by `leaps` (k,) of its range wherever that is not 0."""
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


# --- What every kind of variable provides, for the user's side of a run.

MOST_ENTRIES = 1_000_000  # Of one variable, and the options of one choice.


class Kind:
    """An array of variables. Inside a run each entry is one float, its *code*.

    A kind is a dataclass of the user's arguments. They are checked only once a problem is built,
    so that an error can name the variable.
    """

    shape: Any  # As the user wrote it, and a tuple once `checked`.
    log: bool = False  # Its codes are the logarithms of its values.
    whole: ClassVar[bool] = True  # Its codes are whole numbers.
    is_pytree: ClassVar[bool] = False  # Its value is any pytree, and a table holds its codes.
    oldest_format: ClassVar[int] = 2  # Of a result's file that can hold it.

    @property
    def entry_shape(self) -> tuple[int, ...]:
        """The shape of the value that one code stands for."""
        return ()

    @property
    def takes_text(self) -> bool:
        """Whether its cells in a table may be text."""
        return False

    def checked(self, name: str) -> "Kind":
        """The same, with its arguments as arrays and tuples."""
        raise NotImplementedError

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest code, as numbers or arrays."""
        raise NotImplementedError

    def start_codes(self) -> ArrayLike:
        """Where a kind with no bounds begins; NaN for any other."""
        return np.nan

    def entry_names(self, name: str) -> list[str]:
        """The default name of each code. `name` is empty for a variable that stands alone."""
        return names_in_array(name, self.shape)

    def moves(self) -> type[Moves]:
        """The class that searches its codes."""
        raise NotImplementedError

    def decode(self, codes: AnyArray) -> PyTree:
        """The user's values for codes (..., *shape), in NumPy or in JAX."""
        raise NotImplementedError

    def cells(self, codes: np.ndarray) -> np.ndarray:
        """What a table shows for codes (k, *shape). `encode` takes that too."""
        return codes if self.is_pytree else self.decode(codes)

    def encode(self, name: str, values: ArrayLike) -> np.ndarray:
        """The inverse of `decode`. Refuses what is no value of this kind."""
        raise NotImplementedError

    def encode_traced(self, name: str, values: PyTree) -> jax.Array:
        """`encode` for values that are not known yet. One of another kind becomes the nearest."""
        return jnp.round(as_traced_floats(name, values))

    def check_traceable(self, name: str) -> None:
        """Refuse values that a JAX function cannot get."""

    def to_json(self) -> Json:
        """Its class and its arguments, for a file's header."""
        stated = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        return {"kind": type(self).__name__, "stated": stated}

    def identity(self) -> Json:
        """What a checkpoint knows it by. For a statement that was released, this never changes."""
        return self.to_json()

    @staticmethod
    def from_json(data: Json) -> "Kind":
        """The inverse of `to_json`."""
        kind = public_kinds()[data["kind"]]
        if "stated" not in data:
            return kind.from_json(data)
        return kind(**data["stated"]).checked("a stored variable")


def public_kinds() -> dict[str, type[Kind]]:
    """The kinds that users state, by name."""
    kinds = reversed(Kind.__subclasses__())
    return {kind.__name__: kind for kind in kinds if not kind.__name__.startswith("_")}


def subscripts(shape: tuple[int, ...]) -> list[str]:
    """Each index of an array as text, such as '[1][0]'."""
    axes = ([f"[{index}]" for index in range(length)] for length in shape)
    return list(map("".join, itertools.product(*axes)))


def names_in_array(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's entries. Those of a vector with no name are x1, x2, ..."""
    if not name and len(shape) == 1:
        return [f"x{index + 1}" for index in range(shape[0])]
    return [(name or "x") + index for index in subscripts(shape)]


def shape_of(name: str, shape: object) -> tuple[int, ...]:
    """The `shape` argument of a variable, checked and as a tuple."""
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    found = tuple(checks.whole_number(f"each length in the shape of {name}", n, 1) for n in lengths)
    checks.whole_number(f"the number of entries of {name}", math.prod(found), 1, MOST_ENTRIES)
    return found


def as_floats(name: str, leaf: ArrayLike) -> np.ndarray:
    """Real numbers in float64, with NaN where they are masked."""
    try:
        array = np.asarray(leaf)
        if array.dtype.kind in "UScmM":
            raise TypeError(array.dtype)
        floats = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers in regular arrays, got {leaf!r}") from error
    return np.where(np.ma.getmask(leaf), np.nan, floats) if np.ma.is_masked(leaf) else floats


def as_traced_floats(name: str, leaf: ArrayLike) -> jax.Array:
    """Real numbers in the working dtype, of which some may be traced."""
    if not is_traced(leaf):
        leaf = as_floats(name, leaf)
    return jnp.asarray(leaf, working_dtype())


def as_ints(codes: AnyArray) -> AnyArray:
    """Whole codes as the widest ints at hand."""
    return codes.astype(int if isinstance(codes, jax.Array) else np.int64)


def check_counts(name: str, parts: Sequence[Sized]) -> None:
    """Refuse arrays of one stack of points that differ in their number of rows."""
    if len({len(part) for part in parts}) > 1:
        raise ValueError(f"{name} must hold the same number of points in each of its arrays")


def refuse(name: str, wanted: str, wrong: np.ndarray) -> NoReturn:
    """Raise an error that shows the first of the `wrong` values."""
    raise ValueError(f"{name} must be {wanted}, got {wrong.tolist()[0]!r}")
