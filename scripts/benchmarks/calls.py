"""The calls of the user's function, one after another, until a run of each width matches a rival.

The counts do not depend on the device but for rounding. A CPU takes hours over a width of 4,096.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import restarts
import rugged
from against_sweeps import SWEEPS
from costly_models import COSTLY
from measuring import kept, machine
from sweeps import Adam, matches

import mocsa_jax as mocsa
from mocsa_jax.drivers import tracking
from mocsa_jax.results.front import Front
from mocsa_jax.storage import tables
from mocsa_jax.tools import pareto

CPU = 0  # In place of a width: the default run on a CPU.
SCORED = [CPU, 256, 4096]  # Their last fronts are compared. A width of 10 has a CPU's plan.
WIDTHS = sorted([*SCORED, 10])


class Counter:
    """It counts a call of many points as one, with or without their derivatives."""

    def __init__(self) -> None:
        self._calls = 0

    def around(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def counted(x: Any) -> Any:
            jax.debug.callback(self._add_one)  # With no array to map, `vmap` calls it once.
            return function(x)

        return counted

    def read(self) -> int:
        jax.effects_barrier()
        return self._calls

    def _add_one(self) -> None:
        self._calls += 1


class Case(NamedTuple):
    """`reference` is the rival's front. It and what `score` takes are multiplied by `signs`."""

    problem: mocsa.Problem
    counter: Counter
    reference: np.ndarray
    signs: np.ndarray
    score: Callable[[np.ndarray], float] | None = None


def costly_case(name: str, folder: Path) -> Case:
    model, counter = COSTLY[name](), Counter()
    (reference,) = kept(folder / f"{name}.npz", lambda: [SWEEPS[name].run(model).f])
    problem = mocsa.Problem(counter.around(model.objectives), model.lower, model.upper)
    return Case(problem, counter, reference, np.ones(2))


def rugged_case(name: str, folder: Path) -> Case:
    """The reference is the front of both rivals of `rugged.py` together."""
    model, counter = rugged.MODELS[name](), Counter()

    def of_rivals() -> list[np.ndarray]:
        (seconds,) = rugged.Runs.of(model, seeds=1).seconds
        with jax.enable_x64():
            solver = restarts.Slsqp(rugged.MODELS[name]())
            return [search(model, solver, seconds, 0) for search in rugged.RIVALS.values()]

    with jax.default_device(jax.devices("cpu")[0]):
        f = np.vstack(kept(folder / f"{name}.npz", of_rivals))
    f = f[np.isfinite(f).all(axis=1) & (f[:, 0] < model.signs[0] * model.worst)]
    problem = model._replace(function=counter.around(model.function)).problem()
    score = functools.partial(rugged.hypervolume, model)
    return Case(problem, counter, f[pareto.non_dominated(f)], model.signs, score)


class Outcome(NamedTuple):
    """The `calls` until a run first matches are infinite if it never does."""

    calls: float
    all_calls: int
    front: np.ndarray
    archive: np.ndarray


def one_run(case: Case, width: int, seed: int, enough_calls: float) -> Outcome:
    """It is cut short once it has matched and has made `enough_calls`."""
    before, arrivals = case.counter.read(), []

    def feasible(front: Front) -> np.ndarray:
        return case.signs * front.f[front.violation == 0]

    def watch(result: mocsa.Result) -> bool:
        calls = case.counter.read() - before
        if not arrivals and matches(feasible(result), case.reference):
            arrivals.append(calls)
        return bool(arrivals) and calls >= enough_calls

    device = jax.devices("cpu" if width == CPU else None)[0]
    # In chunks of no time, the callback sees every generation.
    with mock.patch.object(tracking, "CHUNK_SECONDS", 0), jax.default_device(device):
        config = mocsa.Config(width=width or None)
        result = mocsa.minimize(case.problem, config, seed=seed, callback=watch, progress=False)
    calls, all_calls = min(arrivals, default=np.inf), case.counter.read() - before
    return Outcome(calls, all_calls, feasible(result), feasible(result.archive))


def cells_of_last_fronts(case: Case, runs: list[Outcome]) -> dict[str, str | float]:
    """They are blank for a model with no `score`."""
    if case.score is None:
        return dict.fromkeys(["all calls", "front", "archive"], "")
    return {
        "all calls": np.median([run.all_calls for run in runs]),
        "front": rugged.median_and_worst([case.score(run.front) for run in runs]),
        "archive": rugged.median_and_worst([case.score(run.archive) for run in runs]),
    }


def compare(name: str, options: argparse.Namespace) -> dict[str, str | float]:
    """On a rugged model the SCORED widths go on after the match, for their last fronts."""
    case = (costly_case if name in COSTLY else rugged_case)(name, options.references)
    row: dict[str, str | float] = {"model": name}
    for width in options.widths:
        enough_calls = 0
        if case.score is not None and width in SCORED:
            enough_calls = options.cut_after if width == max(SCORED) else np.inf
        seeds = range(100, 100 + options.seeds)
        runs = [one_run(case, width, seed, enough_calls) for seed in seeds]
        cells = {"calls": rugged.median_and_worst([run.calls for run in runs], sign=1)}
        if width in SCORED:
            cells |= cells_of_last_fronts(case, runs)
        row |= {f"{kind} at {width or 'the default'}": cell for kind, cell in cells.items()}
    sweep = SWEEPS.get(name)
    row["Adam's steps"] = sweep.steps if isinstance(sweep, Adam) else ""
    print(row, flush=True)
    return row


def main() -> None:
    names = [*COSTLY, *rugged.MODELS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="MODEL")
    parser.add_argument("--widths", type=int, nargs="+", default=WIDTHS, help="0: a CPU's default")
    parser.add_argument(
        "--cut-after", type=float, default=np.inf, metavar="CALLS", help="at a width of 4,096"
    )
    parser.add_argument("--references", type=Path, default="results/rivals", help="kept here")
    options = parser.parse_args()
    print(machine())
    rows = [compare(name, options) for name in options.only]
    print(tables.markdown([list(rows[0]), *(list(row.values()) for row in rows)]))


if __name__ == "__main__":
    main()
