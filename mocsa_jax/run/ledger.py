"""One seed's run as the host keeps it, and its conversion to a `Result`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from mocsa_jax.core.solutions import Solutions
from mocsa_jax.core.state import Info, State
from mocsa_jax.model.evaluation import Model
from mocsa_jax.results.front import Front, Schema, best_of
from mocsa_jax.results.result import Result


@dataclasses.dataclass(frozen=True)
class Record:
    """Replaced whole after each chunk, so that an interrupt never finds one half made.

    Attributes:
        history: the rows of Info from generation 0 on, in pieces.
        earlier: (N, m + 2) the bank's scores when convergence was last checked.
        progress: the relative gain found by that check; infinite before the first.
    """

    seed: int
    state: State
    earlier: np.ndarray
    history: tuple[Info, ...] = ()
    evaluations: int = 0
    progress: float = np.inf

    @property
    def generation(self) -> int:
        return int(self.state.generation)

    def advanced(self, state: State, info: Info) -> "Record":
        count = int(state.generation) - self.generation
        history = [*self.history, jax.tree.map(lambda rows: rows[:count].copy(), info)]
        evaluations = self.evaluations + int(history[-1].evaluations.sum(dtype=np.int64))
        # Joining pieces of like length keeps them few, and copies each row only a few times.
        while len(history) > 1 and len(history[-2].cutoff) <= len(history[-1].cutoff):
            history[-2:] = [joined(history[-2:])]
        return Record(self.seed, state, self.earlier, tuple(history), evaluations, self.progress)

    def result(self, model: Model, stop_reason: str) -> Result:
        schema = Schema(
            model.space.packing, model.space.names, model.objective_names, model.maximize
        )

        def parts(solutions: Solutions) -> list[np.ndarray]:
            arrays = solutions.x, schema.minimized(np.asarray(solutions.f)), solutions.violation
            return [np.asarray(array[solutions.present]) for array in arrays]

        rows = joined(self.history)._asdict()
        for name in ("evaluations", "gradient_evaluations"):
            rows[name] = rows[name].cumsum(dtype=np.int64)
        rows["generation"] = np.arange(self.generation + 1)
        front = best_of(schema, *parts(self.state.bank.members))
        return Result(
            **vars(front),
            seed=self.seed,
            generations=self.generation,
            evaluations=self.evaluations,
            gradient_evaluations=int(rows["gradient_evaluations"][-1]),
            stop_reason=stop_reason,
            history={name: array[1:] for name, array in rows.items() if array is not None},
            reserve=Front(schema, *parts(self.state.reserve)),
        )


def joined(pieces: Sequence[Info]) -> Info:
    return jax.tree.map(lambda *rows: np.concatenate(rows), *pieces)
