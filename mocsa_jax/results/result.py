"""What `minimize` and `minimize_batch` return."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import indicators, plots
from mocsa_jax.results.front import (
    Evaluated,
    Front,
    Rows,
    Schema,
    count_in_words,
    failures_in_words,
    merged,
    ranges_in_words,
)
from mocsa_jax.storage import tables
from mocsa_jax.storage.results import FACTS, StoredResult, read_result, write_result
from mocsa_jax.tools import checks
from mocsa_jax.tools.checks import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_LABELLED = 10  # Seeds in a legend, which is as many as there are colours.
MOST_PRINTED = 20  # Seeds in a table.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Front):
    """The front in the bank at the end of a run, and an account of the run.

    Attributes:
        evaluations: all points evaluated, those of the minimizer included.
        gradient_evaluations: those of them at which derivatives were taken too.
        stop_reason: "generations", "seconds", "evaluations", "converged", "exhausted",
            "callback" or "interrupted"; "running" in a callback; "refined" after `refine`.
        history: arrays with a row for each generation, by name; see docs/running.md.
        evaluated: for a black box, every evaluation; otherwise None.
    """

    seed: int
    generations: int
    evaluations: int
    gradient_evaluations: int
    stop_reason: str
    history: dict[str, np.ndarray]
    reserve: Front
    evaluated: Evaluated | None = None

    @functools.cached_property
    def archive(self) -> Front:
        """The non-dominated solutions of the front and the reserve together."""
        return merged([self, self.reserve])

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write everything to an `.npz` file at exactly `path`."""
        sets: dict[str, Rows | None] = {
            "": self,
            "reserve": self.reserve,
            "evaluated": self.evaluated,
        }
        fields = {name: vars(rows) for name, rows in sets.items() if rows is not None}
        facts = {name: getattr(self, name) for name in FACTS}
        stored = StoredResult(facts, self.schema._asdict(), fields, self.history)
        write_result(checks.as_path("path", path), stored, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a file that `save` wrote, in this or any earlier release."""
        facts, schema_fields, sets, history = read_result(checks.as_path("path", path))
        schema = Schema(**schema_fields)
        return cls(
            schema,
            **sets[""],
            **facts,
            history=history,
            reserve=Front(schema, **sets["reserve"]),
            evaluated=Evaluated(schema, **sets["evaluated"]) if "evaluated" in sets else None,
        )

    def __repr__(self) -> str:
        account = f"{self.gradient_evaluations:,} with gradients"
        if self.evaluated is not None:
            account = failures_in_words(self.evaluated)
        origin = f" after {self.generations} generations "
        origin += f"(seed {self.seed}, stop reason: {self.stop_reason})"
        if self.optimality is not None:
            origin = f", refined to an optimality of at most {self.optimality.max(initial=0):.1g}"
        return (
            f"Result: {count_in_words(self)}{origin}\n  "
            + ranges_in_words(self, "\n  ")
            + f"\n  {self.evaluations:,} evaluations, {account}"
        )


class Batch(Sequence[Result]):
    """One `Result` for each run, in the order of the seeds and data sets."""

    def __init__(self, results: Sequence[Result], *, _data_sets: Sequence[int] = ()) -> None:
        self._results = tuple(results)
        # For each run, the index in `args` of the first that had its data.
        self._data_sets = tuple(_data_sets) or (0,) * len(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> "Batch": ...

    def __getitem__(self, index: int | slice) -> "Result | Batch":
        if isinstance(index, slice):
            return Batch(self._results[index], _data_sets=self._data_sets[index])
        return self._results[index]

    @property
    def _has_different_data(self) -> bool:
        return len(set(self._data_sets)) > 1

    def merge(self) -> Front:
        """The non-dominated solutions of all seeds together. They must have had the same data."""
        if self._has_different_data:
            other = next(i for i, own in enumerate(self._data_sets) if own != self._data_sets[0])
            raise ValueError(
                f"runs 0 and {other} of this batch had different args, so their fronts cannot be "
                "merged. Read each as batch[i], or merge a slice of runs with the same data"
            )
        return merged(list(self))

    def summary(self) -> dict[str, np.ndarray]:
        """Columns with a row for each run.

        `igd_plus` is scaled, against the merged front of the runs that had the same data.
        """
        runs_by_data = collections.defaultdict(list)
        for result, data_set in zip(self, self._data_sets, strict=True):
            runs_by_data[data_set].append(result)
        best = {data_set: merged(runs) for data_set, runs in runs_by_data.items()}

        columns: dict[str, list[object]] = {
            "seed": [result.seed for result in self],
            "solutions": [len(result) for result in self],
            "igd_plus": [_shortfall(run, best[self._data_sets[i]]) for i, run in enumerate(self)],
        }
        for name in (*FACTS, "feasible"):
            columns[name] = [getattr(result, name) for result in self]
        logs = [result.evaluated for result in self if result.evaluated is not None]
        if logs:
            columns["failed"] = [log.failed.sum() for log in logs]
        return {name: np.array(values) for name, values in columns.items()}

    def plot(self, ax: "Axes | None" = None, *, true_front: ArrayLike | None = None) -> "Axes":
        """Draw the fronts of all runs over one another."""
        labels = [f"seed {result.seed}" for result in self]
        if self._has_different_data:
            labels = [f"args[{i}], {seed}" for i, seed in zip(self._data_sets, labels, strict=True)]
        shown = labels if len(self) <= MOST_LABELLED else None
        return plots.fronts(self, ax, labels=shown, true_front=true_front)

    def __repr__(self) -> str:
        rows: list[list[object]] = [["seed", "generations", "stop_reason", "feasible", "solutions"]]
        for each in self[:MOST_PRINTED]:
            rows.append([each.seed, each.generations, each.stop_reason, each.feasible, len(each)])
        text = f"Batch of {len(self)}:\n{tables.markdown(rows)}"
        if len(self) > MOST_PRINTED:
            text += f"\n... and {len(self) - MOST_PRINTED} more"
        return text


def _shortfall(result: Result, best: Front) -> float:
    if result.feasible != best.feasible:
        return np.inf
    on_scale = best.schema.scale_of(best.f)
    return indicators.igd_plus(on_scale(result.f), on_scale(best.f), scaled=True)
