"""`mocsa run`."""

import argparse
import time
from pathlib import Path

import numpy as np

from mocsa_jax import checks, indicators, plots
from mocsa_jax.cli import status
from mocsa_jax.cli.folder import Folder
from mocsa_jax.cli.loading import load_problem
from mocsa_jax.config import Config
from mocsa_jax.problems import KnownProblem
from mocsa_jax.results import tables
from mocsa_jax.results.front import Front
from mocsa_jax.results.result import Batch
from mocsa_jax.run.minimize import minimize_batch
from mocsa_jax.tracking.call import LARGEST_SEED, MOST_SEEDS
from mocsa_jax.tracking.stop import Stop

_FILES = r"front\.(csv|png)|seeds\.csv|result(-seed\d+)?\.npz"
TRUE_POINTS = 2000  # Enough to draw a true front and to measure against it.


def execute(options: argparse.Namespace, config: Config) -> int:
    """Solve the problem, write its files, and return the exit status."""
    count = checks.whole_number("--seeds", options.seeds, 1, MOST_SEEDS)
    first = checks.whole_number("--seed", options.seed, 0, LARGEST_SEED - count + 1)
    # The paths are fixed first, since the user's code may change the working folder.
    folder = Folder(options.out, _FILES, options.force)
    checkpoint, evaluated = map(_absolute, (options.checkpoint, options.evaluated))
    if checkpoint is not None and folder.owns(checkpoint):
        raise ValueError(f"--checkpoint {options.checkpoint} is the name of a result; use another")
    problem = load_problem(options.problem, options.variables, options.objectives, options.timeout)

    start = time.perf_counter()
    batch = minimize_batch(
        problem,
        config,
        seeds=range(first, first + count),
        stop=Stop(evaluations=options.evaluations),
        checkpoint=checkpoint,
        workers=options.workers,
        evaluated=evaluated,
    )
    print(f"{options.problem}: done in {time.perf_counter() - start:.1f} s, compiling included")

    front = batch[0] if count == 1 else batch.merge()
    true_front = problem.true_front(TRUE_POINTS) if isinstance(problem, KnownProblem) else None
    _write_tables(folder, batch, front)
    _print_summary(batch, front, true_front)
    _write_results(folder, batch)
    _write_plot(folder, front, true_front, title=options.problem)
    folder.finish()
    interrupted = any(result.stop_reason == "interrupted" for result in batch)
    return status.INTERRUPTED if interrupted else status.DONE


def _absolute(path: str | None) -> Path | None:
    return None if path is None else Path(path).expanduser().absolute()


def _write_tables(folder: Folder, batch: Batch, front: Front) -> None:
    front.to_csv(folder.file("front.csv"), overwrite=folder.force)
    if len(batch) > 1:
        tables.write_csv(folder.file("seeds.csv"), tables.rows(batch.summary()), folder.force)


def _print_summary(batch: Batch, front: Front, true_front: np.ndarray | None) -> None:
    if len(batch) > 1:
        print(batch)
    print(front)
    if true_front is not None:
        shortfall = indicators.igd_plus(front.f, true_front, scaled=True)
        print(f"  scaled IGD+ against the true front: {shortfall:.4g}")


def _write_results(folder: Folder, batch: Batch) -> None:
    for result in batch:
        name = "result.npz" if len(batch) == 1 else f"result-seed{result.seed}.npz"
        result.save(folder.file(name), overwrite=folder.force)


def _write_plot(folder: Folder, front: Front, true_front: np.ndarray | None, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    ax = figure.add_subplot(projection="3d" if len(front.objective_names) == 3 else None)
    plots.fronts([front], ax, labels=["MOCSA"], true_front=true_front)
    ax.set_title(title, parse_math=False)
    folder.save_figure("front.png", figure)
