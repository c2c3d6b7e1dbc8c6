"""Control over XLA's fusion of operations."""

from jax import lax

from mocsa_jax.arrays import Tree


def materialized(arrays: Tree) -> Tree:
    """The same arrays, computed once and kept in memory.

    Left alone, XLA fuses an array into each of its readers: it is then computed anew in each, and
    on a CPU a reduction that is fused into its reader is no longer vectorized.
    """
    return lax.optimization_barrier(arrays)
