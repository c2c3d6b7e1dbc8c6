"""One seed of a black box: it asks for a generation of points, and is told their readings."""

import dataclasses
import functools
import math
import sys

import jax
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.core.state import Info, State
from mocsa_jax.model.evaluation import Model
from mocsa_jax.simulators.log import Log
from mocsa_jax.simulators.open_generation import OpenGeneration, Source
from mocsa_jax.simulators.programs import Outcomes, Programs, compiled, own_settings
from mocsa_jax.simulators.trial_sources import TrialSources
from mocsa_jax.tracking import budget, stop
from mocsa_jax.tracking.record import RunRecord
from mocsa_jax.tracking.stop import Stop

ONLY_SEED = np.zeros(1, int)  # Its index in a record of its own.


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all seeds of a call share.

    Attributes:
        last_generation: the limit in force, which a budget may have lifted.
        initial: (k, n) points to evaluate first.
        workers: the points that can be evaluated at once.
    """

    model: Model
    config: Config
    stop: Stop
    last_generation: int
    initial: np.ndarray
    workers: int

    @functools.cached_property
    def programs(self) -> Programs:
        return compiled(self.model, dataclasses.replace(self.config, generations=0))


class SeedSearch:
    """The bank of one seed, with its log and its open generation.

    Attributes:
        record: of this seed alone, up to the last whole generation. `state` is newer than its own.
        pending: the open generation.
        annealing_age: the generations of a usual run that the annealing has covered.
        initial_used: how many of the initial points have had their turn.
    """

    def __init__(self, setup: Setup, record: RunRecord) -> None:
        model = setup.model
        assert model.black_box is not None
        self.setup = setup
        self.record = record
        self.state: State = jax.tree.map(lambda array: array[0], record.states)
        self.log = Log(model.space.size, model.black_box.layout.width)
        self.pending = OpenGeneration.empty(self.log)
        self.sources = TrialSources(model, setup.config, self.log)
        # These two start as a checkpoint from before they were stored needs them.
        self.annealing_age = float(self.generation)
        self.initial_used = (self.generation + 1) * setup.config.trials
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
    def spent(self) -> int:
        """The evaluations that have been told."""
        return int(self.record.evaluations[0] + self.pending.told.sum())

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

    def ask(self) -> np.ndarray:
        """(k, n) the points of the generation that are still to be told; none at the end."""
        while not len(self.pending) and not self.stop_reason:
            self._open_generation()
            if not len(self.pending):  # All that it proposed is in the log already.
                self.close_generation()
        return self.pending.x[~self.pending.told][: self.budget_left]

    def close_generation(self) -> None:
        """Offer the generation to the bank, once all of it is told."""
        self.sources.learn(self.state, self.pending)
        outcomes = self._outcomes()
        with own_settings():
            # A generation that came from a checkpoint has not been proposed in this process.
            proposed = self._proposed_state or self.setup.programs.propose(self.state)[0]
            state, info = self.setup.programs.absorb(proposed, outcomes)

        self.record = self._record_after(state, info)
        self.state = state
        self.annealing_age = float(outcomes.annealing_age)
        self.log.extend(self.pending.rows)
        self.pending = OpenGeneration.empty(self.log)
        self._proposed_state = None
        self._fired_rule = self._check_rules()
        if self.log.is_full:
            self.log.trim(kept=np.vstack([state.bank.members.x, state.reserve.x]))

    def record_with_state(self) -> RunRecord:
        """The record, with the newest state in it."""
        states = jax.tree.map(lambda array: np.asarray(array)[None], self.state)
        return self.record.with_states(ONLY_SEED, states)

    def _check_rules(self) -> str:
        return str(stop.reasons(self.record, self.setup.stop, self.setup.last_generation)[0])

    def _open_generation(self) -> None:
        setup = self.setup
        with own_settings():
            proposed, trials = setup.programs.propose(self.state)
        rng = np.random.default_rng([self.record.seeds[0], self.generation + 1])
        given = setup.initial[self.initial_used :][: min(setup.config.trials, self.budget_left)]
        self.pending = self.sources.choose(
            self.state, given, np.asarray(trials), self._generation_size(), rng
        )
        self._proposed_state = proposed
        self.initial_used += len(given)

    def _generation_size(self) -> int:
        setup, spent = self.setup, self.spent
        size = budget.generation_size(setup.config, self.log.n, setup.stop.evaluations, spent)
        if not self.has_members:
            size = max(size, spent)  # Look ever harder for a point that does not fail.
        for_all_workers = setup.workers * math.ceil(size / setup.workers)
        return min(for_all_workers, setup.config.trials, self.budget_left)

    def _outcomes(self) -> Outcomes:
        """The told generation, as the compiled program takes it."""
        model, config, count = self.setup.model, self.setup.config, len(self.pending)
        ageing = 1.0
        if self.setup.stop.evaluations is not None and budget.may_resize(config):
            # The annealing ends at the same share of the budget as of a usual run.
            ageing = max(1, Config.generations * count / self.setup.stop.evaluations)
        outcomes = Outcomes.blank(model, config, self.annealing_age + ageing)
        outcomes.x[:count] = self.pending.x
        outcomes.values[:count] = model.as_values(self.pending.readings)
        outcomes.given[:count] = self.pending.sources == Source.GIVEN
        return outcomes

    def _record_after(self, state: State, info: Info) -> RunRecord:
        generation = self.generation + 1
        rows = jax.tree.map(lambda array: np.asarray(array)[None, None], info)
        rows = rows._replace(evaluations=np.full((1, 1), len(self.pending), np.int32))
        # A journal may hold generations past the limit of this call.
        record = self.record.extended(ONLY_SEED, rows, max(self.setup.last_generation, generation))
        if stop.convergence_check_is_due(self.setup.stop, generation):
            bank, reserve = np.asarray(state.bank.members.scores), np.asarray(state.reserve.scores)
            record = stop.check_convergence(record, ONLY_SEED, bank[None], reserve[None])
        return record
