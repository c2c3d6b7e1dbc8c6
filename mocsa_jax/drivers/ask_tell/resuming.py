"""A black box's checkpoint and journal: locking them, saving to them, and resuming from them."""

import contextlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from mocsa_jax.call import Call
from mocsa_jax.drivers.ask_tell.log import GIVEN, OpenGeneration
from mocsa_jax.drivers.ask_tell.search import SeedSearch
from mocsa_jax.model.black_box.readings import notes_from_json, notes_to_json
from mocsa_jax.storage import checkpoints, files
from mocsa_jax.storage.checkpoints import Checkpoint, StoredPlan, writable
from mocsa_jax.storage.journals import Entry, Journal

# --- A black box's checkpoint and journal, which several processes may use in turns.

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

    def open(self, plan: StoredPlan) -> None:
        """Read the checkpoint anew. The journal's `news` are then all of its entries."""
        self.checkpoint = Checkpoint(self._call, plan, self._initial)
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


# --- A black box's part of a checkpoint, and taking in its journal again.

PREFIX = "campaign{index}."  # Of each seed's own arrays. Like their names, it is of the format.


def to_arrays(searches: list[SeedSearch]) -> dict[str, np.ndarray]:
    """The arrays that any run stores, and those of each search."""
    parts = [
        checkpoints.to_arrays(search.record_with_state(), search.setup.solver.name)
        for search in searches
    ]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for index, search in enumerate(searches):
        prefix = PREFIX.format(index=index)
        arrays |= {prefix + name: array for name, array in _own_arrays(search).items()}
    return arrays


def _own_arrays(search: SeedSearch) -> dict[str, np.ndarray]:
    """A row of `log` and of `pending` is a point, its values and its extras."""
    notes = search.log.notes_at(search.rows[:, : search.log.n])
    return {
        "log": search.log.rows,
        "pending": search.pending.rows,
        "told": search.pending.told,
        "sources": search.pending.sources,
        "age": np.array(search.annealing_age),
        **search.chooser.to_arrays(),
        "started": np.array(search.initial_used),
        "given_out": search.pending.given_out,
        "notes": np.frombuffer(json.dumps(notes_to_json(notes)).encode(), np.uint8),
    }


def restore(searches: list[SeedSearch], arrays: Mapping[str, np.ndarray]) -> None:
    """Give new searches their own arrays. Where an early file lacks one, theirs stays."""
    for index, search in enumerate(searches):
        stored = files.under(PREFIX.format(index=index), arrays)
        own = _own_arrays(search) | stored
        log = search.log
        log.extend(own["log"])
        search.pending = OpenGeneration(log, own["pending"][:, : log.n], own["sources"])
        search.pending.tell(own["pending"][own["told"]])
        # Early releases gave out each generation whole.
        search.pending.given_out[:] = stored.get("given_out", True)
        x, notes = search.rows[:, : log.n], notes_from_json(json.loads(own["notes"].tobytes()))
        log.add_notes(x, notes)
        search.novelty.add_earlier(x[[row for row, note in notes.items() if note.is_earlier]])
        search.annealing_age = float(own["age"])
        search.chooser.restore(own)
        search.initial_used = int(own["started"])


def replay(search: SeedSearch, entries: list[Entry]) -> None:
    """Take in a search's own entries of a journal."""
    n, rows = search.log.n, [search.pending.rows[:0]]
    for entry in entries:
        x = entry.rows[:, :n]
        if entry.is_told:
            search.log.add_notes(x, entry.notes)
            rows.append(entry.rows)
        else:  # Such points are in the checkpoint.
            search.pending.give_out(x[search.pending.has(x)])
    _tell_again(search, np.vstack(rows))


def _tell_again(search: SeedSearch, rows: np.ndarray) -> None:
    """Tell a search the rows (k, n + width), as it asks for them again.

    If it asks for other points, since the call has changed or was asynchronous, the rows take the
    place of those.
    """
    log = search.log
    rows = rows[log.unseen(rows[:, : log.n])]
    while len(rows):
        search.ask()
        is_asked = search.pending.has(rows[:, : log.n])
        search.pending.tell(rows[is_asked])
        rows = rows[~is_asked]
        if len(rows) and not search.pending.is_complete:
            others = OpenGeneration.of_told(log, rows, GIVEN)
            search.pending = search.pending.part(search.pending.told).joined(others)
            search.has_new_points, rows = True, rows[:0]
        if search.pending.is_complete:
            search.close_generation()
    if search.pending.is_complete:  # It was saved between its last point and its end.
        search.close_generation()
