"""Small tools for arrays and pytrees of them, and for steering how XLA compiles those."""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

# Containers and leaves whose types only the user knows, such as `args` or a solution `x`.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")
# For code that works alike in NumPy and in JAX, and returns what it was given.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)
Index: TypeAlias = ArrayLike | slice | None


def working_dtype() -> np.dtype:
    """float64 under `jax_enable_x64`, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def array_module(*arrays: ArrayLike) -> Any:
    """numpy or jax.numpy, for a rule that serves both the host and a compiled program."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def filled(shape: int | tuple[int, ...], value: float, dtype: DTypeLike | None = None) -> Array:
    """Like `jnp.full`, but made in NumPy, so that nothing is compiled. Floats by default."""
    return cast(Array, np.full(shape, value, working_dtype() if dtype is None else dtype))


def indices(count: int) -> Array:
    """0 to count - 1, as int32 in either precision."""
    return lax.iota(jnp.int32, count)


def take(tree: Tree, index: Index | tuple[Index, ...]) -> Tree:
    """Index every array of a pytree. The indices must be in range; None adds a first axis."""

    def gather(array: Array) -> Array:
        # Plain indexing would compile a wrap for negative indices and a bounds check.
        chosen = jnp.asarray(array).at[index]
        return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, tree)


def take_entries(tree: Tree, rows: ArrayLike, columns: ArrayLike) -> Tree:
    """`take` by two indices. They are made into one, since joining them would take a kernel."""

    def gather(array: Array) -> Array:
        height, width, *others = array.shape
        return take(array.reshape(height * width, *others), jnp.add(rows * width, columns))

    return jax.tree.map(gather, tree)


def where(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """Choose between two pytrees along their leading axes; `other` sets the shapes."""

    def blend(a: Array, b: Array) -> Array:
        spread = lax.broadcast_in_dim(mask, b.shape, tuple(range(mask.ndim)))
        return lax.select(spread, jnp.broadcast_to(a, b.shape), b)

    return jax.tree.map(blend, chosen, other)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """One of two pytrees of the same shapes, by a single bool."""
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), chosen, other)


def join(first: Tree, second: Tree) -> Tree:
    """Concatenate two pytrees along their first axes."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def with_batch_axis(tree: Tree, has_axis: PyTree, size: int) -> Tree:
    """For a rule of `custom_vmap`: each array that lacks the first axis of `size` gets it."""

    def broadcast(array: Array, has: bool) -> Array:
        return array if has else lax.broadcast(array, (size,))

    return jax.tree.map(broadcast, tree, has_axis)


def rows_of(tree: Tree, rows: ArrayLike) -> Tree:
    """Index every array of a pytree as it is. Unlike `take`, it leaves NumPy's on the host."""
    return jax.tree.map(lambda array: array[rows], tree)


def with_rows(array: np.ndarray, rows: np.ndarray, values: ArrayLike) -> np.ndarray:
    """A copy of `array` with other values in `rows`."""
    changed = np.array(array, order="C")
    changed[rows] = values
    return changed


def distinct_rows(rows: np.ndarray) -> np.ndarray:
    """The rows (k, n) in their order, without those that repeat an earlier one."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


# --- Control over XLA's fusion of operations.


def materialized(arrays: Tree) -> Tree:
    """The same arrays, computed once and kept in memory.

    Left alone, XLA fuses an array into each of its readers: it is then computed anew in each, and
    on a CPU a reduction that is fused into its reader is no longer vectorized.
    """
    return lax.optimization_barrier(arrays)


def fused_sum(array: Array, axis: int) -> Array:
    """`array.sum(axis)`, in a form that XLA compiles itself. It has no cheap derivative.

    With a CPU's default options, as under a user's own `jit`, XLA hands a plain sum of some
    thousand floats to a library, whose threads take many times as long as the sum.
    """
    zero = np.zeros((), array.dtype)
    return lax.reduce(array, zero, lambda total, term: total - (-term), (axis,))


def sum_of_few(terms: Iterable[AnyArray]) -> AnyArray:
    """Plain additions, which fuse into their reader where a reduction would be a kernel."""
    return functools.reduce(operator.add, terms)


def sum_over_objectives(array: Array) -> Array:
    """The `sum_of_few` along the last axis."""
    return sum_of_few(jnp.unstack(array, axis=-1))


def diagonal_of_few(matrix: Array) -> Array:
    """Slices, which fuse into their reader where a gather would be two kernels."""
    return jnp.stack([row[index] for index, row in enumerate(matrix)])


def greatest_of_few(terms: Iterable[AnyArray]) -> AnyArray:
    """Elementwise, of terms with no NaN. Passing that on would take a CPU three instructions."""
    return functools.reduce(lambda a, b: array_module(a).where(a > b, a, b), terms)


def least_of_few(terms: Iterable[Array]) -> Array:
    """The counterpart of `greatest_of_few`."""
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), terms)


# --- Reductions down the first axis of a (j, k) matrix, each giving (k,).
#
# On a CPU, XLA vectorizes neither argmin nor, reliably, the minimum of floats. It does vectorize
# the minimum of integers, and the bits of a float can be read as an integer of the same order.


def count(mask: Array) -> Array:
    """The true entries of each column, or of a vector."""
    total = mask.sum(axis=0, dtype=jnp.int32)
    return materialized(total) if total.ndim else total


def any_of(mask: Array) -> Array:
    """Whether each column has a true entry. Counting them is the quicker way to tell."""
    return count(mask) > 0


def least(matrix: AnyArray, axis: int | tuple[int, ...] = 0) -> AnyArray:
    """The least entry of each column, or along another `axis`."""
    if isinstance(matrix, np.ndarray):
        return matrix.min(axis)
    bits = materialized(_ordered(_bits(matrix)).min(axis))
    return lax.bitcast_convert_type(_ordered(bits), matrix.dtype)


def greatest(matrix: Array) -> Array:
    """The greatest entry of each column."""
    return -least(-matrix)


def least_without(matrix: Array, rows: Array) -> Array:
    """The least entry of each column, leaving out its entry in `rows` (k,)."""
    others = lax.broadcasted_iota(jnp.int32, matrix.shape, 0) != rows[None]
    return least(jnp.where(others, matrix, jnp.inf))


def row_of_least(matrix: Array) -> Array:
    """Like argmin, but entries that differ only in their last log2(j) bits count as equal.

    Those bits carry the row through the minimum.
    """
    bits = _ordered(_bits(matrix))
    last_bits = (1 << (len(matrix) - 1).bit_length()) - 1
    tagged = (bits & ~last_bits) | lax.broadcasted_iota(bits.dtype, matrix.shape, 0)
    return (materialized(tagged.min(axis=0)) & last_bits).astype(jnp.int32)


def least_with(matrix: AnyArray, companions: AnyArray) -> tuple[AnyArray, AnyArray]:
    """(j,) the least entry along each row, and the least of the `companions` (j, k) in its places.

    It takes one kernel, and is quicker than argmin, as it looks for no NaN.
    """
    if isinstance(matrix, np.ndarray):
        entries = matrix.min(axis=1)
        return entries, np.where(matrix == entries[:, None], companions, np.inf).min(axis=1)

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return select((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    is_whole = jnp.issubdtype(companions.dtype, jnp.integer)
    most = jnp.iinfo(companions.dtype).max if is_whole else np.inf
    none = np.array(np.inf, matrix.dtype), np.array(most, companions.dtype)
    return materialized(lax.reduce((matrix, companions), none, lesser, (1,)))


def column_of_least(matrix: Array) -> Array:
    """(j,) argmin along rows with no NaN, exactly."""
    return least_with(matrix, lax.broadcasted_iota(jnp.int32, matrix.shape, 1))[1]


def _bits(floats: Array) -> Array:
    return lax.bitcast_convert_type(floats, jnp.dtype(f"int{8 * floats.dtype.itemsize}"))


def _ordered(bits: Array) -> Array:
    """Reverse the order of the negative numbers. This is its own inverse."""
    integer, info = bits.dtype.type, jnp.iinfo(bits.dtype)
    ones_if_negative = lax.shift_right_arithmetic(bits, integer(info.bits - 1))
    return lax.bitwise_xor(bits, lax.bitwise_and(ones_if_negative, integer(info.max)))


# --- Logarithms from the bits of a float. A true one takes long to compile.


def rough_log(floats: Array) -> tuple[Array, Array]:
    """Of numbers from 1 on, to within 0.01; and its slope over the true one, to within 8% of 1.

    It is a parabola between powers of 2, with no kink, and finite even at infinity.
    JAX cannot differentiate it.
    """
    bits, places = _bits(floats), jnp.finfo(floats.dtype).nmant
    per_bit = 2.0**-places
    above_one = (bits - np.ones((), floats.dtype).view(bits.dtype)).astype(floats.dtype)
    fraction = (bits & (2**places - 1)).astype(floats.dtype) * per_bit
    bulge = math.log(2) / 3  # With it the slope at each power of 2 is the same from both sides.
    logarithm = above_one * (per_bit * math.log(2)) + bulge * fraction * (1 - fraction)
    return logarithm, bulge * (4 - 2 * fraction) * (1 + fraction)


def rough_geometric_mean(floats: Array, counts: Array) -> Array:
    """Of the positive entries that `counts` in each column, to within 7%; 0 if there are none."""
    bits = _bits(floats)
    terms = jnp.stack(
        [jnp.where(counts, bits, 0).astype(floats.dtype), counts.astype(floats.dtype)]
    )
    total, size = terms.sum(axis=1)
    return lax.bitcast_convert_type((total / jnp.maximum(size, 1)).astype(bits.dtype), floats.dtype)
