"""Reals with no bounds, such as the weights of a network.

Their *home* is the box from `start - scale` to `start + scale`. It stands in for the bounds
wherever a search draws points or measures steps, and a point may leave it.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath
from numpy.typing import ArrayLike

from mocsa_jax.model import containers
from mocsa_jax.model.containers import Json
from mocsa_jax.model.kinds.kind import (
    Kind,
    Moves,
    as_floats,
    as_traced_floats,
    check_counts,
    names_in_array,
    refuse,
)
from mocsa_jax.model.kinds.numeric import Numbers, inward
from mocsa_jax.tools.arrays import AnyArray, PyTree, take, working_dtype
from mocsa_jax.tools.randomness import RandomStreams

FARTHEST = 1e6  # In scales from the start. Squares of such distances still fit float32 with ease.


@dataclass(frozen=True, eq=False, repr=False)
class Unbounded(Kind):
    """Floats with no bounds. The search begins at `start`, and goes far only where that pays.

    Args:
        start: a number, an array or any pytree, such as an Equinox or Flax module. Its
            floating-point arrays and numbers are the variables; any other leaf stays as it is.
        scale: the size of a large change: a number, or a pytree like `start`. By default the root
            mean square of each array.
    """

    start: PyTree
    _: KW_ONLY
    scale: PyTree = None
    whole = False

    def checked(self, name: str) -> Kind:
        return _CheckedUnbounded(name, self.start, self.scale)

    @staticmethod
    def from_json(data: Json) -> Kind:
        def leaf(label: str, stored: Json) -> PyTree:
            if label == "constant":
                return stored
            dtype = jnp.dtype(stored["dtype"])
            if label == "variables":
                return np.zeros(stored["shape"], dtype)
            return np.array(stored["entries"], dtype)

        return Unbounded(containers.from_json(data["start"], leaf)).checked("a stored variable")

    def __repr__(self) -> str:
        sizes = [np.size(leaf) for leaf in jax.tree.leaves(self.start) if _holds_floats(leaf)]
        return f"Unbounded({type(self.start).__name__} of {sum(sizes):,} floats)"


@dataclass(frozen=True)
class _Leaf:
    """An array of variables: its `place` among all leaves, and the `codes` that it takes."""

    path: KeyPath
    place: int
    codes: slice
    shape: tuple[int, ...]
    dtype: np.dtype
    is_jax: bool

    def decode(self, codes: AnyArray) -> ArrayLike:
        array = codes[..., self.codes].reshape(codes.shape[:-1] + self.shape)
        if self.dtype.itemsize < array.dtype.itemsize:
            array = array.astype(self.dtype)
        if isinstance(array, jax.Array):
            return array
        # A module with NumPy's arrays cannot be indexed by a traced value.
        return jax.device_put(array) if self.is_jax else array[()]


class _CheckedUnbounded(Kind):
    """An `Unbounded` as one vector of codes, which are the floats themselves."""

    whole = False
    is_pytree = True
    oldest_format = 3

    def __init__(self, name: str, start: PyTree, scale: PyTree) -> None:
        found, self._tree = jax.tree.flatten_with_path(start)
        self._all_leaves = [leaf for _, leaf in found]
        self._leaves = _variables_among(found)
        if not self._leaves:
            raise ValueError(
                f"start of {name} must hold floating-point numbers, but has none; got "
                f"{_in_brief(start)}. Write 0.0 for 0, or use .astype(float)"
            )
        self.shape = (self._leaves[-1].codes.stop,)
        starts = [np.array(self._all_leaves[leaf.place], np.float64) for leaf in self._leaves]
        for leaf, values in zip(self._leaves, starts, strict=True):
            if not np.isfinite(values).all():
                where = f"start of {name}{_at(leaf)}"
                refuse(where, "finite", values[~np.isfinite(values)])
        scales = _default_scales(starts) if scale is None else self._given_scales(name, scale)
        self._start = np.concatenate([values.ravel() for values in starts])
        self._scale = np.concatenate([values.ravel() for values in scales])

    def _given_scales(self, name: str, scale: PyTree) -> list[np.ndarray]:
        is_one_number = np.isscalar(scale) or getattr(scale, "ndim", None) == 0
        scales = []
        for leaf in self._leaves:
            where = f"scale of {name}{'' if is_one_number else _at(leaf)}"
            values = as_floats(where, scale if is_one_number else _part_of(where, scale, leaf))
            wrong = ~(np.isfinite(values) & (values > 0))
            if wrong.any():
                refuse(where, "positive and finite", values[wrong])
            try:
                scales.append(np.broadcast_to(values, leaf.shape))
            except ValueError:
                raise ValueError(
                    f"{where} must be one number or fit the shape {leaf.shape} of start, got shape "
                    f"{values.shape}"
                ) from None
        return scales

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self._start - self._scale, self._start + self._scale

    def start_codes(self) -> np.ndarray:
        return self._start

    def moves(self) -> type[Moves]:
        return UnboundedNumbers

    def entry_names(self, name: str) -> list[str]:
        """Its arrays are named by their paths, which follow the variable's own `name`, if any."""
        names: list[str] = []
        for leaf in self._leaves:
            parts = [name, containers.name_of(leaf.path) if leaf.path else ""]
            names += names_in_array(".".join(filter(None, parts)), leaf.shape)
        return names

    def decode(self, codes: AnyArray) -> PyTree:
        leaves = list(self._all_leaves)
        for leaf in self._leaves:
            leaves[leaf.place] = leaf.decode(codes)
        return jax.tree.unflatten(self._tree, leaves)

    def encode(self, name: str, values: PyTree) -> np.ndarray:
        return np.concatenate(self._parts(name, values, as_floats), axis=1)

    def encode_traced(self, name: str, values: PyTree) -> Array:
        return jnp.concatenate(self._parts(name, values, as_traced_floats), axis=1)

    def _parts(
        self, name: str, values: PyTree, convert: Callable[[str, ArrayLike], AnyArray]
    ) -> list[AnyArray]:
        """(k, size) each array, found by its path, so that the dicts of a loaded result will do."""
        parts = []
        for leaf in self._leaves:
            where = name + _at(leaf)
            array = convert(where, _part_of(where, values, leaf))
            if leaf.shape not in (array.shape, array.shape[1:]):
                raise ValueError(
                    f"{where} must have the shape {leaf.shape} or be a stack of such, got shape "
                    f"{array.shape}"
                )
            parts.append(array.reshape(-1, math.prod(leaf.shape)))
        check_counts(name, parts)
        return parts

    def to_json(self) -> Json:
        """The form of `start`, without the values of the variables."""
        leaves = [_constant_to_json(leaf) for leaf in self._all_leaves]
        for leaf in self._leaves:
            leaves[leaf.place] = {"variables": {"shape": leaf.shape, "dtype": leaf.dtype.name}}
        return {"kind": "Unbounded", "start": containers.to_json(self._tree, iter(leaves))}


def _holds_floats(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size > 0
    return isinstance(leaf, float)


def _variables_among(leaves: list[tuple[KeyPath, PyTree]]) -> list[_Leaf]:
    found, taken = [], 0
    for place, (path, leaf) in enumerate(leaves):
        if _holds_floats(leaf):
            codes = slice(taken, taken + np.size(leaf))
            dtype = np.dtype(getattr(leaf, "dtype", float))
            found.append(
                _Leaf(path, place, codes, np.shape(leaf), dtype, isinstance(leaf, jax.Array))
            )
            taken = codes.stop
    return found


def _default_scales(starts: list[np.ndarray]) -> list[np.ndarray]:
    """An array of zeros, such as a bias, has the size of the matrices beside it, or else 1."""
    sizes = [math.sqrt(np.mean(values**2)) for values in starts]
    of_matrices = [size for size, values in zip(sizes, starts, strict=True) if values.ndim > 1]
    fallback = max(of_matrices, default=0) or 1
    pairs = zip(starts, sizes, strict=True)
    return [np.full(values.shape, size or fallback, float) for values, size in pairs]


def _part_of(name: str, value: PyTree, leaf: _Leaf) -> PyTree:
    try:
        return containers.part_at(value, leaf.path)
    except KeyError:
        raise ValueError(
            f"{name} is missing: give a pytree like start, got {_in_brief(value)}"
        ) from None


def _at(leaf: _Leaf) -> str:
    return f" at {containers.name_of(leaf.path)}" if leaf.path else ""


def _in_brief(value: PyTree) -> str:
    if hasattr(value, "dtype"):
        return f"an array of {value.dtype}"
    return repr(value) if value is None or np.isscalar(value) else f"a {type(value).__name__}"


def _constant_to_json(leaf: object) -> Json:
    """What is neither text nor numbers, such as a function or a key, is stored as None."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        if jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool:
            return {"array": {"entries": leaf.tolist(), "dtype": leaf.dtype.name}}
        return {"constant": None}
    return {"constant": leaf if isinstance(leaf, int | str) else None}


def limits_around(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far variables with this home may go, so that an endless fall ends in finite numbers."""
    reach = FARTHEST * (upper - lower) / 2
    return lower - reach, upper + reach


class UnboundedNumbers(Numbers):
    """Only a move of a single variable goes further from home than its parents.

    Such a trial wins only if that move has paid. A crossover that wins by its other variables would
    let those with no effect drift off, faster in each generation.
    """

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return inward(*limits_around(self.lower, self.upper), working_dtype())

    def crossover(self, parent: Array, mate: Array, base: Array, rng: RandomStreams) -> Array:
        lower, upper = self.home()
        family = jnp.stack([parent, mate, base])
        least = jnp.minimum(family.min(axis=0), lower[None])
        most = jnp.maximum(family.max(axis=0), upper[None])
        return jnp.clip(super().crossover(parent, mate, base, rng), least, most)

    def step_range(self, value: Array, variable: Array) -> Array:
        """Far from home, steps grow with the way that has been gone."""
        lower, upper = self.home()
        from_start = abs(value - take((lower + upper) / 2, variable))
        return jnp.maximum(super().step_range(value, variable), from_start)
