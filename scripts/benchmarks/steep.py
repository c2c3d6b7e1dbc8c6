"""Steep objectives, limits and logarithmic scales, each over ten seeds with default settings."""

import argparse
from pathlib import Path

import numpy as np
import peers
import pymoo
import steep_models
from measuring import kept, machine
from pymoo.algorithms.moo.rnsga2 import RNSGA2

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.results import subsets
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

BLACK_BOX = mocsa.Stop(evaluations=3000)
LEAST_ENERGY_OF_13 = -44.326801
# The problems whose fronts are cut, and the objectives that get a limit.
LIMITED = {"zdt1": [0], "zdt2": [1], "zdt3": [0, 1], "zdt4": [0, 1], "zdt6": [0], "dtlz1": [2]}
LIMITED |= {"dtlz2": [0, 1, 2], "dtlz3": [0], "osy": [0], "tnk": [1]}
TRUE_POINTS = 20_000


def batch_of(problem, options, stop=None):
    return mocsa.minimize_batch(problem, seeds=range(options.seeds), stop=stop, progress=False)


def walls(options):
    """How far the worse end of a front is from its true value, as a share of that."""
    models = {
        f"pair from {lower}": steep_models.pair(lower) for lower in (0.8, 0.5, 0.3, 0.1, 0.01)
    }
    models |= {name: make() for name, make in steep_models.WALLS.items()}
    rows = [["model", "JAX, worst seed", "black box, median", "black box, worst"]]
    for name, model in models.items():
        exact = [model.errors(result.f).max() for result in batch_of(model.problem(), options)]
        box = [
            model.errors(result.f).max()
            for result in batch_of(model.black_box(), options, BLACK_BOX)
        ]
        rows.append([name, *(f"{each:.0e}" for each in (max(exact), np.median(box), max(box)))])
    print(tables.markdown(rows))
    least = np.array(
        [result.f[:, 0].min() for result in batch_of(steep_models.cluster(13, 1.5), options)]
    )
    print(f"13 atoms: {least.min():.4f} to {least.max():.4f}; the least is {LEAST_ENERGY_OF_13}")


def even_points(part, count):
    """Of a dense front, as evenly as `subset` can: in two objectives, exactly."""
    scaled = (part - part.min(axis=0)) / pareto.ranges(part)
    return part[subsets.evenly(scaled, count)]


def a_tenth_of(problem, columns):
    """Limits on those objectives that keep a tenth of the true front's even points; and those."""
    front = problem.true_front(TRUE_POINTS)
    scaled = (front - front.min(axis=0)) / pareto.ranges(front)
    even = scaled[pareto.farthest_first(scaled, 1000)]
    height = np.quantile(even[:, columns].max(axis=1), 0.1)
    limits = np.full(problem.n_objectives, np.inf)
    limits[columns] = (front.min(axis=0) + height * pareto.ranges(front))[columns]
    return limits, front[(front <= limits).all(axis=1)]


def r_nsga2(problem, part, seed, evaluations):
    """Its reference points are the ends and the middle of the true part, which a user lacks."""
    middle = part[abs((part - part.mean(axis=0)) / pareto.ranges(part)).sum(axis=1).argmin()]
    references = np.vstack([part[part.argmin(axis=0)], middle])
    solver = RNSGA2(references, epsilon=0.002, pop_size=50, n_offsprings=peers.OFFSPRING)
    solver.setup(peers.Wrapped(problem), termination=("n_eval", evaluations), seed=seed)
    solver.run()
    f, feasible = solver.pop.get("F", "feas")
    return f[feasible]


def limits(options):
    """IGD+ on the part, of the points inside it, over that of 50 even points."""
    rows = [["problem", "fewest inside", "median", "worst", "R-NSGA-II inside", "its median"]]
    for name in options.only:
        problem, columns = mocsa.problems.get(name), LIMITED[name]
        most, part = a_tenth_of(problem, columns)
        of_even = indicators.igd_plus(even_points(part, 50), part, scaled=True)

        def judged(fronts, most=most, part=part, of_even=of_even):
            inside = [f[(f <= most.astype(f.dtype)).all(axis=1)] for f in fronts]
            igd = [indicators.igd_plus(f, part, scaled=True) if len(f) else np.inf for f in inside]
            return list(map(len, inside)), np.array(igd) / of_even

        batch = batch_of(problem.with_limits(most), options)
        counts, ratios = judged([result.f for result in batch])
        rows.append([name, min(counts), f"{np.median(ratios):.2f}", f"{ratios.max():.2f}"])
        evaluations, seeds = (
            int(np.median(batch.summary()["evaluations"])),
            range(options.peer_seeds),
        )
        if seeds:
            path = options.keep / f"pymoo-{pymoo.__version__}-{name}-R-NSGA-II-{len(seeds)}.npz"
            runs = (r_nsga2(problem, part, seed, evaluations) for seed in seeds)
            counts, ratios = judged(kept(path, lambda runs=runs: list(runs)))
            rows[-1] += [f"{np.median(counts):g}", f"{np.median(ratios):.2f}"]
        print(rows[-1], flush=True)
    print(tables.markdown([row + [""] * (len(rows[0]) - len(row)) for row in rows]))


def decades(options):
    """The fewest points in any decade of an error that falls from 1 to 1e-10, on any seed."""
    rows = [["the error is", "JAX", "JAX without log_objectives", "black box"]]
    for name, (objectives, lower, upper) in steep_models.ERRORS.items():
        stated = {"lower": lower, "upper": upper}
        batches = [
            batch_of(mocsa.Problem(objectives, **stated, log_objectives=[0]), options),
            batch_of(mocsa.Problem(objectives, **stated), options),
            batch_of(
                mocsa.Problem.from_numpy(objectives, **stated, log_objectives=[0]),
                options,
                BLACK_BOX,
            ),
        ]
        counts = [[steep_models.per_decade(each.f[:, 0]).min() for each in b] for b in batches]
        rows.append([name, *map(min, counts)])
    print(tables.markdown(rows))


def main() -> None:
    parts = {part.__name__: part for part in (walls, limits, decades)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=LIMITED, default=LIMITED, help="for `limits`")
    parser.add_argument("--peer-seeds", type=int, default=3, help="of R-NSGA-II")
    parser.add_argument("--keep", type=Path, default="results/peers", help="its fronts")
    options = parser.parse_args()
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
