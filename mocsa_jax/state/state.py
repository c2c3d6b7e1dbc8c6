"""What a run carries from one generation to the next, and what it reports of each."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mocsa_jax.config import Config
from mocsa_jax.model.evaluation import Model
from mocsa_jax.state import records
from mocsa_jax.state.solutions import Solutions, empty_slots
from mocsa_jax.tools import pareto
from mocsa_jax.tools.arrays import AnyArray, PyTree, array_module, count, filled, rows_of, with_rows
from mocsa_jax.tools.compression import Compression, Survey


class Bank(NamedTuple):
    """N = `Config.capacity` slots, filled from the first.

    Attributes:
        used: (N,) the paper's seed flags: the member has been a parent.
        non_dominated: (N,) no other member dominates it.
        size: the number of slots that are open for use.
        stalled: there has been one deadlock since the last expansion.
    """

    members: Solutions
    used: Array
    non_dominated: Array
    size: Array
    stalled: Array


class Normalization(NamedTuple):
    """Objectives are compared as (y - ideal) / spread, where y is their `compression`. All (m,)."""

    ideal: Array
    spread: Array
    compression: Compression

    def scaled(self, f: AnyArray) -> AnyArray:
        """The objectives f (k, m) as they are compared."""
        return (self.compression.of(f) - self.ideal[None]) / self.spread[None]

    def leads(self, theirs: Array, ours: Array) -> Array:
        """(j, k, m) in spreads, by how much each of `ours` (k, m) beats each of `theirs` (j, m)."""
        theirs, ours = self.compression.of(theirs), self.compression.of(ours)
        return (theirs[:, None] - ours[None]) / self.spread[None, None]


class State(NamedTuple):
    """A run after `generation` generations; -1 before the first bank is made.

    `generation` and the views `x`, `f`, `violation` and `mask` are public; the rest may change.
    """

    key: Array  # (2,) uint32
    generation: Array
    bank: Bank
    reserve: Solutions
    records: Solutions | None  # See `state/records.py`. None if the solver keeps none.
    normalization: Normalization
    scales: Array  # (r,) the typical size of each value over the box
    survey: Survey
    average_distance: Array  # The paper's D_ave, in the unit box.
    feasible_box: Array  # (2, n) the least x and the least -x of all feasible trials so far
    own: PyTree  # The solver's own. All solvers share the rest, so one can go on from another.
    data_digest: Array | None = None  # Of the `args` of the last `step`. Other drivers keep none.

    @property
    def x(self) -> Array:
        """(N, n) the variables of each slot of the bank, flattened."""
        return self.bank.members.x

    @property
    def f(self) -> Array:
        """(N, m) the objectives, with the maximized ones negated."""
        return self.bank.members.f

    @property
    def violation(self) -> Array:
        """(N,) the summed constraint violation."""
        return self.bank.members.violation

    @property
    def mask(self) -> Array:
        """(N,) the slots that hold a solution."""
        return self.bank.members.has_values

    @property
    def starting(self) -> Array:
        """Whether the first bank is still to be made."""
        return ~self.bank.members.present.any()


def final_members(model: Model, state: State) -> tuple[Solutions, Array]:
    """N solutions as a run would end with them, and (N,) those of its front. Also for the host."""
    members, xp = state.bank.members, array_module(state.x)
    parts = [members] if state.records is None else [members, state.records, state.reserve]
    pool: Solutions = jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts)
    violation = xp.where(pool.has_values, pool.violation, np.inf)
    if state.records is None:
        return members, pareto.undominated(pool.f, pareto.least_violating(pool.f, violation))
    with np.errstate(over="ignore"):
        scaled = state.normalization.scaled(pool.f)
    # With no record, nothing is feasible, or this is the bank of an early checkpoint as it was.
    size = len(members.x)
    counts = state.records.present.any() | (xp.arange(len(violation)) < size)
    violation = xp.where(counts, violation, np.inf)
    rows, on_front = records.final_rows(pool.f, scaled, violation, model.logarithmic, size, size)
    return rows_of(pool, rows), on_front


class Info(NamedTuple):
    """One generation's figures.

    Attributes:
        cutoff: the D_cut that the update used.
        accepted: the trials that entered the bank.
        bank_size, non_dominated, feasible: counts of members.
        evaluations: the points evaluated, those of the minimizer included.
        gradient_evaluations: the points at which derivatives were taken too.
        best: (m,) the best feasible value of each objective; NaN if none is feasible.
        front: with `Config.keep_fronts`, (N, m) objectives, NaN outside the feasible front.
    """

    cutoff: Array
    accepted: Array
    bank_size: Array
    non_dominated: Array
    feasible: Array
    evaluations: Array
    gradient_evaluations: Array
    best: Array
    front: Array | None


def report(
    model: Model, config: Config, state: State, cutoff: Array, accepted: Array, cost: Array
) -> Info:
    """The figures of the generation that led to `state`. `cost` (2,) is a `Cost`."""
    members, non_dominated = state.bank.members, state.bank.non_dominated
    feasible = members.penalty == 0
    signs = model.signs[: model.sizes.objectives]
    best = jnp.where(feasible[:, None], members.f, jnp.inf).min(axis=0)
    if state.records is not None:
        best = jnp.minimum(best, records.best_values(state.records))
    front = None
    if config.keep_fronts:
        final, on_front = final_members(model, state)
        holds = (final.penalty == 0) & on_front
        front = jnp.where(holds[:, None], final.f * signs[None], jnp.nan)
    counts = count(jnp.column_stack([members.has_values, non_dominated, feasible]))
    return Info(
        cutoff=cutoff,
        accepted=accepted,
        bank_size=counts[0],
        non_dominated=counts[1],
        feasible=counts[2],
        evaluations=cost[0],
        gradient_evaluations=cost[1],
        best=jnp.where(best < jnp.inf, best * signs, jnp.nan),
        front=front,
    )


def blank_state(model: Model, config: Config, own: PyTree) -> State:
    """The state before the first bank, with a key of 0. Making it compiles nothing."""
    n, m = model.space.size, model.sizes.objectives
    keeps_records = config.scouts and not model.noisy  # Under noise a record is a lucky draw.
    bank = Bank(
        members=empty_slots(config.capacity, model),
        used=filled(config.capacity, False, bool),
        non_dominated=filled(config.capacity, False, bool),
        size=filled((), config.bank_size, jnp.int32),
        stalled=filled((), False, bool),
    )
    return State(
        key=filled(2, 0, np.uint32),
        generation=filled((), -1, np.int32),
        bank=bank,
        reserve=empty_slots(config.reserve_size, model),
        records=records.blank(model) if keeps_records else None,
        normalization=Normalization(filled(m, 0), filled(m, 1), Compression.none(m)),
        scales=filled(model.sizes.total, 1),
        survey=Survey.blank(m),
        average_distance=filled((), 0),
        feasible_box=filled((2, n), np.inf),
        own=own,
    )


def blank_info(model: Model, config: Config, rows: int) -> Info:
    """Zeros for `rows` generations."""
    m, counts = model.sizes.objectives, filled(rows, 0, np.int32)
    return Info(
        cutoff=filled(rows, 0),
        accepted=counts,
        bank_size=counts,
        non_dominated=counts,
        feasible=counts,
        evaluations=counts,
        gradient_evaluations=counts,
        best=filled((rows, m), 0),
        front=filled((rows, config.capacity, m), 0) if config.keep_fronts else None,
    )


# --- What the host knows of a run, in NumPy arrays with a row for each of its S seeds.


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
