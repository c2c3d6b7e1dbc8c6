"""Infeasible regions in the way: pymoo's DAS-CMOP and MW suites, against its C-TAEA and NSGA-II.

All are black boxes. pymoo would download most of their true fronts, so those are worked out here.
`band` is our own `forbidden_band`, stated in three ways.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pymoo
from measuring import fronts_of, geometric_mean, kept, machine
from pymoo.algorithms.moo.ctaea import CTAEA
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from rugged_models import BANDS
from scipy.stats import qmc

import mocsa_jax as mocsa
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

EVALUATIONS = 30_000
POPULATION = 50
DIFFICULTY = 8  # pymoo's number for a half in each of DAS-CMOP's three kinds of difficulty.
SUITES = {
    "DAS-CMOP": [f"dascmop{number}" for number in range(1, 10)],
    "MW": [f"mw{number}" for number in range(1, 15)],
}
BAND_RUNS = [("gradients", None), ("gradients", 5000), ("none", None), ("black box", 10_000)]
PEERS = ("C-TAEA", "NSGA-II")
WORST_SCORE = 1.0  # Also that of a run with nothing feasible.
# A run has found the front at an IGD+ of about twice that of fifty even points.
FOUND = {2: 0.01, 3: 0.06}
POSITIONS = 2**13  # Sobol points are even only in powers of 2.
DISTANCES = np.arange(501) / 400  # They hold 0 and 0.5, at which most of the fronts lie.
REFERENCE_POINTS = 1000


def problem_named(name):
    return get_problem(name, DIFFICULTY) if name.startswith("dascmop") else get_problem(name)


def true_front(name):
    """Even points of it, (k, m).

    In both suites the first m - 1 variables are a position along the front. The others act through
    a distance from it, which is set here: each position takes the least one that is feasible.
    """
    problem = problem_named(name)
    x = qmc.scale(qmc.Sobol(problem.n_var, seed=0).random(POSITIONS), problem.xl, problem.xu)
    x[:2] = problem.xl, problem.xu  # Some fronts are feasible only at their very ends.
    nearest = np.full((POSITIONS, problem.n_obj), np.inf)
    for distance in DISTANCES[::-1]:
        g = np.full(POSITIONS, distance)
        g = g[:, None] if name.startswith("dascmop") else 1 + g
        problem.g1 = problem.g2 = problem.g3 = lambda x, g=g: g
        with np.errstate(invalid="ignore"):  # MW11 has no value at its upper bound.
            f, constraints = problem.evaluate(x, return_values_of=["F", "G"])
        nearest = np.where((constraints <= 0).all(axis=1, keepdims=True), f, nearest)
    front = nearest[pareto.non_dominated(nearest)]
    return front[pareto.farthest_first(front / pareto.ranges(front), REFERENCE_POINTS)]


def peer_front(peer, problem, seed):
    """In a list, as `kept` takes it."""
    solver = NSGA2(POPULATION)
    if peer == "C-TAEA":
        solver = CTAEA(get_reference_directions("energy", problem.n_obj, POPULATION, seed=1))
    solver.setup(problem, termination=("n_eval", EVALUATIONS), seed=seed)
    solver.run()
    f, feasible = solver.pop.get("F", "feas")
    return [f[feasible]]


def peer_fronts(peer, name, options):
    def one(seed):
        path = options.keep / f"pymoo-{pymoo.__version__}-{name}-{peer}-{EVALUATIONS}-{seed}.npz"
        return kept(path, functools.partial(peer_front, peer, problem_named(name), seed))[0]

    return [one(seed) for seed in range(options.seeds)]


def our_fronts(name, seeds):
    problem, stop = (
        mocsa.Problem.from_pymoo(problem_named(name)),
        mocsa.Stop(evaluations=EVALUATIONS),
    )
    with warnings.catch_warnings(action="ignore"):  # Of a run with nothing feasible.
        return fronts_of(mocsa.minimize_batch(problem, seeds=seeds, stop=stop, progress=False))


def scores(runs, reference):
    """(methods, seeds) the scaled IGD+ of each method's fronts."""

    def score(f):
        return mocsa.indicators.igd_plus(f, reference, scaled=True) if len(f) else WORST_SCORE

    return np.minimum([[score(f) for f in fronts] for fronts in runs], WORST_SCORE)


def band(seeds):
    """Rows with the least and the greatest radius of all fronts. The true front is at 1."""
    rows = [["stated", "budget", "least radius", "greatest radius"]]
    for kind, budget in BAND_RUNS:
        stop = mocsa.Stop(evaluations=budget)
        batch = mocsa.minimize_batch(BANDS[kind](), seeds=seeds, stop=stop, progress=False)
        radii = np.linalg.norm(np.vstack(fronts_of(batch)), axis=1)
        rows.append([kind, budget or "none", radii.min(), radii.max()])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=[*SUITES, "band"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--keep", type=Path, default="results/peers", help="the peers' fronts")
    options = parser.parse_args()
    print(machine())
    if options.suite == "band":
        print(tables.markdown(band(range(options.seeds))))
        return

    rows, medians, found = [["problem", "ours", *PEERS]], [], []
    for name in SUITES[options.suite]:
        theirs = [peer_fronts(peer, name, options) for peer in PEERS]
        igd = scores([our_fronts(name, range(options.seeds)), *theirs], true_front(name))
        medians.append(np.median(igd, axis=1))
        found.append((igd < FOUND[problem_named(name).n_obj]).sum(axis=1))
        cells = zip(medians[-1], found[-1], strict=True)
        rows.append([name, *(f"{median:.4f} ({count})" for median, count in cells)])
        print(rows[-1], flush=True)
    rows.append(["geometric mean", *map(geometric_mean, np.transpose(medians))])
    rows.append(["fronts found", *np.sum(found, axis=0)])
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
