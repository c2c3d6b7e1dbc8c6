"""From the user's `workers` and `timeout` to a pool."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TypeAlias

import numpy as np

from mocsa_jax import checks
from mocsa_jax.workers.pool import Pool, Task, ThisThread

MOST_WORKERS = 10_000  # So that a slip of the finger starts no flood of processes.

Workers: TypeAlias = int | Executor | None


def checked_count(workers: Workers, timeout: float | None) -> int:
    """How many points can be evaluated at once, as far as an executor shows it."""
    if workers is None:
        return 1
    if isinstance(workers, int | np.integer):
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

    return count_workers(workers) or os.cpu_count() or 1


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
