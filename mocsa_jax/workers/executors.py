"""The user's `concurrent.futures.Executor` as a pool."""

import functools
import math
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future
from typing import Any

from mocsa_jax.workers import remote
from mocsa_jax.workers.pool import Crashed, Job, Outcome, PoolFailed, Task, usable_cores
from mocsa_jax.workers.shipping import ByValue, Packed, jax_settings, outcome_of

SMALL_TASK = 100_000  # Bytes. Such a task goes with each job, which is quicker than to ask first.
RECOUNT_EVERY = 5.0  # Seconds. A cluster's workers come and go.

_VISIT = ByValue(remote.visit)


def count_workers(executor: Executor) -> int | None:
    """The interface has no word for it, so this looks where Dask, MPI and Python keep it."""
    dask_client = getattr(executor, "_client", None)
    if dask_client is not None:
        return sum(dask_client.nthreads().values()) or 1
    for name in ("num_workers", "_max_workers"):
        count = getattr(executor, name, None)
        if isinstance(count, int):
            return count
    return None


class UsersExecutor:
    """A `Pool` that gives the executor no more jobs than it has workers, so that none is queued.

    That is how nothing new begins after an error: on Dask, `cancel` also discards a job that is
    running. An executor of unknown size, or a cluster that grows with its queue, gets all jobs.
    """

    def __init__(self, tasks: Sequence[Task], executor: Executor) -> None:
        self.name = uuid.uuid4().hex
        self.tasks = tasks
        self._executor = executor
        self._settings = jax_settings()
        self._packed: dict[int, Packed] = {}
        self._submitted = [0] * len(tasks)
        self._running: dict[Future[Any], Job] = {}
        self._ended: list[Outcome] = []
        self._dask_client = getattr(executor, "_client", None)
        self._count: int | None = None
        self._next_count = 0.0

    @property
    def workers(self) -> int:
        if time.monotonic() >= self._next_count:
            self._count = count_workers(self._executor)
            self._next_count = time.monotonic() + RECOUNT_EVERY
        return self._count or usable_cores()

    @property
    def capacity(self) -> float:
        workers = self.workers
        cluster = getattr(self._dask_client, "cluster", None)
        is_adaptive = getattr(cluster, "_adaptive", None) is not None
        return math.inf if self._count is None or is_adaptive else workers

    def packed(self, index: int) -> Packed:
        """A task as it is sent. An executor of threads never asks for that."""
        if index not in self._packed:
            self._packed[index] = Packed(self.tasks[index], self._settings)
        return self._packed[index]

    def submit(self, job: Job) -> None:
        self._submitted[job.task_index] += 1
        is_among_the_first = self._submitted[job.task_index] <= self.workers
        self._submit(job, with_task=is_among_the_first)

    def outcomes(self, patience: float) -> list[Outcome]:
        seconds = 0 if self._ended else patience
        done = futures.wait(self._running, seconds, futures.FIRST_COMPLETED).done
        for future in [each for each in self._running if each in done]:
            self._finish(future, self._running.pop(future))
        ended, self._ended = self._ended, []
        return ended

    def withdraw(self) -> list[int]:
        if self._dask_client is not None:
            return []
        cancelled = [future for future in self._running if future.cancel()]
        return [self._running.pop(future).ticket for future in cancelled]

    def close(self) -> None:
        """The executor stays open, but need not finish what nobody waits for."""
        for future in self._running:
            future.cancel()

    def _submit(self, job: Job, with_task: bool) -> None:
        try:
            self._running[self._executor.submit(_Visit(self, job, with_task))] = job
        except futures.BrokenExecutor as error:
            self._ended.append(Outcome(job.ticket, error=_as_ours(error)))

    def _finish(self, future: Future[Any], job: Job) -> None:
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if error is not None:
            self._ended.append(Outcome(job.ticket, error=_as_ours(error)))
        elif isinstance(future.result(), Outcome):  # It ran in this process.
            self._ended.append(future.result())
        elif future.result()[0] == remote.NOT_HERE:
            self._submit(job, with_task=True)
        else:
            self._ended.append(outcome_of(job.ticket, future.result()))


class _Visit:
    """A job for an executor. Called, it runs here; pickled, it becomes a call of `remote.visit`."""

    def __init__(self, pool: UsersExecutor, job: Job, with_task: bool) -> None:
        self.__name__ = "mocsa_jax"  # Dask shows it.
        self._pool = pool
        self._job = job
        self._with_task = with_task

    def __call__(self) -> Outcome:
        job = self._job
        try:
            return Outcome(job.ticket, self._pool.tasks[job.task_index](job.argument))
        except BaseException as error:
            return Outcome(job.ticket, error=error)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        pool, job = self._pool, self._job
        packed = pool.packed(job.task_index)
        is_small = len(packed.shipment[1]) <= SMALL_TASK
        shipment = packed.shipment if self._with_task or is_small else None
        return functools.partial, (_VISIT, pool.name, job.task_index, shipment, packed.request(job))

    def __dask_tokenize__(self) -> str:
        """Dask runs equal calls once, but a noisy function must be evaluated again."""
        return uuid.uuid4().hex


def _as_ours(error: BaseException) -> Exception:
    """What an executor's own error means. Those of a task come as its reply, and not as this."""
    if type(error).__name__ == "KilledWorker":  # Dask has tried it on several, and goes on.
        return Crashed("it killed each of the cluster's workers that tried it")
    if isinstance(error, futures.BrokenExecutor):
        message = (
            "a worker died, perhaps by a crash or for lack of memory, and that has broken the "
            "executor. With a number as workers, a crash fails its own point alone."
        )
    else:
        message = f"the executor could not run a job: {error!r}."
    failure = PoolFailed(message)
    failure.__cause__ = error
    return failure
