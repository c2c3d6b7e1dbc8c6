"""What the host knows of a run, in NumPy arrays with a row for each of its S seeds."""

import dataclasses

import jax
import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax.state.state import Info, State
from mocsa_jax.tools.arrays import with_rows


@dataclasses.dataclass(frozen=True)
class RunRecord:
    """Replaced whole after each chunk, so that an interrupt never finds one half made.

    Attributes:
        states: as of the last `with_states`. Whatever advances a run keeps the newest itself.
        generation, evaluations: (S,).
        history: arrays (S, room, ...) from generation 0 on. The next record writes its rows into
            the same arrays, past those that count here.
        checked_scores: (S, N, m + 2) those of the bank when convergence was last checked.
        checked_gain: (S,) the relative gain found by that check; infinite before the first.
    """

    seeds: list[int]
    states: State
    generation: np.ndarray
    evaluations: np.ndarray
    history: Info
    checked_scores: np.ndarray
    checked_gain: np.ndarray

    @classmethod
    def blank(cls, start: State, no_history: Info, seeds: list[int]) -> "RunRecord":
        """The record of a run that has not begun, from the state that each seed `start`s in."""

        def for_each(array: ArrayLike) -> np.ndarray:
            if len(seeds) == 1:  # Broadcasting fifty arrays takes as long as a generation.
                return np.asarray(array)[None]
            return np.broadcast_to(array, (len(seeds), *np.shape(array)))

        keys = np.column_stack([for_each(0), seeds]).astype(np.uint32)
        states = jax.tree.map(for_each, start)._replace(key=keys)
        return cls(
            seeds=seeds,
            states=states,
            generation=for_each(-1),
            evaluations=for_each(np.int64(0)),
            history=jax.tree.map(for_each, no_history),
            checked_scores=states.bank.members.scores,
            checked_gain=for_each(np.inf),
        )

    @property
    def has_members(self) -> np.ndarray:
        """(S,) whether the bank holds a solution."""
        sizes = np.asarray(self.history.bank_size)
        if not sizes.size:
            return np.zeros(len(self.seeds), bool)
        return (self.generation >= 0) & (sizes[np.arange(len(self.seeds)), self.generation] > 0)

    def of_seed(self, index: int) -> "RunRecord":
        """The record of one seed alone."""
        arrays = {name: value for name, value in vars(self).items() if name != "seeds"}
        own = jax.tree.map(lambda array: array[index : index + 1], arrays)
        return RunRecord(seeds=[self.seeds[index]], **own)

    def extended(self, running: np.ndarray, rows: Info, last_generation: int) -> "RunRecord":
        """The record after some more generations of k seeds.

        Args:
            running: (k,) the indices of those seeds, which are all at one generation.
            rows: arrays (k, generations, ...) of their figures.
            last_generation: that the run can reach, for which the history needs room at most.
        """
        start = int(self.generation[running[0]]) + 1
        stop = start + rows.cutoff.shape[1]
        history = self.history
        if stop > history.cutoff.shape[1]:
            room = min(2 * stop, last_generation + 1)
            history = jax.tree.map(lambda array: _lengthened(array, room), history)
        for kept, new in zip(jax.tree.leaves(history), jax.tree.leaves(rows), strict=True):
            kept[running, start:stop] = new
        spent = self.evaluations[running] + np.sum(rows.evaluations, axis=1, dtype=np.int64)
        return dataclasses.replace(
            self,
            generation=with_rows(self.generation, running, stop - 1),
            evaluations=with_rows(self.evaluations, running, spent),
            history=history,
        )

    def with_states(self, running: np.ndarray, states: State) -> "RunRecord":
        """The record with the newest states of the seeds whose indices are `running`."""
        if len(running) < len(self.seeds):
            states = jax.tree.map(
                lambda old, new: with_rows(old, running, new), self.states, states
            )
        return dataclasses.replace(self, states=states)

    def history_of(self, index: int, draws: int) -> dict[str, np.ndarray]:
        """One seed's rows from generation 0 on, with the evaluations as running totals."""
        length = int(self.generation[index]) + 1
        columns = self.history._asdict().items()
        history = {name: rows[index, :length].copy() for name, rows in columns if rows is not None}
        for name in ("evaluations", "gradient_evaluations"):
            history[name] = history[name].cumsum(dtype=np.int64) * draws
        return history | {"generation": np.arange(length)}


def _lengthened(array: np.ndarray, room: int) -> np.ndarray:
    longer = np.zeros((len(array), room, *array.shape[2:]), array.dtype)
    longer[:, : array.shape[1]] = array
    return longer
