"""What workers cost and gain: how busy they are, what large args add, and our own use of a core."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import psutil
from measuring import geometric_mean, machine, timed

import mocsa_jax as mocsa
from mocsa_jax.results import tables

WORKERS = 8
PROBLEMS = ("zdt1", "zdt3", "dtlz2", "dtlz7", "osy", "tnk")
MEGABYTES = 200


def sleeping(name: str) -> tuple[mocsa.Problem, np.ndarray]:
    """One of pymoo's problems, whose `args` are its shortest time in seconds, and its true front.

    An evaluation takes up to ten times that, evenly spread on a log scale, whatever its point.
    """
    from pymoo.problems import get_problem

    sizes = {"n_var": 10} if name.startswith(("zdt", "dtlz")) else {}
    theirs = get_problem(name, **sizes)

    def simulate(x: np.ndarray, shortest: float) -> dict[str, object]:
        began = time.time()
        f, g = theirs.evaluate(x, return_values_of=["F", "G"])
        time.sleep(shortest * 10 ** np.random.random())
        return {"objectives": f, "inequalities": g, "extras": {"span": [began, time.time()]}}

    problem = mocsa.Problem.from_numpy(simulate, theirs.xl, theirs.xu, args=0.0)
    return problem, mocsa.problems.get(name, n_variables=sizes.get("n_var")).true_front(2000)


def busy_share(result: mocsa.Result) -> float:
    """Of all workers' time, from the start of the first evaluation to the end of the last."""
    began, ended = result.evaluated.extras["span"].T
    return (ended - began).sum() / (WORKERS * (ended.max() - began.min()))


def asynchronous(options: argparse.Namespace) -> None:
    rows, stop = [], mocsa.Stop(evaluations=options.evaluations)
    for name in options.only:
        problem, truth = sleeping(name)
        mocsa.minimize(problem, stop=mocsa.Stop(evaluations=100))  # It compiles.
        timed_problem = problem.with_args(options.shortest)
        seeds, call = range(options.seeds), {"stop": stop, "progress": False}
        free = [
            mocsa.minimize(timed_problem, seed=seed, workers=WORKERS, asynchronous=True, **call)
            for seed in seeds
        ]
        in_step = mocsa.minimize(timed_problem, workers=WORKERS, **call)
        # The fronts of a synchronous run are the same without workers, and so without waiting.
        alone = mocsa.minimize_batch(problem.with_args(0.0), seeds=seeds, **call)
        ours, theirs = (
            [mocsa.indicators.igd_plus(each.f, truth, scaled=True) for each in runs]
            for runs in (free, alone)
        )
        busy = [busy_share(in_step), min(map(busy_share, free))]
        rows.append([name, *busy, np.median(ours) / np.median(theirs), max(ours) / max(theirs)])
    header = ["problem", "busy, synchronous", "least busy", "IGD+ ratio", "of the worst seeds"]
    means = ["geometric mean", *map(geometric_mean, list(zip(*rows, strict=True))[1:])]
    print(tables.markdown([header, *rows, means]))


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
    problem = sleeping("zdt1")[0]
    call = {"stop": mocsa.Stop(evaluations=options.evaluations), "progress": False}
    mocsa.minimize(problem, **call)  # It compiles.
    problem = problem.with_args(options.shortest)
    for is_free in (False, True):
        share = share_of_a_core(
            lambda free=is_free: mocsa.minimize(problem, workers=WORKERS, asynchronous=free, **call)
        )
        print(f"asynchronous={is_free}: this process uses {share:.3f} of a core")


def main() -> None:
    parts = {part.__name__: part for part in (asynchronous, large_args, own_load)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--evaluations", type=int, default=400)
    parser.add_argument("--shortest", type=float, default=0.05, help="seconds of an evaluation")
    options = parser.parse_args()
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
