"""`minimize` and `minimize_batch`: check the call, then drive the run."""

import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mocsa_jax import checks
from mocsa_jax.config import Config
from mocsa_jax.model import data
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.results.storage import PathLike
from mocsa_jax.run import budget
from mocsa_jax.run.checkpoint import Checkpoint
from mocsa_jax.run.driver import Driver
from mocsa_jax.run.hosted import loop
from mocsa_jax.run.hosted.course import Course
from mocsa_jax.run.hosted.workers import width_of
from mocsa_jax.run.hosts import Team
from mocsa_jax.run.ledger import Ledger
from mocsa_jax.run.limits import check_memory
from mocsa_jax.run.plan import devices_for, plan_for, users_mesh
from mocsa_jax.run.starts import start_points
from mocsa_jax.run.stop import Stop

LARGEST_SEED = 2**32 - 1
MOST_SEEDS = 1_000_000


def minimize(
    problem: Problem,
    config: Config | None = None,
    *,
    seed: int = 0,
    initial: Any = None,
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
    call = problem, config, seeds, initial, stop, checkpoint, callback, progress, workers
    return _solve(*call, batch=False)[0]


def minimize_batch(
    problem: Problem,
    config: Config | None = None,
    *,
    seeds: Iterable[int],
    initial: Any = None,
    stop: Stop | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Batch], object] | None = None,
    progress: bool | None = None,
    workers: int | Executor | None = None,
) -> Batch:
    """`minimize` for each of `seeds`, such as `range(16)`, on all cores, devices and hosts.

    The other arguments are those of `minimize`; `callback` gets the `Batch` so far.
    """
    if isinstance(seeds, str) or not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) != 1:
        raise TypeError(f"seeds must be a list of seeds such as range(8), got {seeds!r}")
    given = seeds.tolist() if hasattr(seeds, "tolist") else itertools.islice(seeds, MOST_SEEDS + 1)
    listed = [checks.whole_number("each of seeds", seed, 0, LARGEST_SEED) for seed in given]
    checks.whole_number("the number of seeds", len(listed), 1, MOST_SEEDS)
    call = problem, config, listed, initial, stop, checkpoint, callback, progress, workers
    return Batch(_solve(*call, batch=True))


def _solve(
    problem: Problem,
    config: Config | None,
    seeds: list[int],
    initial: Any,
    stop: Stop | None,
    checkpoint: PathLike | None,
    callback: Any,
    progress: bool | None,
    workers: int | Executor | None,
    batch: bool,
) -> list[Result]:
    started = time.monotonic()
    config, stop = Config() if config is None else config, Stop() if stop is None else stop
    checks.instance("problem", problem, Problem)
    checks.instance("config", config, Config)
    checks.instance("stop", stop, Stop)
    if callback is not None:
        checks.function("callback", callback)
    if progress is not None:
        checks.flag("progress", progress)
    model = model_of(problem)

    def report(results: list[Result]) -> bool:
        answer = callback(Batch(results) if batch else results[0])
        # Only a bool counts, be it Python's, NumPy's or JAX's.
        in_array = getattr(answer, "dtype", None) == np.bool_ and getattr(answer, "shape", 1) == ()
        return (in_array or answer is True) and bool(answer)

    if model.on_host is not None:
        course = Course(problem, config, stop, seeds, initial, checkpoint, width_of(workers))
        return loop.run(course, workers, None if callback is None else report, progress, started)
    if workers is not None:
        raise ValueError(
            f"workers={workers!r} is for Problem.from_numpy and from_pymoo. JAX functions run on "
            "all devices already: leave it out"
        )

    with _own_mesh(mesh := users_mesh(problem)) as as_user:
        model.space.box()  # Refuses bounds that the working dtype cannot hold.
        model.space.check_traceable()
        data.check_precision(problem.args)
        plan = budget.plan(model, config, stop.evaluations)
        planned = dataclasses.replace(config, **plan)
        check_memory(model, planned, len(seeds))
        points = start_points(model.space, initial)
        devices = devices_for(len(seeds), batch, mesh)
        team, saver = Team(devices), None
        with team.together():
            if checkpoint is not None:
                saver = Checkpoint(checkpoint, problem, config, plan, seeds, points, as_user)
        config = budget.lasting(saver.config if saver else planned, config, stop)
        return Driver(
            problem=problem,
            config=config,
            plan=plan_for(problem, config, len(seeds), len(points) > 0, devices, mesh),
            team=team,
            ledger=saver.ledger if saver else Ledger.blank(model, config, seeds),
            initial=points,
            stop=stop,
            checkpoint=saver,
            callback=None if callback is None else functools.partial(as_user, report),
            progress=progress,
            started=started,
        ).run()


@contextlib.contextmanager
def _own_mesh(mesh: Mesh | None) -> Iterator[Callable[..., Any]]:
    """The mesh that the run needs. Yields a way to call code under the user's."""
    their_mesh = jax.sharding.get_mesh()

    def as_user(function: Callable[..., Any], *args: Any) -> Any:
        with jax.set_mesh(None if their_mesh.empty else their_mesh):
            return function(*args)

    with jax.set_mesh(mesh):
        yield as_user
