"""What every kind of variable provides, for the user's side of a run."""

import math
from typing import Any, ClassVar, NoReturn

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.kinds.moves import Moves

MOST_ENTRIES = 1_000_000  # Of one variable, and the options of one choice.


class Kind:
    """An array of variables. Inside a run each entry is one float, its *code*.

    A kind is a dataclass of the user's arguments. They are checked only once a problem is built,
    so that an error can name the variable.
    """

    shape: Any
    whole: ClassVar[bool] = True  # Its codes are whole numbers.

    @property
    def entry_shape(self) -> tuple[int, ...]:
        """Of the value that one code stands for."""
        return ()

    def checked(self, name: str) -> "Kind":
        """The same, with its arguments as arrays and tuples."""
        raise NotImplementedError

    def bounds(self) -> tuple[Any, Any]:
        """Of the codes."""
        raise NotImplementedError

    def moves(self) -> type[Moves]:
        raise NotImplementedError

    def decode(self, codes: Any) -> Any:
        """The user's values for codes (..., *shape), in NumPy or in JAX."""
        raise NotImplementedError

    def encode(self, name: str, values: Any) -> np.ndarray:
        """The inverse of `decode`. Refuses what is no value of this kind."""
        raise NotImplementedError

    def check_traceable(self, name: str) -> None:
        """Refuse values that a JAX function cannot get."""

    def to_json(self) -> dict[str, Any]:
        stated = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        return {"kind": type(self).__name__, "stated": stated}

    @staticmethod
    def from_json(data: Any) -> "Kind":
        kind = {kind.__name__: kind for kind in reversed(Kind.__subclasses__())}[data["kind"]]
        return kind(**data["stated"]).checked("a stored variable")


def shape_of(name: str, shape: Any) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    shape = tuple(checks.whole_number(f"each length in the shape of {name}", n, 1) for n in lengths)
    checks.whole_number(f"the number of entries of {name}", math.prod(shape), 1, MOST_ENTRIES)
    return shape


def as_floats(name: str, leaf: Any) -> np.ndarray:
    try:
        array = np.asarray(leaf)
        if array.dtype.kind in "UScmM":
            raise TypeError(array.dtype)
        floats = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers in regular arrays, got {leaf!r}") from error
    return np.where(np.ma.getmask(leaf), np.nan, floats) if np.ma.is_masked(leaf) else floats


def as_ints(codes: Any) -> Any:
    return codes.astype(int if isinstance(codes, jax.Array) else np.int64)


def refuse(name: str, wanted: str, wrong: np.ndarray) -> NoReturn:
    raise ValueError(f"{name} must be {wanted}, got {wrong.tolist()[0]!r}")
