"""What the host knows of a run, in arrays with a row for each of its S seeds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import Info, State, blank, blank_info
from mocsa_jax.model.evaluation import Model
from mocsa_jax.results.front import Front, best_of
from mocsa_jax.results.result import Result
from mocsa_jax.results.rows import Schema
from mocsa_jax.run.chunk import row_of


@dataclasses.dataclass(frozen=True)
class Ledger:
    """Replaced whole after each chunk, so that an interrupt never finds one half made.

    Attributes:
        states: in NumPy; those of the seeds that are `running` may be out of date.
        generation, evaluations: (S,).
        history: arrays (S, room, ...) from generation 0 on. The next ledger writes its rows into
            the same arrays, past those that count here.
        earlier: (S, N, m + 2) the bank's scores when convergence was last checked.
        progress: (S,) the relative gain found by that check; infinite before the first.
        running: the indices of the seeds whose states the engine holds, in `groups`.
        settled: whether all `states` are up to date.
    """

    seeds: list[int]
    states: State
    generation: np.ndarray
    evaluations: np.ndarray
    history: Any
    earlier: np.ndarray
    progress: np.ndarray
    running: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    groups: tuple[State, ...] = ()
    settled: bool = True

    @classmethod
    def blank(cls, model: Model, config: Config, seeds: list[int]) -> "Ledger":
        def for_each(array: Any) -> np.ndarray:
            return np.broadcast_to(array, (len(seeds), *np.shape(array)))

        keys: Any = np.column_stack([for_each(0), seeds]).astype(np.uint32)
        states = jax.tree.map(for_each, blank(model, config, None))._replace(key=keys)
        history = jax.tree.map(for_each, blank_info(model, config, 0))
        counts = for_each(-1), for_each(np.int64(0))
        return cls(seeds, states, *counts, history, states.bank.members.scores, for_each(np.inf))

    @property
    def has_members(self) -> np.ndarray:
        """(S,) whether the first bank has been made."""
        if not self.history.bank_size.size:
            return np.zeros(len(self.seeds), bool)
        last = self.history.bank_size[np.arange(len(self.seeds)), self.generation]
        return (self.generation >= 0) & (last > 0)

    def advanced(self, groups: tuple[State, ...], rows: Info, count: int, most: int) -> "Ledger":
        """After `count` generations of the running seeds, of `most` that the run can have."""
        running, history = self.running, self.history
        start = int(self.generation[running[0]]) + 1
        written = slice(row_of(start), row_of(start) + count)
        if start + count > history.cutoff.shape[1]:
            room = min(2 * (start + count), most + 1)
            history = jax.tree.map(lambda array: _lengthened(array, room), history)
        for kept, new in zip(jax.tree.leaves(history), jax.tree.leaves(rows), strict=True):
            kept[running, start : start + count] = new[:, written]
        spent = rows.evaluations[:, written].sum(axis=1, dtype=np.int64)
        return dataclasses.replace(
            self,
            generation=with_rows(self.generation, running, start + count - 1),
            evaluations=with_rows(self.evaluations, running, self.evaluations[running] + spent),
            history=history,
            groups=groups,
            settled=False,
        )

    def settled_with(self, fetched: State) -> "Ledger":
        """With the states of the running seeds brought up to date."""
        if len(self.running) < len(self.seeds):
            fetched = jax.tree.map(lambda a, b: with_rows(a, self.running, b), self.states, fetched)
        return dataclasses.replace(self, states=fetched, settled=True)

    def result(
        self, model: Model, index: int, stop_reason: str, extras_at: Callable[[np.ndarray], Any]
    ) -> Result:
        space, generation = model.space, int(self.generation[index])
        schema = Schema(space.packing, space.names, model.objective_names, model.maximize)

        def parts(stacked: Solutions) -> Front:
            present = stacked.scores[index, :, -1] < np.inf
            kept: Any = Solutions(stacked.x[index, present], stacked.scores[index, present])
            extras = extras_at(kept.x) if model.extras else {}
            return Front(schema, kept.x, schema.minimized(kept.f), kept.violation, extras=extras)

        columns = self.history._asdict().items()
        rows = {name: a[index, : generation + 1].copy() for name, a in columns if a is not None}
        for name in ("evaluations", "gradient_evaluations"):
            rows[name] = rows[name].cumsum(dtype=np.int64)
        rows["generation"] = np.arange(generation + 1)
        return Result(
            **vars(best_of(parts(self.states.bank.members))),
            seed=self.seeds[index],
            generations=max(generation, 0),
            evaluations=int(self.evaluations[index]),
            gradient_evaluations=int(rows["gradient_evaluations"][-1:].sum()),
            stop_reason=stop_reason,
            history={name: array[1:] for name, array in rows.items()},
            reserve=parts(self.states.reserve),
        )


def with_rows(array: np.ndarray, rows: np.ndarray, values: Any) -> np.ndarray:
    changed = np.array(array, order="C")
    changed[rows] = values
    return changed


def _lengthened(array: np.ndarray, room: int) -> np.ndarray:
    longer = np.zeros((len(array), room, *array.shape[2:]), array.dtype)
    longer[:, : array.shape[1]] = array
    return longer
