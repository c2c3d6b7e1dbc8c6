"""One seed of a black box: it asks for a generation of points, and is told their readings."""

import dataclasses
import functools
import math
import sys
from typing import Any

import jax
import numpy as np

from mocsa_jax.config import Config, Stop, is_given, may_resize
from mocsa_jax.drivers import diagnosis
from mocsa_jax.drivers.ask_tell.bank import (
    BankOnHost,
    Programs,
    compiled,
    outcomes_of,
    own_settings,
)
from mocsa_jax.drivers.ask_tell.log import EARLIER, Log, Novelty, OpenGeneration
from mocsa_jax.drivers.ask_tell.sources import Chooser
from mocsa_jax.drivers.tracking import (
    Lookups,
    check_convergence,
    convergence_check_is_due,
    result_of_seed,
    stop_reasons,
)
from mocsa_jax.model import outputs
from mocsa_jax.model.black_box.readings import Failure, Notes, Readings, extras_with_notes
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.outputs import Extras
from mocsa_jax.results.front import Evaluated, Front, Schema, merged, part_of, subset_rows
from mocsa_jax.results.result import Result
from mocsa_jax.solvers.mocsa.solver import Mocsa
from mocsa_jax.state import records
from mocsa_jax.state.state import Info, RunRecord, State
from mocsa_jax.tools import pareto

ONLY_SEED = np.zeros(1, int)  # Its index in a record of its own.
# Of a generation's size. When points are wanted before all are told, the bank gets the told ones
# if they are so many. Fewer would make a generation of next to nothing.
ENOUGH_TOLD = 0.5

# A black box's generations. Small ones learn most from each evaluation, and large ones cost least
# time. With a budget they have about SIZE_FACTOR * sqrt(budget) evaluations. With none the run may
# be stopped at any moment, so each adds a share to what has been spent.
SIZE_FACTOR = 0.8
AHEAD_SHARE = 0.5  # Of that, while points are still out: it makes up for choosing without them.
GROWTH = 1 / 8
SMALLEST_GROWING = 16
SIZE_STEP = 8  # Sizes are multiples of it, so that 1, 2, 4 and 8 workers make the same run.
# The first has 2n points and some more, as the first model needs, if the budget allows.
SPARE_FIRST_POINTS = 10
FIRST_SHARE = 1 / 8  # Of the budget, at most.
ASSUMED_BUDGET = 500  # For that share, if there is none.


def generation_size(
    config: Config, n: int, budget: int | None, spent: int, is_ahead: bool = False
) -> int:
    """The evaluations in the next generation of a black box in n variables.

    It `is_ahead` if it is chosen before all points of the last are told.
    """
    has_length = is_given(config, "generations")
    if not may_resize(config) or (has_length and budget is None):
        return config.trials
    if budget is None:
        size = max(GROWTH * spent, SMALLEST_GROWING)
    else:
        size = SIZE_FACTOR * budget**0.5 * (AHEAD_SHARE if is_ahead else 1)
        if has_length:
            size = max(size, budget / max(config.generations, 1))
    if not spent:
        size = max(size, min(2 * n + SPARE_FIRST_POINTS, FIRST_SHARE * (budget or ASSUMED_BUDGET)))
    return min(SIZE_STEP * math.ceil(size / SIZE_STEP), config.trials)


@dataclasses.dataclass(frozen=True)
class SearchSetup:
    """What all seeds of a call share.

    Attributes:
        config: the user's, which also tells what they have left open.
        last_generation: the limit in force, which a budget may have lifted.
        initial: (k, n) points to evaluate first.
        workers: the points that can be evaluated at once.
        limits: the problem's `Limited.limits`.
    """

    solver: Mocsa
    config: Config
    stop: Stop
    last_generation: int
    initial: np.ndarray
    workers: int
    limits: np.ndarray | None

    @property
    def model(self) -> Model:
        return self.solver.model

    @functools.cached_property
    def programs(self) -> Programs:
        return compiled(self.solver)

    def values_of(self, readings: np.ndarray) -> np.ndarray:
        """(k, r) from readings (k, width)."""
        return self.model.as_values(readings, self.limits)


class SeedSearch:
    """The bank of one seed, with its log and its open generation.

    Attributes:
        record: of this seed alone, up to the last whole generation. `state` is newer than its own.
        pending: the open generation.
        annealing_age: the generations of a usual run that the annealing has covered.
        initial_used: how many of the initial points have had their turn.
        has_new_points: some were chosen or came as earlier ones, since this was last cleared.
    """

    def __init__(self, setup: SearchSetup, record: RunRecord) -> None:
        model = setup.model
        assert model.black_box is not None
        self.setup = setup
        self.record = record
        self.state: State = jax.tree.map(lambda array: array[0], record.states)
        self.log = Log(model.space.size, model.black_box.layout.width)
        self.pending = OpenGeneration.empty(self.log)
        self.novelty = Novelty(model.space, self.log)
        self.chooser = Chooser(model, setup.config, self.log, self.novelty)
        self.has_new_points = False
        # These two start as a checkpoint from before they were stored needs them.
        self.annealing_age = float(self.generation)
        self.initial_used = (self.generation + 1) * setup.config.trials
        self._bank = BankOnHost(model, self.state, self.log, setup.limits)
        self._point_count = model.space.point_count
        self._proposed_state: State | None = None  # After `propose`, for the open generation.
        self._fired_rule = self._check_rules()

    @property
    def generation(self) -> int:
        """The last whole one; -1 before the first."""
        return int(self.record.generation[0])

    @property
    def has_members(self) -> bool:
        return bool(self.record.has_members[0])

    @property
    def has_front(self) -> bool:
        """Whether any point with finite values has been told."""
        if self.has_members:
            return True
        values = self.setup.values_of(self.pending.readings[self.pending.told])
        return bool(np.isfinite(values).all(axis=1).any())

    @property
    def spent(self) -> int:
        """The evaluations that have been told."""
        return int(self.record.evaluations[0] + self.pending.cost)

    @property
    def budget_left(self) -> int:
        return max((self.setup.stop.evaluations or sys.maxsize) - self.spent, 0)

    @property
    def stop_reason(self) -> str:
        """Why the search is over, or ""."""
        if len(self.pending) and self.budget_left:
            return ""
        if len(self.log) >= self._point_count:
            return "exhausted"
        return "evaluations" if len(self.pending) else self._fired_rule

    @property
    def rows(self) -> np.ndarray:
        """(k, n + width) all that has been told."""
        told = self.pending.told_rows
        return np.vstack([self.log.rows, told]) if len(told) else self.log.rows

    def ask(self) -> np.ndarray:
        """(k, n) all points that are still to be told, or a new generation; none at the end."""
        while not len(self.pending) and not self.stop_reason:
            self._add_points(self._generation_size())
            if not len(self.pending):  # All that it proposed is in the log already.
                self.close_generation()
        return self.pending.x[~self.pending.told][: self.budget_left]

    def ask_new(self, count: int) -> np.ndarray:
        """(k, n) up to `count` points that are not given out, however many others still wait."""
        self.ask()
        while self.pending.is_new.sum() < count and self._add_next_generation():
            pass
        out = int((self.pending.given_out & ~self.pending.told).sum())
        return self.pending.x[self.pending.is_new][: max(min(count, self.budget_left - out), 0)]

    def tell(self, rows: np.ndarray, notes: Notes) -> None:
        """Take rows (k, n + width) of points that wait, with their readings."""
        self.log.add_notes(rows[:, : self.log.n], notes)
        self.pending.tell(rows)

    def take_earlier(self, x: np.ndarray, readings: Readings) -> None:
        """Take those of the points x (k, n) that it has no readings of, at no cost."""
        n, pending = self.log.n, self.pending
        # Of equal points the first is taken, so those that failed go last.
        values = self.setup.values_of(readings.numbers)
        order = np.argsort(~np.isfinite(values).all(axis=1), kind="stable")
        new = np.sort(order[self.log.unseen(x[order], self.log.keys(pending.told_rows[:, :n]))])
        if not len(new):
            return
        x, readings = x[new], readings.of_rows(new)
        is_first = self.generation < 0 and not len(pending)
        self.log.add_notes(x, readings.notes)
        self.novelty.add_earlier(x)
        earlier = OpenGeneration.of_told(self.log, np.hstack([x, readings.numbers]), EARLIER)
        self.pending = pending.part(~earlier.has(pending.x)).joined(earlier)
        self.has_new_points = True
        if is_first:  # They take the places of the first random points.
            self._add_points(max(self._generation_size() - len(x), 0))
        if self.pending.is_complete:
            self.close_generation()

    def close_generation(self) -> None:
        """Offer the points that are told to the bank. Any others stay open."""
        told = self.pending.part(self.pending.told)
        age = self.annealing_age + self._ageing(told.cost)
        values = self.setup.values_of(told.readings)
        with own_settings():
            # A generation that came from a checkpoint has not been proposed in this process.
            state = self._proposed_state or self.setup.programs.propose(self.state)[0]
            for outcomes in outcomes_of(self.setup.model, self.setup.config, told, values, age):
                state, info = self.setup.programs.absorb(state, outcomes)
        self.chooser.learn(self._bank, told)  # While the programs run.

        self.record = self._record_after(state, info, told.cost)
        self.state = state
        self._bank = BankOnHost(self.setup.model, state, self.log, self.setup.limits)
        self.annealing_age = age
        self.log.extend(told.rows)
        self.pending = self.pending.part(~self.pending.told)
        self._proposed_state = None
        self._fired_rule = self._check_rules()
        if self.log.is_full:
            held = state.bank.members, state.reserve, state.records
            self.log.trim(kept=np.vstack([each.x for each in held if each is not None]))

    def refuse_if_hopeless(self) -> None:
        """Raise if the first generations have shown that the problem must be mended."""
        diagnosis.give_up_if_never_finite(self.record)
        self.check_first_bank()

    def check_first_bank(self) -> None:
        """Raise if it has just been made, and contradicts the problem."""
        if self.generation == 0 and any(self.setup.model.logarithmic):
            diagnosis.check_first_bank(self.setup.model, jax.tree.map(np.asarray, self.state))

    def record_with_state(self) -> RunRecord:
        """The record, with the newest state in it."""
        states = jax.tree.map(lambda array: np.asarray(array)[None], self.state)
        return self.record.with_states(ONLY_SEED, states)

    def _check_rules(self) -> str:
        return str(stop_reasons(self.record, self.setup.stop, self.setup.last_generation)[0])

    @property
    def _unplanned(self) -> int:
        """The evaluations of the budget that are neither told nor waiting."""
        return max(self.budget_left - int((~self.pending.told).sum()), 0)

    def _add_next_generation(self) -> bool:
        """Choose more points while others still wait. Returns whether there were any."""
        is_last = self.generation + 1 >= self.setup.last_generation
        if is_last or self._fired_rule or not self._unplanned:
            return False
        # The first bank sets the scales of the whole run, and so needs all its points.
        share = ENOUGH_TOLD if self.has_members else 1
        has_enough = self.pending.told.sum() >= share * self._usual_size()
        if has_enough:
            self.close_generation()
        before = len(self.pending)
        if not self._fired_rule:
            self._add_points(self._generation_size(), asks_again=not has_enough)
        return len(self.pending) > before

    def _add_points(self, size: int, asks_again: bool = False) -> None:
        """Choose so many, or more if start points are waiting."""
        setup, entropy = self.setup, [self.record.seeds[0], self.generation + 1]
        with own_settings():
            proposed, trials = setup.programs.propose(self.state)
            if asks_again:  # The bank has not changed, and would give the same trials.
                key: Any = np.array([len(self.pending), self.record.seeds[0]], np.uint32)
                trials = setup.programs.propose(self.state._replace(key=key))[1]
                entropy.append(len(self.pending))
        rng = np.random.default_rng(entropy)
        self.novelty.open_keys = self.log.keys(self.pending.x)
        given = setup.initial[self.initial_used :][: min(setup.config.trials, self._unplanned)]
        chosen = self.chooser.choose(self._bank, given, trials, size, rng)
        self.pending = self.pending.joined(chosen)
        self._proposed_state = proposed
        self.initial_used += len(given)
        self.has_new_points = True

    def _usual_size(self) -> int:
        """Of the next generation, if neither the budget nor failures had a say."""
        setup, spent = self.setup, int(self.record.evaluations[0])
        known = max(spent, min(len(self.log), 1))  # Earlier evaluations have made a first bank.
        is_ahead = self.has_members and not self.pending.told.all()
        return generation_size(setup.config, self.log.n, setup.stop.evaluations, known, is_ahead)

    def _generation_size(self) -> int:
        setup, size = self.setup, self._usual_size()
        if self._bank.is_empty:
            size = max(size, self.spent)  # Look ever harder for a point that does not fail.
        for_all_workers = setup.workers * math.ceil(size / setup.workers)
        return min(for_all_workers, setup.config.trials, self._unplanned)

    def _ageing(self, cost: int) -> float:
        """The annealing ends at the same share of the budget as of a usual run."""
        evaluations = self.setup.stop.evaluations
        if evaluations is None or not may_resize(self.setup.config):
            return 1
        return max(1, Config.generations * cost / evaluations)

    def _record_after(self, state: State, info: Info, cost: int) -> RunRecord:
        generation = self.generation + 1
        rows = jax.tree.map(lambda array: np.asarray(array)[None, None], info)
        rows = rows._replace(evaluations=np.full((1, 1), cost, np.int32))
        # A journal may hold generations past the limit of this call.
        record = self.record.extended(ONLY_SEED, rows, max(self.setup.last_generation, generation))
        if convergence_check_is_due(self.setup.stop, generation):
            bank, reserve = np.asarray(state.bank.members.scores), np.asarray(state.reserve.scores)
            record = check_convergence(
                self.setup.solver, self.setup.stop, record, ONLY_SEED, bank[None], reserve[None]
            )
        return record


# --- A search as a `Result`, drawn from everything that it has evaluated.

SETTLED = 150  # With the evaluations of so many full generations, the bank is the most even.


def result_of(search: SeedSearch, reason_if_unfinished: str, constraints: Extras = ()) -> Result:
    """The result so far. It has the points that are told of an open generation too.

    `constraints` are their names and shapes, if those were not known when the search began.
    """
    model, config = search.setup.model, search.setup.config

    def extras_at(x: np.ndarray) -> dict[str, np.ndarray]:
        return _extras(model, search.log.readings(x), search.log.notes_at(x))

    def constraints_at(x: np.ndarray) -> np.ndarray:
        return _constraints(model, search.log.readings(x))

    schema = Schema.of(model, search.setup.limits)
    schema = schema._replace(constraints=constraints or schema.constraints)
    lookups = Lookups(schema, extras_at, constraints_at)
    stop_reason = search.stop_reason or reason_if_unfinished
    record = search.record_with_state()
    of_bank = result_of_seed(search.setup.solver, record, 0, stop_reason, lookups)
    evaluated = _evaluated(search, of_bank.schema)
    of_bank = dataclasses.replace(of_bank, evaluated=evaluated, evaluations=search.spent)
    is_short = config.scouts and 0 < len(evaluated) < SETTLED * config.trials
    if not (is_short or search.pending.told.any() or search.novelty.has_earlier):
        return of_bank

    best = merged([of_bank, of_bank.reserve, evaluated])
    front = _evenly_with_the_ends(best, search)
    every_kth = np.arange(0, len(best), 1 + len(best) // config.reserve_size)
    return dataclasses.replace(of_bank, **vars(front), reserve=part_of(best, every_kth))


def _evaluated(search: SeedSearch, schema: Schema) -> Evaluated:
    model = search.setup.model
    x, readings = np.hsplit(search.rows, [search.log.n])
    m, notes = model.sizes.objectives, search.log.notes_at(x)
    causes = np.zeros(len(x), np.uint8)
    for row, note in notes.items():
        causes[row] = list(Failure).index(note.failure)
    return Evaluated(
        schema,
        x,
        readings[:, :m],
        _violation(search.setup, readings),
        extras=_extras(model, readings, notes),
        flat_constraints=_constraints(model, readings),
        causes=causes,
    )


def _constraints(model: Model, readings: np.ndarray) -> np.ndarray:
    """(k, c) from readings (k, width)."""
    return readings[:, model.sizes.objectives : model.stated_sizes.total]


def _violation(setup: SearchSetup, readings: np.ndarray) -> np.ndarray:
    """(k,) from readings (k, width). It is NaN where a failed point would pass for feasible."""
    values, m = setup.values_of(readings), setup.model.sizes.objectives
    excess = setup.model.excess(values, setup.config.equality_tolerance)[:, m:]
    violation = excess.sum(axis=1)
    has_constraints = np.isfinite(excess).all(axis=1)
    has_objectives = np.isfinite(values[:, :m]).all(axis=1)
    return np.where(has_constraints & (has_objectives | (violation > 0)), violation, np.nan)


def _extras(model: Model, readings: np.ndarray, notes: Notes) -> dict[str, np.ndarray]:
    """By name, from readings (k, width) and the notes of those rows."""
    floats = outputs.named(model.extras, readings[:, model.stated_sizes.total :])
    return extras_with_notes(floats, notes, len(readings))


def _evenly_with_the_ends(best: Front, search: SeedSearch) -> Front:
    """A bank's worth of the `best` points, by the rules of a bank and of its records."""
    size = search.setup.config.bank_size
    if len(best) <= size:
        return best
    f = best.schema.minimized(best.f)
    scaled = jax.tree.map(np.asarray, search.state.normalization).scaled(f)
    # A far point must not take a share of the front on a gain that is next to nothing.
    bounded = pareto.with_bounded_tradeoffs(scaled, best.schema.logarithmic)
    near = np.sort(pareto.non_dominated(bounded))
    even = near[subset_rows(part_of(best, near), size)]

    order = np.append(even, np.setdiff1d(np.arange(len(best)), even))
    rows, on_front = records.final_rows(
        f[order], scaled[order], best.violation[order], best.schema.logarithmic, len(even), size
    )
    return part_of(best, np.sort(order[rows[on_front]]))
