"""`mocsa run`."""

import argparse
import time
from pathlib import Path

from mocsa_jax import checks, indicators, plots
from mocsa_jax.cli.folder import Folder
from mocsa_jax.cli.loading import load_problem
from mocsa_jax.config import Config
from mocsa_jax.problems import KnownProblem
from mocsa_jax.results import tables
from mocsa_jax.run.solve import LARGEST_SEED, MOST_SEEDS, minimize_batch
from mocsa_jax.run.stop import Stop

_FILES = r"front\.(csv|png)|seeds\.csv|result(-seed\d+)?\.npz"


def execute(options: argparse.Namespace, config: Config) -> int:
    count = checks.whole_number("--seeds", options.seeds, 1, MOST_SEEDS)
    first = checks.whole_number("--seed", options.seed, 0, LARGEST_SEED - count + 1)
    problem = load_problem(options.problem, options.variables, options.objectives)
    folder = Folder(options.out, _FILES, options.force)
    if options.checkpoint is not None and folder.owns(Path(options.checkpoint)):
        raise ValueError(f"--checkpoint {options.checkpoint} is the name of a result; use another")

    start = time.perf_counter()
    seeds = range(first, first + count)
    call = {"checkpoint": options.checkpoint, "workers": options.workers}
    stop = Stop(evaluations=options.evaluations)
    batch = minimize_batch(problem, config, seeds=seeds, stop=stop, **call)
    print(f"{options.problem}: done in {time.perf_counter() - start:.1f} s, compiling included")

    front = batch[0] if count == 1 else batch.merge()
    front.to_csv(folder.file("front.csv"), overwrite=options.force)
    if count > 1:
        print(batch)
        tables.write_csv(folder.file("seeds.csv"), tables.rows(batch.summary()), options.force)
    print(front)

    truth = problem.true_front(2000) if isinstance(problem, KnownProblem) else None
    if truth is not None:
        shortfall = indicators.igd_plus(front.f, truth, scaled=True)
        print(f"  scaled IGD+ against the true front: {shortfall:.4g}")
    for result in batch:
        name = "result.npz" if count == 1 else f"result-seed{result.seed}.npz"
        result.save(folder.file(name), overwrite=options.force)

    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    ax = figure.add_subplot(projection="3d" if problem.n_objectives == 3 else None)
    plots.fronts([front], ax, labels=["MOCSA"], true_front=truth)
    ax.set_title(options.problem, parse_math=False)
    folder.save_figure("front.png", figure)
    folder.finish()
    return 130 if any(result.stop_reason == "interrupted" for result in batch) else 0
