"""The searches of one call, with their files. `minimize` and `Search` both drive this."""

import contextlib
from contextlib import AbstractContextManager

import numpy as np

from mocsa_jax.devices.memory import check_memory
from mocsa_jax.model import start_points
from mocsa_jax.results import storage
from mocsa_jax.simulators import earlier, resuming
from mocsa_jax.simulators.files import Files
from mocsa_jax.simulators.journal import Entry
from mocsa_jax.simulators.programs import own_settings
from mocsa_jax.simulators.seed_search import SeedSearch, Setup
from mocsa_jax.tracking import budget, diagnosis, interrupts
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.record import RunRecord


class AskTell:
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
            check_memory(model, call.config, len(call.seeds))
            initial = start_points.checked(model.space, call.initial)
            # The points that showed the layout come first, since they have been paid for.
            first = model.space.in_float64(np.vstack([model.black_box.samples, initial]))
            self._first_points = start_points.distinct_inside(model.space, first)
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
        call, files = self._call, self.files
        with own_settings():
            if files is None:
                config, record = call.config, RunRecord.blank(call.model, call.config, call.seeds)
            else:
                files.open()
                config, record = files.checkpoint.config, files.checkpoint.record
        last = budget.last_generation(call.config, call.stop)
        self.setup = Setup(call.model, config, call.stop, last, self._first_points, self._workers)
        self.searches = [SeedSearch(self.setup, record.of_seed(i)) for i in range(len(call.seeds))]
        diagnosis.warn_if_past(record, last)
        if files is None:
            return []
        with storage.refusing_damage(files.path, "checkpoint"):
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
