"""UF1 to UF10 under the rules of the CEC 2009 competition, against its best entrants."""

import argparse
import dataclasses

import numpy as np
from measuring import geometric_mean, machine

import mocsa_jax as mocsa
from mocsa_jax.storage import tables

EVALUATIONS = 300_000
# The least mean IGD of any entrant.
RECORDS = [0.00435, 0.00615, 0.00742, 0.02356, 0.01489, 0.00587, 0.00444, 0.0584, 0.04896, 0.15306]


def reference(number: int) -> np.ndarray:
    """The competition's own samples, which are even in the variables and not on the front."""
    t = np.linspace(0, 1, 21 if number == 5 else 1000)
    if number == 6:
        t = np.concatenate([np.zeros(333), np.linspace(0.25, 0.5, 333), np.linspace(0.75, 1, 334)])
    if number <= 7:
        return np.column_stack([t, 1 - t ** {1: 0.5, 2: 0.5, 3: 0.5, 4: 2}.get(number, 1)])
    even, wedges = np.linspace(0, 1, 100), np.linspace([0, 0.75], [0.25, 1], 50).ravel()
    a, b = (grid.ravel() for grid in np.meshgrid(wedges if number == 9 else even, even))
    if number == 9:
        return np.column_stack([a * b, (1 - a) * b, 1 - b])
    a, b = a * np.pi / 2, b * np.pi / 2
    return np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])


def scores(number: int, seeds: range, gradients: bool) -> np.ndarray:
    problem = mocsa.problems.get(f"uf{number}")
    config = mocsa.Config(bank_size=50 * problem.n_objectives)
    config = config if gradients else dataclasses.replace(config, minimizer=None)
    stop = mocsa.Stop(evaluations=EVALUATIONS)
    batch = mocsa.minimize_batch(problem, config, seeds=seeds, stop=stop, progress=False)
    assert all(result.evaluations <= EVALUATIONS for result in batch)
    return np.array([mocsa.indicators.igd(result.f, reference(number)) for result in batch])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", type=int, nargs="+", default=range(1, 11), metavar="NUMBER")
    options = parser.parse_args()
    print(machine())
    seeds, rows = range(100, 100 + options.seeds), []
    for number in options.only:
        ours, blind = (scores(number, seeds, gradients) for gradients in (True, False))
        record = RECORDS[number - 1]
        rows.append([f"uf{number}", record, ours.mean(), ours.max(), ours.mean() / record])
        rows[-1] += [blind.mean(), blind.mean() / record]
    header = ["problem", "record", "mean", "worst", "ratio", "no gradients", "ratio"]
    print(tables.markdown([header, *rows]))
    for name, column in (("With", 4), ("Without", 6)):
        ratios = [row[column] for row in rows]
        beaten = sum(ratio < 1 for ratio in ratios)
        print(f"{name} gradients: {beaten} beaten; geometric mean {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
