"""The user's `args`, kept from being rounded or wrapped without a word."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from mocsa_jax.model import containers
from mocsa_jax.model.containers import with_ordered_keys
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.jax_modes import setting

FAINTEST = 1e-4  # The share of an array's range that rounding may cost with no warning.
EXACT_INTEGERS = 2**24  # float32 holds every whole number up to here.
DEEPEST_ARRAY = 4  # Steps from a function: to a helper, say, then its dict, and an array in that.
DIGEST_LENGTH = 16  # Hexadecimal digits.

USE_X64 = "call jax.config.update('jax_enable_x64', True) first"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A part of a module that is no array, such as its activation. JAX sees no leaf in it."""

    kind: type  # Since 1, 1.0 and True are equal.
    value: Hashable


def traceable(args: PyTree, name: str = "args") -> PyTree:
    """A private copy of `args` in which equal shapes have equal types, whatever made them."""

    def convert(node: PyTree) -> PyTree:
        if not containers.is_module(node):
            return _as_array(name, node)
        return jax.tree.map(functools.partial(_in_module, name, _traced_numbers(node)), node)

    return jax.tree.map(convert, args, is_leaf=containers.is_module)


def as_given(args: PyTree) -> PyTree:
    """The `traceable` args, with the static parts of their modules back in place."""

    def is_static(node: PyTree) -> bool:
        return isinstance(node, _Static)

    if not any(map(is_static, jax.tree.leaves(args, is_leaf=is_static))):
        return args
    return jax.tree.map(
        lambda node: node.value if is_static(node) else node, args, is_leaf=is_static
    )


def _traced_numbers(module: PyTree) -> tuple[type, ...]:
    """The Python numbers that are data in a module.

    Equinox's layers count on none being traced. But a module of nothing but numbers may be a
    record of parameters, whose floats must be able to change without compiling.
    """
    equinox = sys.modules.get("equinox")
    if equinox is None or not isinstance(module, equinox.Module):
        return bool, int, float, complex
    is_record = all(map(equinox.is_array_like, jax.tree.leaves(module)))
    return (float, complex) if is_record else ()


def _in_module(name: str, traced_numbers: tuple[type, ...], leaf: PyTree) -> PyTree:
    is_array = hasattr(leaf, "__array__") or isinstance(leaf, jax.Array)
    if is_array or isinstance(leaf, traced_numbers) or not isinstance(leaf, Hashable):
        return _as_array(name, leaf)
    return _Static(type(leaf), leaf)


def _as_array(name: str, leaf: PyTree) -> PyTree:
    if isinstance(leaf, jax.Array) and not getattr(leaf, "weak_type", False):
        return leaf
    if isinstance(leaf, jax.core.Tracer):
        return leaf.astype(leaf.dtype)
    if np.ma.is_masked(leaf):
        raise TypeError(f"{name} holds a masked array, whose mask JAX would drop; use .filled()")
    array = np.array(leaf)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a pytree of numbers and arrays, but holds {type(leaf).__name__}; "
            "let the functions close over anything else"
        )
    return array


def check_precision(args: PyTree, stem: str = "args") -> None:
    """Refuse data that JAX's 32 bits would wrap or overflow, and warn of data that they blur."""
    remedy = f"{USE_X64}, or shift it towards 0"
    for path, leaf in jax.tree.leaves_with_path(args):
        if not _narrows(leaf):
            continue
        name, wide = stem + jax.tree_util.keystr(path), np.asarray(leaf)
        wide = wide[np.isfinite(wide)]
        narrow = narrowed(wide)
        lost = ~np.isfinite(narrow) if wide.dtype.kind == "f" else narrow != wide
        if lost.any():
            raise ValueError(f"{name} holds {wide[lost][0]}, beyond {narrow.dtype}; {remedy}")
        if 0 < abs(wide).max(initial=0) < np.finfo(np.float32).tiny:
            checks.warn(f"{name} is too small for float32, and becomes 0; {USE_X64}, or rescale it")
        # Up to there, rounding is as users of float32 expect it.
        error = abs(narrow - wide).max(initial=0)
        if abs(wide).max(initial=0) > EXACT_INTEGERS and 0 < FAINTEST * np.ptp(wide) < error:
            checks.warn(f"float32 blurs the values of {name} by up to {error:g}; {remedy}")


def check_closure(name: str, function: Callable[..., object], constants: list[object]) -> None:
    """Warn of integers that the function closes over, and that its traced `constants` hold wrapped.

    The constants alone cannot tell, and the closure alone cannot either: NumPy may have shifted
    the integers first.
    """
    for variable, wide in checks.closed_over(function, DEEPEST_ARRAY):
        if not isinstance(wide, np.ndarray) or not _narrows(wide) or wide.dtype.kind == "f":
            continue
        lost = wide[narrowed(wide) != wide]
        if len(lost) and any(_is_made_of(constant, wide, lost) for constant in constants):
            checks.warn(
                f"{name} closes over {variable}, which holds {lost[0]}, beyond "
                f"{narrowed(lost).dtype}, so JAX wraps it; {USE_X64}, or shift it towards 0"
            )


def _is_made_of(constant: object, wide: np.ndarray, lost: np.ndarray) -> bool:
    """Whether it holds only entries of `wide` in 32 bits, and some of those that are `lost`."""
    if isinstance(constant, jax.core.Tracer) or not getattr(constant, "ndim", 0):
        return False
    if not jnp.issubdtype(getattr(constant, "dtype", bool), jnp.number):
        return False
    entries = np.asarray(constant)
    of_wide, of_lost = (narrowed(each).astype(entries.dtype) for each in (wide, lost))
    return bool(np.isin(entries, of_wide).all() and np.isin(entries, of_lost).any())


def _narrows(leaf: PyTree) -> bool:
    """Whether JAX will take this leaf from 64 bits to 32."""
    concrete = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)
    wide = concrete and leaf.dtype in (np.int64, np.uint64, np.float64)
    return wide and not setting("jax_enable_x64")


def narrowed(array: np.ndarray) -> np.ndarray:
    """An array of 64 bits in 32, as JAX would convert it."""
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4")


def digest(tree: PyTree) -> str:
    """A hash of the arrays. Checkpoints hold it, so it never changes."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(containers.with_ordered_keys(tree)):
        for array in _plain_arrays(leaf):
            hasher.update(str(array.shape).encode() + array.tobytes())
    return "#" + hasher.hexdigest()[:DIGEST_LENGTH]


def _plain_arrays(leaf: object) -> list[np.ndarray]:
    """Those that hold no addresses. Other objects show only through the values they lead to."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return [np.asarray(jax.random.key_data(leaf))]
    try:
        array = np.asarray(leaf)
    except (TypeError, ValueError):  # Such as a deque of arrays that differ in length.
        return []
    if not array.dtype.hasobject:
        return [array]
    return [part for field in array.dtype.names or () for part in _plain_arrays(array[field])]


# --- A black box's `args`, in a form that passes through `jit` and `vmap` unchanged.


class _Opaque:
    """Any object as static data: equal to another only if it is the same, or the same text."""

    def __init__(self, value: object) -> None:
        self.value = value
        self.key = (type(value), value) if isinstance(value, str | bytes) else id(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return repr(self.value)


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
