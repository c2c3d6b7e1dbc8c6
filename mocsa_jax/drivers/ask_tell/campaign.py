"""The searches of one call with their checkpoint and journal, for `minimize` and `Search`."""

import collections
import contextlib
import json
import os
import secrets
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from mocsa_jax.call import Call
from mocsa_jax.config import last_generation
from mocsa_jax.drivers import diagnosis, tracking
from mocsa_jax.drivers.ask_tell import earlier
from mocsa_jax.drivers.ask_tell.bank import own_settings
from mocsa_jax.drivers.ask_tell.log import GIVEN, OpenGeneration
from mocsa_jax.drivers.ask_tell.search import SearchSetup, SeedSearch
from mocsa_jax.drivers.memory import check_memory
from mocsa_jax.drivers.tracking import blank_record
from mocsa_jax.model import start_points
from mocsa_jax.model.black_box.readings import notes_from_json, notes_to_json
from mocsa_jax.solvers import planner
from mocsa_jax.storage import checkpoints
from mocsa_jax.storage.checkpoints import Checkpoint, StoredPlan, writable
from mocsa_jax.storage.files import refusing_damage, under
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


def _to_arrays(searches: list[SeedSearch]) -> dict[str, np.ndarray]:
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


def _restore(searches: list[SeedSearch], arrays: Mapping[str, np.ndarray]) -> None:
    """Give new searches their own arrays. Where an early file lacks one, theirs stays."""
    for index, search in enumerate(searches):
        stored = under(PREFIX.format(index=index), arrays)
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


def _replay(search: SeedSearch, entries: list[Entry]) -> None:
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


# --- The searches of one call with their files, as `minimize` and `Search` drive them.


class Campaign:
    """A `SeedSearch` for each seed. Call `load`, `replay` and `take_earlier` before `ask`.

    Only `save` writes. What is asked and told here is for the caller to put in the journal.

    Args:
        workers: the points that can be evaluated at once.

    Attributes:
        files: those of the call's checkpoint, if it has one.
    """

    setup: SearchSetup
    searches: list[SeedSearch]

    def __init__(self, call: Call, workers: int) -> None:
        model = call.model
        assert model.black_box is not None
        self.call = call
        self._workers = workers
        self._has_news = False  # For the checkpoint.
        with own_settings():
            model.space.box()  # Refuses bounds that float64 cannot hold.
            solver = planner.for_ask_and_tell(model, call.config)
            check_memory(solver, call.config.generations, len(call.seeds))
            initial = start_points.checked(model.space, call.initial)
            # The points that showed the layout come first, since they have been paid for.
            first = model.space.in_float64(np.vstack([model.black_box.samples, initial]))
            self._first_points = start_points.distinct_inside(model.space, first)
        self._plan = planner.to_stored(solver, call.config)
        self._earlier = None
        if call.evaluated is not None:
            self._earlier = earlier.checked(model, call.evaluated, call.config.equality_tolerance)
        columns = model.space.size + model.black_box.layout.width
        self.files = None if call.checkpoint is None else Files(call, initial, columns)

    @property
    def has_unsaved_points(self) -> bool:
        """Whether the checkpoint lacks points that were chosen, or is not there at all."""
        if self.files is None:
            return False
        return (
            any(search.has_new_points for search in self.searches) or not self.files.path.exists()
        )

    def locked(self) -> AbstractContextManager[None]:
        """The lock of the files, if there are any."""
        return contextlib.nullcontext() if self.files is None else self.files.locked()

    def load(self) -> list[Entry]:
        """Make the searches, as the checkpoint has them. Returns the entries of the journal."""
        call, files, config = self.call, self.files, self.call.config
        with own_settings():
            if files is not None:
                files.open(self._plan)
                config = files.checkpoint.config
            solver = planner.for_ask_and_tell(call.model, config)
            record = blank_record(solver, call.seeds)
            if files is not None:
                record = files.checkpoint.restored(record)
        last = last_generation(call.config, call.stop)
        self.setup = SearchSetup(
            solver, config, call.stop, last, self._first_points, self._workers, call.limits
        )
        self.searches = [SeedSearch(self.setup, record.of_seed(i)) for i in range(len(call.seeds))]
        diagnosis.warn_if_past(record, last)
        if files is None:
            return []
        with refusing_damage(files.path, "checkpoint"):
            _restore(self.searches, files.checkpoint.arrays)
        return files.journal.news()

    def replay(self, entries: list[Entry]) -> None:
        """Take in entries of the journal, with no evaluation."""
        self._has_news |= bool(entries)
        for index, search in enumerate(self.searches):
            _replay(search, [entry for entry in entries if entry.seed_index == index])

    def take_earlier(self) -> None:
        """Take in those of the call's earlier evaluations that the searches do not have yet."""
        if self._earlier is not None:
            (x, readings), count = self._earlier, self.call.model.stated_sizes.total
            diagnosis.warn_if_repeats_differ(x, readings.numbers[:, :count])
            averaged = self._earlier.averaged(count)
            for search in self.searches:
                search.take_earlier(x, averaged)

    def ask(self, index: int, count: int | None = None) -> np.ndarray:
        """(k, n) all points that one seed waits for, or up to `count` that are not given out."""
        search = self.searches[index]
        if not len(search.pending) and not search.stop_reason:
            _ = self.setup.programs  # Compiling takes too long to keep Ctrl-C waiting.
        with tracking.postponing_ctrl_c():
            return search.ask() if count is None else search.ask_new(count)

    def tell(self, entry: Entry) -> None:
        """Give one seed the readings of points that it waits for."""
        search = self.searches[entry.seed_index]
        self._has_news = True
        search.tell(entry.rows, entry.notes)
        if search.pending.is_complete:
            with tracking.postponing_ctrl_c():
                search.close_generation()

    def save(self) -> None:
        """Write the checkpoint and drop the journal, if there is one and anything is new."""
        if self.files is None or not (self._has_news or self.has_unsaved_points):
            return
        with tracking.postponing_ctrl_c():
            self.files.save(_to_arrays(self.searches))
            self._has_news = False
            for search in self.searches:
                search.has_new_points = False


# --- Keeping a running `minimize` on the disk. Trouble with the disk does not end the run.


class Keeper:
    """Writes the `files` of `campaign`, which no other process may write meanwhile."""

    def __init__(self, campaign: Campaign, files: Files) -> None:
        self._campaign = campaign
        self._files = files
        self._unwritten: collections.deque[Entry] = collections.deque()

    def start(self) -> None:
        """Save a new run, since a journal is of no use without its checkpoint, or else raise."""
        if self._files.checkpoint.arrays:
            self.save()
        else:
            with self._turn():
                self._campaign.save()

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
            self._campaign.save()
            self._unwritten.clear()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        files = self._files
        with files.locked(), tracking.postponing_ctrl_c():
            if files.were_saved_by_another or files.journal.news():
                raise RuntimeError(
                    f"another process has written to the checkpoint {files.path}, so this run "
                    "leaves it to that one. Give each run a path of its own, or share a Search."
                )
            yield


# --- One search that many processes, or threads, ask and tell in turns.
#
# The files are the truth. Each turn locks them and catches up with them, and a change is written
# before it counts.


class SharedSearch:
    """The one seed of a call. `ask` and `tell` are called within a `turn`."""

    def __init__(self, call: Call, workers: int) -> None:
        self._campaign = Campaign(call, workers)
        self._among_threads = threading.RLock()
        self._is_stale = False  # A write has failed, so the memory may hold more than the files.
        with self._campaign.locked():
            self._load()
            self._campaign.take_earlier()
            if self._campaign.has_unsaved_points and self._has_more_than_the_files(call):
                self._campaign.save()

    @contextlib.contextmanager
    def turn(self) -> Iterator[SeedSearch]:
        """The search with all that anyone has asked and told. Nobody else changes it meanwhile."""
        with self._among_threads, self._campaign.locked():
            if self._campaign.files is not None:
                self._catch_up(self._campaign.files)
            yield self._campaign.searches[0]

    def ask(self, count: int | None) -> np.ndarray:
        """(k, n) as `Campaign.ask` gives them. They are then given out."""
        with self._changing():
            x = self._campaign.ask(0, count)
            pending = self._campaign.searches[0].pending
            was_new = pending.is_new
            pending.give_out(x)
            rows = pending.rows[was_new & ~pending.is_new]
            if self._campaign.has_unsaved_points:
                self._campaign.save()
            elif len(rows):
                self._append(Entry(0, rows, is_told=False))
        return x

    def tell(self, rows: np.ndarray) -> None:
        """Take rows (k, n + width) of points that wait, with their readings."""
        with self._changing():
            if self._campaign.has_unsaved_points:
                self._campaign.save()
            self._append(Entry(0, rows))
            self._campaign.tell(Entry(0, rows))

    def _catch_up(self, files: Files) -> None:
        must_reload = self._is_stale or files.were_saved_by_another
        with self._changing():
            if must_reload:
                self._load()
            else:
                self._campaign.replay(files.journal.news())

    def _load(self) -> None:
        self._campaign.replay(self._campaign.load())

    def _has_more_than_the_files(self, call: Call) -> bool:
        """If not, a process that only reads has no cause to write."""
        files = self._campaign.files
        return files is not None and (call.evaluated is not None or not files.path.exists())

    def _append(self, entry: Entry) -> None:
        if self._campaign.files is not None:
            self._campaign.files.journal.append(entry, syncs=True)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """If this is broken off, the next turn reads the files anew."""
        self._is_stale = True
        yield
        self._is_stale = False
