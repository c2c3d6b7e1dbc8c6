"""Functions that JAX cannot trace, evaluated on the host in float64."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree
from mocsa_jax.model.outputs import Layout, Output
from mocsa_jax.model.readings import Failure, Note, Readings
from mocsa_jax.model.space import Space
from mocsa_jax.workers.pool import Crashed, Job, PoolFailed, Task, TimedOut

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
