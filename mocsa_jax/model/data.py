"""The user's `args`, kept from being rounded or wrapped without a word."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mocsa_jax import checks

FAINTEST = 1e-4  # The share of an array's range that rounding may cost with no warning.


def traceable(args: Any) -> Any:
    """A private copy of `args` in which equal shapes have equal types, whatever made them."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not getattr(leaf, "weak_type", False):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(leaf.dtype)
        if np.ma.is_masked(leaf):
            raise TypeError("args holds a masked array, whose mask JAX would drop; use .filled()")
        array = np.array(leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"args must be a pytree of numbers and arrays, but holds {type(leaf).__name__}; "
                "let the functions close over anything else"
            )
        return array

    return jax.tree.map(convert, args)


def check_precision(args: Any) -> None:
    """Refuse data that JAX's 32 bits would wrap or overflow, and warn of data that they blur."""
    remedy = "call jax.config.update('jax_enable_x64', True) first, or shift it towards 0"
    for path, leaf in jax.tree.leaves_with_path(args):
        if not _narrows(leaf):
            continue
        name, wide = f"args{jax.tree_util.keystr(path)}", np.asarray(leaf)
        wide = wide[np.isfinite(wide)]
        narrow = _narrowed(wide)
        lost = ~np.isfinite(narrow) if wide.dtype.kind == "f" else narrow != wide
        if lost.any():
            raise ValueError(f"{name} holds {wide[lost][0]}, beyond {narrow.dtype}; {remedy}")
        # Below 2**24 rounding is as users of float32 expect it.
        error = abs(narrow - wide).max(initial=0)
        if abs(wide).max(initial=0) > 2**24 and 0 < FAINTEST * np.ptp(wide) < error:
            checks.warn(f"float32 blurs the values of {name} by up to {error:g}; {remedy}")


def _narrows(leaf: Any) -> bool:
    concrete = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)
    wide = concrete and leaf.dtype in (np.int64, np.uint64, np.float64)
    return wide and not jax.config.values["jax_enable_x64"]


def _narrowed(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4")


class _Itself:
    """Any object as static data: equal to another only if it is the same, or the same text."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key = (type(value), value) if isinstance(value, str | bytes) else id(value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Itself) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parcel:
    """A black box's `args` in a form that passes through `jit` and `vmap` unchanged.

    Attributes:
        arrays: for each leaf, nothing, or its value, or for 64 bits its value in 32 and both
            halves of its bits.
        kinds: for each leaf, the object itself, or its type and dtype.
    """

    arrays: list[tuple[Any, ...]]
    tree: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, args: Any) -> "Parcel":
        if isinstance(args, Parcel):
            return args
        leaves, tree = jax.tree.flatten(args)
        packed = [_pack(leaf) for leaf in leaves]
        return cls([arrays for arrays, _ in packed], tree, tuple(kind for _, kind in packed))

    def open(self) -> Any:
        return self.tree.unflatten(map(_unpack, self.arrays, self.kinds))


def _pack(leaf: Any) -> tuple[tuple[Any, ...], Any]:
    if isinstance(leaf, jax.Array):
        return (leaf,), None
    plain = type(leaf) in (bool, int, float, np.ndarray) or isinstance(leaf, np.generic)
    array = np.asarray(leaf if plain else None)
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        return (), _Itself(leaf)
    kind = type(leaf), array.dtype
    if array.dtype.itemsize < 8:
        return (array,), kind
    bits = array.view(np.uint64)
    return (_narrowed(array), (bits >> 32).astype(np.uint32), bits.astype(np.uint32)), kind


def _unpack(arrays: tuple[Any, ...], kind: Any) -> Any:
    if not arrays:
        return kind.value
    if kind is None or any(isinstance(array, jax.core.Tracer) for array in arrays):
        return arrays[0]
    (original, dtype), value = kind, np.array(arrays[0])
    if len(arrays) == 3:
        high, low = (np.asarray(half).astype(np.uint64) for half in arrays[1:])
        exact = np.asarray(high << 32 | low).view(dtype)
        # The halves mean nothing once arithmetic has been mapped over the problem.
        value = exact if np.array_equal(_narrowed(exact), value, equal_nan=True) else value
    return value if original is np.ndarray or value.ndim else original(value)
