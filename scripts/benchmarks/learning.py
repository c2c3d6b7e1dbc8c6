"""Networks and noisy models beside fifty Adam runs, with the best of six recipes for those."""

import argparse
import functools
import resource
import subprocess
import sys
from collections.abc import Callable

import jax
import numpy as np
from adam_sweeps import RUNS, Recipe, all_recipes, on_stack, sweep
from learning_models import NETWORKS, NOISY, Learner, restoring
from measuring import machine, timed, warm_up

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

CHOOSING_SEED = 99  # That on which the sweep's recipe is chosen.
MATCH = 0.01  # Scaled IGD+ from the sweep's front.
REFERENCE_MARGIN = 0.1  # Of the hypervolume, in ranges beyond the sweep's worst unseen losses.
LENIENCE = 0.01  # By how much either side may truly pass a limit.
TRUE_POINTS = 400
WIDEST = 15  # Bounds that stand in for none while the true front is sought.
WIDTHS = (30, 170)  # Of `restoring`, for 4,864 and 51,064 weights.

Row = dict[str, object]


def problem_of(model: Learner, seed: int) -> functools.partial:
    """`minimize`, from the sweep's own start."""
    start = model.start(seed)

    def outputs(x: object, **noise: jax.Array) -> dict[str, jax.Array]:
        values = model.losses(x, **noise)
        return {"objectives": values[:2], "inequalities": values[2:]}

    variables = mocsa.Unbounded(start)
    if model.bounds:
        variables = mocsa.Real(*model.bounds, shape=start.shape)
    problem = mocsa.Problem(outputs, variables=variables, noisy=model.noisy)
    return functools.partial(mocsa.minimize, problem, seed=seed, initial=start, progress=False)


def front_of(values: np.ndarray) -> np.ndarray:
    f = values[(values[:, 2:] <= LENIENCE).all(axis=1), :2]
    return f[pareto.non_dominated(f)]


def igd_plus(values: np.ndarray, reference: np.ndarray) -> float:
    return indicators.igd_plus(front_of(values), reference, scaled=True)


def best_recipe(model: Learner, reference: np.ndarray | None = None) -> Recipe:
    """The nearest to `reference`, or else to the front of all six together."""
    tried = all_recipes(model, CHOOSING_SEED)
    if reference is None:
        reference = front_of(np.vstack([each.f for each in tried.values()]))
    return min(tried, key=lambda recipe: igd_plus(tried[recipe].f, reference))


def with_worst(values: list[float], worst: Callable[[list[float]], float] = max) -> str:
    return f"{np.median(values):.3g} ({worst(values):.3g})"


def seconds_to_match(solve: functools.partial, whole: mocsa.Result, swept: np.ndarray) -> float:
    """Of a run that ends where the `whole` one, which has kept its fronts, first matches."""
    fronts = (f[~np.isnan(f[:, 0])] for f in whole.history["front"])
    matches = [igd_plus(f, front_of(swept)) <= MATCH for f in fronts]
    if not any(matches):
        return np.inf
    return timed(solve, mocsa.Config(keep_fronts=True, generations=matches.index(True) + 1))[0]


def compare_network(model: Learner, seeds: range) -> Row:
    """Times are ratios to the sweep's, compiling left out."""
    recipe, rows = best_recipe(model), []
    for seed in seeds:
        swept, solve = sweep(model, recipe, seed), problem_of(model, seed)
        config = mocsa.Config(keep_fronts=True)
        warm_up(solve, config)
        whole, result = timed(solve, config)
        to_match = seconds_to_match(solve, result, swept.f)
        unseen = on_stack(model.truth, result.x)
        corner = swept.truth.max(axis=0) + REFERENCE_MARGIN * np.ptp(swept.truth, axis=0)
        ours, theirs = (indicators.hypervolume(f, corner) for f in (unseen, swept.truth))
        worst_loss = (unseen.max(axis=0) / swept.truth.max(axis=0)).max()
        times = np.array([to_match, whole]) / swept.seconds
        rows.append([swept.seconds, *times, ours / theirs, worst_loss])
    seconds, to_match, whole, volume, worst_loss = map(list, zip(*rows, strict=True))
    return {
        "weights": len(result.variable_names),
        "sweep": f"{recipe}",
        "its s": float(np.median(seconds)),
        "to match": with_worst(to_match),
        "whole run": with_worst(whole),
        "unseen hypervolume": with_worst(volume, min),
        "worst unseen loss": with_worst(worst_loss),
    }


def true_front(model: Learner) -> np.ndarray | None:
    """By a long search on the exact values. That of a network is not known."""
    start = model.start(0)
    if not isinstance(start, np.ndarray):
        return None
    problem = mocsa.Problem(
        lambda x: {"objectives": model.truth(x)[:2], "inequalities": model.truth(x)[2:]},
        variables=mocsa.Real(*(model.bounds or (-WIDEST, WIDEST)), shape=start.shape),
    )
    return mocsa.minimize(problem, mocsa.Config(bank_size=TRUE_POINTS), progress=False).f


def compare_noisy(model: Learner, seeds: range) -> Row:
    """On the sweep's own number of evaluations."""
    reference, stop = true_front(model), mocsa.Stop(evaluations=RUNS * model.steps)
    recipe = best_recipe(model, reference)
    swept = [sweep(model, recipe, seed).truth for seed in seeds]
    results = [problem_of(model, seed)(stop=stop) for seed in seeds]
    truths = [on_stack(model.truth, result.x) for result in results]
    if reference is None:
        reference = front_of(np.vstack(swept + truths))
    errors = [truth[:, :2] - result.f for truth, result in zip(truths, results, strict=True)]
    scores = np.vstack(errors) / np.vstack([result.standard_error for result in results])
    too_good = [error / np.ptp(t[:, :2], axis=0) for error, t in zip(errors, truths, strict=True)]
    return {
        "evaluations": stop.evaluations,
        "sweep": f"{recipe}",
        "our IGD+": with_worst([igd_plus(truth, reference) for truth in truths]),
        "its IGD+": with_worst([igd_plus(truth, reference) for truth in swept]),
        "too good %": float(100 * np.vstack(too_good).mean()),
        "within 3 errors %": float(100 * (abs(scores) <= 3).mean()),
        "our worst excess": max(float(each[:, 2:].max(initial=0)) for each in truths),
        "its worst excess": max(float(each[:, 2:].max(initial=0)) for each in swept),
    }


def measure_size(width: int) -> None:
    """Print the weights, the seconds of a generation and the peak GB of a default run."""
    solve = problem_of(restoring(width), 0)
    warm_up(solve)
    seconds, result = timed(solve)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(len(result.variable_names), seconds / result.generations, peak)


def scaling() -> list[Row]:
    """Each size in a process of its own, for its memory."""
    rows = []
    for width in WIDTHS:
        command = [sys.executable, __file__, "scaling", "--width", str(width)]
        weights, seconds, peak = subprocess.check_output(command).split()[-3:]
        rows.append({"weights": int(weights), "generation s": float(seconds), "GB": float(peak)})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["networks", "noise", "scaling"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=NETWORKS | NOISY, metavar="MODEL")
    parser.add_argument("--width", type=int, help="for scaling: measure this size alone")
    options = parser.parse_args()
    print(machine())
    if options.width:
        return measure_size(options.width)
    if options.part == "scaling":
        rows = scaling()
    else:
        suite, compare = (
            (NOISY, compare_noisy) if options.part == "noise" else (NETWORKS, compare_network)
        )
        seeds = range(100, 100 + options.seeds)
        rows = [{"model": name} | compare(suite[name](), seeds) for name in options.only or suite]
    print(tables.markdown([list(rows[0]), *(list(row.values()) for row in rows)]))


if __name__ == "__main__":
    main()
