"""`mocsa benchmark`."""

import argparse
from collections.abc import Iterator

import numpy as np

from mocsa_jax import checks, problems
from mocsa_jax.cli import paper, status
from mocsa_jax.cli.folder import Folder
from mocsa_jax.config import Config
from mocsa_jax.problems import KnownProblem
from mocsa_jax.results import storage, tables
from mocsa_jax.results.result import Batch
from mocsa_jax.run.minimize import minimize_batch
from mocsa_jax.tracking.call import MOST_SEEDS


def execute(options: argparse.Namespace, config: Config) -> int:
    """Run the paper's problems, write its table and figures, and return the exit status."""
    seeds = range(checks.whole_number("--seeds", options.seeds, 1, MOST_SEEDS))
    wanted = options.problems or list(paper.PUBLISHED)
    wanted = [checks.choice("--problems", name.lower(), list(paper.PUBLISHED)) for name in wanted]
    folder = Folder(options.out, r"table\.md|runs\.csv|(zdt|dtlz)\.png", options.force)
    suite = [problem for problem in problems.paper_suite() if problem.name in wanted]

    measured, fronts = {}, {}
    for problem, batch in _batches(suite, config, seeds):
        measured[problem.name] = np.array([paper.measure(problem, result.f) for result in batch])
        fronts[problem.name] = {"MOCSA": batch[0]}

    report = _report(measured, len(seeds))
    with storage.replacing(folder.file("table.md"), folder.force) as file:
        file.write(report.encode())
    tables.write_csv(folder.file("runs.csv"), _rows_of_runs(measured), folder.force)
    for name, figure in paper.figures(suite, fronts).items():
        folder.save_figure(name, figure)
    print(report)
    folder.finish()
    return status.DONE


def _batches(
    suite: list[KnownProblem], config: Config, seeds: range
) -> Iterator[tuple[KnownProblem, Batch]]:
    from tqdm import tqdm

    bar = tqdm(suite, unit="problem", leave=False)
    for problem in bar:
        if not bar.disable:
            bar.set_description(problem.name)
        batch = minimize_batch(problem, config, seeds=seeds, progress=False)
        if any(result.stop_reason == "interrupted" for result in batch):
            raise KeyboardInterrupt
        yield problem, batch


def _report(measured: dict[str, np.ndarray], seeds: int) -> str:
    """The table in Markdown, from each problem's measures (seeds, 4)."""
    met = np.array([paper.cells_met(name, values) for name, values in measured.items()])
    of_convergence = met[:, paper.MEASURES.index("GD") :]
    return (
        f"Median ± half the interquartile range over {seeds} seeds "
        f"(the paper's MOCSA / its NSGA2).\n\n{tables.markdown(paper.table(measured))}\n\n"
        f"As good as the paper's MOCSA in {met.sum()} of {met.size} cells, "
        f"and in {of_convergence.sum()} of the {of_convergence.size} for GD and ER.\n"
    )


def _rows_of_runs(measured: dict[str, np.ndarray]) -> list[list[object]]:
    rows: list[list[object]] = [["problem", "seed", *paper.MEASURES]]
    for name, values in measured.items():
        rows += [[name, seed, *row] for seed, row in enumerate(values.tolist())]
    return rows
