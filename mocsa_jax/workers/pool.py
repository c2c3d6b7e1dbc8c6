"""What all pools have in common, and the one that is this thread."""

import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree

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


# --- From the user's `workers` and `timeout` to a pool.

MOST_WORKERS = 10_000  # So that a slip of the finger starts no flood of processes.
MOST_WORKERS_ON_WINDOWS = 63  # It cannot wait for more connections at once.

Workers: TypeAlias = int | Executor | None


@functools.cache  # Reading the limits takes as long as a generation.
def usable_cores() -> int:
    """Those that the machine, the container and the affinity leave this process."""
    import loky  # Most runs never ask.

    return int(loky.cpu_count())


def checked_count(workers: Workers, timeout: float | None) -> int:
    """How many points can be evaluated at once, as far as an executor shows it."""
    if workers is None:
        return 1
    if isinstance(workers, int | np.integer):
        if sys.platform == "win32" and workers > MOST_WORKERS_ON_WINDOWS:
            raise ValueError(
                f"workers can be at most {MOST_WORKERS_ON_WINDOWS} on Windows, got {workers}. For "
                "more, pass an executor, such as Dask's client.get_executor()"
            )
        return checks.whole_number("workers", workers, 1, MOST_WORKERS)
    if not isinstance(workers, Executor):
        raise TypeError(
            "workers must be a number of processes or a concurrent.futures.Executor, such as "
            f"Dask's client.get_executor(), got {workers!r}"
        )
    if timeout is not None:
        raise ValueError(
            f"the problem has timeout={timeout:g}, but workers is a {type(workers).__name__}, "
            "which cannot end a task that is running. Pass a number of processes as workers, or "
            "keep the time in your function, as subprocess.run(timeout=...) does"
        )
    from mocsa_jax.workers.executors import count_workers

    return count_workers(workers) or usable_cores()


def open_pool(tasks: Sequence[Task], workers: Workers, timeout: float | None) -> Pool:
    """The pool for arguments that `checked_count` has passed. The caller closes it."""
    if workers is None and timeout is None:
        return ThisThread(tasks)
    # Imported only now, as most runs need neither.
    from mocsa_jax.workers.executors import UsersExecutor
    from mocsa_jax.workers.own_processes import OwnProcesses

    if isinstance(workers, Executor):
        return UsersExecutor(tasks, workers)
    return OwnProcesses(tasks, int(workers or 1))
