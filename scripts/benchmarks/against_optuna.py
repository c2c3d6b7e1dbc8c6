"""Budgets of 50 to 200 evaluations, against Optuna's TPE and Gaussian-process samplers.

The score is the share of a reference front's hypervolume that a run's feasible points miss.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import numpy as np
import optuna
from designs import Design, all_designs
from measuring import geometric_mean, kept, machine

import mocsa_jax as mocsa
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

BUDGETS = (50, 100, 200)
SAMPLERS = {
    "TPE": optuna.samplers.TPESampler,
    "GP": functools.partial(optuna.samplers.GPSampler, deterministic_objective=True),
}
GP_TRIALS = 100  # For all its seeds but the first. A run of 200 takes up to half an hour.
REFERENCE_POINT = 1.1  # In each objective, with the reference front scaled to 0 to 1.
REFERENCE_BUDGET = 30_000


def optuna_run(name: str, design: Design, seed: int) -> list[np.ndarray]:
    """The objectives (k, m) in order, NaN where infeasible, and the seconds that the run took."""
    at_centre = design.values(np.mean([design.lower, design.upper], axis=0))
    limits = (lambda trial: trial.user_attrs["limits"]) if len(at_centre[1]) else None

    def objective(trial: optuna.Trial) -> list[float]:
        x = []
        for index, bounds in enumerate(zip(design.lower, design.upper, strict=True)):
            suggest = trial.suggest_int if index in design.whole else trial.suggest_float
            x.append(suggest(f"x{index}", *bounds))
        f, inequalities = design.values(np.array(x, float))
        trial.set_user_attr("limits", list(map(float, inequalities)))
        return list(map(float, f))

    sampler = SAMPLERS[name](seed=seed, constraints_func=limits)
    study = optuna.create_study(directions=["minimize"] * len(at_centre[0]), sampler=sampler)
    start = time.perf_counter()
    study.optimize(objective, n_trials=GP_TRIALS if name == "GP" and seed else BUDGETS[-1])
    f = np.array([trial.values for trial in study.trials])
    f[[max(trial.user_attrs["limits"], default=0) > 0 for trial in study.trials]] = np.nan
    return [f, np.array(time.perf_counter() - start)]


def our_run(problem: mocsa.Problem, budget: int, seed: int) -> np.ndarray:
    """The objectives (k, m) of all feasible evaluations."""
    stop = mocsa.Stop(evaluations=budget)
    log = mocsa.minimize(problem, seed=seed, stop=stop, progress=False).evaluated
    return log.f[log.violation == 0]


def missed(f: np.ndarray, reference: np.ndarray) -> float:
    ideal, ranges = reference.min(axis=0), np.ptp(reference, axis=0)
    corner = np.full(len(ideal), REFERENCE_POINT)

    def volume(points: np.ndarray) -> float:
        return mocsa.indicators.hypervolume((points - ideal) / ranges, corner) if len(points) else 0

    return 1 - volume(f[~np.isnan(f).any(axis=1)]) / volume(reference)


def compare(name: str, design: Design, options: argparse.Namespace) -> dict[str, np.ndarray]:
    """What each method misses, (seeds, budgets). Optuna plans for no budget: one run serves all."""
    problem = design.as_problem()
    seeds = {"TPE": options.seeds, "GP": options.gp_seeds if problem.n_objectives == 2 else 0}
    runs: dict[str, list[list[np.ndarray]]] = {}
    for peer, count in seeds.items():
        for seed in range(count):
            run = functools.partial(optuna_run, peer, design, seed)
            f, seconds = kept(options.keep / f"{name}-{peer}-{seed}.npz", run)
            runs.setdefault(peer, []).append([f[:budget] for budget in BUDGETS if budget <= len(f)])
        if count:
            print(f"{name}: {peer} took {seconds / len(f):.2f} s for a point")
    runs["ours"] = [
        [our_run(problem, budget, seed) for budget in BUDGETS] for seed in range(options.seeds)
    ]

    path = options.keep / f"{name}-reference.npz"
    long_run = kept(path, lambda: [our_run(problem, REFERENCE_BUDGET, seed=10**6)])
    pooled = np.vstack(long_run + [run[-1] for each in runs.values() for run in each])
    pooled = pooled[~np.isnan(pooled).any(axis=1)]
    reference = pooled[pareto.non_dominated(pooled)]
    scores = {method: np.full((len(each), len(BUDGETS)), np.nan) for method, each in runs.items()}
    for method, each in runs.items():
        for seed, run in enumerate(each):
            scores[method][seed, : len(run)] = [missed(f, reference) for f in run]
    return scores


def report(scores: dict[str, dict[str, np.ndarray]]) -> str:
    """Each problem's medians, and the geometric means of our ratios to each peer."""
    rows: list[list[object]] = [["problem", "method", *BUDGETS, "worst seed at 200"]]
    for name, methods in scores.items():
        for method, each in methods.items():
            rows.append([name, method, *np.nanmedian(each, axis=0), np.nanmax(each[:, -1])])
    for peer in SAMPLERS:
        pairs = [(each["ours"], each[peer]) for each in scores.values() if peer in each]
        if pairs:
            ratios = np.array([np.nanmedian(a, axis=0) / np.nanmedian(b, axis=0) for a, b in pairs])
            rows.append(["geometric mean", f"ours / {peer}", *map(geometric_mean, ratios.T), ""])
            rows.append([f"of {len(pairs)}, we win", peer, *(ratios < 1).sum(axis=0), ""])
    return tables.markdown(rows)


def main() -> None:
    designs = all_designs()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--gp-seeds", type=int, default=2, help="0 needs no torch")
    parser.add_argument("--only", nargs="+", choices=designs, default=designs, metavar="PROBLEM")
    parser.add_argument("--keep", type=Path, default="results/optuna", help="the peers' results")
    options = parser.parse_args()
    print(f"{machine()}, Optuna {optuna.__version__}")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # A run with nothing feasible misses it all.
        print(report({name: compare(name, designs[name], options) for name in options.only}))


if __name__ == "__main__":
    main()
