"""What all pools have in common, and the one that is this thread."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from mocsa_jax.arrays import PyTree

Task = Callable[[PyTree], Any]  # It returns whatever the user's functions did.


class Job(NamedTuple):
    """One call of one of a pool's tasks.

    Attributes:
        ticket: tells it from all other jobs of the pool.
        seconds: after which it is ended; None for never.
    """

    ticket: int
    task_index: int
    argument: PyTree
    seconds: float | None = None


class Outcome(NamedTuple):
    """What a job returned, or else its `error`: what it raised, or one of the classes below."""

    ticket: int
    output: Any = None
    error: BaseException | None = None


class TimedOut(Exception):
    """The job was ended, since its time was up."""


class Crashed(Exception):
    """The job's process ended. The pool goes on with another."""


class PoolFailed(RuntimeError):
    """The pool cannot run jobs, whatever their arguments."""


class WorkerTraceback(Exception):
    """The cause of an exception from another process: its traceback there, as text."""


class Pool(Protocol):
    """Runs jobs, each of which has one outcome unless it is withdrawn."""

    @property
    def workers(self) -> int:
        """How many jobs run at once, as far as that is known."""

    @property
    def capacity(self) -> float:
        """How many jobs may be submitted at once. Only a pool with a queue takes more than run."""

    def submit(self, job: Job) -> None:
        """Begin a job."""

    def outcomes(self, patience: float) -> list[Outcome]:
        """Of the jobs that have ended. If none has, wait up to `patience` seconds for one."""

    def withdraw(self) -> list[int]:
        """Take back the jobs that are known not to have begun, and return their tickets."""

    def close(self) -> None:
        """End whatever processes the pool has started."""


class ThisThread:
    """A `Pool` that runs each job as it is submitted."""

    workers = capacity = 1

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._tasks = tasks
        self._ended: list[Outcome] = []

    def submit(self, job: Job) -> None:
        try:
            outcome = Outcome(job.ticket, self._tasks[job.task_index](job.argument))
        except Exception as error:
            outcome = Outcome(job.ticket, error=error)
        self._ended.append(outcome)

    def outcomes(self, patience: float) -> list[Outcome]:
        ended, self._ended = self._ended, []
        return ended

    def withdraw(self) -> list[int]:
        return []

    def close(self) -> None:
        """It has started nothing."""
