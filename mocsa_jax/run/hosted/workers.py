"""Evaluating a black box: here, in processes of our own, or through the user's executor."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.black_box import BlackBox

MOST_WORKERS = 10_000
Deliver = Callable[[np.ndarray, np.ndarray], None]  # Takes points (k, n) and their readings.


def width_of(workers: Any) -> int:
    """How many points can be evaluated at once, as far as an executor shows it."""
    if workers is None:
        return 1
    if not isinstance(workers, futures.Executor):
        if not isinstance(workers, int | np.integer):
            raise TypeError(
                "workers must be a number of processes or a concurrent.futures.Executor, such as "
                f"Dask's client.get_executor(), got {workers!r}"
            )
        return checks.whole_number("workers", workers, 1, MOST_WORKERS)
    if (dask := getattr(workers, "_client", None)) is not None:
        return sum(dask.nthreads().values()) or 1
    told = (getattr(workers, name, None) for name in ("num_workers", "_max_workers"))
    return next((count for count in told if isinstance(count, int)), os.cpu_count() or 1)


class Portable:
    """A function that any executor can send, also if it is a lambda or from a notebook."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.packed = function, b""

    def __call__(self, argument: Any) -> Any:
        return self.function(argument)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        self.packed = self.packed or cloudpickle.dumps(self.function)
        return pickle.loads, (self.packed,)


@contextlib.contextmanager
def evaluator(
    box: BlackBox, args: Any, workers: Any
) -> Iterator[Callable[[np.ndarray, Deliver], None]]:
    """Yields a function that evaluates points (k, n), and delivers each as soon as it is done."""
    task, width, pool = Portable(box.task(args)), width_of(workers), workers
    own = workers is not None and not isinstance(workers, futures.Executor)
    if own:
        import loky

        try:
            pickle.dumps(task)
        except Exception as error:
            raise TypeError(
                f"workers={workers} must send the functions and args to other processes, and "
                f"cannot: {error}. Open such things inside the function, or pass a "
                "concurrent.futures.ThreadPoolExecutor."
            ) from error
        pool = loky.ProcessPoolExecutor(width)

    def evaluate(x: np.ndarray, deliver: Deliver) -> None:
        while len(x) and (readings := box.claim(x[0], args)) is not None:
            deliver(x[:1], readings)
            x = x[1:]
        if len(x) and pool is not None:
            _spread(box, pool, task, box.pieces(x, width), deliver)
        elif len(x):
            for piece in box.pieces(x):
                deliver(piece, box.readings(piece, args))

    try:
        yield evaluate
    finally:
        if own:
            pool.shutdown(kill_workers=True)


def _spread(
    box: BlackBox, pool: Any, task: Portable, pieces: list[np.ndarray], deliver: Deliver
) -> None:
    """After an exception nothing new is begun, and what is running is still waited for."""
    jobs = {pool.submit(task, box.argument(piece)): piece for piece in pieces}
    first_error: BaseException | None = None
    try:
        while jobs:
            # A finite wait lets Ctrl-C through on every platform.
            for job in futures.wait(jobs, 1, futures.FIRST_COMPLETED).done:
                piece, error = jobs.pop(job), job.exception()
                skipped = box.skips and not isinstance(error, futures.BrokenExecutor)
                if error is None:
                    deliver(piece, box.read(job.result(), len(piece)))
                elif skipped and isinstance(error, Exception) and len(piece) == 1:
                    deliver(piece, box.failures(1, error))
                elif skipped and len(piece) > 1:
                    jobs |= {pool.submit(task, box.argument(row)): row for row in piece[:, None]}
                else:
                    first_error = first_error or error
            if first_error:
                jobs = {job: piece for job, piece in jobs.items() if not job.cancel()}
    finally:
        for job, piece in jobs.items():
            if not job.cancel() and job.done() and job.exception() is None:
                deliver(piece, box.read(job.result(), len(piece)))
    if isinstance(first_error, futures.BrokenExecutor):
        raise RuntimeError(
            "a worker died, perhaps by a crash or for lack of memory. With a checkpoint, the same "
            "call goes on from here. To survive crashes, run the simulator through subprocess."
        ) from first_error
    if first_error:
        raise first_error
