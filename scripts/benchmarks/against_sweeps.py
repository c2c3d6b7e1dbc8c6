"""The third suite: default runs beside a sweep of SLSQP or Adam, in the same process."""

import argparse
import functools

import numpy as np
import sweeps
from measuring import machine, timed, warm_up
from models import SUITE, Model

import mocsa_jax as mocsa
from mocsa_jax import indicators, pareto
from mocsa_jax.results import tables

END = 0.002  # Of each objective's range.


def solver(model: Model) -> functools.partial:
    """Adam's start points are ours too. SLSQP's one careful start is not."""
    constraints = {"inequalities": model.inequalities, "equalities": model.equalities}
    problem = mocsa.Problem(model.objectives, model.lower, model.upper, **constraints)
    initial = model.start if model.start.ndim == 2 else None
    return functools.partial(mocsa.minimize, problem, initial=initial, progress=False)


def shortfalls(f: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Scaled IGD+, and the worst end."""
    f = f[~np.isnan(f[:, 0])]
    if not len(f):
        return np.inf, np.inf
    ends = (f.min(axis=0) - reference.min(axis=0)) / pareto.ranges(reference)
    return indicators.igd_plus(f, reference, scaled=True), float(ends.max())


def arrival(result: mocsa.Result, reference: np.ndarray) -> int | None:
    """The first generation whose front is as good as the sweep's."""
    goal = 0.006 if reference.shape[1] == 2 else 0.04
    for generation, front in enumerate(result.history["front"], 1):
        distance, end = shortfalls(front, reference)
        if distance < goal and end < END:
            return generation
    return None


def compare(name: str, seeds: range) -> list:
    model, config = SUITE[name](), mocsa.Config(keep_fronts=True)
    runs = [sweeps.sweep(model) for _ in range(2)]
    reference, their_seconds = runs[0].f, min(run.seconds for run in runs)
    solve, found = solver(model), []
    warm_up(solve, config)
    for seed in seeds:
        whole, result = timed(solve, config, seed=seed)
        generations, seconds = arrival(result, reference), np.inf
        if generations is not None:
            brief = mocsa.Config(keep_fronts=True, generations=generations)
            seconds = timed(solve, brief, seed=seed)[0]
        found.append([*shortfalls(result.f, reference), seconds, whole])
    worst, (seconds, whole) = np.max(found, axis=0), np.median(found, axis=0)[2:]
    ratios = seconds / their_seconds, worst[2] / their_seconds
    return [name, worst[0], 100 * worst[1], their_seconds, seconds, *ratios, whole]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=SUITE, default=list(SUITE))
    options = parser.parse_args()
    print(machine())
    rows = [compare(name, range(100, 100 + options.seeds)) for name in options.only]
    header = ["model", "worst IGD+", "worst end %", "sweep s", "there after s", "ratio"]
    print(tables.markdown([[*header, "worst ratio", "whole run s"], *rows]))
    print(f"Ratio on the median model: {np.median([row[5] for row in rows]):.2f}")


if __name__ == "__main__":
    main()
