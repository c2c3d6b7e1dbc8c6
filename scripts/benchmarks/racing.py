"""How soon a front is good, on the paper's problems. Compiling is left out.

`sooner` times us and pygmo to the same IGD+. `plot` draws IGD+ against time for us, pymoo, pygmo
and EvoX.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import other_peers
import peers
from matplotlib.figure import Figure
from measuring import geometric_mean, machine, timed
from peers import PeerRun

import mocsa_jax as mocsa
from mocsa_jax.problems import KnownProblem
from mocsa_jax.storage import tables

NEAR = 1.1  # Times the IGD+ with which pygmo ends.
PYGMO_SEEDS = 5
OUR_SEEDS = 20
MOST_GENERATIONS = 100  # A seed that needs more counts as never getting there.
PYGMO_STEP = 6  # Generations between two looks at its front: about a millisecond.
TIMINGS = 15  # Of each side in turn, since a machine's speed drifts.
PLOTTED_SEEDS = 3
PLOTTED_MARKS = 24


def score(f: np.ndarray, reference: np.ndarray) -> float:
    return mocsa.indicators.igd_plus(f[~np.isnan(f[:, 0])], reference, scaled=True)


def first_within(fronts: Iterable[np.ndarray], reference: np.ndarray, goal: float) -> float:
    """Counted from 1; infinite if no front is as good as the goal."""
    reached = (count for count, f in enumerate(fronts, 1) if score(f, reference) <= goal)
    return next(reached, math.inf)


def our_run(problem: KnownProblem, seed: int, generations: int) -> PeerRun:
    config = mocsa.Config(generations=generations)
    seconds, result = timed(mocsa.minimize, problem, config, seed=seed, progress=False)
    return PeerRun(result.f, result.evaluations, seconds)


def race(problem: KnownProblem) -> list[object]:
    """A row of the table. Each side is timed for the generations that its median seed needs."""
    reference = problem.true_front(3000)
    theirs = [list(other_peers.pygmo_fronts(problem, i, PYGMO_STEP)) for i in range(PYGMO_SEEDS)]
    goal = NEAR * float(np.median([score(fronts[-1], reference) for fronts in theirs]))
    steps = np.median([first_within(fronts, reference, goal) for fronts in theirs])

    config = mocsa.Config(generations=MOST_GENERATIONS, keep_fronts=True)
    ours = mocsa.minimize_batch(problem, config, seeds=range(OUR_SEEDS), progress=False)
    needed = [first_within(result.history["front"], reference, goal) for result in ours]
    generations = np.ceil(np.median(needed))
    if generations == math.inf:
        return [problem.name, goal, generations, max(needed), math.inf, math.nan, 0.0]

    our_run(problem, 0, 0)
    pairs = [
        (
            our_run(problem, seed, int(generations)).seconds,
            other_peers.run_pygmo(problem, seed, PYGMO_STEP * int(steps)).seconds,
        )
        for seed in range(TIMINGS)
    ]
    milliseconds = 1000 * np.median(pairs, axis=0)
    ratio = np.median([their_seconds / seconds for seconds, their_seconds in pairs])
    return [problem.name, goal, int(generations), max(needed), *milliseconds, ratio]


def sooner(options: argparse.Namespace) -> None:
    suite = mocsa.problems.paper_suite()
    rows = [race(each) for each in suite if each.name in (options.only or [each.name])]
    header = ["problem", "IGD+", "generations", "slowest seed", "ms", "pygmo's ms", "times sooner"]
    print(tables.markdown([header, *rows]))
    ratios = [row[-1] for row in rows]
    print(f"Geometric mean {geometric_mean(ratios):.2f}, worst {min(ratios):.2f}")


def marks_up_to(generations: int) -> list[int]:
    return sorted(set(np.geomspace(1, generations, PLOTTED_MARKS).round().astype(int).tolist()))


def pymoo_trace(problem: KnownProblem, seed: int) -> list[PeerRun]:
    solver, start = peers.algorithm("NSGA-II", problem.n_objectives), time.perf_counter()
    solver.setup(peers.own_problem(problem), termination=("n_gen", math.inf), seed=seed)
    solver.next()
    marks, found = marks_up_to(peers.GENERATIONS), []
    for generation in range(1, peers.GENERATIONS + 1):
        solver.next()
        if generation in marks:
            seconds = time.perf_counter() - start
            found.append(PeerRun(solver.pop.get("F"), solver.evaluator.n_eval, seconds))
    return found


def tracers(problem: KnownProblem) -> dict[str, Callable[[int], list[PeerRun]]]:
    """For each library, from a seed to its fronts on the way to 210,000 trials."""
    our_marks = marks_up_to(peers.GENERATIONS)
    pygmo_marks = marks_up_to(other_peers.PYGMO_GENERATIONS)
    evox = other_peers.Evox(problem)
    our_run(problem, 0, 0)
    return {
        "mocsa_jax": lambda seed: [our_run(problem, seed, mark) for mark in our_marks],
        "pygmo": lambda seed: [other_peers.run_pygmo(problem, seed, mark) for mark in pygmo_marks],
        "EvoX": lambda seed: evox.trace(seed, marks_up_to(other_peers.EVOX_GENERATIONS)),
        "pymoo": lambda seed: pymoo_trace(problem, seed),
    }


def plot(options: argparse.Namespace) -> None:
    suite = [
        each for each in mocsa.problems.paper_suite() if each.name in other_peers.EVOX_PROBLEMS
    ]
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for problem, axes in zip(suite, figure.subplots(1, len(suite)), strict=True):
        reference = problem.true_front(3000)
        for name, trace in tracers(problem).items():
            runs = [trace(seed) for seed in range(PLOTTED_SEEDS)]
            curves = [[(mark.seconds, score(mark.f, reference)) for mark in run] for run in runs]
            axes.loglog(*np.median(curves, axis=0).T, label=name)
        axes.set(title=problem.name.upper(), xlabel="Seconds, once compiled")
    figure.axes[0].set_ylabel("IGD+ (lower is better)")
    figure.legend(handles=figure.axes[0].lines, loc="outside right center")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=80)


def main() -> None:
    parts = {part.__name__: part for part in (sooner, plot)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="for `sooner`")
    parser.add_argument("--out", type=Path, default="results/racing.png", help="for `plot`")
    options = parser.parse_args()
    if options.part == "plot" and options.out.exists():
        parser.error(f"--out {options.out} already exists; choose another file")
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
