"""What every kind of variable provides, for the user's side of a run."""

import itertools
import math
from collections.abc import Sequence, Sized
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.model.containers import Json
from mocsa_jax.model.kinds.moves import Moves
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import AnyArray, PyTree, working_dtype
from mocsa_jax.tools.jax_modes import is_traced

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
