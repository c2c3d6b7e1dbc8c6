"""`mocsa benchmark`: the table and figures of the paper by Sim, Lee and Lee with ours."""

import argparse
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mocsa_jax import indicators, plots, problems
from mocsa_jax.call import MOST_SEEDS
from mocsa_jax.cli import output
from mocsa_jax.cli.output import Folder
from mocsa_jax.config import Config
from mocsa_jax.problems import KnownProblem
from mocsa_jax.results.front import Front
from mocsa_jax.results.result import Batch
from mocsa_jax.run.minimize import minimize_batch
from mocsa_jax.storage import files, tables
from mocsa_jax.tools import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("<d>", "S", "GD", "ER")
DIGITS = (4, 4, 4, 2)  # The decimals that the paper prints.
SIGNS = (-1, 1, 1, 1)  # A larger <d> is better, and a smaller value of the others.
ROUNDING = 1e-9  # A tie at half a digit is a miss, however the floats fall.

PANEL_WIDTH, PANEL_HEIGHT = 3.8, 3.4  # Inches.
TRUE_POINTS = 1500

# The four measures for MOCSA, then for NSGA2.
PUBLISHED = {
    "zdt1": ((0.0404, 0.0055, 0.0000, 0.00), (0.0270, 0.0156, 0.0011, 0.04)),
    "zdt2": ((0.0404, 0.0082, 0.0000, 0.00), (0.0292, 0.0146, 0.0212, 0.02)),
    "zdt3": ((0.0438, 0.0148, 0.0001, 0.00), (0.0329, 0.0201, 0.0020, 0.02)),
    "zdt4": ((0.0404, 0.0097, 0.0000, 0.00), (0.0328, 0.0159, 0.0006, 0.02)),
    "zdt6": ((0.0327, 0.0150, 0.0000, 0.00), (0.0216, 0.0119, 0.0000, 0.00)),
    "dtlz1": ((0.1114, 0.0068, 0.0000, 0.00), (0.0615, 0.0319, 0.0000, 0.00)),
    "dtlz2": ((0.2319, 0.0646, 0.0021, 0.02), (0.1361, 0.0683, 0.0020, 0.04)),
    "dtlz3": ((0.2770, 0.0225, 0.0000, 0.00), (0.1139, 0.0739, 0.0000, 0.00)),
    "dtlz4": ((0.2478, 0.0424, 0.0009, 0.00), (0.1630, 0.0898, 0.0019, 0.02)),
    "dtlz5": ((0.0487, 0.0059, 0.0000, 0.00), (0.0309, 0.0176, 0.0610, 0.06)),
    "dtlz6": ((0.0484, 0.0156, 0.0000, 0.00), (0.0306, 0.0135, 0.0000, 0.00)),
    "dtlz7": ((0.2897, 0.0510, 0.0011, 0.04), (0.1880, 0.1322, 0.0071, 0.22)),
}


def measure(problem: KnownProblem, f: np.ndarray) -> list[float]:
    """The paper's four measures of a front f (k, m)."""
    return [
        indicators.average_distance(f),
        indicators.spacing(f),
        indicators.generational_distance(f, problem),
        indicators.error_ratio(f, problem),
    ]


def cells_met(name: str, measured: np.ndarray) -> np.ndarray:
    """(4,) whether the medians of measured (seeds, 4) match the paper's, to its last digit."""
    half_digit = 0.5 * 10.0 ** -np.array(DIGITS)
    shortfall = (np.median(measured, axis=0) - PUBLISHED[name][0]) * SIGNS
    return shortfall < half_digit * (1 - ROUNDING)


def table(measured: Mapping[str, np.ndarray]) -> list[list[str]]:
    """Each cell: median ± half the interquartile range (the paper's MOCSA / its NSGA2)."""
    rows = [["problem", *MEASURES]]
    for name, values in measured.items():
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
        cells = zip(median, (high - low) / 2, *PUBLISHED[name], strict=True)
        texts = [
            _cell(numbers, digits, met)
            for numbers, digits, met in zip(cells, DIGITS, cells_met(name, values), strict=True)
        ]
        rows.append([name, *texts])
    return rows


def _cell(numbers: Sequence[float], digits: int, met: bool) -> str:
    median, spread, mocsa, nsga2 = (f"{number:.{digits}f}" for number in numbers)
    text = f"{median} ± {spread} ({mocsa} / {nsga2})"
    return text if met else f"{text} missed"


def figures(
    suite: Sequence[KnownProblem], fronts: Mapping[str, Mapping[str, Front | np.ndarray]]
) -> dict[str, "Figure"]:
    """The ZDT and DTLZ figures by file name; `fronts[problem][label]` is a front to draw."""
    from matplotlib.figure import Figure

    drawn = {}
    for family, columns, projection in (("zdt", 3, None), ("dtlz", 4, "3d")):
        members = [problem for problem in suite if problem.name.startswith(family)]
        if not members:
            continue
        rows = math.ceil(len(members) / columns)
        figure = Figure((PANEL_WIDTH * columns, PANEL_HEIGHT * rows), layout="constrained")
        drawn[f"{family}.png"] = figure
        for place, problem in enumerate(members, 1):
            ax = figure.add_subplot(rows, columns, place, projection=projection)
            found, true_front = fronts[problem.name], problem.true_front(TRUE_POINTS)
            plots.fronts(found.values(), ax, labels=found, true_front=true_front)
            ax.set_title(problem.name.upper())
            if place > 1 and (legend := ax.get_legend()):
                legend.remove()
    return drawn


# --- The command.


def execute(options: argparse.Namespace, config: Config) -> int:
    """Run the paper's problems, write its table and figures, and return the exit status."""
    seeds = range(checks.whole_number("--seeds", options.seeds, 1, MOST_SEEDS))
    wanted = options.problems or list(PUBLISHED)
    wanted = [checks.choice("--problems", name.lower(), list(PUBLISHED)) for name in wanted]
    folder = Folder(options.out, r"table\.md|runs\.csv|(zdt|dtlz)\.png", options.force)
    suite = [problem for problem in problems.paper_suite() if problem.name in wanted]

    measured, fronts = {}, {}
    for problem, batch in _batches(suite, config, seeds):
        measured[problem.name] = np.array([measure(problem, result.f) for result in batch])
        fronts[problem.name] = {"MOCSA": batch[0]}

    report = _report(measured, len(seeds))
    with files.replacing(folder.file("table.md"), folder.force) as file:
        file.write(report.encode())
    tables.write_csv(folder.file("runs.csv"), _rows_of_runs(measured), folder.force)
    for name, figure in figures(suite, fronts).items():
        folder.save_figure(name, figure)
    print(report)
    folder.finish()
    return output.DONE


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
    met = np.array([cells_met(name, values) for name, values in measured.items()])
    of_convergence = met[:, MEASURES.index("GD") :]
    return (
        f"Median ± half the interquartile range over {seeds} seeds "
        f"(the paper's MOCSA / its NSGA2).\n\n{tables.markdown(table(measured))}\n\n"
        f"As good as the paper's MOCSA in {met.sum()} of {met.size} cells, "
        f"and in {of_convergence.sum()} of the {of_convergence.size} for GD and ER.\n"
    )


def _rows_of_runs(measured: dict[str, np.ndarray]) -> list[list[object]]:
    rows: list[list[object]] = [["problem", "seed", *MEASURES]]
    for name, values in measured.items():
        rows += [[name, seed, *row] for seed, row in enumerate(values.tolist())]
    return rows
