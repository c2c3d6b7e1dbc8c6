"""Solve one problem for many seeds: a row for each seed, then a summary."""

import argparse
import time

import numpy as np

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.cli.run import load_problem
from mocsa_jax.storage import tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", help="a name from `mocsa list`, or FILE.py:VARIABLE")
    parser.add_argument("seeds", type=int, help="how many seeds")
    parser.add_argument("--generations", type=int, default=300)
    options = parser.parse_args()
    try:
        problem, config = (
            load_problem(options.problem),
            mocsa.Config(generations=options.generations),
        )
        start = time.perf_counter()
        batch = mocsa.minimize_batch(problem, config, seeds=range(options.seeds))
        seconds = time.perf_counter() - start
    except (TypeError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")

    columns, against = batch.summary(), "the merged front"
    if (
        isinstance(problem, mocsa.problems.KnownProblem)
        and (truth := problem.true_front()) is not None
    ):
        scores = [indicators.igd_plus(result.f, truth, scaled=True) for result in batch]
        columns["igd_plus"], against = np.array(scores), "the true front"
    print(tables.markdown(tables.rows(columns)))
    best, median, worst = np.quantile(columns["igd_plus"], [0, 0.5, 1], method="nearest")
    print(f"\n{len(batch)} seeds in {seconds:.1f} s, compiling included.")
    print(f"Scaled IGD+ against {against}: median {median:.4g}, best {best:.4g}, worst {worst:.4g}")


if __name__ == "__main__":
    main()
