"""Default runs on policies, beside evolution strategies and NSGA-II with as many rollouts."""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from learning import CHOOSING_SEED, with_worst
from measuring import machine
from policy_models import TASKS, Layers, Task

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.storage import tables

TRUTH_KEYS = 128  # For the true values of a noisy task. They are no side's rollouts.

RATES = (0.01, 0.03, 0.1)
DEVIATION = 0.1  # Of the sweep's perturbations.
PAIRS = 16
DIVISIONS = {2: 9, 3: 4}  # Of the lattice of weightings, by the objectives: 10 and 15 runs.
STAGES = 20  # Each run's policy after each of them may be on the sweep's front.

POPULATION = 100
BOUND = 5.0  # NSGA-II needs one on each weight.
FIRST_SPREAD = 0.3  # Of its first population around the start.


@functools.cache
def rollouts(task: Task) -> Callable[[Array, Array], Array]:
    """From flat weights (k, n) and one key to the losses (k, m), as shares of the task's box."""
    unflatten, ideal = ravel_pytree(task.start(0))[1], np.float32(task.ideal)

    def rollout(x: Array, key: Array) -> Array:
        losses = task.losses(unflatten(x), key) if task.noisy else task.losses(unflatten(x))
        return (losses - ideal) / (np.float32(task.worst) - ideal)

    return jax.jit(jax.vmap(rollout, in_axes=(0, None)))


def true_losses(task: Task, x: np.ndarray) -> np.ndarray:
    """(k, m) of flat weights (k, n). They go in blocks of one size, which compiles once."""
    keys = jax.random.split(jax.random.key(2**31), TRUTH_KEYS if task.noisy else 1)
    blocks = np.resize(x, (-(-len(x) // 50), 50, x.shape[1]))
    means = [np.mean([rollouts(task)(block, key) for key in keys], axis=0) for block in blocks]
    return np.vstack(means)[: len(x)]


def hypervolume(task: Task, x: np.ndarray) -> float:
    f = true_losses(task, x)
    return indicators.hypervolume(f[np.isfinite(f).all(axis=1)], np.ones(f.shape[1]))


def evolution_sweep(task: Task, budget: int, rate: float) -> Callable[[Layers, int], np.ndarray]:
    """From a start and a seed to (k, n), by antithetic evolution strategies on weighted sums."""
    m = len(task.ideal)
    lattice = itertools.product(range(DIVISIONS[m] + 1), repeat=m)
    weightings = np.float32([each for each in lattice if sum(each) == DIVISIONS[m]])
    steps = -(-budget // (STAGES * len(weightings) * 2 * PAIRS))
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, STAGES * steps))

    def run(start: Array, weights: Array, keys: Array) -> Array:
        def step(now: tuple, key: Array) -> tuple[tuple, None]:
            (x, memory), (of_directions, of_rollouts) = now, jax.random.split(key)
            half = jax.random.normal(of_directions, (PAIRS, len(x)))
            directions = jnp.vstack([half, -half])
            costs = rollouts(task)(x + DEVIATION * directions, of_rollouts) @ weights
            ranks = jnp.sign(costs[:, None] - costs[None]).mean(axis=1)  # Ties share a rank.
            change, memory = optimizer.update(jnp.nan_to_num(ranks) @ directions, memory)
            return (x + change, memory), None

        def stage(now: tuple, keys: Array) -> tuple[tuple, Array]:
            now = jax.lax.scan(step, now, keys)[0]
            return now, now[0]

        return jax.lax.scan(stage, (start, optimizer.init(start)), keys)[1]

    program = jax.jit(jax.vmap(run, in_axes=(None, 0, 0)))

    def sweep(layers: Layers, seed: int) -> np.ndarray:
        start = ravel_pytree(layers)[0]
        keys = jax.random.split(jax.random.key(seed), (len(weightings), STAGES, steps))
        return np.asarray(program(start, weightings, keys)).reshape(-1, len(start))

    return sweep


def nsga2(task: Task, seed: int, budget: int) -> np.ndarray:
    """(k, n) pymoo's last population. Each generation of a noisy task shares a new key."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    start, generations = np.asarray(ravel_pytree(task.start(seed))[0]), itertools.count()

    class Rollouts(Problem):
        def _evaluate(self, x: np.ndarray, out: dict, *_: object, **__: object) -> None:
            key = jax.random.fold_in(jax.random.key(seed), next(generations))
            out["F"] = np.nan_to_num(rollouts(task)(np.float32(x), key), nan=2)

    first = start + np.random.default_rng(seed).normal(0, FIRST_SPREAD, (POPULATION, len(start)))
    solver = NSGA2(POPULATION, sampling=first, eliminate_duplicates=False)
    problem = Rollouts(n_var=len(start), n_obj=len(task.ideal), xl=-BOUND, xu=BOUND)
    return np.float32(minimize(problem, solver, ("n_eval", budget), seed=seed).pop.get("X"))


def ours(task: Task, seed: int) -> list[tuple[int, float]]:
    """The rollouts and the hypervolume of a default run, from time to time and at its end."""
    variables, trace = mocsa.Unbounded(task.start(seed)), []

    def note(result: mocsa.Result) -> None:
        trace.append((result.evaluations, hypervolume(task, np.float32(result.flat_x))))

    def now_and_then(result: mocsa.Result) -> None:
        if result.generations % 10 == 0:
            note(result)

    problem = mocsa.Problem(task.losses, variables=variables, noisy=task.noisy)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the gradient of")
        note(mocsa.minimize(problem, seed=seed, callback=now_and_then, progress=False))
    return trace


def compare(task: Task, seeds: range) -> dict[str, object]:
    """The rivals get the rollouts that our run took on the same seed."""
    traces = [ours(task, seed) for seed in seeds]
    budgets, own = zip(*(trace[-1] for trace in traces), strict=True)

    def swept(seed: int, budget: int, rate: float) -> float:
        return hypervolume(task, evolution_sweep(task, budget, rate)(task.start(seed), seed))

    rate = max(RATES, key=functools.partial(swept, CHOOSING_SEED, int(np.median(budgets))))
    runs = list(zip(seeds, budgets, strict=True))
    of_sweep = [swept(seed, budget, rate) for seed, budget in runs]
    of_nsga2 = [hypervolume(task, nsga2(task, seed, budget)) for seed, budget in runs]
    to_beat = max(np.median(of_sweep), np.median(of_nsga2))
    shares = [
        next((spent / budget for spent, volume in trace if volume >= to_beat), np.inf)
        for trace, budget in zip(traces, budgets, strict=True)
    ]
    return {
        "rollouts": int(np.median(budgets)),
        "our hypervolume": with_worst(own, min),
        "the sweep's": with_worst(of_sweep, min),
        "its rate": rate,
        "NSGA-II's": with_worst(of_nsga2, min),
        "share of rollouts to match": with_worst(shares),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=TASKS, metavar="TASK")
    options = parser.parse_args()
    print(machine())
    seeds = range(100, 100 + options.seeds)
    rows = [{"task": name} | compare(TASKS[name](), seeds) for name in options.only or TASKS]
    print(tables.markdown([list(rows[0]), *(list(row.values()) for row in rows)]))


if __name__ == "__main__":
    main()
