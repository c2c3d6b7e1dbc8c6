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

from mocsa_jax.call import LARGEST_SEED, MOST_SEEDS, Call
from mocsa_jax.config import Config, Stop
from mocsa_jax.drivers import diagnosis
from mocsa_jax.drivers.ask_tell.run import simulator_run
from mocsa_jax.drivers.compiled.placement import needed_mesh
from mocsa_jax.drivers.compiled.run import DeviceRun
from mocsa_jax.model.problem import Problem, checked_data_sets, first_equals, model_of
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.run.loop import Oversight, run_to_end
from mocsa_jax.tools import checks, jax_modes
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.checks import PathLike
from mocsa_jax.workers.pool import Workers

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
    evaluated: object = None,
    asynchronous: bool = False,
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
        evaluated: for a black box, earlier evaluations, which cost nothing of the budget: a
            `result.evaluated`, a table with the columns of its `to_dataframe`, or the path of a
            saved result or a CSV file.
        asynchronous: a free worker gets a new point at once. The result then depends on timing.
    """
    _check_modes("minimize", problem)
    seeds = [checks.whole_number("seed", seed, 0, LARGEST_SEED)]
    call = Call.checked(
        problem,
        config,
        stop,
        seeds=seeds,
        initial=initial,
        checkpoint=checkpoint,
        evaluated=evaluated,
    )
    oversight = _oversight(call.stop, callback, progress, show=lambda results: results[0])
    return _run(call, oversight, workers, asynchronous, batch=False)[0]


def minimize_batch(
    problem: Problem,
    config: Config | None = None,
    *,
    seeds: Iterable[int] | None = None,
    args: Iterable[PyTree] | None = None,
    initial: PyTree = None,
    stop: Stop | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Batch], object] | None = None,
    progress: bool | None = None,
    workers: int | Executor | None = None,
    evaluated: object = None,
    asynchronous: bool = False,
) -> Batch:
    """`minimize` for each of several seeds or data sets, on all cores, devices and hosts.

    Args:
        seeds: one for each run, such as `range(16)`. With `args` they default to 0, 1, 2, ...
        args: a list of data sets of one shape, each in the place of the problem's own `args`.

    The other arguments are those of `minimize`; `callback` gets the `Batch` so far.
    """
    _check_modes("minimize_batch", problem)
    own_data = None if args is None else checked_data_sets(problem, args)
    listed = _seeds_of_batch(seeds, own_data)
    call = Call.checked(
        problem,
        config,
        stop,
        seeds=listed,
        initial=initial,
        checkpoint=checkpoint,
        evaluated=evaluated,
    )
    show: Callable[[list[Result]], Batch] = Batch
    if own_data is not None:
        if evaluated is not None:
            raise ValueError(
                "evaluated holds values for one data set, but args gives each run its own; call "
                "minimize for each, with problem.with_args"
            )
        call = call.with_data_sets(own_data)
        show = functools.partial(Batch, _data_sets=first_equals(own_data))
    oversight = _oversight(call.stop, callback, progress, show)
    return show(_run(call, oversight, workers, asynchronous, batch=True))


def _check_modes(name: str, problem: Problem) -> None:
    checks.instance("problem", problem, Problem)
    if jax_modes.is_under_transformation():
        raise TypeError(
            f"{name} runs from Python, so it cannot be called under jit, vmap, grad or scan. Use "
            "mocsa_jax.solve(problem, config, key) there, or for a list of data sets call "
            "minimize_batch(problem, args=[...]) outside"
        )
    if not model_of(problem).is_black_box:
        jax_modes.refuse_disabled_jit(name)


def _run(
    call: Call, oversight: Oversight, workers: Workers, asynchronous: bool, batch: bool
) -> list[Result]:
    checks.flag("asynchronous", asynchronous)
    if call.model.is_black_box:
        with simulator_run(call, workers, asynchronous) as run:
            results = run_to_end(run, oversight)
    else:
        _refuse_arguments_of_black_boxes(call, workers, asynchronous)
        results = _run_on_devices(call, oversight, batch)
    diagnosis.warn_if_endless(call.model.space, results)
    return results


def _refuse_arguments_of_black_boxes(call: Call, workers: Workers, asynchronous: bool) -> None:
    if workers is not None or asynchronous:
        given = "asynchronous=True" if workers is None else f"workers={workers!r}"
        raise ValueError(
            f"{given} is for Problem.from_numpy and from_pymoo. JAX functions run on all devices "
            "already: leave it out"
        )
    if call.evaluated is not None:
        raise ValueError(
            "evaluated is for Problem.from_numpy and from_pymoo. For JAX functions, pass the best "
            "of those points as initial"
        )


def _run_on_devices(call: Call, oversight: Oversight, batch: bool) -> list[Result]:
    """The run has only the mesh that its functions need. The callback has the user's modes."""
    users_modes, mesh = jax_modes.UsersModes(), needed_mesh(call.problem)
    if oversight.callback is not None:
        oversight = oversight._replace(
            callback=functools.partial(users_modes.call, oversight.callback)
        )
    with jax.set_mesh(mesh), jax_modes.own_work():
        run = DeviceRun(call, batch, mesh, users_modes)
        results = run_to_end(run, oversight)
        diagnosis.warn_if_too_coarse(call.problem, run.record, results)
    return results


def _seeds_of_batch(seeds: Iterable[int] | None, own_data: list[PyTree] | None) -> list[int]:
    if own_data is None:
        return _checked_seeds(seeds)
    listed = _checked_seeds(range(len(own_data)) if seeds is None else seeds)
    if len(listed) != len(own_data):
        spare = "args" if len(own_data) > len(listed) else "seeds"
        raise ValueError(
            f"args has {len(own_data)} data set(s) and seeds has {len(listed)}, so "
            f"{spare}[{min(len(listed), len(own_data))}] has no partner; give one of each for "
            "every run, or leave seeds out"
        )
    return listed


def _checked_seeds(seeds: Iterable[int] | None) -> list[int]:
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
