"""pymoo's algorithms at our budget, shared by the benchmark scripts."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pymoo
from measuring import GENERATIONS, OFFSPRING, POPULATION, PeerRun
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.problem import Problem
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

from mocsa_jax.problems import KnownProblem

# Exact hypervolume above three objectives would take SMS-EMOA hours. In CPU seconds.
TIME_LIMIT = 150.0


class Wrapped(Problem):
    """One of our problems for pymoo, evaluated in float64 a whole population at a time."""

    def __init__(self, problem: KnownProblem) -> None:
        sizes = {"n_obj": problem.n_objectives, "n_ieq_constr": problem.n_inequalities}
        super().__init__(n_var=problem.n_variables, xl=problem.lower, xu=problem.upper, **sizes)
        self.problem = problem

    def _evaluate(self, x: np.ndarray, out: dict, *args: Any, **kwargs: Any) -> None:
        padded = np.resize(x, (max(len(x), OFFSPRING), self.n_var))  # One shape, one compilation.
        with jax.enable_x64():
            f, g, _ = self.problem.evaluate(padded)
        out["F"], out["G"] = f[: len(x)], g[: len(x)]


def own_problem(problem: KnownProblem) -> Problem:
    """pymoo's own version of one of the paper's twelve problems."""
    options = {"alpha": 0.5} if problem.name == "dtlz4" else {}
    return get_problem(problem.name, n_var=problem.n_variables, **options)


def algorithm(name: str, n_objectives: int) -> Any:
    if name == "NSGA-III":
        directions = get_reference_directions("energy", n_objectives, POPULATION, seed=1)
        return NSGA3(directions, pop_size=POPULATION, n_offsprings=OFFSPRING)
    if name == "SMS-EMOA":
        # Its survival step is far cheaper on small broods, which gets it further in the limit.
        return SMSEMOA(POPULATION, n_offsprings=OFFSPRING if n_objectives <= 3 else 10)
    return NSGA2(POPULATION, n_offsprings=OFFSPRING)


def run(name: str, problem: Problem, seed: int, generations: int = GENERATIONS) -> PeerRun:
    """The feasible part of the final population."""
    solver, trials = algorithm(name, problem.n_obj), generations * OFFSPRING
    start, busy = time.perf_counter(), time.process_time()
    solver.setup(problem, termination=("n_eval", POPULATION + trials), seed=seed)
    while solver.has_next() and time.process_time() - busy < TIME_LIMIT:
        solver.next()
    seconds = time.perf_counter() - start
    f, feasible = solver.pop.get("F", "feas")
    return PeerRun(f[feasible], solver.evaluator.n_eval - POPULATION, seconds)


def kept_run(folder: Path, name: str, problem: KnownProblem, seed: int) -> PeerRun:
    """`run`, kept in `folder` so that the slow peers need to run only once."""
    path = folder / f"pymoo-{pymoo.__version__}-{problem.name}-{name}-{seed}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, format_version=1, **run(name, Wrapped(problem), seed)._asdict())
    with np.load(path) as kept:
        return PeerRun(kept["f"], int(kept["trials"]), float(kept["seconds"]))
