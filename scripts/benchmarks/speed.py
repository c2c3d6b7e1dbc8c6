"""Speed beside pymoo, pygmo and EvoX at 210,000 trials, and how time and memory scale.

Runs on whatever device JAX finds. Peers that are not installed are left out, except pymoo.
"""

import argparse
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import other_peers
import peers
from measuring import compiled_seconds, geometric_mean, machine, timed, warm_up

import mocsa_jax as mocsa
from mocsa_jax import indicators, problems
from mocsa_jax.cli import paper
from mocsa_jax.model.definition import model_of
from mocsa_jax.results import tables

DEFAULTS = mocsa.Config()
minimize = functools.partial(mocsa.minimize, progress=False)


def floor_seconds(problem: mocsa.Problem, result: mocsa.Result) -> float:
    """The run's evaluations and Jacobians alone, each kind in one compiled loop."""
    model, trials = model_of(problem), DEFAULTS.trials
    x = np.random.default_rng(0).uniform(
        problem.lower, problem.upper, (trials, problem.n_variables)
    )
    kinds = (
        (lambda x: model.evaluate(x, None), result.evaluations - result.gradient_evaluations),
        (jax.vmap(lambda x: model.linearize(x, None)), result.gradient_evaluations),
    )
    total = 0.0
    for function, count in kinds:

        def body(index, _, function=function):
            return function(jnp.asarray(x) * (1 - 1e-6 * index))

        loop = jax.jit(
            lambda body=body, n=count // trials: jax.lax.fori_loop(1, n, body, body(0, None))
        )
        jax.block_until_ready(loop())
        total += timed(lambda loop=loop: jax.block_until_ready(loop()))[0]
    return total


def generations_to_reach(reference: np.ndarray, traced: mocsa.Result, goal: float) -> float:
    """Until the scaled IGD+ is at most `goal`; infinite if it never is."""
    for generation, front in enumerate(traced.history["front"], 1):
        if indicators.igd_plus(front[~np.isnan(front[:, 0])], reference, scaled=True) <= goal:
            return generation
    return np.inf


def seconds_to_reach(problem, reference, traced: mocsa.Result, target: np.ndarray) -> float:
    """The time of a run just long enough to match the IGD+ of `target`; infinite if none is."""
    goal = indicators.igd_plus(target, reference, scaled=True)
    generations = generations_to_reach(reference, traced, goal)
    if generations == np.inf:
        return np.inf
    config = mocsa.Config(generations=int(generations))
    return float(np.median([timed(minimize, problem, config)[0] for _ in range(3)]))


def compiled(out: Path) -> None:
    rivals = {"pymoo": lambda problem: peers.run("NSGA-II", peers.own_problem(problem), 0)}
    if importlib.util.find_spec("pygmo"):
        rivals["pygmo"] = other_peers.run_pygmo
    suite, rows, fronts = problems.paper_suite(), [], {}
    for problem in suite:
        first, result = timed(minimize, problem)
        seconds, reference = compiled_seconds(problem, DEFAULTS), problem.true_front(3000)
        runs = [run(problem) for run in rivals.values()]
        traced = minimize(problem, mocsa.Config(keep_fronts=True))
        ratios = [run.seconds / seconds for run in runs]
        sooner = [run.seconds / seconds_to_reach(problem, reference, traced, run.f) for run in runs]
        floor = seconds / floor_seconds(problem, result)
        rows.append([problem.name, seconds, first - seconds, floor, *ratios, *sooner])
        fronts[problem.name] = {"MOCSA": result, "NSGA-II": runs[0].f}
    # A 0 says that we never matched the peer's front. It is counted here and left out of the mean.
    columns = np.array([row[1:] for row in rows]).T
    rows.append(["geometric mean", *(geometric_mean(column[column > 0]) for column in columns)])
    header = ["problem", "run s", "compile s", "run / floor"]
    header += [f"{what} {name}" for what in ("faster than", "sooner than") for name in rivals]
    print(tables.markdown([header, *rows]))
    print(f"Peers' fronts never matched: {(columns == 0).sum()}")
    for name, figure in paper.figures(suite, fronts).items():
        figure.savefig(out / name, dpi=80)


def filling(out: Path) -> None:
    """The generations until the bank is within a tenth of pygmo's final IGD+."""
    rows = [["problem", "pygmo's IGD+", "generations", "slowest of 20 seeds", "seeds within 25"]]
    for problem in (problems.get(name) for name in ("zdt1", "zdt3", "zdt4")):
        reference = problem.true_front(3000)
        theirs = indicators.igd_plus(other_peers.run_pygmo(problem).f, reference, scaled=True)
        config = mocsa.Config(generations=100, keep_fronts=True)
        runs = mocsa.minimize_batch(problem, config, seeds=range(20), progress=False)
        needed = np.array([generations_to_reach(reference, run, 1.1 * theirs) for run in runs])
        rows.append([problem.name, theirs, np.median(needed), needed.max(), (needed <= 25).sum()])
    print(tables.markdown(rows))


def evox(out: Path) -> None:
    if not importlib.util.find_spec("evox"):
        print("EvoX is not installed.")
        return
    rows = [["problem", "run s", "EvoX s", "faster", "EvoX compile s", "IGD+", "EvoX IGD+"]]
    for problem in problems.paper_suite():
        if problem.name in other_peers.EVOX_PROBLEMS:
            run, compiling = other_peers.run_evox(problem)
            seconds, truth = compiled_seconds(problem, DEFAULTS), problem.true_front(3000)
            scores = [
                indicators.igd_plus(f, truth, scaled=True) for f in (minimize(problem).f, run.f)
            ]
            rows.append(
                [problem.name, seconds, run.seconds, run.seconds / seconds, compiling, *scores]
            )
    print(tables.markdown(rows))


def process(code: str, **variables: str) -> tuple[float, str]:
    """The wall time and output of a fresh Python process."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **variables}
    command = [sys.executable, "-c", code]
    return timed(subprocess.check_output, command, env=environment, text=True)


def cold(out: Path) -> None:
    rows = []
    for name, n in (("zdt1", 30), ("dtlz2", 10)):
        ours = f"""import mocsa_jax as mocsa
mocsa.minimize(mocsa.problems.get({name!r}, n_variables={n}), progress=False)"""
        theirs = f"""from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
minimize(get_problem({name!r}, n_var={n}), NSGA2(50, n_offsprings=700), ("n_gen", 301), seed=0)"""
        with tempfile.TemporaryDirectory() as folder:
            cached = functools.partial(process, ours, JAX_COMPILATION_CACHE_DIR=folder)
            cached()
            rounds = [(process(theirs)[0], process(ours)[0], cached()[0]) for _ in range(3)]
        seconds = np.median(rounds, axis=0).tolist()
        rows.append([name, *seconds, seconds[1] / seconds[0], seconds[2] / seconds[0]])
    header = ["problem", "pymoo s", "cold s", "cached s", "cold / pymoo", "cached / pymoo"]
    print(tables.markdown([header, *rows]))


def batch(out: Path) -> None:
    for problem in (problems.get("zdt1"), problems.get("dtlz2", n_variables=10)):
        together = functools.partial(mocsa.minimize_batch, problem, seeds=range(16), progress=False)
        warm_up(together)
        gains = [
            16 * compiled_seconds(problem, DEFAULTS, repeats=16) / timed(together)[0]
            for _ in range(3)
        ]
        print(
            f"{problem.name}: 16 seeds together are {np.median(gains):.2f} times faster than apart"
        )


def scale(out: Path) -> None:
    narrow, wide = (problems.get("zdt1", n_variables=n) for n in (100, 1000))
    ratio = compiled_seconds(wide, DEFAULTS, 1) / compiled_seconds(narrow, DEFAULTS)
    print(f"zdt1, 100 to 1,000 variables: {ratio:.1f} times the time")
    problem = problems.get("zdt1")
    ratio = compiled_seconds(problem, mocsa.Config(bank_size=500), 1) / compiled_seconds(
        problem, DEFAULTS
    )
    print(f"zdt1, a bank of 50 to 500: {ratio:.1f} times the time")

    def compile_seconds(count: int) -> float:
        rows = np.random.default_rng(0).normal(size=(count, 30))
        constrained = mocsa.Problem(
            lambda x: [(x**2).sum(), ((x - 1) ** 2).sum()],
            -2,
            [2] * 30,
            inequalities=lambda x: jnp.tanh(rows @ x / 10) - 0.9,
        )
        runs = [timed(minimize, constrained, mocsa.Config(generations=0))[0] for _ in range(2)]
        return runs[0] - runs[1]

    compile_seconds(3)  # The first compilation of a process is slower.
    ratio = compile_seconds(100) / compile_seconds(2)
    print(f"2 to 100 constraints: {ratio:.2f} times the compile time")


def memory(out: Path) -> None:
    calls = {
        "default run": "m.minimize(get('zdt1'))",
        "3,000 generations": "m.minimize(get('zdt1'), m.Config(generations=3000))",
        "1,000 seeds, 20 generations": "m.minimize_batch(get('zdt1'), brief(), seeds=range(1000))",
        "10,000 variables, 20 generations": "m.minimize(get('zdt1', n_variables=10_000), brief())",
        "bank of 2,000, 20 generations": "m.minimize(get('zdt1'), brief(bank_size=2000))",
    }
    setup = "import mocsa_jax as m; get = m.problems.get;"
    setup += "brief = lambda **settings: m.Config(generations=20, **settings)"
    # Unlike getrusage, this figure is not inherited from the parent process.
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    rows = [
        [name, int(process(f"{setup}; {call}; {report}")[1]) * 1024 / 1e9]
        for name, call in calls.items()
    ]
    print(tables.markdown([["zdt1", "peak host GB"], *rows]))


def main() -> None:
    parts = {part.__name__: part for part in (compiled, filling, evox, cold, batch, scale, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default="results/speed", help="for the two figures")
    options = parser.parse_args()
    if "compiled" in options.parts:
        if any(options.out.glob("*.png")):
            parser.error(f"--out {options.out} already holds figures; choose another folder")
        options.out.mkdir(parents=True, exist_ok=True)
    print(machine())
    for name in options.parts:
        print(f"\n## {name}", flush=True)
        parts[name](options.out)


if __name__ == "__main__":
    main()
