"""`mocsa benchmark`."""

import argparse

import numpy as np

from mocsa_jax import checks, problems
from mocsa_jax.cli import paper
from mocsa_jax.cli.folder import Folder
from mocsa_jax.config import Config
from mocsa_jax.results import storage, tables
from mocsa_jax.run.solve import MOST_SEEDS, minimize_batch


def execute(options: argparse.Namespace, config: Config) -> int:
    from tqdm import tqdm

    seeds = range(checks.whole_number("--seeds", options.seeds, 1, MOST_SEEDS))
    wanted = options.problems or list(paper.PUBLISHED)
    wanted = [checks.choice("--problems", name.lower(), list(paper.PUBLISHED)) for name in wanted]
    folder = Folder(options.out, r"table\.md|runs\.csv|(zdt|dtlz)\.png", options.force)
    suite = [problem for problem in problems.paper_suite() if problem.name in wanted]

    measured, fronts = {}, {}
    for problem in (bar := tqdm(suite, unit="problem", leave=False)):
        if not bar.disable:
            bar.set_description(problem.name)
        batch = minimize_batch(problem, config, seeds=seeds, progress=False)
        if any(result.stop_reason == "interrupted" for result in batch):
            raise KeyboardInterrupt
        measured[problem.name] = np.array([paper.measure(problem, result.f) for result in batch])
        fronts[problem.name] = {"MOCSA": batch[0]}

    met = np.array([paper.cells_met(name, values) for name, values in measured.items()])
    report = (
        f"Median ± half the interquartile range over {len(seeds)} seeds "
        f"(the paper's MOCSA / its NSGA2).\n\n{tables.markdown(paper.table(measured))}\n\n"
        f"As good as the paper's MOCSA in {met.sum()} of {met.size} cells, "
        f"and in {met[:, 2:].sum()} of the {met[:, 2:].size} for GD and ER.\n"
    )
    with storage.replacing(folder.file("table.md"), options.force) as file:
        file.write(report.encode())
    runs = [
        [name, seed, *values[seed].tolist()] for name, values in measured.items() for seed in seeds
    ]
    header = ["problem", "seed", *paper.MEASURES]
    tables.write_csv(folder.file("runs.csv"), [header, *runs], options.force)
    for name, figure in paper.figures(suite, fronts).items():
        folder.save_figure(name, figure)
    print(report)
    folder.finish()
    return 0
