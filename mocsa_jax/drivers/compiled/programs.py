"""The programs that advance one seed, and the order in which the host calls them.

They are the two halves of `Solver.step`, and the same on every platform. One runs a local phase,
and the other all generations up to the next. Apart, they compile side by side.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.config import Config
from mocsa_jax.model.evaluation import Model
from mocsa_jax.solvers.protocol import LONGEST_CHUNK, Solver
from mocsa_jax.state.state import Info, State
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import PyTree, filled, indices

Generation = TypeVar("Generation", int, Array)

COUNTS = (
    "accepted",
    "bank_size",
    "non_dominated",
    "feasible",
    "evaluations",
    "gradient_evaluations",
)


class Figures(NamedTuple):
    """LONGEST_CHUNK rows of `Info` in two tables, since each array costs a kernel and a transfer.

    Attributes:
        counts: a column for each of COUNTS.
        reals: the cutoff, the m best values, and the front if fronts are kept.
    """

    counts: Array
    reals: Array

    @classmethod
    def blank(cls, model: Model, config: Config) -> "Figures":
        points = 1 + (config.capacity if config.keep_fronts else 0)
        return cls(
            counts=filled((LONGEST_CHUNK, len(COUNTS)), 0, np.int32),
            reals=filled((LONGEST_CHUNK, 1 + points * model.sizes.objectives), 0),
        )

    def with_row(self, generation: Array, info: Info) -> "Figures":
        """The rows with those of one more generation."""
        counts = jnp.stack([getattr(info, name) for name in COUNTS])
        front = [] if info.front is None else [info.front.ravel()]
        reals = jnp.concatenate([info.cutoff[None], info.best, *front])
        is_its_row = indices(LONGEST_CHUNK)[:, None] == _row_of(generation)
        return Figures(
            counts=jnp.where(is_its_row, counts[None], self.counts),
            reals=jnp.where(is_its_row, reals[None], self.reals),
        )

    def as_info(self, first: int, count: int, m: int) -> Info:
        """Arrays (seeds, count, ...) from generation `first` on, out of all seeds' fetched rows."""
        rows = slice(_row_of(first), _row_of(first) + count)
        counts, reals = self.counts[:, rows], self.reals[:, rows]
        front = reals[..., 1 + m :]
        return Info(
            cutoff=reals[..., 0],
            best=reals[..., 1 : 1 + m],
            front=front.reshape(len(front), count, -1, m) if front.size else None,
            **{name: counts[..., column] for column, name in enumerate(COUNTS)},
        )


def _row_of(generation: Generation) -> Generation:
    """No chunk runs past the last row."""
    return (generation - 1) % LONGEST_CHUNK


class Phase(enum.Enum):
    """The names of the programs."""

    GENERATIONS = enum.auto()
    LOCAL = enum.auto()


class Shared(NamedTuple):
    """What all seeds have in common.

    Attributes:
        args: the problem's; or those of each seed in a group, see `Placement.stacks_args`.
        given: (T, n) start points and NaN, or None.
        generations: how many to run.
    """

    args: PyTree
    given: Array | None
    generations: Array


class Work(NamedTuple):
    """One seed's part of a chunk."""

    state: State
    figures: Figures


Program = Callable[[Shared, Work], Work]


def programs_for(solver: Solver) -> dict[Phase, Program]:
    """The programs of a run, in the order in which to trace them."""

    def generations(shared: Shared, work: Work) -> Work:
        args = solver.model.args_of_run(shared.args, work.state.key)

        def one(_: Array, work: Work) -> Work:
            state, info = solver.generation(args, work.state, shared.given)
            return Work(state, work.figures.with_row(state.generation, info))

        return control_flow.fori_loop(shared.generations, one, work)

    def local_phase(shared: Shared, work: Work) -> Work:
        args = solver.model.args_of_run(shared.args, work.state.key)
        return work._replace(state=solver.local_phase(args, work.state))

    programs: dict[Phase, Program] = {Phase.GENERATIONS: generations}
    return programs | {Phase.LOCAL: local_phase} if solver.has_local_phase else programs


def calls_for(has_local_phase: Sequence[bool]) -> list[tuple[Phase, int]]:
    """The calls of a chunk with their `Shared.generations`, from what precedes each generation."""
    calls = []
    for is_preceded in has_local_phase:
        if is_preceded:
            calls.append((Phase.LOCAL, 0))
        if calls and calls[-1][0] is Phase.GENERATIONS:
            calls[-1] = Phase.GENERATIONS, calls[-1][1] + 1
        else:
            calls.append((Phase.GENERATIONS, 1))
    return calls
