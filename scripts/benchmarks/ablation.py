"""What each refinement, the minimizer and the convergence rule change, against the defaults."""

import argparse

import numpy as np
from measuring import (
    fronts_of,
    geometric_mean,
    machine,
    median_igd_plus,
    reference_front,
    timed,
    warm_up,
)

import mocsa_jax as mocsa
from mocsa_jax import problems
from mocsa_jax.cli import paper
from mocsa_jax.config import REFINEMENTS
from mocsa_jax.results import tables

VARIANTS = {name: ({name: False}, None) for name in REFINEMENTS} | {
    "minimizer": ({"minimizer": None}, None),
    "convergence": ({}, mocsa.Stop(tolerance=0.01)),
}
SUITES = {
    "paper": problems.paper_suite,
    "second": problems.second_suite,
    "wide": lambda: [problems.get("zdt1", n_variables=1000)],
}


def trial(problem, reference, settings, stop, options) -> tuple[float, float, float, int]:
    """Median IGD+, compiled seconds, median generations, and cells of the paper's table met."""
    config = mocsa.Config(generations=options.generations, **settings)
    call = {"seeds": range(options.seeds), "progress": False}
    warm_up(mocsa.minimize_batch, problem, config, **call)
    seconds, batch = timed(mocsa.minimize_batch, problem, config, stop=stop, **call)
    cells = 0
    if options.suite == "paper":
        measured = np.array([paper.measure(problem, result.f) for result in batch])
        cells = int(paper.cells_met(problem.name, measured).sum())
    generations = float(np.median([result.generations for result in batch]))
    return median_igd_plus(fronts_of(batch), reference), seconds, generations, cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--generations", type=int, default=300)
    options = parser.parse_args()
    print(machine())

    suite, variants = SUITES[options.suite](), {"defaults": ({}, None)}
    variants |= {name: VARIANTS[name] for name in options.only}
    found = []
    for problem in suite:
        reference = reference_front(problem)
        found.append([trial(problem, reference, *each, options) for each in variants.values()])
    scores, seconds, generations, cells = np.array(found).T

    rows = [["variant", "cells", "IGD+ ratio", "worst ratio", "on", "time ratio", "generations"]]
    for index, name in enumerate(variants):
        ratios = scores[index] / scores[0]
        worst = float(ratios.max()), suite[ratios.argmax()].name
        cost = geometric_mean(seconds[index] / seconds[0]), float(generations[index].mean())
        rows.append([name, int(cells[index].sum()), geometric_mean(ratios), *worst, *cost])
    print(tables.markdown(rows))
    print(f"Scaled IGD+ with the defaults, geometric mean: {geometric_mean(scores[0]):.4g}")


if __name__ == "__main__":
    main()
