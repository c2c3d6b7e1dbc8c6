"""NSGA-II from pygmo and from EvoX, each on its own versions of the paper's problems."""

import time

import numpy as np
from measuring import timed
from peers import GENERATIONS, OFFSPRING, POPULATION, PeerRun

from mocsa_jax.problems import KnownProblem

TRIALS = GENERATIONS * OFFSPRING
# EvoX has no ZDT problems and takes long to compile, so it gets one problem of each front shape.
EVOX_PROBLEMS = ("dtlz1", "dtlz2", "dtlz7")


def run_pygmo(problem: KnownProblem, seed: int = 0) -> PeerRun:
    import pygmo

    number, n, size = int(problem.name[-1]), problem.n_variables, 52  # It needs a multiple of 4.
    # Its DTLZ4 takes a whole exponent; 1 is the nearest to the paper's 0.5 that it allows.
    own = pygmo.zdt(number, n) if "zdt" in problem.name else pygmo.dtlz(number, n, 3, alpha=1)
    solver = pygmo.algorithm(pygmo.nsga2(gen=TRIALS // size, seed=seed))
    seconds, final = timed(lambda: solver.evolve(pygmo.population(own, size, seed=seed)))
    return PeerRun(final.get_f(), TRIALS // size * size, seconds)


def run_evox(problem: KnownProblem, seed: int = 0) -> tuple[PeerRun, float]:
    """The run, and apart from it the seconds that `torch.compile` took."""
    import torch
    from evox.algorithms import NSGA2
    from evox.problems import numerical
    from evox.workflows import StdWorkflow

    torch.compiler.reset()
    torch.manual_seed(seed)
    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    n = problem.n_variables
    solver = NSGA2(POPULATION, 3, torch.zeros(n), torch.ones(n))
    workflow = StdWorkflow(solver, getattr(numerical, problem.name.upper())(d=n, m=3))
    workflow.init_step()
    step = torch.compile(workflow.step)
    compiling = sum(timed(step)[0] for _ in range(3))
    start = time.perf_counter()
    for _ in range(TRIALS // POPULATION - 3):
        step()
    f = np.asarray(workflow.algorithm.fit.cpu())
    return PeerRun(f, TRIALS, time.perf_counter() - start), compiling
