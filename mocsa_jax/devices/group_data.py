"""The `args` of each group of seeds, on the devices."""

import jax
import jax.numpy as jnp
import numpy as np

from mocsa_jax.arrays import PyTree
from mocsa_jax.devices.placement import Placement
from mocsa_jax.devices.processes import put


class GroupData:
    """Puts them there once, as long as the groups stay as they are.

    Args:
        data_sets: the `args` of each seed, or just those that all share.
    """

    def __init__(self, placement: Placement, data_sets: list[PyTree]) -> None:
        self._placement = placement
        self._data_sets = data_sets
        self._is_shared = len(data_sets) == 1 and not placement.stacks_args
        self._kept: dict[tuple[int, ...], PyTree] = {}

    @property
    def bytes_of_all_runs(self) -> int:
        """0 for shared data, which the programs' own account holds."""
        if self._is_shared:
            return 0
        return len(self._data_sets) * sum(a.nbytes for a in jax.tree.leaves(self._data_sets[0]))

    def of_group(self, indices: np.ndarray, keep: bool) -> PyTree:
        """For the seeds with these indices. Unless told to `keep` it, only shared data stays."""
        wanted = (0,) if self._is_shared else tuple(indices.tolist())
        if wanted in self._kept:
            return self._kept[wanted]
        if not self._placement.stacks_args:
            args = self._whole(self._data_sets[wanted[0]])
        else:  # Stacks are copies, so those of earlier groups of these seeds must go.
            self._kept = {old: a for old, a in self._kept.items() if set(old).isdisjoint(wanted)}
            stacks = jax.tree.map(_stacked, *(self._data_sets[index] for index in wanted))
            args = put(stacks, self._placement.by_seed)
        if keep or self._is_shared:
            self._kept[wanted] = args
        return args

    def _whole(self, args: PyTree) -> PyTree:
        """On every device, or for an array that is on the user's mesh as the program expects it."""
        placement = self._placement
        return placement.args_tree.unflatten(
            put(leaf, kind.sharding or placement.everywhere)
            for leaf, kind in zip(jax.tree.leaves(args), placement.args_types, strict=True)
        )


def _stacked(*arrays: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    is_key = jnp.issubdtype(arrays[0].dtype, jax.dtypes.prng_key)
    return jnp.stack(arrays) if is_key else np.stack(arrays)
