"""NSGA-II from pygmo and from EvoX, each on its own versions of the paper's problems."""

import time
from collections.abc import Iterator

import numpy as np
from measuring import GENERATIONS, OFFSPRING, POPULATION, PeerRun, timed

from mocsa_jax.problems import KnownProblem

TRIALS = GENERATIONS * OFFSPRING
PYGMO_POPULATION = 52  # It needs a multiple of 4.
PYGMO_GENERATIONS = TRIALS // PYGMO_POPULATION
EVOX_GENERATIONS = TRIALS // POPULATION
EVOX_FIRST_POPULATIONS = 16  # More runs share them, since each is slow to make. That is not timed.
# EvoX has no ZDT problems and takes long to compile, so it gets one problem of each front shape.
EVOX_PROBLEMS = ("dtlz1", "dtlz2", "dtlz7")


def pygmo_fronts(problem: KnownProblem, seed: int, step: int) -> Iterator[np.ndarray]:
    """The population after every `step` generations."""
    import pygmo

    number, n = int(problem.name[-1]), problem.n_variables
    # Its DTLZ4 takes a whole exponent; 1 is the nearest to the paper's 0.5 that it allows.
    own = pygmo.zdt(number, n) if "zdt" in problem.name else pygmo.dtlz(number, n, 3, alpha=1)
    solver = pygmo.algorithm(pygmo.nsga2(gen=step, seed=seed))
    population = pygmo.population(own, PYGMO_POPULATION, seed=seed)
    for _ in range(PYGMO_GENERATIONS // step):
        population = solver.evolve(population)
        yield population.get_f()


def run_pygmo(
    problem: KnownProblem, seed: int = 0, generations: int = PYGMO_GENERATIONS
) -> PeerRun:
    """One unbroken run, all of it in pygmo's own code."""
    seconds, f = timed(next, pygmo_fronts(problem, seed, generations))
    return PeerRun(f, generations * PYGMO_POPULATION, seconds)


class Evox:
    """A compiled step for one run, or for several under EvoX's `vmap`; on a GPU if there is one.

    Attributes:
        compile_seconds: what `torch.compile` took, which is less once its own cache is filled.
    """

    def __init__(self, problem: KnownProblem, runs: int = 1) -> None:
        import torch
        from evox import core

        torch.compiler.reset()
        torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
        self._problem = problem
        self._runs = runs
        step = core.use_state(self._workflow().step)
        self._step = core.compile(step if runs == 1 else core.vmap(step, randomness="different"))
        self.compile_seconds = self.trace(seed=0, marks=[3])[0].seconds

    def trace(self, seed: int, marks: list[int]) -> list[PeerRun]:
        """The population after each number of generations in `marks`; a stack for several runs."""
        import torch

        torch.manual_seed(seed)
        distinct = [self._workflow() for _ in range(min(self._runs, EVOX_FIRST_POPULATIONS))]
        workflows = [distinct[run % len(distinct)] for run in range(self._runs)]
        parameters, buffers = torch.func.stack_module_state(workflows)
        state = parameters | buffers
        if self._runs == 1:
            state = {name: array[0] for name, array in state.items()}
        start, found = time.perf_counter(), []
        for generation in range(1, marks[-1] + 1):
            state = self._step(state)
            if generation in marks:
                f = state["algorithm.fit"].cpu().numpy().copy()  # This waits for the device.
                found.append(PeerRun(f, generation * POPULATION, time.perf_counter() - start))
        return found

    def run(self) -> PeerRun:
        return self.trace(seed=0, marks=[EVOX_GENERATIONS])[0]

    def _workflow(self):
        import torch
        from evox.algorithms import NSGA2
        from evox.problems import numerical
        from evox.workflows import StdWorkflow

        n = self._problem.n_variables
        solver = NSGA2(POPULATION, 3, torch.zeros(n), torch.ones(n))
        workflow = StdWorkflow(solver, getattr(numerical, self._problem.name.upper())(d=n, m=3))
        workflow.init_step()
        return workflow
