"""Small budgets, against the better of pymoo's NSGA-II and SMS-EMOA with 50 solutions.

`pymoo` and `coco` are black boxes, and `gradients` is the second suite. `overhead` is our own time.
"""

import argparse
import contextlib
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import peers
from measuring import (
    fronts_of,
    geometric_mean,
    kept,
    machine,
    median_igd_plus,
    reference_front,
    timed,
)
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

import mocsa_jax as mocsa
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

BUDGETS = (700, 2100, 7000, 21000)
COCO_BUDGETS = (2100, 21000)
FREE = "zdt1 zdt2 zdt3 zdt4 zdt6 dtlz1 dtlz2 dtlz7 wfg4 osy tnk bnh"
HARD = "mw1 mw2 mw3 mw4 mw6 mw12"  # Hard constraints, and fronts that need no download.
PEERS = ("NSGA-II", "SMS-EMOA")


def peer_fronts(
    name: str, problem: Problem, seed: int, budgets: tuple[int, ...]
) -> list[np.ndarray]:
    """Neither peer plans for its budget, so one run serves all."""
    if name == "NSGA-III":  # Above five objectives SMS-EMOA would take hours.
        solver = NSGA3(peers.algorithm(name, problem.n_obj).ref_dirs, pop_size=50)
    else:
        solver = (NSGA2 if name == "NSGA-II" else SMSEMOA)(pop_size=50)
    fronts = []
    solver.setup(problem, termination=("n_eval", budgets[-1]), seed=seed)
    for budget in budgets:
        while solver.evaluator.n_eval < budget and solver.has_next():
            solver.next()
        f, feasible = solver.pop.get("F", "feas")
        fronts.append(f[feasible])
    return fronts


def peers_runs(
    folder: Path,
    label: str,
    problem: Problem,
    seeds: int,
    budgets: tuple[int, ...],
    names: Any = PEERS,
) -> list[Any]:
    """Fronts by peer, budget and seed."""

    def run(name: str, seed: int) -> list[np.ndarray]:
        path = folder / f"{label}-{name}-{seed}.npz"
        return kept(path, lambda: peer_fronts(name, problem, seed, budgets))

    return [list(zip(*(run(name, seed) for seed in range(seeds)), strict=True)) for name in names]


def our_fronts(problem: mocsa.Problem, budget: int, seeds: int) -> list[np.ndarray]:
    stop = mocsa.Stop(evaluations=budget)
    batch = mocsa.minimize_batch(problem, seeds=range(seeds), stop=stop, progress=False)
    assert all(result.evaluations <= budget for result in batch)
    return fronts_of(batch)


def pymoo_problem(name: str) -> tuple[Problem, np.ndarray]:
    sizes = {"n_var": 10, "n_obj": 3} if name[:3] in ("dtl", "wfg") else {}
    problem = get_problem(name, **sizes)
    if name in mocsa.problems.names():
        truth = mocsa.problems.get(name, n_variables=sizes.get("n_var")).true_front(2000)
        return problem, truth
    truth = problem.pareto_front()
    return problem, truth[pareto.non_dominated(truth)]


def pymoo(options: argparse.Namespace) -> None:
    rows, empty = [], np.zeros((3, len(options.budgets)), int)
    for name in options.only or f"{FREE} {HARD}".split():
        problem, truth = pymoo_problem(name)
        theirs, row = peers_runs(options.keep, name, problem, options.seeds, BUDGETS), [name]
        ours = mocsa.Problem.from_pymoo(problem)
        for column, budget in enumerate(options.budgets):
            runs = [our_fronts(ours, budget, options.seeds)]
            runs += [fronts[BUDGETS.index(budget)] for fronts in theirs]
            empty[:, column] += [sum(not len(f) for f in fronts) for fronts in runs]
            row.append(ratio(*(median_igd_plus(fronts, truth) for fronts in runs)))
        rows.append(row)
    means = [geometric_mean(column) for column in list(zip(*rows, strict=True))[1:]]
    counts = [" / ".join(map(str, column)) for column in empty.T]
    footer = ["geometric mean", *means], ["runs with nothing feasible: ours / peers'", *counts]
    print(tables.markdown([["problem", *options.budgets], *rows, *footer]))


def ratio(ours: float, *theirs: float) -> float:
    """A median run with nothing feasible counts as ten times the other side, or as a tie."""
    best = min(theirs)
    return (
        ours / best if max(ours, best) < np.inf else 10.0 ** (int(ours > best) - int(ours < best))
    )


def gradients(options: argparse.Namespace) -> None:
    rows = []
    for problem in mocsa.problems.second_suite():
        if options.only and problem.name not in options.only:
            continue
        wrapped, budget = peers.Wrapped(problem), (20_000,)
        names = ("NSGA-II", "SMS-EMOA" if problem.n_objectives <= 5 else "NSGA-III")
        label = f"second-{problem.name}"
        runs = peers_runs(options.keep, label, wrapped, options.seeds, budget, names)
        jax.clear_caches()  # Or JAX reuses the NumPy constants that the peers traced in float64.
        runs = [our_fronts(problem, *budget, options.seeds)] + [fronts[0] for fronts in runs]
        truth = reference_front(problem, [f for fronts in runs[1:] for f in fronts])
        scores = [median_igd_plus(fronts, truth) for fronts in runs]
        rows.append([problem.name, ratio(*scores), *scores])
    print(tables.markdown([["problem", "ratio", "MOCSA", *PEERS], *rows]))
    ratios = [row[1] for row in rows]
    print(f"Geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


class Counted(Problem):
    """A COCO problem for pymoo."""

    def __init__(self, function: Any) -> None:
        super().__init__(n_var=10, n_obj=2, xl=-5, xu=5)
        self.function = function

    def _evaluate(self, x: np.ndarray, out: dict, *args: Any, **kwargs: Any) -> None:
        out["F"] = np.array([self.function(row) for row in x])


def coco_gap(number: int, solve: Callable[[Any], Any]) -> float:
    """The hypervolume gap that COCO's own observer reports, over all that `solve` evaluates."""
    import cocoex

    cocoex.log_level("error")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        suite = cocoex.Suite(
            "bbob-biobj", "instances: 1", f"dimensions: 10 function_indices: {number}"
        )
        observer = cocoex.Observer("bbob-biobj", "log_nondominated: none")
        function = suite.get_problem(0, observer)
        solve(function)
        function.free()
        return float(re.findall(r"\|(\S+)", next(Path().rglob("*.info")).read_text())[-1])


def coco(options: argparse.Namespace) -> None:
    box = mocsa.Problem.from_numpy(
        lambda x, function: function(x), -5, [5] * 10, args=lambda x: x[:2]
    )
    numbers, rows = list(map(int, options.only or range(1, 56))), []
    for budget in (each for each in COCO_BUDGETS if each in options.budgets):

        def theirs(name: str, number: int, budget: int = budget) -> float:
            def gap() -> list[Any]:
                return [coco_gap(number, lambda f: peer_fronts(name, Counted(f), 0, (budget,)))]

            return float(kept(options.keep / f"coco-{number}-{name}-{budget}.npz", gap)[0])

        def ours(function: Any, budget: int = budget) -> None:
            our_fronts(box.with_args(function), budget, 1)

        gaps = np.array(
            [[coco_gap(n, ours), *(theirs(name, n) for name in PEERS)] for n in numbers]
        )
        ratios = gaps[:, 0].clip(1e-5) / gaps[:, 1:].min(axis=1).clip(1e-5)
        rows.append(
            [budget, geometric_mean(ratios), int((ratios < 1).sum()), *np.median(gaps, axis=0)]
        )
    print(tables.markdown([["evaluations", "ratio", "ahead on", "median gap", *PEERS], *rows]))


def overhead(options: argparse.Namespace) -> None:
    def zdt1(x: np.ndarray) -> list[Any]:
        g = 1 + 9 * x[..., 1:].mean(axis=-1)
        return [x[..., 0], g - np.sqrt(g * x[..., 0])]

    single, stacked = (
        mocsa.Problem.from_numpy(zdt1, 0, [1] * 30, vectorized=v) for v in (False, True)
    )
    print(f"Compiling: {timed(our_fronts, single, 50, 1)[0]:.1f} s")
    for budget in COCO_BUDGETS:
        seconds = min(timed(our_fronts, single, budget, 1)[0] for _ in range(2))
        print(f"{budget:,} evaluations: {1000 * seconds / budget:.2f} ms for each")
    runs = [timed(mocsa.minimize, stacked, progress=False)[0] for _ in range(2)]
    print(f"A vectorized default run: {runs[1]:.2f} s, or {runs[0]:.2f} s with compiling")
    slow = mocsa.Problem.from_numpy(
        lambda x, s: time.sleep(s) or [x[0], 1 - x[0]], 0, [1] * 5, args=0
    )
    mocsa.minimize(slow, stop=mocsa.Stop(evaluations=9))
    stop = mocsa.Stop(evaluations=320)
    seconds = timed(mocsa.minimize, slow.with_args(0.25), stop=stop, workers=8)[0]
    print(
        f"8 workers, their start included: {320 * 0.25 / seconds:.1f} times faster than the sleeps"
    )


def main() -> None:
    parts = {part.__name__: part for part in (pymoo, coco, gradients, overhead)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument("--budgets", type=int, nargs="+", choices=BUDGETS, default=BUDGETS)
    parser.add_argument("--keep", type=Path, default="results/budgets", help="the peers' results")
    options = parser.parse_args()
    options.keep = options.keep.resolve()
    print(machine())
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Such runs are counted.
        parts[options.part](options)


if __name__ == "__main__":
    main()
