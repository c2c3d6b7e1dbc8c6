"""A pool of processes of our own, each of which can be ended and replaced by itself.

An executor would not do: one crash breaks it for all its jobs, and it cannot end a job that hangs.
"""

import contextlib
import math
import os
import signal
import time
from collections.abc import Sequence
from multiprocessing import connection as connections

from loky.backend import get_context

from mocsa_jax.workers import remote
from mocsa_jax.workers.pool import Crashed, Job, Outcome, PoolFailed, Task, TimedOut
from mocsa_jax.workers.shipping import ByValue, Packed, jax_settings, outcome_of

TIME_TO_EXIT = 5.0  # Seconds for idle workers to flush their files and end by themselves.
TIME_TO_DIE = 1.0  # For a worker whose connection has closed to show its exit code.
ATTEMPTS = 3  # At beginning a job. A worker may be killed while it is idle or loading.

_SERVE = ByValue(remote.serve)
_GUARD = ByValue(remote.guard)


class _Child:
    """A new Python process that runs `life`, which gets a connection and `args`.

    loky neither forks, which JAX's threads forbid, nor runs the user's script again.
    """

    def __init__(self, life: ByValue, *args: object) -> None:
        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=life, args=(theirs, *args))
        self.process.start()
        theirs.close()


class _Worker(_Child):
    """A process that runs one job at a time.

    Attributes:
        loaded: the indices of the tasks that it has been sent.
        job: the one that it has, in its `attempt` from 1 on.
        began: when, by `time.monotonic`; None while it is still loading.
    """

    def __init__(self) -> None:
        super().__init__(_SERVE)
        self.loaded: set[int] = set()
        self.job: Job | None = None
        self.attempt = 0
        self.began: float | None = None

    @property
    def deadline(self) -> float:
        if self.job is None or self.job.seconds is None or self.began is None:
            return math.inf
        return self.began + self.job.seconds

    def reply(self) -> remote.Reply | None:
        """The reply to its job, if that has come. Raises EOFError if none ever will."""
        is_alive = self.process.is_alive()  # Asked first: it may reply and then end.
        while self.connection.poll():
            job, self.job = self.job, None  # Half a message, after Ctrl-C, must not be read on.
            try:
                message = self.connection.recv()
            except (EOFError, OSError):
                self.job = job
                raise EOFError from None
            if not isinstance(message, float):
                return message
            self.job, self.began = job, message
        if not is_alive:  # A child of the task may hold the connection open.
            raise EOFError
        return None

    def kill(self) -> None:
        remote.kill_tree(self.process.pid)
        self.process.join()
        self.connection.close()


class OwnProcesses:
    """A `Pool` of so many `workers`, which are started at once and never outlive this process."""

    def __init__(self, tasks: Sequence[Task], workers: int) -> None:
        self.workers = self.capacity = workers
        self._packed = [Packed(task, jax_settings()) for task in tasks]
        self._workers: list[_Worker] = []
        self._ended: list[Outcome] = []
        self._guardian = _Child(_GUARD, os.getpid())
        try:
            for _ in range(workers):
                self._start_worker()
        except BaseException:
            self.close()
            raise

    def submit(self, job: Job) -> None:
        self._send(job, attempt=1)

    def outcomes(self, patience: float) -> list[Outcome]:
        busy = [worker for worker in self._workers if worker.job is not None]
        if busy:
            until_deadline = min(worker.deadline for worker in busy) - time.monotonic()
            seconds = 0 if self._ended else max(min(patience, until_deadline), 0)
            ready = connections.wait([worker.connection for worker in busy], seconds)
            for worker in busy:
                is_over = time.monotonic() >= worker.deadline or not worker.process.is_alive()
                if is_over or worker.connection in ready:
                    self._look_at(worker)
        ended, self._ended = self._ended, []
        return ended

    def withdraw(self) -> list[int]:
        return []

    def close(self) -> None:
        """Idle workers end in good order. Those that have a job are killed."""
        try:
            idle = [worker for worker in self._workers if worker.job is None]
            for worker in idle:
                worker.connection.close()
            end = time.monotonic() + TIME_TO_EXIT
            for worker in idle:
                worker.process.join(max(end - time.monotonic(), 0))
        finally:
            while self._workers:
                self._workers.pop().kill()
            self._guardian.process.terminate()
            self._guardian.process.join()
            self._guardian.connection.close()

    def _start_worker(self) -> None:
        self._workers.append(_Worker())
        with contextlib.suppress(OSError):  # The run can do without a guardian that was killed.
            self._guardian.connection.send([worker.process.pid for worker in self._workers])

    def _replace(self, worker: _Worker) -> None:
        worker.kill()
        self._workers.remove(worker)
        self._start_worker()

    def _send(self, job: Job, attempt: int) -> None:
        worker = next(worker for worker in self._workers if worker.job is None)
        packed = self._packed[job.task_index]
        shipment = None if job.task_index in worker.loaded else packed.shipment
        request = packed.request(job)
        worker.job, worker.attempt, worker.began = job, attempt, None
        worker.loaded.add(job.task_index)
        with contextlib.suppress(OSError):  # It has died, which the next look at it finds.
            worker.connection.send((job.task_index, shipment, request))

    def _look_at(self, worker: _Worker) -> None:
        """Note the outcome of its job, if it has one by now."""
        job = worker.job
        assert job is not None
        try:
            reply = worker.reply()
        except EOFError:
            self._after_death(worker, job)
            return
        if reply is not None:
            self._ended.append(outcome_of(job.ticket, reply))
        elif time.monotonic() >= worker.deadline:
            self._ended.append(Outcome(job.ticket, error=TimedOut()))
            self._replace(worker)

    def _after_death(self, worker: _Worker, job: Job) -> None:
        worker.process.join(TIME_TO_DIE)
        cause = _in_words(worker.process.exitcode)
        self._replace(worker)
        if worker.began is not None:
            self._ended.append(Outcome(job.ticket, error=Crashed(cause)))
        elif worker.attempt < ATTEMPTS:
            self._send(job, worker.attempt + 1)
        else:
            error = PoolFailed(f"{ATTEMPTS} workers died as they loaded the functions: {cause}")
            self._ended.append(Outcome(job.ticket, error=error))


def _in_words(exit_code: int | None) -> str:
    if exit_code is None:
        return "it closed its connection"
    if exit_code >= 0:
        return f"it ended with exit code {exit_code}"
    return f"it got signal {-exit_code}, {signal.strsignal(-exit_code)}"
