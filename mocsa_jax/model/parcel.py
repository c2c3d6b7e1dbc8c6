"""A black box's `args`, in a form that passes through `jit` and `vmap` unchanged."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from mocsa_jax.arrays import PyTree
from mocsa_jax.model.containers import with_ordered_keys
from mocsa_jax.model.data import narrowed


class _Opaque:
    """Any object as static data: equal to another only if it is the same, or the same text."""

    def __init__(self, value: object) -> None:
        self.value = value
        self.key = (type(value), value) if isinstance(value, str | bytes) else id(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class _Numbers(NamedTuple):
    """The type and dtype of a leaf that was a Python number or from NumPy."""

    type: type
    dtype: np.dtype


# What a leaf was; None for a JAX array.
_Origin: TypeAlias = _Opaque | _Numbers | None
_Arrays: TypeAlias = tuple[np.ndarray | jax.Array, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parcel:
    """Numbers travel as arrays, so that they can be mapped over. All else is static.

    Attributes:
        arrays: for each leaf, nothing, or its value, or for 64 bits its value in 32 and both
            halves of its bits.
        origins: for each leaf, what it was.
    """

    arrays: list[_Arrays]
    tree: PyTreeDef = dataclasses.field(metadata={"static": True})
    origins: tuple[_Origin, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, args: PyTree) -> "Parcel":
        """Pack `args`, unless they are a parcel already."""
        if isinstance(args, Parcel):
            return args
        leaves, tree = jax.tree.flatten(with_ordered_keys(args))
        packed = [_pack(leaf) for leaf in leaves]
        return cls([arrays for arrays, _ in packed], tree, tuple(origin for _, origin in packed))

    def open(self) -> PyTree:
        """The `args` as the user gave them."""
        return self.tree.unflatten(map(_unpack, self.arrays, self.origins))


def _pack(leaf: object) -> tuple[_Arrays, _Origin]:
    if isinstance(leaf, jax.Array):
        return (leaf,), None
    if not (type(leaf) in (bool, int, float, np.ndarray) or isinstance(leaf, np.generic)):
        return (), _Opaque(leaf)
    array = np.asarray(leaf)
    bits = 8 * array.dtype.itemsize
    if array.dtype.kind not in "biuf" or bits > 64:
        return (), _Opaque(leaf)
    origin = _Numbers(type(leaf), array.dtype)
    return ((narrowed(array), *_halves(array)) if bits == 64 else (array,)), origin


def _unpack(arrays: _Arrays, origin: _Origin) -> object:
    if isinstance(origin, _Opaque):
        return origin.value
    if origin is None or any(isinstance(array, jax.core.Tracer) for array in arrays):
        return arrays[0]
    value = np.array(arrays[0])
    if len(arrays) > 1:
        exact = _from_halves(np.asarray(arrays[1]), np.asarray(arrays[2]), origin.dtype)
        # The halves mean nothing once arithmetic has been mapped over the problem.
        if np.array_equal(narrowed(exact), value, equal_nan=True):
            value = exact
    return value if origin.type is np.ndarray or value.ndim else origin.type(value)


def _halves(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bits = array.view(np.uint64)
    return (bits >> 32).astype(np.uint32), bits.astype(np.uint32)


def _from_halves(high: np.ndarray, low: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.asarray(high.astype(np.uint64) << 32 | low.astype(np.uint64)).view(dtype)
