"""Functions that JAX cannot trace, and their evaluation on a pool of workers, in float64."""

import collections
import contextlib
import contextvars
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mocsa_jax.model.black_box.readings import Failure, Note, Readings
from mocsa_jax.model.outputs import Layout, Output
from mocsa_jax.model.space import Space
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.workers.pool import (
    Crashed,
    Job,
    Outcome,
    PoolFailed,
    Task,
    TimedOut,
    Workers,
    open_pool,
)

LONGEST_TIMEOUT = 1e9  # Seconds. Anything longer is a slip.

_OVERRIDE: contextvars.ContextVar[float] = contextvars.ContextVar("timeout")


def checked_timeout(name: str, seconds: object) -> float:
    return checks.real_number(name, seconds, 0, LONGEST_TIMEOUT, strict=True)


@contextlib.contextmanager
def overriding_timeout(seconds: float) -> Iterator[None]:
    """Every black box that is stated meanwhile gets this one. It is for the command's flag."""
    token = _OVERRIDE.set(seconds)
    try:
        yield
    finally:
        _OVERRIDE.reset(token)


class BlackBox:
    """A call is `argument`, `task` and `read`, so that the task can run in another process.

    This class itself stands for functions that the user evaluates elsewhere.

    Attributes:
        timeout: the seconds for one point, or None.
        vectorized: a call takes a stack of points.
        skips: an exception or a crash is a failed point.
        samples: the points (k, n) that were evaluated to learn the layout.
        sampling_seconds: the time that they took.
    """

    vectorized = False
    skips = False
    sampling_seconds = 0.0

    def __init__(self, space: Space, layout: Layout, timeout: float | None = None) -> None:
        self.space = space
        self.layout = layout
        self.samples = np.zeros((0, space.size))
        stated = None if timeout is None else checked_timeout("timeout", timeout)
        self.timeout = _OVERRIDE.get(stated)

    def argument(self, rows: np.ndarray) -> PyTree:
        """What the task gets for rows (k, n); k is 1 unless `vectorized`. It may write into it."""
        return self.space.packing.unflatten(np.array(rows if self.vectorized else rows[0]))

    def task(self, args: PyTree, on_workers: bool) -> Task:
        """A function of the argument, which a worker can run without importing this package."""
        raise NotImplementedError

    def read(self, output: Output, count: int) -> Readings:
        """Of `count` points, from what the task returned."""
        raise NotImplementedError

    def claim(self, row: np.ndarray, args: PyTree) -> Readings | None:
        """The readings of a sample, only once: later the functions may have changed."""
        return None

    def hear_of(self, error: BaseException) -> None:
        """Called for each exception or crash that is skipped."""

    def job(self, ticket: int, task_index: int, rows: np.ndarray) -> Job:
        """One call for rows (k, n). A stack gets the time of all its points."""
        seconds = None if self.timeout is None else self.timeout * len(rows)
        return Job(ticket, task_index, self.argument(rows), seconds)

    def pieces(self, rows: np.ndarray, most: int) -> list[np.ndarray]:
        """The rows of each call: one point, or if `vectorized` one of `most` shares."""
        if self.vectorized and len(rows):
            return np.array_split(rows, min(most, len(rows)))
        return list(rows[:, None])

    def failure_of(self, error: BaseException) -> Failure | None:
        """The failure that a call's error counts as; None if it must end the run."""
        if isinstance(error, TimedOut):
            return Failure.TIMEOUT
        if not self.skips or isinstance(error, PoolFailed) or not isinstance(error, Exception):
            return None
        return Failure.CRASH if isinstance(error, Crashed) else Failure.EXCEPTION

    def failed(self, failure: Failure) -> Readings:
        """The readings of one point that failed so."""
        return Readings(np.full((1, self.layout.width), np.nan), {0: Note(failure)})

    def for_the_user(self, error: BaseException, rows: np.ndarray) -> BaseException:
        """What to raise for an error at rows (k, n) that ends the run. Their own is unchanged."""
        if isinstance(error, Crashed):
            return RuntimeError(
                f"a worker died at x = {self.space.in_words(rows[0])}: {error}. With "
                "Problem.from_numpy(..., on_error='skip') such a point fails alone, and the run "
                "goes on from its checkpoint."
            )
        if isinstance(error, PoolFailed):
            error.add_note(f"Among the points that it had was x = {self.space.in_words(rows[0])}")
        return error


# --- Evaluating a black box's points on a pool, and delivering each as soon as it is done.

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
