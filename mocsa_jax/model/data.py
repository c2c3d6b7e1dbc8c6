"""The user's `args`, kept from being rounded or wrapped without a word."""

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree

FAINTEST = 1e-4  # The share of an array's range that rounding may cost with no warning.
EXACT_INTEGERS = 2**24  # float32 holds every whole number up to here.


def traceable(args: PyTree) -> PyTree:
    """A private copy of `args` in which equal shapes have equal types, whatever made them."""

    def convert(leaf: PyTree) -> PyTree:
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


def check_precision(args: PyTree) -> None:
    """Refuse data that JAX's 32 bits would wrap or overflow, and warn of data that they blur."""
    remedy = "call jax.config.update('jax_enable_x64', True) first, or shift it towards 0"
    for path, leaf in jax.tree.leaves_with_path(args):
        if not _narrows(leaf):
            continue
        name, wide = f"args{jax.tree_util.keystr(path)}", np.asarray(leaf)
        wide = wide[np.isfinite(wide)]
        narrow = narrowed(wide)
        lost = ~np.isfinite(narrow) if wide.dtype.kind == "f" else narrow != wide
        if lost.any():
            raise ValueError(f"{name} holds {wide[lost][0]}, beyond {narrow.dtype}; {remedy}")
        # Up to there, rounding is as users of float32 expect it.
        error = abs(narrow - wide).max(initial=0)
        if abs(wide).max(initial=0) > EXACT_INTEGERS and 0 < FAINTEST * np.ptp(wide) < error:
            checks.warn(f"float32 blurs the values of {name} by up to {error:g}; {remedy}")


def _narrows(leaf: PyTree) -> bool:
    """Whether JAX will take this leaf from 64 bits to 32."""
    concrete = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)
    wide = concrete and leaf.dtype in (np.int64, np.uint64, np.float64)
    return wide and not jax.config.values["jax_enable_x64"]


def narrowed(array: np.ndarray) -> np.ndarray:
    """An array of 64 bits in 32, as JAX would convert it."""
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4")
