"""Models with many local minima, against SLSQP with restarts and under basin hopping.

We run in the default float32, and the rivals in float64. Compiling is left out on both sides.
"""

import argparse
import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import restarts
import rugged_models
from matplotlib.figure import Figure
from measuring import machine, timed, warm_up
from rugged_models import FURTHER, HELD_OUT, LEAST_ENERGIES, Rugged

import mocsa_jax as mocsa
from mocsa_jax.storage import tables

CLUSTERS = {f"cluster{n}": functools.partial(rugged_models.cluster, n) for n in LEAST_ENERGIES}
MODELS = {
    "coating": rugged_models.coating,
    **CLUSTERS,
    "wind_farm": rugged_models.wind_farm,
    **FURTHER,
    **HELD_OUT,
}
RIVALS = {"restarts": restarts.restarted, "basin hopping": restarts.hopped}
THICKNESSES = np.array([10, 20, 27, 34])
STARTS = 200  # Of SLSQP, at each thickness.
AT_THE_LEAST_ENERGY = 0.01
LOCALLY_OPTIMAL = 0.002  # The most that SLSQP gains there, as a share of the front's range.
CHECKED = 5  # SLSQP starts from one in so many of our solutions.


@dataclasses.dataclass
class Runs:
    """Default runs, one for each seed."""

    results: tuple[mocsa.Result, ...]
    seconds: tuple[float, ...]

    @classmethod
    def of(cls, model: Rugged, seeds: int) -> "Runs":
        solve = functools.partial(mocsa.minimize, model.problem(), progress=False)
        warm_up(solve)
        seconds, results = zip(*(timed(solve, seed=seed) for seed in range(seeds)), strict=True)
        return cls(results, seconds)


def hypervolume(model: Rugged, f: np.ndarray) -> float:
    """Of objectives (k, 2) that are both minimized, between the model's limits."""
    signs = model.signs
    tightest, loosest = signs[1] * np.array(model.span)
    corner = np.array([signs[0] * model.worst, loosest])
    f = np.maximum(f[(f < corner).all(axis=1)], [-np.inf, tightest])
    return mocsa.indicators.hypervolume(f, corner) if len(f) else 0.0


def shares_locally_optimal(solver: restarts.Slsqp, results: tuple[mocsa.Result, ...]) -> str:
    """Where SLSQP gains next to nothing in the first objective, and (in either)."""
    gains = [
        solver.gain_from(x, np.ptp(result.f, axis=0))
        for seed, result in enumerate(results)
        for x in result.x[seed % CHECKED :: CHECKED]
    ]
    holds = np.array(gains) < LOCALLY_OPTIMAL
    return f"{holds[:, 0].mean():.2f} ({holds.all(axis=1).mean():.2f})"


def median_and_worst(values: list[float], sign: int = -1) -> str:
    """The worst is the least, or with a `sign` of 1 the greatest."""
    return f"{np.median(values):.5g} ({sign * np.max(sign * np.array(values)):.5g})"


def compare(name: str, options: argparse.Namespace) -> dict[str, str | float]:
    """Each rival gets the time of our median run."""
    model = MODELS[name]()
    runs, signs = Runs.of(model, options.seeds), model.signs
    seconds, fronts = float(np.median(runs.seconds)), [signs * each.f for each in runs.results]
    bests = [signs[0] * f[:, 0].min() for f in fronts]
    row = {
        "model": name,
        "seconds": seconds,
        "evaluations": int(np.median([each.evaluations for each in runs.results])),
        "our best": median_and_worst(bests, signs[0]),
        "our hypervolume": median_and_worst([hypervolume(model, f) for f in fronts]),
    }
    drawn = {"ours": fronts[0]}
    with jax.enable_x64():
        solver = restarts.Slsqp(MODELS[name]())  # JAX has noted the other's arrays as float32.
        for rival, search in RIVALS.items() if options.rival_seeds else ():
            found = [search(model, solver, seconds, seed) for seed in range(options.rival_seeds)]
            row[rival] = np.median([hypervolume(model, f) for f in found])
            row[f"{rival}' best"] = f"{signs[0] * np.median([f[:, 0].min() for f in found]):.5g}"
            drawn[rival] = found[0]
        row["locally optimal"] = shares_locally_optimal(solver, runs.results)
    print(row, flush=True)
    if name in CLUSTERS:
        least = LEAST_ENERGIES[model.variables.shape[0]]
        print(sum(best < least + AT_THE_LEAST_ENERGY for best in bests), f"seeds reach {least}")
    if options.plots:
        plot(model, drawn, options.plots / f"{name}.png")
    return row


def plot(model: Rugged, found: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for (label, f), marker in zip(found.items(), "o+x", strict=False):
        f = f[f[:, 0] < model.signs[0] * model.worst] * model.signs
        axes.plot(f[:, 1], f[:, 0], marker, label=label, fillstyle="none")
    axes.legend()
    figure.savefig(path, dpi=80)


def models(options: argparse.Namespace) -> None:
    rows = [compare(name, options) for name in options.only]
    print(tables.markdown([list(rows[0]), *(list(row.values()) for row in rows)]))


def least_reflectances(f: np.ndarray) -> np.ndarray:
    """(4,) among the solutions f (k, 2) that are within each thickness."""
    return np.where(f[:, 1:] <= THICKNESSES + restarts.FEASIBLE, f[:, :1], np.inf).min(axis=0)


def from_random_starts() -> tuple[float, np.ndarray]:
    """The seconds for all thicknesses, and the least reflectances (4,)."""
    with jax.enable_x64():
        solver, rng = restarts.Slsqp(rugged_models.coating()), np.random.default_rng(0)
        starts, limits = rng.uniform(size=(4 * STARTS, 20)), np.repeat(THICKNESSES, STARTS)
        seconds, ends = timed(list, map(solver.solve, starts, limits))
    return seconds, least_reflectances(np.array(ends))


def coating(options: argparse.Namespace) -> None:
    """A front of 50 has no member at each thickness, so the archive and limits are shown too."""
    model = rugged_models.coating()
    their_seconds, theirs = from_random_starts()

    def row(label: str, seconds: float, reflectances: list) -> list[str | float]:
        ratios = (np.array(reflectances) / theirs).round(3)
        return [label, seconds / their_seconds, *(median_and_worst(each, 1) for each in ratios.T)]

    runs = Runs.of(model, options.seeds)
    seconds = float(np.median(runs.seconds))
    rows = [
        ["", "time", *THICKNESSES],
        [f"{STARTS} starts", f"{their_seconds:.0f} s", *theirs],
        row("the front", seconds, [least_reflectances(each.f) for each in runs.results]),
        row("the archive", seconds, [least_reflectances(each.archive.f) for each in runs.results]),
    ]
    print(tables.markdown(rows), flush=True)

    limited = [Runs.of(model._replace(limits=[None, most]), options.seeds) for most in THICKNESSES]
    bests = np.transpose([[result.f[:, 0].min() for result in each.results] for each in limited])
    seconds = sum(np.median(each.seconds) for each in limited)
    print(tables.markdown([rows[0], row("a run under each limit", seconds, list(bests))]))


def main() -> None:
    parts = {part.__name__: part for part in (models, coating)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--rival-seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--plots", type=Path, help="a new folder for the first seed's fronts")
    options = parser.parse_args()
    if options.plots:
        if options.plots.exists():
            parser.error(f"--plots {options.plots} already exists; choose another folder")
        options.plots.mkdir(parents=True)
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
