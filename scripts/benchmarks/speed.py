"""Whole runs beside pymoo and pygmo, cold starts, batches, and how time and memory scale.

Runs on whatever device JAX finds. pygmo and EvoX are left out if they are not installed.
"""

import argparse
import functools
import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import other_peers
import peers
from measuring import (
    PeerRun,
    compiled_seconds,
    fronts_of,
    geometric_mean,
    machine,
    median_igd_plus,
    timed,
    warm_up,
)

import mocsa_jax as mocsa
from mocsa_jax import problems
from mocsa_jax.cli import benchmark
from mocsa_jax.problems import KnownProblem
from mocsa_jax.storage import tables

DEFAULTS = mocsa.Config()
PYGMO_RUNS = 3
COLD_ROUNDS = 5
minimize = functools.partial(mocsa.minimize, progress=False)

# The variables, the objectives, and a body that works on x (n,) in JAX and on x (n, k) in NumPy.
OWN_FUNCTIONS = {
    "zdt1": (30, 2, "g = 1 + 9 * x[1:].mean(0); return [x[0], g * (1 - np.sqrt(x[0] / g))]"),
    "dtlz2": (
        10,
        3,
        "r = 1 + ((x[2:] - 0.5) ** 2).sum(0); c = np.cos(x[:2] * np.pi / 2); "
        "s = np.sin(x[:2] * np.pi / 2); return [r * c[0] * c[1], r * c[0] * s[1], r * s[0]]",
    ),
}
OURS = """
import jax.numpy as np
import mocsa_jax as mocsa
def objectives(x): {body}
mocsa.minimize(mocsa.Problem(objectives, 0, [1] * {n}), progress=False)
"""
PYMOOS = """
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
def objectives(x): {body}
class Own(Problem):
    def _evaluate(self, x, out, *_, **__): out["F"] = np.column_stack(objectives(x.T))
minimize(Own({n}, {m}, xl=0, xu=1), NSGA2(50, n_offsprings=700), ("n_gen", 301), seed=0)
"""


Peer = Callable[[KnownProblem], PeerRun]


class Duel(NamedTuple):
    our_seconds: float
    theirs: PeerRun

    @property
    def times_faster(self) -> float:
        return self.theirs.seconds / self.our_seconds


def budgeted_seconds(problem: mocsa.Problem, seed: int) -> float:
    return timed(minimize, problem, seed=seed, stop=mocsa.Stop(evaluations=other_peers.TRIALS))[0]


def side_by_side(problem: KnownProblem, run_peer: Peer) -> Duel:
    """We are timed before and after the peer, since a machine's speed drifts."""
    before = [budgeted_seconds(problem, seed) for seed in (0, 1)]
    theirs = run_peer(problem)
    after = [budgeted_seconds(problem, seed) for seed in (2, 3)]
    return Duel(float(np.mean(before + after)), theirs)


def run_pymoo(problem: KnownProblem) -> PeerRun:
    return peers.run("NSGA-II", peers.own_problem(problem), 0)


def compiled(out: Path) -> None:
    rivals: dict[str, list[Peer]] = {"pymoo": [run_pymoo]}
    if importlib.util.find_spec("pygmo"):
        rivals["pygmo"] = PYGMO_RUNS * [other_peers.run_pygmo]
    suite, rows, fronts = problems.paper_suite(), [], {}
    for problem in suite:
        first, result = timed(minimize, problem)
        duels = [[side_by_side(problem, run) for run in runs] for runs in rivals.values()]
        seconds = np.median([duel.our_seconds for duel in itertools.chain(*duels)])
        ratios = [np.median([duel.times_faster for duel in of_rival]) for of_rival in duels]
        rows.append([problem.name, seconds, first - seconds, *ratios])
        fronts[problem.name] = {"MOCSA": result, "NSGA-II": duels[0][0].theirs.f}
    means = [geometric_mean(column) for column in list(zip(*rows, strict=True))[1:]]
    header = ["problem", "run s", "compile s", *(f"faster than {name}" for name in rivals)]
    print(tables.markdown([header, *rows, ["geometric mean", *means]]))
    for name, figure in benchmark.figures(suite, fronts).items():
        figure.savefig(out / name, dpi=80)


def process(code: str, **variables: str) -> tuple[float, str]:
    """The wall time and output of a fresh Python process, with bytecode as after an install."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **variables}
    command = [sys.executable, "-c", code]
    return timed(subprocess.check_output, command, env=environment, text=True)


def cold(out: Path) -> None:
    """Whole processes, each of which states its own function."""
    rows = [["function", "pymoo s", "first s", "second s", "first / pymoo", "second / pymoo"]]
    for name, (n, m, body) in OWN_FUNCTIONS.items():
        ours, theirs = (script.format(n=n, m=m, body=body) for script in (OURS, PYMOOS))
        with tempfile.TemporaryDirectory() as folder:
            cached = functools.partial(process, ours, JAX_COMPILATION_CACHE_DIR=folder)
            cached()
            rounds = np.array(
                [(process(theirs)[0], process(ours)[0], cached()[0]) for _ in range(COLD_ROUNDS)]
            )
        ratios = rounds[:, 1:] / rounds[:, :1]
        rows.append([name, *np.median(rounds, axis=0), *np.median(ratios, axis=0)])
    print(tables.markdown(rows))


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


def evox(_: Path) -> None:
    """Default runs of 1 and 8 seeds beside EvoX's NSGA-II."""
    rows: list[list[object]] = [["problem", "seeds", "s", "times faster", "IGD+ over EvoX's"]]
    suite = (each for each in problems.paper_suite() if each.name in other_peers.EVOX_PROBLEMS)
    for problem, seeds in itertools.product(suite, (1, 8)):
        run = functools.partial(mocsa.minimize_batch, problem, seeds=range(seeds), progress=False)
        warm_up(run)
        (seconds, batch), peer = timed(run), other_peers.Evox(problem, seeds).run()
        theirs = np.reshape(peer.f, (seeds, -1, problem.n_objectives))
        own, other = (
            median_igd_plus(f, problem.true_front(3000)) for f in (fronts_of(batch), theirs)
        )
        rows.append([problem.name, seeds, seconds, peer.seconds / seconds, own / other])
    print(tables.markdown(rows))


def main() -> None:
    parts = {part.__name__: part for part in (compiled, cold, batch, scale, memory)}
    if importlib.util.find_spec("evox"):
        parts["evox"] = evox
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
