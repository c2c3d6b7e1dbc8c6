"""Keeping a running `minimize` on the disk. Trouble with the disk does not end the run."""

import collections
import contextlib
from collections.abc import Iterator

from mocsa_jax.simulators.ask_tell import AskTell
from mocsa_jax.simulators.files import Files
from mocsa_jax.simulators.journal import Entry
from mocsa_jax.tracking import interrupts


class Keeper:
    """Writes the `files` of `ask_tell`, which no other process may write meanwhile."""

    def __init__(self, ask_tell: AskTell, files: Files) -> None:
        self._ask_tell = ask_tell
        self._files = files
        self._unwritten: collections.deque[Entry] = collections.deque()

    def start(self) -> None:
        """Save a new run, since a journal is of no use without its checkpoint, or else raise."""
        if self._files.checkpoint.arrays:
            self.save()
        else:
            with self._turn():
                self._ask_tell.save()

    def append(self, entry: Entry, *, syncs: bool) -> None:
        """Put the entry in the journal, after any that the disk had no room for."""
        self._unwritten.append(entry)
        with self._files.checkpoint.surviving_failure(), self._turn():
            while self._unwritten:
                self._files.journal.append(self._unwritten[0], syncs=syncs)
                self._unwritten.popleft()

    def save(self) -> None:
        """Write the checkpoint, if anything is new."""
        with self._files.checkpoint.surviving_failure(), self._turn():
            self._ask_tell.save()
            self._unwritten.clear()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        files = self._files
        with files.locked(), interrupts.postponed():
            if files.were_saved_by_another or files.journal.news():
                raise RuntimeError(
                    f"another process has written to the checkpoint {files.path}, so this run "
                    "leaves it to that one. Give each run a path of its own, or share a Search."
                )
            yield
