"""The run of a black box, as the loop in `run/loop.py` drives it: ask, evaluate and tell."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np

from mocsa_jax.devices.processes import Processes
from mocsa_jax.results.result import Result
from mocsa_jax.simulators.ask_tell import AskTell
from mocsa_jax.simulators.results import result_of
from mocsa_jax.simulators.workers import Evaluator, count_workers, open_evaluators
from mocsa_jax.tracking import chunks, diagnosis, fingerprint
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.checkpoint import Checkpoint
from mocsa_jax.tracking.chunks import LONGEST_CHUNK, Extent

ROWS_TO_RECOGNIZE = 100  # Of the log and of the journal: enough to hold some that did not fail.


class SimulatorRun:
    """A `Run` in this process alone, whose seeds take turns at a generation each.

    Args:
        evaluators: one for each seed.
    """

    def __init__(self, ask_tell: AskTell, evaluators: list[Evaluator]) -> None:
        self.processes = Processes()
        self.checkpoint = ask_tell.checkpoint
        self._ask_tell = ask_tell
        self._searches = ask_tell.searches
        self._evaluators = evaluators
        self._has_advanced = False

    @property
    def is_finished(self) -> bool:
        return all(search.stop_reason for search in self._searches)

    @property
    def has_fronts(self) -> bool:
        return all(search.has_members for search in self._searches)

    @property
    def extent(self) -> Extent:
        setup, first = self._ask_tell.setup, self._searches[0]
        if setup.stop.evaluations is not None:
            return Extent(first.spent, setup.stop.evaluations, "eval")
        return Extent(max(first.generation, 0), setup.last_generation, "gen")

    def prepare(self, on_compile: Callable[[], None]) -> None:
        """The first question compiles what it needs."""

    def advance(self, seconds_left: float) -> None:
        # As on a device, the first chunk is one generation, so that a callback hears soon.
        seconds = min(chunks.CHUNK_SECONDS, seconds_left) if self._has_advanced else 0
        self._has_advanced = True
        end = time.monotonic() + seconds
        while True:
            generation = self._generation_of_each()
            if generation % LONGEST_CHUNK == 0 or time.monotonic() >= end or self.is_finished:
                return

    def fetch(self) -> None:
        """All is on the host already."""

    def save(self) -> None:
        self._ask_tell.save()

    def reported(self, results: list[Result]) -> list[Result]:
        return results

    def results(self, reason_if_unfinished: str) -> list[Result]:
        return [result_of(search, reason_if_unfinished) for search in self._searches]

    def _generation_of_each(self) -> int:
        """Advance each unfinished seed. Returns the generation that the last of them is at."""
        unfinished = [i for i, search in enumerate(self._searches) if not search.stop_reason]
        for index in unfinished:
            tell = functools.partial(self._ask_tell.tell, index)
            self._evaluators[index].evaluate(self._ask_tell.ask(index), tell)
            diagnosis.give_up_if_never_finite(self._searches[index].record)
        return self._searches[unfinished[-1]].generation


@contextlib.contextmanager
def simulator_run(call: Call, workers: int | Executor | None) -> Iterator[SimulatorRun]:
    """The run, resumed from its checkpoint if it has one. Our own workers end with this."""
    assert call.model.black_box is not None
    ask_tell = AskTell(call, count_workers(workers))
    data_sets = call.data_sets or [call.problem.args]
    with open_evaluators(call.model.black_box, data_sets, workers) as evaluators:
        if ask_tell.checkpoint is not None:
            _refuse_another_function(ask_tell, ask_tell.checkpoint, evaluators[0])
        ask_tell.replay_journal()
        yield SimulatorRun(ask_tell, evaluators if call.data_sets else evaluators * len(call.seeds))


def _refuse_another_function(
    ask_tell: AskTell, checkpoint: Checkpoint, evaluator: Evaluator
) -> None:
    r = ask_tell.setup.model.sizes.total

    def values_at(x: np.ndarray) -> np.ndarray:
        found: list[np.ndarray] = []
        evaluator.evaluate(x, lambda _, readings: found.append(readings))
        return found[0][0, :r]

    x, readings = _stored_evaluations(ask_tell, checkpoint)
    if fingerprint.black_box_has_changed(values_at, x, readings[:, :r]):
        checkpoint.refuse("its functions gave other values")


def _stored_evaluations(ask_tell: AskTell, checkpoint: Checkpoint) -> tuple[np.ndarray, np.ndarray]:
    """Some points (k, n) of the files, and their readings; NaN where those say nothing."""
    space, probes = ask_tell.setup.model.space, checkpoint.probes
    if "functions" in probes:  # From a release that kept no log.
        steady = probes.get("steady", True)
        return fingerprint.probed_points(space), np.where(steady, probes["functions"], np.nan)
    assert ask_tell.journal is not None
    first = ask_tell.searches[0]
    # Other seeds may have had other data.
    of_first = [entry for entry in ask_tell.journal.found if entry.seed_index == 0]
    journaled = [entry.rows for entry in of_first[:ROWS_TO_RECOGNIZE]]
    rows = np.vstack([first.log.rows[:ROWS_TO_RECOGNIZE], first.pending.told_rows, *journaled])
    return rows[:, : space.size], rows[:, space.size :]
