"""Finds the quickest sweep of each costly model that still gives a converged front.

The converged front is the best of a full sweep by SLSQP and a long one by Adam. Each method then
gets more and more steps until it matches that. `against_sweeps.py` holds the winners.
"""

import argparse
from collections.abc import Iterable

import numpy as np
from costly_models import COSTLY
from measuring import machine
from models import Model
from sweeps import Adam, Slsqp, Sweep, matches, shortfalls

from mocsa_jax.tools import pareto

SLSQP_STEPS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 100, 500)
ADAM_STEPS = (1, 2, 3, 4, 6, 8, 12, 18, 25, 35, 50, 70, 100, 140, 200, 280, 400)
ADAM_RATES = (0.3, 0.1, 0.03)


def first_converged(
    model: Model, methods: Iterable[Slsqp | Adam], converged: np.ndarray, seconds_to_beat: float
) -> tuple[Slsqp | Adam, Sweep] | None:
    for method in methods:
        sweep = method.run(model)
        print(f"  {method}: {sweep.seconds:.2f} s, {sweep.evaluations} evaluations,", end=" ")
        print("IGD+ {:.4f}, worst end {:.4f}".format(*shortfalls(sweep.f, converged)), flush=True)
        if sweep.seconds > seconds_to_beat:
            break
        if matches(sweep.f, converged):
            return method, sweep
    return None


def leanest(model: Model) -> Slsqp | Adam | None:
    full = Slsqp().run(model).f
    ranges = tuple(float(f"{each:.3g}") for each in pareto.ranges(full))
    both = np.vstack([full, Adam(ADAM_STEPS[-1], 0.1, ranges).run(model).f])
    converged = both[pareto.non_dominated(both)]

    best, seconds = None, np.inf
    for ladder in (
        (Slsqp(steps) for steps in SLSQP_STEPS),
        (Adam(steps, rate, ranges) for steps in ADAM_STEPS for rate in ADAM_RATES),
    ):
        if found := first_converged(model, ladder, converged, seconds):
            best, seconds = found[0], found[1].seconds
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=COSTLY, default=list(COSTLY))
    options = parser.parse_args()
    print(machine())
    for name in options.only:
        print(f"{name}: {leanest(COSTLY[name]())}", flush=True)


if __name__ == "__main__":
    main()
