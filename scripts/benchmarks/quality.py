"""The second suite against pymoo's NSGA-II, NSGA-III and SMS-EMOA, at 210,000 trials each."""

import argparse
from pathlib import Path

import numpy as np
import peers
from measuring import (
    compiled_seconds,
    fronts_of,
    geometric_mean,
    machine,
    median_igd_plus,
    reference_front,
)

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.problems import KnownProblem
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

PEERS = ("NSGA-II", "NSGA-III", "SMS-EMOA")
TIMED_GENERATIONS = 60


def peer_runs(folder: Path, name: str, problem: KnownProblem, seeds: int) -> list[peers.PeerRun]:
    """A peer that meets the time limit on its first seed is not run again."""
    first = peers.kept_run(folder, name, problem, 0)
    if first.trials < peers.GENERATIONS * peers.OFFSPRING:
        print(f"{name} met the time limit on {problem.name} after {first.trials:,} trials.")
        return [first]
    return [first] + [peers.kept_run(folder, name, problem, seed) for seed in range(1, seeds)]


def median_hypervolume(fronts: list[np.ndarray], reference: np.ndarray) -> float:
    """With the reference front scaled to the unit cube, up to 1.1 in each objective."""
    least, unit, corner = (
        reference.min(axis=0),
        pareto.ranges(reference),
        [1.1] * reference.shape[1],
    )
    volumes = [indicators.hypervolume((f - least) / unit, corner) if len(f) else 0 for f in fronts]
    return float(np.median(volumes))


def compare(problem: KnownProblem, seeds: int, folder: Path) -> list:
    batch = mocsa.minimize_batch(problem, seeds=range(seeds), progress=False)
    theirs = [[run.f for run in peer_runs(folder, name, problem, seeds)] for name in PEERS]
    reference = reference_front(problem, [f for runs in theirs for f in runs])
    fronts = [fronts_of(batch), *theirs]
    scores = [median_igd_plus(each, reference) for each in fronts]
    volumes = [median_hypervolume(each, reference) for each in fronts]
    # Timed afresh, since a kept time may come from a machine in another state.
    brief = peers.run("NSGA-II", peers.Wrapped(problem), 0, TIMED_GENERATIONS)
    their_seconds = brief.seconds * peers.GENERATIONS / TIMED_GENERATIONS
    seconds = compiled_seconds(problem, mocsa.Config(), repeats=1)
    gradients = int(np.median([result.gradient_evaluations for result in batch]))
    chosen = median_igd_plus([r.archive.subset(50, by="igd_plus").f for r in batch], reference)
    return [
        problem.name,
        scores[0] / min(scores[1:]),
        chosen / min(scores[1:]),
        *scores,
        volumes[0],
        max(volumes[1:]),
        seconds,
        their_seconds,
        gradients,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", type=Path, default="results/peers", help="the peers' fronts")
    options = parser.parse_args()
    print(machine())
    rows = [
        compare(problem, options.seeds, options.keep) for problem in mocsa.problems.second_suite()
    ]
    header = [
        "problem",
        "ratio",
        "subset",
        "MOCSA",
        *PEERS,
        "HV",
        "best peer's HV",
        "s",
        "NSGA-II s",
        "gradients",
    ]
    print(tables.markdown([header, *rows]))
    for name, ratios in zip(
        ("bank", "subset"), np.array([row[1:3] for row in rows]).T, strict=True
    ):
        print(
            f"The {name}'s IGD+ over the best peer's: geometric mean {geometric_mean(ratios):.3f}, "
            f"median {np.median(ratios):.3f}, worst {max(ratios):.3f}; "
            f"ahead on {sum(ratios < 1)} of {len(ratios)}"
        )


if __name__ == "__main__":
    main()
