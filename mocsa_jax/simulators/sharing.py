"""One search that many processes, or threads, ask and tell in turns.

The files are the truth. Each turn locks them and catches up with them, and a change is written
before it counts.
"""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

from mocsa_jax.simulators.ask_tell import AskTell
from mocsa_jax.simulators.files import Files
from mocsa_jax.simulators.journal import Entry
from mocsa_jax.simulators.seed_search import SeedSearch
from mocsa_jax.tracking.call import Call


class SharedSearch:
    """The one seed of a call. `ask` and `tell` are called within a `turn`."""

    def __init__(self, call: Call, workers: int) -> None:
        self._ask_tell = AskTell(call, workers)
        self._among_threads = threading.RLock()
        self._is_stale = False  # A write has failed, so the memory may hold more than the files.
        with self._ask_tell.locked():
            self._load()
            self._ask_tell.take_earlier()
            if self._ask_tell.has_unsaved_points and self._has_more_than_the_files(call):
                self._ask_tell.save()

    @contextlib.contextmanager
    def turn(self) -> Iterator[SeedSearch]:
        """The search with all that anyone has asked and told. Nobody else changes it meanwhile."""
        with self._among_threads, self._ask_tell.locked():
            if self._ask_tell.files is not None:
                self._catch_up(self._ask_tell.files)
            yield self._ask_tell.searches[0]

    def ask(self, count: int | None) -> np.ndarray:
        """(k, n) as `AskTell.ask` gives them. They are then given out."""
        with self._changing():
            x = self._ask_tell.ask(0, count)
            pending = self._ask_tell.searches[0].pending
            was_new = pending.is_new
            pending.give_out(x)
            rows = pending.rows[was_new & ~pending.is_new]
            if self._ask_tell.has_unsaved_points:
                self._ask_tell.save()
            elif len(rows):
                self._append(Entry(0, rows, is_told=False))
        return x

    def tell(self, rows: np.ndarray) -> None:
        """Take rows (k, n + width) of points that wait, with their readings."""
        with self._changing():
            if self._ask_tell.has_unsaved_points:
                self._ask_tell.save()
            self._append(Entry(0, rows))
            self._ask_tell.tell(Entry(0, rows))

    def _catch_up(self, files: Files) -> None:
        must_reload = self._is_stale or files.were_saved_by_another
        with self._changing():
            if must_reload:
                self._load()
            else:
                self._ask_tell.replay(files.journal.news())

    def _load(self) -> None:
        self._ask_tell.replay(self._ask_tell.load())

    def _has_more_than_the_files(self, call: Call) -> bool:
        """If not, a process that only reads has no cause to write."""
        files = self._ask_tell.files
        return files is not None and (call.evaluated is not None or not files.path.exists())

    def _append(self, entry: Entry) -> None:
        if self._ask_tell.files is not None:
            self._ask_tell.files.journal.append(entry, syncs=True)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """If this is broken off, the next turn reads the files anew."""
        self._is_stale = True
        yield
        self._is_stale = False
