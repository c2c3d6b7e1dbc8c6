"""The searches of one call, with their checkpoint. `minimize` and `Search` both drive this."""

import numpy as np

from mocsa_jax.devices.memory import check_memory
from mocsa_jax.model import start_points
from mocsa_jax.results import storage
from mocsa_jax.simulators import resuming
from mocsa_jax.simulators.journal import Journal
from mocsa_jax.simulators.programs import own_settings
from mocsa_jax.simulators.seed_search import SeedSearch, Setup
from mocsa_jax.tracking import budget, diagnosis, interrupts
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.checkpoint import Checkpoint
from mocsa_jax.tracking.record import RunRecord


class AskTell:
    """A `SeedSearch` for each seed. Call `replay_journal` before anything is asked.

    Args:
        workers: the points that can be evaluated at once.
    """

    def __init__(self, call: Call, workers: int) -> None:
        model = call.model
        assert model.black_box is not None
        self.checkpoint: Checkpoint | None = None
        self.journal: Journal | None = None
        self._has_news = False  # For the checkpoint.

        with own_settings():
            model.space.box()  # Refuses bounds that float64 cannot hold.
            check_memory(model, call.config, len(call.seeds))
            initial = start_points.checked(model.space, call.initial)
            if call.checkpoint is None:
                config, record = call.config, RunRecord.blank(model, call.config, call.seeds)
            else:
                self.checkpoint = Checkpoint(call, plan={}, initial=initial)
                config, record = self.checkpoint.config, self.checkpoint.record
            # The points that showed the layout come first, since they have been paid for.
            initial = model.space.in_float64(np.vstack([model.black_box.samples, initial]))
            initial = start_points.distinct_inside(model.space, initial)

        last_generation = budget.last_generation(call.config, call.stop)
        self.setup = Setup(model, config, call.stop, last_generation, initial, workers)
        self.searches = [SeedSearch(self.setup, record.of_seed(i)) for i in range(len(call.seeds))]
        diagnosis.warn_if_past(record, last_generation)
        if self.checkpoint is not None:
            with storage.refusing_damage(self.checkpoint.path, "checkpoint"):
                resuming.restore(self.searches, self.checkpoint.arrays)
            columns = model.space.size + model.black_box.layout.width
            self.journal = Journal(self.checkpoint.path, self.checkpoint.name, columns)

    def replay_journal(self) -> None:
        """Take in what the journal holds, with no evaluation, and save."""
        if self.checkpoint is None or self.journal is None:
            return
        for index, search in enumerate(self.searches):
            found = [entry.rows for entry in self.journal.found if entry.seed_index == index]
            resuming.replay(search, np.vstack([search.pending.rows[:0], *found]))
        # A new run is saved at once, since a journal is of no use without its checkpoint.
        self._has_news = bool(self.journal.found) or not self.checkpoint.arrays
        self.save()

    def ask(self, index: int) -> np.ndarray:
        """(k, n) the points that one seed waits for; none at its end."""
        search = self.searches[index]
        if len(search.pending) or search.stop_reason:
            return search.ask()
        _ = self.setup.programs  # Compiling takes too long to keep Ctrl-C waiting.
        with interrupts.postponed():
            self._has_news = True
            return search.ask()

    def tell(self, index: int, x: np.ndarray, readings: np.ndarray) -> None:
        """Give one seed the readings (k, width) of points x (k, n) that it waits for."""
        search, rows = self.searches[index], np.hstack([x, readings])
        self._has_news = True
        search.pending.tell(rows)
        if self.journal is not None:
            self.journal.append(index, rows)
        if search.pending.is_complete:
            with interrupts.postponed():
                search.close_generation()

    def save(self) -> None:
        """Write the checkpoint and drop the journal, if there is one and anything is new."""
        if self.checkpoint is not None and self.journal is not None and self._has_news:
            self.checkpoint.save(resuming.to_arrays(self.searches))
            self.journal.clear()
            self._has_news = False
