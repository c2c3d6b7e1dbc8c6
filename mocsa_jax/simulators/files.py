"""A black box's checkpoint and journal, which several processes may use in turns."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mocsa_jax.simulators.journal import Journal
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.checkpoint import Checkpoint, writable

LONGEST_WAIT = 600  # Seconds, for the lock. A turn takes a few at most, but many may be waiting.
RETRY_EVERY = 0.01  # Seconds.
# A checkpoint's last array is random, and a ZIP file lists its checksum within so many bytes of
# the end. Sizes, times and inodes can all repeat, and reading the whole file would take too long.
TAIL = 256


class Files:
    """Call `open` first. Hold the lock for that, and for anything else that reads or writes.

    Args:
        initial: (k, n) the call's start points.
        columns: of a point with its readings.
    """

    checkpoint: Checkpoint
    journal: Journal

    def __init__(self, call: Call, initial: np.ndarray, columns: int) -> None:
        import filelock

        assert call.checkpoint is not None
        self.path = writable(call.checkpoint)
        self._call = call
        self._initial = initial
        self._columns = columns
        self._known_tail = b""
        self._lock_path = self.path.with_name(f".{self.path.name}.lock")
        self._lock = filelock.FileLock(self._lock_path)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """No other process reads or writes meanwhile. A process that dies lets go of the lock."""
        try:
            held = self._lock.acquire(LONGEST_WAIT, RETRY_EVERY)
        except TimeoutError:
            raise TimeoutError(
                f"another process has kept {self.path} locked for {LONGEST_WAIT} s; end it, or "
                "let it go on if it is suspended"
            ) from None
        with held:
            yield

    def remove_lock(self) -> None:
        """For a run that shares its files with nobody, at its end."""
        with contextlib.suppress(OSError):
            self._lock_path.unlink()

    def open(self) -> None:
        """Read the checkpoint anew. The journal's `news` are then all of its entries."""
        self.checkpoint = Checkpoint(self._call, plan={}, initial=self._initial)
        self.journal = Journal(self.path, self.checkpoint.name, self._columns)
        self._known_tail = _tail_of(self.path)

    @property
    def were_saved_by_another(self) -> bool:
        """Whether the checkpoint is another than this object has last read or written."""
        return _tail_of(self.path) not in (self._known_tail, b"")

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        """Replace the checkpoint, and drop the journal."""
        self.checkpoint.save(arrays | {"stamp": np.array(secrets.token_hex())})
        self._known_tail = _tail_of(self.path)
        self.journal.clear()


def _tail_of(path: Path) -> bytes:
    """Empty if there is no such file."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - TAIL, 0))
        return file.read()
    return b""
