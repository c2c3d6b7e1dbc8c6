"""Evaluating a black box: here, in processes of our own, or through the user's executor."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import Executor, Future

import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree
from mocsa_jax.model.black_box import BlackBox, Task
from mocsa_jax.model.outputs import Output

MOST_WORKERS = 10_000  # So that a slip of the finger starts no flood of processes.
LONGEST_WAIT = 1  # Seconds. A finite wait lets Ctrl-C through on every platform.

Deliver = Callable[[np.ndarray, np.ndarray], None]  # Takes points (k, n) and their readings.
Jobs = dict[Future[Output], np.ndarray]  # Each with its points (k, n).


def count_workers(workers: int | Executor | None) -> int:
    """How many points can be evaluated at once, as far as an executor shows it."""
    if workers is None:
        return 1
    if isinstance(workers, Executor):
        return _capacity(workers)
    if not isinstance(workers, int | np.integer):
        raise TypeError(
            "workers must be a number of processes or a concurrent.futures.Executor, such as "
            f"Dask's client.get_executor(), got {workers!r}"
        )
    return checks.whole_number("workers", workers, 1, MOST_WORKERS)


def _capacity(executor: Executor) -> int:
    """The interface has no word for it, so this looks where Dask, MPI and Python keep it."""
    dask_client = getattr(executor, "_client", None)
    if dask_client is not None:
        return sum(dask_client.nthreads().values()) or 1
    for name in ("num_workers", "_max_workers"):
        count = getattr(executor, name, None)
        if isinstance(count, int):
            return count
    return os.cpu_count() or 1


class Portable:
    """A task that any executor can send, also if it is a lambda or from a notebook."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._pickled = b""

    def __call__(self, argument: PyTree) -> Output:
        return self._task(argument)

    def __reduce__(self) -> tuple[Callable[[bytes], Task], tuple[bytes]]:
        import cloudpickle

        self._pickled = self._pickled or cloudpickle.dumps(self._task)
        return pickle.loads, (self._pickled,)


class Evaluator:
    """Evaluates in the calling thread, or on a `pool` of so many `workers`."""

    def __init__(
        self, box: BlackBox, args: PyTree, task: Portable, pool: Executor | None, workers: int
    ) -> None:
        self._box = box
        self._args = args
        self._task = task
        self._pool = pool
        self._workers = workers

    def evaluate(self, x: np.ndarray, deliver: Deliver) -> None:
        """Evaluate the points x (k, n), and deliver each as soon as it is done."""
        box = self._box
        while len(x) and (readings := box.claim(x[0], self._args)) is not None:
            deliver(x[:1], readings)
            x = x[1:]
        if not len(x):
            return
        if self._pool is not None:
            self._on_pool(box.pieces(x, self._workers), deliver)
            return
        for piece in box.pieces(x):
            deliver(piece, box.readings(piece, self._args))

    def _on_pool(self, pieces: list[np.ndarray], deliver: Deliver) -> None:
        """After an exception nothing new is begun, and what is running is still waited for."""
        jobs = self._submit(pieces)
        first_error: BaseException | None = None
        try:
            while jobs:
                for job in futures.wait(jobs, LONGEST_WAIT, futures.FIRST_COMPLETED).done:
                    error = self._finish(job, jobs, deliver)
                    first_error = first_error or error
                if first_error:
                    jobs = {job: piece for job, piece in jobs.items() if not job.cancel()}
        finally:
            self._salvage(jobs, deliver)
        if isinstance(first_error, futures.BrokenExecutor):
            raise RuntimeError(
                "a worker died, perhaps by a crash or for lack of memory. With a checkpoint, the "
                "same call goes on from here. To survive crashes, run the simulator through "
                "subprocess."
            ) from first_error
        if first_error:
            raise first_error

    def _submit(self, pieces: list[np.ndarray]) -> Jobs:
        assert self._pool is not None
        return {self._pool.submit(self._task, self._box.argument(piece)): piece for piece in pieces}

    def _finish(self, job: Future[Output], jobs: Jobs, deliver: Deliver) -> BaseException | None:
        """Take a job that is done out of `jobs`. Returns its error, if that must end the run."""
        piece, error = jobs.pop(job), job.exception()
        if error is None:
            deliver(piece, self._box.read(job.result(), len(piece)))
            return None
        if not self._box.skips or isinstance(error, futures.BrokenExecutor):
            return error
        if len(piece) > 1:  # One point may have spoilt the whole stack.
            jobs.update(self._submit(list(piece[:, None])))
            return None
        if not isinstance(error, Exception):
            return error
        deliver(piece, self._box.failures(1, error))
        return None

    def _salvage(self, jobs: Jobs, deliver: Deliver) -> None:
        """Cancel what has not begun, and deliver what has already ended well."""
        for job, piece in jobs.items():
            if not job.cancel() and job.done() and job.exception() is None:
                deliver(piece, self._box.read(job.result(), len(piece)))


@contextlib.contextmanager
def open_evaluators(
    box: BlackBox, data_sets: list[PyTree], workers: int | Executor | None
) -> Iterator[list[Evaluator]]:
    """One for each of the `args` in `data_sets`, all on the same workers.

    For a number of `workers`, processes are started and then ended. An executor is left open.
    """
    tasks, count = [Portable(box.task(args)) for args in data_sets], count_workers(workers)

    def on(pool: Executor | None) -> list[Evaluator]:
        pairs = zip(data_sets, tasks, strict=True)
        return [Evaluator(box, args, task, pool, count) for args, task in pairs]

    if workers is None or isinstance(workers, Executor):
        yield on(workers)
        return

    import loky

    try:
        pickle.dumps(tasks)
    except Exception as error:
        raise TypeError(
            f"workers={workers} must send the functions and args to other processes, and "
            f"cannot: {error}. Open such things inside the function, or pass a "
            "concurrent.futures.ThreadPoolExecutor."
        ) from error
    pool = loky.ProcessPoolExecutor(count)
    try:
        yield on(pool)
    finally:
        pool.shutdown(kill_workers=True)
