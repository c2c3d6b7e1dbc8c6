"""The fourth suite against pymoo's NSGA-II at 210,000 trials, and the cost of larger problems."""

import argparse
from pathlib import Path
from typing import Any

import discrete_peer
import numpy as np
from discrete_models import SUITE, Model, front_of
from measuring import compiled_seconds, fronts_of, kept, machine, median_igd_plus

import mocsa_jax as mocsa
from mocsa_jax.storage import tables

TIMED_SHARE = 0.1  # Of the peer's run.


def peer_fronts(folder: Path, name: str, seeds: int, trials: int) -> list[np.ndarray]:
    def run(seed: int) -> list[np.ndarray]:
        path = folder / f"{name}-{trials}-{seed}.npz"
        return kept(path, lambda: [discrete_peer.run(SUITE[name](), seed, trials)[0]])

    return [run(seed)[0] for seed in range(seeds)]


def reference(
    model: Model, problem: mocsa.Problem, found: list[np.ndarray], generations: int
) -> Any:
    """The exact front, or the best of what is known of it, of all runs and of a long one."""
    exact = [model.exact()] if model.exact else []
    if exact and model.complete:
        return exact[0]
    long = mocsa.Config(bank_size=100, generations=5 * generations)
    other = mocsa.minimize(problem, long, seed=10**6, progress=False)
    return front_of(np.vstack([*exact, *found, other.archive.f]))


def compare(name: str, options: argparse.Namespace) -> list[Any]:
    model, config = SUITE[name](), mocsa.Config(generations=options.generations)
    problem, trials = (
        mocsa.Problem(model.function, variables=model.variables),
        700 * config.generations,
    )
    batch = mocsa.minimize_batch(problem, config, seeds=range(options.seeds), progress=False)
    ours, theirs = fronts_of(batch), peer_fronts(options.keep, name, options.seeds, trials)
    truth = reference(model, problem, ours + theirs, config.generations)
    median, peers = (median_igd_plus(fronts, truth) for fronts in (ours, theirs))
    worst = max(median_igd_plus([f], truth) for f in ours)
    seconds = compiled_seconds(problem, config, repeats=1)
    their_seconds = discrete_peer.run(model, 0, int(TIMED_SHARE * trials))[1] / TIMED_SHARE
    searched = batch[0].evaluations - trials - 700
    return [name, median, worst, peers, median / peers, seconds, their_seconds / seconds, searched]


def scaling() -> None:
    """With functions that cost next to nothing, so that the time is the library's."""
    for kind, size in ((mocsa.Binary, 250), (mocsa.Permutation, 50)):
        problems = (
            mocsa.Problem(
                lambda x: [x[:25] @ np.arange(25.0), x[-25:] @ np.arange(25.0)], variables=kind(n)
            )
            for n in (size, 10 * size)
        )
        small, large = (compiled_seconds(each, mocsa.Config(generations=50)) for each in problems)
        print(f"{kind.__name__}, from {size} to {10 * size}: {large / small:.1f} times the time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=SUITE, default=list(SUITE))
    parser.add_argument("--scaling", action="store_true", help="in place of the suite")
    parser.add_argument("--keep", type=Path, default="results/discrete", help="the peer's fronts")
    options = parser.parse_args()
    print(machine())
    if options.scaling:
        return scaling()
    header = ["model", "IGD+", "worst", "NSGA-II", "ratio", "s", "times faster", "local search"]
    print(tables.markdown([header, *(compare(name, options) for name in options.only)]))


if __name__ == "__main__":
    main()
