"""Default runs beside a sweep of SLSQP or Adam, in the same process."""

import argparse
import functools

import numpy as np
from costly_models import COSTLY
from measuring import machine, timed, warm_up
from models import SUITE, Model
from sweeps import Adam, Slsqp, matches, shortfalls

import mocsa_jax as mocsa
from mocsa_jax.storage import tables

SUITES = {"small": SUITE, "costly": COSTLY}
# Those of the costly models are from `leanest_sweeps.py`. Any other gets full solves by SLSQP.
SWEEPS: dict[str, Slsqp | Adam] = {
    "network": Adam(),
    "lattice": Adam(12, 0.1, (0.948, 3230.0)),
    "topology": Adam(50, 0.3, (0.9, 6.91)),
    "controller": Slsqp(5),
    "predators": Slsqp(5),
    "radiator": Adam(3, 0.3, (0.971, 1.04)),
}


def solver(model: Model) -> functools.partial:
    """Fifty start points of Adam's are ours too. A sweep's one careful start is not."""
    constraints = {"inequalities": model.inequalities, "equalities": model.equalities}
    problem = mocsa.Problem(model.objectives, model.lower, model.upper, **constraints)
    initial = model.start if model.start.ndim == 2 else None
    return functools.partial(mocsa.minimize, problem, initial=initial, progress=False)


def seconds_to_match(solve: functools.partial, seed: int, reference: np.ndarray) -> float:
    """The time of a default run, stopped at the first generation that matches the sweep."""

    def has_matched(result: mocsa.Result) -> bool:
        return any(matches(front, reference) for front in result.history["front"])

    fronts = solve(mocsa.Config(keep_fronts=True), seed=seed, callback=has_matched).history["front"]
    for generation, front in enumerate(fronts, 1):
        if matches(front, reference):
            brief = mocsa.Config(keep_fronts=True, generations=generation)
            return timed(solve, brief, seed=seed)[0]
    return np.inf


def compare(name: str, model: Model, seeds: range, with_budget: bool) -> dict[str, str | float]:
    """Times are ratios to the sweep's, and shortfalls are from its front."""
    runs = [SWEEPS.get(name, Slsqp()).run(model) for _ in range(2)]
    sweep = min(runs, key=lambda run: run.seconds)
    solve, config = solver(model), mocsa.Config()
    warm_up(solve, config)
    wholes, results = zip(*(timed(solve, config, seed=seed) for seed in seeds), strict=True)
    arrivals = [seconds_to_match(solve, seed, sweep.f) for seed in seeds]
    row = {
        "model": name,
        "sweep s": sweep.seconds,
        "worst IGD+": max(shortfalls(result.f, sweep.f)[0] for result in results),
        "to match": np.median(arrivals) / sweep.seconds,
        "slowest seed": max(arrivals) / sweep.seconds,
        "whole run": np.median(wholes) / sweep.seconds,
        "longest run": max(wholes) / sweep.seconds,
    }
    if with_budget:
        stop = mocsa.Stop(evaluations=sweep.evaluations)
        fronts = [solve(seed=seed, stop=stop).f for seed in seeds]
        distance, end = np.max([shortfalls(f, sweep.f) for f in fronts], axis=0)
        row["budget"] = sweep.evaluations
        row["seeds that match"] = sum(matches(f, sweep.f) for f in fronts)
        row |= {"its worst IGD+": distance, "its worst end %": 100 * end}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES, nargs="?", default="small")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=SUITE | COSTLY, metavar="MODEL")
    options = parser.parse_args()
    print(machine())
    seeds, with_budget = range(100, 100 + options.seeds), options.suite == "costly"
    rows = [
        compare(name, (SUITE | COSTLY)[name](), seeds, with_budget)
        for name in options.only or SUITES[options.suite]
    ]
    print(tables.markdown([list(rows[0]), *(list(row.values()) for row in rows)]))
    print(f"Ratio on the median model: {np.median([row['to match'] for row in rows]):.2f}")


if __name__ == "__main__":
    main()
