"""`minimize` and `minimize_batch`: check the call, open its run, and hand that to the loop."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import TypeVar

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.arrays import PyTree
from mocsa_jax.config import Config
from mocsa_jax.devices.placement import UsersMesh, needed_mesh
from mocsa_jax.devices.run import DeviceRun
from mocsa_jax.model.definition import Problem
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.results.storage import PathLike
from mocsa_jax.run.loop import Oversight, run_to_end
from mocsa_jax.simulators.run import simulator_run
from mocsa_jax.tracking import diagnosis, resolution
from mocsa_jax.tracking.call import LARGEST_SEED, MOST_SEEDS, Call
from mocsa_jax.tracking.stop import Stop

Shown = TypeVar("Shown", Result, Batch)


def minimize(
    problem: Problem,
    config: Config | None = None,
    *,
    seed: int = 0,
    initial: PyTree = None,
    stop: Stop | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    workers: int | Executor | None = None,
) -> Result:
    """Find an evenly spread Pareto front. Ctrl-C returns the front found so far.

    Args:
        problem: what to solve.
        config: the settings; `Config()` by default.
        seed: from 0 to 2**32 - 1. The same seed gives the same result on the same machine.
        initial: start points: one solution, or a stack of them such as an earlier `result.x`,
            or a DataFrame.
        stop: rules that end the run early.
        checkpoint: a file to save the run in. The same call resumes from it.
        callback: called with the `Result` so far, at least every 10 generations. Returning True
            ends the run.
        progress: whether to show a bar; by default for long runs in a terminal or notebook.
        workers: for a black box, a number of processes or an `Executor` to evaluate it.
    """
    seeds = [checks.whole_number("seed", seed, 0, LARGEST_SEED)]
    call = Call.checked(problem, config, stop, seeds=seeds, initial=initial, checkpoint=checkpoint)
    oversight = _oversight(call.stop, callback, progress, show=lambda results: results[0])
    return _run(call, oversight, workers, batch=False)[0]


def minimize_batch(
    problem: Problem,
    config: Config | None = None,
    *,
    seeds: Iterable[int],
    initial: PyTree = None,
    stop: Stop | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Batch], object] | None = None,
    progress: bool | None = None,
    workers: int | Executor | None = None,
) -> Batch:
    """`minimize` for each of `seeds`, such as `range(16)`, on all cores, devices and hosts.

    The other arguments are those of `minimize`; `callback` gets the `Batch` so far.
    """
    listed = _checked_seeds(seeds)
    call = Call.checked(problem, config, stop, seeds=listed, initial=initial, checkpoint=checkpoint)
    oversight = _oversight(call.stop, callback, progress, show=Batch)
    return Batch(_run(call, oversight, workers, batch=True))


def _run(
    call: Call, oversight: Oversight, workers: int | Executor | None, batch: bool
) -> list[Result]:
    if call.model.is_black_box:
        with simulator_run(call, workers) as run:
            results = run_to_end(run, oversight)
    elif workers is None:
        results = _run_on_devices(call, oversight, batch)
    else:
        raise ValueError(
            f"workers={workers!r} is for Problem.from_numpy and from_pymoo. JAX functions run on "
            "all devices already: leave it out"
        )
    diagnosis.warn_if_endless(call.model.space, results)
    return results


def _run_on_devices(call: Call, oversight: Oversight, batch: bool) -> list[Result]:
    """The run has only the mesh that its functions need. The callback has the user's."""
    users_mesh, mesh = UsersMesh(), needed_mesh(call.problem)
    if oversight.callback is not None:
        oversight = oversight._replace(
            callback=functools.partial(users_mesh.call, oversight.callback)
        )
    with jax.set_mesh(mesh):
        run = DeviceRun(call, batch, mesh, users_mesh)
        results = run_to_end(run, oversight)
        resolution.warn_if_too_coarse(call.problem, run.record, results)
    return results


def _checked_seeds(seeds: Iterable[int]) -> list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) != 1:
        raise TypeError(f"seeds must be a list of seeds such as range(8), got {seeds!r}")
    given = seeds.tolist() if hasattr(seeds, "tolist") else itertools.islice(seeds, MOST_SEEDS + 1)
    listed = [checks.whole_number("each of seeds", seed, 0, LARGEST_SEED) for seed in given]
    checks.whole_number("the number of seeds", len(listed), 1, MOST_SEEDS)
    return listed


def _oversight(
    stop: Stop,
    callback: Callable[[Shown], object] | None,
    progress: bool | None,
    show: Callable[[list[Result]], Shown],
) -> Oversight:
    """The clock starts here. `show` turns the results of all seeds into what `callback` gets."""
    deadline = math.inf if stop.seconds is None else time.monotonic() + stop.seconds
    if progress is not None:
        checks.flag("progress", progress)
    if callback is None:
        return Oversight(deadline, None, progress)
    checks.function("callback", callback)
    return Oversight(deadline, lambda results: _is_true(callback(show(results))), progress)


def _is_true(answer: object) -> bool:
    """Only a bool counts, be it Python's, NumPy's or JAX's: a callback may return anything."""
    in_array = getattr(answer, "dtype", None) == np.bool_ and getattr(answer, "shape", None) == ()
    return bool(answer) if in_array else answer is True
