"""The loop over chunks, for one seed or many."""

import contextlib
import dataclasses
import functools
import time
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.model.definition import Problem, extras_at
from mocsa_jax.results.result import Result
from mocsa_jax.run import diagnosis, limits, programs, starts, stored_form
from mocsa_jax.run import stop as rules
from mocsa_jax.run.checkpoint import Checkpoint
from mocsa_jax.run.chunk import LONGEST
from mocsa_jax.run.engines import Engine
from mocsa_jax.run.hosts import Team
from mocsa_jax.run.ledger import Ledger
from mocsa_jax.run.plan import Plan
from mocsa_jax.run.progress import Progress

# Slow problems get shorter chunks, to stay responsive. Large batches get more time.
CHUNK_SECONDS = 1.0
_HALTS = (None, "seconds", "callback", "interrupted")


@dataclasses.dataclass
class Driver:
    """Where chunks begin and end has no effect on the result.

    Attributes:
        initial: (k, n) start points, k >= 0. They enter as trials, a generation's worth at a time.
    """

    problem: Problem
    config: Config
    plan: Plan
    team: Team
    ledger: Ledger
    initial: np.ndarray
    stop: rules.Stop
    checkpoint: Checkpoint | None
    callback: Callable[[list[Result]], bool] | None
    progress: bool | None
    started: float

    def run(self) -> list[Result]:
        self._check_the_start()
        opening, halt = self.ledger.generation, None
        try:
            if len(self._unfinished()):
                with self.team.deferring_interrupts():
                    halt = self._run_chunks()
        except KeyboardInterrupt:
            if self.team.shared or self.ledger.generation[0] < 0:
                raise
            halt = "interrupted"
        finally:
            if self.checkpoint and self.team.in_step and (self.ledger.generation > opening).any():
                self._settle()
                with self.team.together():
                    self._save()
        if halt == "interrupted":
            checks.warn("interrupted; returning the front found so far")
        diagnosis.check_finite(self.ledger)
        self._settle()
        results = self._results(halt or "running")
        diagnosis.warn_of_trouble(self.problem, self.ledger, results)
        return results

    def _check_the_start(self) -> None:
        reached, seeds = self.ledger.generation.max(), np.array(self.ledger.seeds, np.uint32)
        views = self.team.gather(reached, zlib.crc32(seeds.tobytes()), self.checkpoint is None)
        if (views != views[0]).any():
            raise ValueError(
                "the processes disagree: give all of them the same seeds, and a checkpoint path "
                "on a file system that they share"
            )
        diagnosis.warn_if_past(reached, self.config.generations)

    def _run_chunks(self) -> str | None:
        """Returns why all seeds were halted, or None if each came to its own end."""
        deadline = np.inf if self.stop.seconds is None else self.started + self.stop.seconds
        done = max(int(self.ledger.generation.min()), 0)
        with contextlib.closing(Progress(self.progress, self._length(), done)) as bar:
            self._make_engine(bar.compiling)
            bar.running()
            affordable, halt = 1, 0
            while len(behind := self._unfinished()) and not halt:
                self._hand_over(behind)
                count = min(affordable, self._longest_chunk())
                before = time.monotonic()
                self._advance(count)
                seconds_each = max(time.monotonic() - before, 1e-6) / count
                bar.reach(int(self.ledger.generation[behind[0]]))

                enough = self._save_and_report()
                left = deadline - time.monotonic()
                halt = max(1 * (left <= 0), 2 * enough, 3 * self.team.interrupted)
                # Clocks and callbacks differ between processes, which must all act alike.
                budget = CHUNK_SECONDS * (1 + len(behind) / 200)
                affordable = int(np.clip(min(budget, left) / seconds_each, 1, LONGEST))
                views = self.team.gather(affordable, halt)
                affordable, halt = int(views[:, 0].min()), int(views[:, 1].max())
        return _HALTS[halt]

    def _length(self) -> int:
        """The most generations that the run can have."""
        affordable = (self.stop.evaluations or 10**18) // self.config.trials
        return min(self.config.generations, affordable)

    def _make_engine(self, on_compile: Callable[[], None]) -> None:
        memory = self.team.gather(limits.device_memory(self.plan.devices)).min()
        plan, compiled = programs.fitted(self.plan, memory, self.team, on_compile)
        with self.team.together():
            self.engine = Engine(plan, compiled, self.problem.args, memory, self.team)

    def _reasons(self) -> np.ndarray:
        needed: Any = 1
        if self.stop.evaluations is not None:
            coming, seeds = np.unique(self.ledger.generation + 1, return_inverse=True)
            effort = Effort(self.plan.model, self.config)
            needed = np.array([effort.most_evaluations(each) for each in coming.tolist()])[seeds]
        return rules.reasons(self.ledger, self.stop, self.config.generations, needed)

    def _unfinished(self) -> np.ndarray:
        """The indices of the unfinished seeds that are furthest behind."""
        going = self._reasons() == ""
        least = self.ledger.generation.min(where=going, initial=np.iinfo(np.int32).max)
        return np.flatnonzero(going & (self.ledger.generation == least))

    def _hand_over(self, behind: np.ndarray) -> None:
        if not np.array_equal(behind, self.ledger.running):
            self._settle()
            groups = self.engine.groups(self.ledger.states, behind)
            self.ledger = dataclasses.replace(self.ledger, running=behind, groups=groups)

    def _longest_chunk(self) -> int:
        ledger, config = self.ledger, self.config
        generation = int(ledger.generation[ledger.running[0]])
        if (generation + 1) * config.trials < len(self.initial):
            return 1
        dearest = Effort(self.plan.model, config).dearest_generation
        safe = rules.safe_count(ledger, self.stop, config.generations, dearest)
        return min(LONGEST - generation % LONGEST, safe)

    def _advance(self, count: int) -> None:
        ledger, engine, seeds = self.ledger, self.engine, len(self.ledger.running)
        first = int(ledger.generation[ledger.running[0]]) + 1
        given = starts.for_generation(self.initial, first, self.config.trials, self.plan.dtype)
        starting = not ledger.has_members.all()
        groups, rows = engine.advance(ledger.groups, given, first, count, starting)
        ledger = ledger.advanced(groups, engine.fetch(rows, seeds), count, self.config.generations)
        if rules.check_is_due(ledger, self.stop):
            scores = [(group.bank.members.scores, group.reserve.scores) for group in groups]
            ledger = rules.checked(ledger, *engine.fetch(scores, seeds))
        self.ledger = ledger
        if first + count > diagnosis.PATIENCE_FOR_FINITE:
            diagnosis.check_finite(ledger)

    def _settle(self) -> None:
        """Bring the running states to the host, which only saving and reporting need."""
        if not self.ledger.settled:
            fetched = self.engine.fetch(self.ledger.groups, len(self.ledger.running))
            self.ledger = self.ledger.settled_with(fetched)

    def _save_and_report(self) -> bool:
        """Returns whether the callback has had enough."""
        saves = self.team.leads and self.checkpoint is not None and self.checkpoint.is_due
        if not self.team.gather(saves or self.callback is not None).any():
            return False
        self._settle()
        enough = False
        with self.team.together():
            if saves:
                self._save()
            if self.callback is not None and self.ledger.has_members.all():
                enough = self.callback(self._results("running"))
        return enough

    def _save(self) -> None:
        if self.checkpoint is not None and self.team.leads and self.ledger.has_members.all():
            self.checkpoint.save(stored_form.to_arrays(self.ledger))

    def _results(self, otherwise: str) -> list[Result]:
        reasons, extras = self._reasons().tolist(), functools.partial(extras_at, self.problem)
        return [
            self.ledger.result(self.plan.model, index, reason or otherwise, extras)
            for index, reason in enumerate(reasons)
        ]
