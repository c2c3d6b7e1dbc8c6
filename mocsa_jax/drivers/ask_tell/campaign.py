"""The searches of one call with their files, as `minimize` and `Search` drive them."""

import collections
import contextlib
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from mocsa_jax.call import Call
from mocsa_jax.config import last_generation
from mocsa_jax.drivers import diagnosis
from mocsa_jax.drivers.ask_tell import earlier, resuming
from mocsa_jax.drivers.ask_tell.bank import own_settings
from mocsa_jax.drivers.ask_tell.resuming import Files
from mocsa_jax.drivers.ask_tell.search import SeedSearch, Setup
from mocsa_jax.drivers.memory import check_memory
from mocsa_jax.drivers.tracking import blank_record
from mocsa_jax.model import start_points
from mocsa_jax.solvers import planner
from mocsa_jax.storage.files import refusing_damage
from mocsa_jax.storage.journals import Entry
from mocsa_jax.tools import interrupts


class Campaign:
    """A `SeedSearch` for each seed. Call `load`, `replay` and `take_earlier` before `ask`.

    Only `save` writes. What is asked and told here is for the caller to put in the journal.

    Args:
        workers: the points that can be evaluated at once.

    Attributes:
        files: those of the call's checkpoint, if it has one.
    """

    setup: Setup
    searches: list[SeedSearch]

    def __init__(self, call: Call, workers: int) -> None:
        model = call.model
        assert model.black_box is not None
        self._call = call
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
        call, files, config = self._call, self.files, self._call.config
        with own_settings():
            if files is not None:
                files.open(self._plan)
                config = files.checkpoint.config
            solver = planner.for_ask_and_tell(call.model, config)
            record = blank_record(solver, call.seeds)
            if files is not None:
                record = files.checkpoint.restored(record)
        last = last_generation(call.config, call.stop)
        self.setup = Setup(solver, config, call.stop, last, self._first_points, self._workers)
        self.searches = [SeedSearch(self.setup, record.of_seed(i)) for i in range(len(call.seeds))]
        diagnosis.warn_if_past(record, last)
        if files is None:
            return []
        with refusing_damage(files.path, "checkpoint"):
            resuming.restore(self.searches, files.checkpoint.arrays)
        return files.journal.news()

    def replay(self, entries: list[Entry]) -> None:
        """Take in entries of the journal, with no evaluation."""
        self._has_news |= bool(entries)
        for index, search in enumerate(self.searches):
            resuming.replay(search, [entry for entry in entries if entry.seed_index == index])

    def take_earlier(self) -> None:
        """Take in those of the call's earlier evaluations that the searches do not have yet."""
        if self._earlier is not None:
            for search in self.searches:
                search.take_earlier(self._earlier.x, self._earlier.readings)

    def ask(self, index: int, count: int | None = None) -> np.ndarray:
        """(k, n) all points that one seed waits for, or up to `count` that are not given out."""
        search = self.searches[index]
        if not len(search.pending) and not search.stop_reason:
            _ = self.setup.programs  # Compiling takes too long to keep Ctrl-C waiting.
        with interrupts.postponed():
            return search.ask() if count is None else search.ask_new(count)

    def tell(self, entry: Entry) -> None:
        """Give one seed the readings of points that it waits for."""
        search = self.searches[entry.seed_index]
        self._has_news = True
        search.tell(entry.rows, entry.notes)
        if search.pending.is_complete:
            with interrupts.postponed():
                search.close_generation()

    def save(self) -> None:
        """Write the checkpoint and drop the journal, if there is one and anything is new."""
        if self.files is None or not (self._has_news or self.has_unsaved_points):
            return
        with interrupts.postponed():
            self.files.save(resuming.to_arrays(self.searches))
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
        with files.locked(), interrupts.postponed():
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
