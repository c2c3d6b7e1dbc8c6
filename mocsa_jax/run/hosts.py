"""Keeping several processes of `jax.distributed` in step."""

import collections
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Put arrays that every process holds whole onto all devices, with no communication."""

    def put(array: Any) -> jax.Array:
        if not isinstance(array, jax.Array):
            array = np.asarray(array, jax.typeof(array).dtype)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree)


def collect(tree: Any, sharding: NamedSharding) -> Any:
    """Arrays that are sharded along their first axis, whole and in NumPy on every process.

    They travel as one array of bytes: many collectives in one program can deadlock on CPUs.
    """
    leaves, structure = jax.tree.leaves(tree), jax.tree.structure(tree)
    if sharding.is_fully_addressable:
        return jax.tree.map(np.asarray, tree)
    pieces = collections.defaultdict(list)
    for shard in (shard for leaf in leaves for shard in leaf.addressable_shards):
        rows = np.ascontiguousarray(shard.data)
        pieces[shard.device].append(rows.reshape(len(rows), -1).view(np.uint8))
    ends = np.cumsum([leaf.nbytes // len(leaf) for leaf in leaves])
    local = [jax.device_put(np.hstack(parts), device) for device, parts in pieces.items()]
    packed = jax.make_array_from_single_device_arrays((len(leaves[0]), ends[-1]), sharding, local)
    whole = jax.jit(_same, out_shardings=NamedSharding(sharding.mesh, PartitionSpec()))(packed)
    arrays = [
        np.ascontiguousarray(part).view(leaf.dtype).reshape(leaf.shape)
        for leaf, part in zip(leaves, np.hsplit(np.asarray(whole), ends[:-1]), strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)


def _same(array: jax.Array) -> jax.Array:
    return array


def gather(numbers: list[int], shared: bool) -> np.ndarray:
    """(processes, len(numbers)): what each process says. One row unless the run is `shared`."""
    row = np.array(numbers, np.int32)
    if not shared:
        return row[None]
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(row))
