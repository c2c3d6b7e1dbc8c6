"""Evaluating a black box's points on a pool, and delivering each as soon as it is done."""

import collections
import contextlib
import itertools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mocsa_jax.arrays import PyTree
from mocsa_jax.model.black_box import BlackBox
from mocsa_jax.model.readings import Failure, Readings
from mocsa_jax.workers.choosing import Workers, open_pool
from mocsa_jax.workers.pool import Crashed, Outcome

LONGEST_WAIT = 0.5  # Seconds. A finite wait lets Ctrl-C through on every platform.


class Piece(NamedTuple):
    """The points x (k, n) of one call, for one of the runs; `began` is by `time.monotonic`."""

    run: int
    x: np.ndarray
    began: float = 0


Deliver = Callable[[Piece, Readings], None]


def _always(run: int) -> bool:
    return True


class Evaluator:
    """Its own workers start at once, and end with `close`.

    After an error nothing new is begun. It is raised once all that was running has been delivered.

    Args:
        data_sets: the `args` of each run, or one for all.
    """

    def __init__(self, box: BlackBox, data_sets: Sequence[PyTree], workers: Workers) -> None:
        self._box = box
        self._data_sets = data_sets
        tasks = [box.task(args, on_workers=workers is not None) for args in data_sets]
        self._pool = open_pool(tasks, workers, box.timeout)
        self._tickets = itertools.count()
        self._queue: collections.deque[Piece] = collections.deque()
        self._running: dict[int, Piece] = {}
        self._ended: collections.deque[Outcome] = collections.deque()
        self._error: BaseException | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._queue or self._running)

    @property
    def has_free_worker(self) -> bool:
        """Whether a new point would be begun at once."""
        return self._error is None and len(self._queue) + len(self._running) < self._pool.workers

    def add(self, run: int, x: np.ndarray, deliver: Deliver) -> None:
        """Queue the points x (k, n). Those that the problem has sampled are delivered now."""
        args = self._data_sets[self._task_index(run)]
        while len(x) and (readings := self._box.claim(x[0], args)) is not None:
            deliver(Piece(run, x[:1], time.monotonic() - self._box.sampling_seconds), readings)
            x = x[1:]
        self._enqueue(run, x)

    def begin(self, may_begin: Callable[[int], bool] = _always) -> None:
        """Hand queued points to free workers. Those of a run that may not begin are dropped."""
        while self._queue and len(self._running) < self._pool.capacity:
            run, x, _ = self._queue.popleft()
            if may_begin(run):
                ticket = next(self._tickets)
                self._running[ticket] = Piece(run, x, time.monotonic())
                self._pool.submit(self._box.job(ticket, self._task_index(run), x))

    def collect(self, deliver: Deliver, patience: float = LONGEST_WAIT) -> None:
        """Deliver what has ended. If nothing has, wait up to `patience` seconds for that."""
        if self._running:
            self._ended.extend(self._pool.outcomes(patience))
        while self._ended:
            self._settle(self._ended[0], deliver)
            self._ended.popleft()  # Only now, so that Ctrl-C loses none.
        if self._error is not None and not self._running:
            error, self._error = self._error, None
            raise error

    def finish(self, deliver: Deliver, may_begin: Callable[[int], bool] = _always) -> None:
        """Go on until nothing is queued or running."""
        while self.is_busy:
            self.begin(may_begin)
            self.collect(deliver)
            if self._running and not any(may_begin(each.run) for each in self._running.values()):
                self.withdraw()

    def withdraw(self) -> None:
        """Drop all points that have not begun."""
        self._queue.clear()
        for ticket in self._pool.withdraw():
            del self._running[ticket]

    def readings(self, x: np.ndarray, *, takes_samples: bool) -> np.ndarray:
        """The numbers (k, width) of the first run at x (k, n), which go to no search."""
        found: dict[bytes, np.ndarray] = {}

        def deliver(piece: Piece, readings: Readings) -> None:
            found.update(zip(map(bytes, piece.x), readings.numbers, strict=True))

        if takes_samples:
            self.add(0, x, deliver)
        else:
            self._enqueue(0, x)
        self.finish(deliver)
        return np.reshape([found[bytes(row)] for row in x], (len(x), self._box.layout.width))

    def close(self) -> None:
        self._pool.close()

    def _enqueue(self, run: int, x: np.ndarray) -> None:
        self._queue.extend(Piece(run, rows) for rows in self._box.pieces(x, self._pool.workers))

    def _task_index(self, run: int) -> int:
        return run if len(self._data_sets) > 1 else 0

    def _settle(self, outcome: Outcome, deliver: Deliver) -> None:
        piece = self._running.get(outcome.ticket)
        if piece is None:
            return
        try:
            readings = self._readings_of(piece, outcome)
        except (TypeError, ValueError) as error:  # The function has returned something wrong.
            self._stop_for(error)
        else:
            if readings is not None:
                deliver(piece, readings)
        del self._running[outcome.ticket]

    def _readings_of(self, piece: Piece, outcome: Outcome) -> Readings | None:
        """None if the points must be evaluated again, or have ended the run."""
        box, error = self._box, outcome.error
        if error is None:
            return box.read(outcome.output, len(piece.x))
        failure = box.failure_of(error)
        if len(piece.x) > 1 and (failure or isinstance(error, Crashed)):
            if self._error is None:  # One point may have spoilt the whole stack.
                self._queue.extendleft(Piece(piece.run, row) for row in piece.x[::-1, None])
            return None
        if failure is None:
            self._stop_for(box.for_the_user(error, piece.x))
            return None
        if failure is not Failure.TIMEOUT:
            box.hear_of(error)
        return box.failed(failure)

    def _stop_for(self, error: BaseException) -> None:
        if self._error is None:
            self._error = error
        self.withdraw()


def readings_now(box: BlackBox, x: np.ndarray, args: PyTree) -> np.ndarray:
    """The numbers (k, width) at x (k, n), outside any run."""
    with contextlib.closing(Evaluator(box, [args], workers=None)) as evaluator:
        return evaluator.readings(x, takes_samples=False)
