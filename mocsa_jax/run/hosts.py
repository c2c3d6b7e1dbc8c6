"""Keeping several processes of `jax.distributed` in step."""

from typing import Any

import jax
import numpy as np


def place(tree: Any, sharding: jax.sharding.Sharding) -> Any:
    """Put arrays that every process holds whole onto all devices, with no communication."""

    def put(array: Any) -> jax.Array:
        array = np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree)


def gather(numbers: list[int], shared: bool) -> np.ndarray:
    """(processes, len(numbers)): what each process says. One row unless the run is `shared`."""
    row = np.array(numbers, np.int32)
    if not shared:
        return row[None]
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(row))
