"""Workers: how busy they are, asynchronous fronts, what large args add, and our use of a core."""

import argparse
import functools
import heapq
import time
from collections.abc import Callable
from unittest import mock

import numpy as np
import psutil
from measuring import geometric_mean, machine, timed
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

import mocsa_jax as mocsa
from mocsa_jax.drivers.ask_tell.bank import compiled
from mocsa_jax.solvers.mocsa.solver import Mocsa
from mocsa_jax.storage import tables

WORKERS = 8
PROBLEMS = ("zdt1", "zdt3", "dtlz2", "dtlz7", "osy", "tnk")
MEGABYTES = 200


@functools.cache
def from_pymoo(name: str) -> tuple[Problem, np.ndarray]:
    """One of pymoo's problems, and its true front."""
    sizes = {"n_var": 10} if name.startswith(("zdt", "dtlz")) else {}
    truth = mocsa.problems.get(name, n_variables=sizes.get("n_var")).true_front(2000)
    return get_problem(name, **sizes), truth


def sleeping(name: str) -> mocsa.Problem:
    """An evaluation takes from `args` seconds to ten times that, evenly spread on a log scale."""
    theirs = from_pymoo(name)[0]

    def simulate(x: np.ndarray, shortest: float) -> dict[str, object]:
        began = time.time()
        f, g = theirs.evaluate(x, return_values_of=["F", "G"])
        time.sleep(shortest * 10 ** np.random.random())
        return {"objectives": f, "inequalities": g, "extras": {"span": [began, time.time()]}}

    return mocsa.Problem.from_numpy(simulate, theirs.xl, theirs.xu, args=0.0)


def busy_share(result: mocsa.Result) -> float:
    """Of all workers' time, from the start of the first evaluation to the end of the last."""
    began, ended = result.evaluated.extras["span"].T
    return (ended - began).sum() / (WORKERS * (ended.max() - began.min()))


def shortfall_by_a_clock(name: str, seed: int, budget: int, is_free: bool) -> float:
    """The IGD+ of a run whose times are drawn and not waited for, so that many seeds are cheap."""
    theirs, truth = from_pymoo(name)
    sizes = {"n_objectives": theirs.n_obj, "n_inequalities": theirs.n_ieq_constr}
    call = {"evaluations": budget, "seed": seed, "workers": WORKERS}
    search = mocsa.Search(theirs.xl, theirs.xu, **sizes, **call)
    rng, now = np.random.default_rng(seed), 0.0
    running: list[tuple[float, list[float]]] = []
    while not search.done:
        if is_free:
            for point in search.ask(WORKERS - len(running)):
                heapq.heappush(running, (now + 10 ** rng.random(), point.tolist()))
            now, x = heapq.heappop(running)
        else:
            x = search.ask()
        f, g = theirs.evaluate(np.array(x), return_values_of=["F", "G"])
        search.tell(x, f, inequalities=g if theirs.n_ieq_constr else None)
    return mocsa.indicators.igd_plus(search.result().f, truth, scaled=True)


def quality(options: argparse.Namespace) -> None:
    rows = []
    for name in options.only:
        programs: dict[mocsa.Config, object] = {}

        def once(solver: Mocsa, programs: dict = programs) -> object:
            """Each `Search` would compile the same programs anew."""
            return programs.get(solver.config) or programs.setdefault(
                solver.config, compiled(solver)
            )

        with mock.patch("mocsa_jax.drivers.ask_tell.search.compiled", once):
            free, in_step = (
                [
                    shortfall_by_a_clock(name, seed, options.evaluations, is_free)
                    for seed in range(options.seeds)
                ]
                for is_free in (True, False)
            )
        rows.append([name, np.median(free) / np.median(in_step), max(free) / max(in_step)])
    means = ["geometric mean", *map(geometric_mean, list(zip(*rows, strict=True))[1:])]
    print(tables.markdown([["problem", "IGD+ of the median seeds", "of the worst"], *rows, means]))


def busy(options: argparse.Namespace) -> None:
    rows, stop = [], mocsa.Stop(evaluations=options.evaluations)
    for name in options.only:
        problem = sleeping(name)
        mocsa.minimize(problem, stop=stop)  # It compiles.
        problem = problem.with_args(options.shortest)
        runs = (
            mocsa.minimize(problem, stop=stop, workers=WORKERS, asynchronous=free, progress=False)
            for free in (False, True)
        )
        rows.append([name, *map(busy_share, runs)])
    print(tables.markdown([["problem", "synchronous", "asynchronous"], *rows]))


def large_args(options: argparse.Namespace) -> None:
    def bowls(x: np.ndarray, data: np.ndarray) -> list[float]:
        return [(x**2).sum(), ((x - data[-1]) ** 2).sum()]

    problem = mocsa.Problem.from_numpy(bowls, -2, [2] * 5, args=np.ones(1))
    large = problem.with_args(np.ones(MEGABYTES * 10**6 // 8))
    call = {"stop": mocsa.Stop(evaluations=options.evaluations), "progress": False}
    mocsa.minimize(problem, **call)  # It compiles.
    for _ in range(3):
        small_seconds = timed(mocsa.minimize, problem, workers=2, **call)[0]
        large_seconds = timed(mocsa.minimize, large, workers=2, **call)[0]
        print(f"{MEGABYTES} MB add {large_seconds - small_seconds:.1f} s to {small_seconds:.1f} s")


def share_of_a_core(run: Callable[[], object]) -> float:
    """That this process, with all its threads, uses during the call."""
    before = sum(psutil.Process().cpu_times()[:2])
    seconds = timed(run)[0]
    return (sum(psutil.Process().cpu_times()[:2]) - before) / seconds


def own_load(options: argparse.Namespace) -> None:
    problem = sleeping("zdt1")
    call = {"stop": mocsa.Stop(evaluations=options.evaluations), "progress": False}
    mocsa.minimize(problem, **call)  # It compiles.
    problem = problem.with_args(options.shortest)
    for is_free in (False, True):
        share = share_of_a_core(
            lambda free=is_free: mocsa.minimize(problem, workers=WORKERS, asynchronous=free, **call)
        )
        print(f"asynchronous={is_free}: this process uses {share:.3f} of a core")


def main() -> None:
    parts = {part.__name__: part for part in (busy, quality, large_args, own_load)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--evaluations", type=int, default=400)
    parser.add_argument("--shortest", type=float, default=0.05, help="seconds of an evaluation")
    options = parser.parse_args()
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
