"""Inside a user's `shard_map`, where an array's type says along which axes of the mesh it varies.

JAX wants each loop's carry to vary from its first pass on, and ours begin with constants. So a
search is traced without that check, and all that it returns varies as any of its inputs does.
"""

from collections.abc import Callable, Hashable

import jax
from jax import lax
from jax.sharding import PartitionSpec

from mocsa_jax.arrays import PyTree, Tree


def call_unchecked(function: Callable[..., Tree], *inputs: PyTree) -> Tree:
    """`function(*inputs)`, for one that does not communicate between devices."""
    if not _varying_axes(inputs):
        return function(*inputs)

    def on_plain_types(*inputs: PyTree) -> Tree:
        # With the check off, the result of any operation counts as not varying.
        return function(*jax.tree.map(lambda array: lax.select(True, array, array), inputs))

    whole = PartitionSpec()
    unchecked = jax.shard_map(on_plain_types, in_specs=whole, out_specs=whole, check_vma=False)
    return varying_like(jax.jit(unchecked)(*inputs), inputs)


def varying_like(tree: Tree, others: PyTree) -> Tree:
    """The arrays, typed as varying along every axis that one of the `others` does."""
    wanted = _varying_axes(others)

    def cast(array: jax.Array) -> jax.Array:
        missing = tuple(wanted - _varying_axes(array))
        return lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(cast, tree)


def _varying_axes(tree: PyTree) -> frozenset[Hashable]:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))
