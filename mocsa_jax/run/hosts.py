"""Keeping several processes of `jax.distributed` in step."""

import collections
import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec


class Team:
    """The processes that share a run. With only one, nothing here communicates.

    Attributes:
        in_step: no exchange was broken off, so the others can be counted on for the next.
        interrupted: this process has had Ctrl-C, and will say so at the end of the chunk.
    """

    def __init__(self, devices: Sequence[Any]) -> None:
        self.shared = len({device.process_index for device in devices}) > 1
        self.leads = not self.shared or jax.process_index() == 0
        self.in_step, self.interrupted = True, False

    def gather(self, *numbers: float) -> np.ndarray:
        """(processes, len(numbers)): what each process says, exactly."""
        row = np.array(numbers, np.float64)
        if not self.shared:
            return row[None]
        from jax.experimental import multihost_utils

        self.in_step = False
        words = np.asarray(multihost_utils.process_allgather(row.view(np.uint32)))
        self.in_step = True
        return np.ascontiguousarray(words).view(np.float64)

    def collect(self, tree: Any, sharding: Any) -> Any:
        """Arrays that are sharded along their first axis, whole and in NumPy on every process."""
        if not self.shared or isinstance(jax.tree.leaves(tree)[0], np.ndarray):
            return jax.device_get(tree)
        self.in_step = False
        whole = _collect(tree, sharding)
        self.in_step = True
        return whole

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the work inside raises in one process, it raises in all, so that none waits."""
        try:
            yield
        except BaseException:
            self.gather(True)
            raise
        if (failed := np.flatnonzero(self.gather(False))).size:
            raise RuntimeError(f"process {failed[0]} of this run failed; see its output")

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """A first Ctrl-C must not leave the others inside an exchange."""
        usual = signal.default_int_handler
        ours = threading.current_thread() is threading.main_thread()
        if not (self.shared and ours and signal.getsignal(signal.SIGINT) is usual):
            yield
            return

        def note(*_: Any) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)


def place(tree: Any, sharding: Any) -> Any:
    """Put arrays that every process holds whole onto all devices, with no communication."""
    if isinstance(sharding, jax.sharding.SingleDeviceSharding):
        return jax.device_put(tree, sharding)

    def put(array: Any) -> jax.Array:
        if isinstance(array, jax.Array) and array.sharding.is_equivalent_to(sharding, array.ndim):
            return array
        if not isinstance(array, jax.Array):
            array = np.asarray(array, jax.typeof(array).dtype)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree)


def _collect(tree: Any, sharding: NamedSharding) -> Any:
    """The arrays travel as one of bytes: many collectives in one program can deadlock on CPUs."""
    leaves, structure = jax.tree.leaves(tree), jax.tree.structure(tree)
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
