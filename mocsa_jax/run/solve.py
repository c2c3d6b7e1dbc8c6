"""`minimize` and `minimize_batch`: check the call, then drive the run."""

import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.config import Config
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.model.space import Space
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.results.storage import PathLike
from mocsa_jax.run.checkpoint import Checkpoint
from mocsa_jax.run.driver import Driver
from mocsa_jax.run.limits import check_memory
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
        initial: start points: one solution, or a stack of them such as an earlier `result.x`.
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
    model_of(problem).space.box()  # Refuses bounds that the working dtype cannot hold.
    check_memory(model_of(problem), config, len(seeds))
    points = _start_points(model_of(problem).space, initial)
    saver = None if checkpoint is None else Checkpoint(checkpoint, problem, config, seeds, points)

    def report(results: list[Result]) -> object:
        return callback(Batch(results) if batch else results[0])

    listener = None if callback is None else report
    return Driver(
        problem, config, seeds, points, stop, saver, listener, progress, batch, started
    ).run()


def _start_points(space: Space, initial: Any) -> np.ndarray:
    """(k, n) distinct points of the space, in the user's order."""
    if initial is None:
        return np.zeros((0, space.size))
    rows = space.rows("initial", initial)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"initial must be finite, but row {row} has {rows[row, column]} for "
            f"{space.names[column]}; drop that row"
        )
    lower, upper = space.box()
    rounding = np.spacing(np.maximum(abs(lower), abs(upper)))
    outside = ((rows < lower - rounding) | (rows > upper + rounding)).any(axis=1)
    if outside.any():
        checks.warn(f"initial has {outside.sum()} row(s) outside the bounds; they were clipped")
    rows = np.clip(np.where(space.integer, np.round(rows), rows), lower, upper)
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
