"""`minimize` and `minimize_batch`: check the call, then drive the run."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.sharding import Mesh

from mocsa_jax import checks
from mocsa_jax.config import Config
from mocsa_jax.model import data
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.results.storage import PathLike
from mocsa_jax.run.checkpoint import Checkpoint
from mocsa_jax.run.driver import Driver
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
    """
    seeds = [checks.whole_number("seed", seed, 0, LARGEST_SEED)]
    return _solve(problem, config, seeds, initial, stop, checkpoint, callback, progress, False)[0]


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
) -> Batch:
    """`minimize` for each of `seeds`, such as `range(16)`, on all cores, devices and hosts.

    The other arguments are those of `minimize`; `callback` gets the `Batch` so far.
    """
    if isinstance(seeds, str) or not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) != 1:
        raise TypeError(f"seeds must be a list of seeds such as range(8), got {seeds!r}")
    given = seeds.tolist() if hasattr(seeds, "tolist") else itertools.islice(seeds, MOST_SEEDS + 1)
    listed = [checks.whole_number("each of seeds", seed, 0, LARGEST_SEED) for seed in given]
    checks.whole_number("the number of seeds", len(listed), 1, MOST_SEEDS)
    return Batch(
        _solve(problem, config, listed, initial, stop, checkpoint, callback, progress, True)
    )


def _solve(
    problem: Problem,
    config: Config | None,
    seeds: list[int],
    initial: Any,
    stop: Stop | None,
    checkpoint: PathLike | None,
    callback: Any,
    progress: bool | None,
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
    model, mesh = model_of(problem), users_mesh(problem)

    def report(results: list[Result]) -> object:
        return as_user(callback, Batch(results) if batch else results[0])

    with _own_settings(mesh, float64=model.on_host is not None) as as_user:
        model.space.box()  # Refuses bounds that the working dtype cannot hold.
        if model.on_host is None:
            data.check_precision(problem.args)
        check_memory(model, config, len(seeds))
        points = start_points(model.space, initial)
        devices = devices_for(model, len(seeds), batch, mesh)
        team, saver = Team(devices), None
        with team.together():
            if checkpoint is not None:
                saver = Checkpoint(checkpoint, problem, config, seeds, points, as_user)
        config = saver.config if saver else config
        return Driver(
            problem=problem,
            config=config,
            plan=plan_for(problem, config, len(seeds), len(points) > 0, devices, mesh),
            team=team,
            ledger=saver.ledger if saver else Ledger.blank(model, config, seeds),
            initial=points,
            stop=stop,
            checkpoint=saver,
            callback=None if callback is None else report,
            progress=progress,
            as_user=as_user,
            started=started,
        ).run()


@contextlib.contextmanager
def _own_settings(mesh: Mesh | None, float64: bool) -> Iterator[Callable[..., Any]]:
    """The mesh and precision that the run needs. Yields a way to call code under the user's."""
    their_mesh, their_x64 = jax.sharding.get_mesh(), jax.config.values["jax_enable_x64"]

    def as_user(function: Callable[..., Any], *args: Any) -> Any:
        with jax.set_mesh(None if their_mesh.empty else their_mesh), jax.enable_x64(their_x64):
            return function(*args)

    with jax.set_mesh(mesh), jax.enable_x64(their_x64 or float64):
        yield as_user
