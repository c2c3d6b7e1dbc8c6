"""The loop over chunks, for one seed or many."""

import contextlib
import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

from mocsa_jax import checks
from mocsa_jax.config import Config
from mocsa_jax.core.improvement import stages
from mocsa_jax.core.state import blank
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.results.result import Result
from mocsa_jax.run import diagnosis, engines, hosts
from mocsa_jax.run import stop as rules
from mocsa_jax.run.checkpoint import Checkpoint
from mocsa_jax.run.chunk import LONGEST
from mocsa_jax.run.progress import Progress
from mocsa_jax.run.record import Record

# Slow problems get shorter chunks, to stay responsive. Each seed costs the host a little in every
# chunk, so large batches get more time.
CHUNK_SECONDS = 1.0
_HALTS = (None, "seconds", "callback")


@dataclasses.dataclass
class Driver:
    """Where chunks begin and end has no effect on the result.

    Attributes:
        initial: (k, n) start points, k >= 0. They enter as trials, a generation's worth at a time.
    """

    problem: Problem
    config: Config
    seeds: list[int]
    initial: np.ndarray
    stop: rules.Stop
    checkpoint: Checkpoint | None
    callback: Callable[[list[Result]], object] | None
    progress: bool | None
    batch: bool
    started: float

    def run(self) -> list[Result]:
        model = model_of(self.problem)
        self.plan = engines.plan_for(
            self.problem, self.config, len(self.seeds), len(self.initial) > 0, self.batch
        )
        self.shared = len({device.process_index for device in self.plan.devices}) > 1
        self.records, halt = self._first_records(), None
        opening = self.records
        try:
            if self._unfinished():
                halt = self._run_chunks()
        except KeyboardInterrupt:
            if self.records[0].generation < 0:
                raise
            checks.warn("interrupted; returning the front found so far")
            halt = "interrupted"
        finally:
            if self.records is not opening:
                self._save(only_if_due=False)
        for record in self.records:
            diagnosis.check_finite(record)
        results = self._results(halt or "running")
        diagnosis.warn_of_trouble(model, self.records, results)
        return results

    def _first_records(self) -> list[Record]:
        states = (
            blank(model_of(self.problem), self.config, np.array([0, seed], np.uint32))
            for seed in self.seeds
        )
        records = [
            Record(seed, state, np.asarray(state.bank.members.scores))
            for seed, state in zip(self.seeds, states, strict=True)
        ]
        if self.checkpoint is not None:
            records = self.checkpoint.resume(records)
        reached = max(record.generation for record in records)
        if reached > self.config.generations:
            checks.warn(
                f"the checkpoint is at generation {reached}, past generations="
                f"{self.config.generations}; returning its front"
            )
        views = hosts.gather([reached, len(records), hash(tuple(self.seeds)) % 2**31], self.shared)
        if (views != views[0]).any():
            raise ValueError(
                "the processes disagree: give all of them the same seeds, and a checkpoint path "
                "on a file system that they share"
            )
        return records

    def _run_chunks(self) -> str | None:
        """Returns why all seeds were halted, or None if each came to its own end."""
        deadline = np.inf if self.stop.seconds is None else self.started + self.stop.seconds
        done = max(min(record.generation for record in self.records), 0)
        with contextlib.closing(Progress(self.progress, self.config.generations, done)) as bar:
            engine = engines.engine_for(self.plan, self.problem.args, bar.compiling)
            bar.running()
            affordable, halt = 1, 0
            while (behind := self._unfinished()) and not halt:
                count = min(affordable, self._longest_chunk(behind))
                before = time.monotonic()
                self._advance(engine, behind, count)
                seconds_each = max(time.monotonic() - before, 1e-6) / count
                self._save(only_if_due=True)
                bar.reach(self.records[behind[0]].generation)

                left = deadline - time.monotonic()
                halt = _HALTS.index("seconds") if left <= 0 else 0
                if self.callback is not None and self._all_have_members():
                    answer = self.callback(self._results("running"))
                    if isinstance(answer, bool | np.bool_) and answer:
                        halt = _HALTS.index("callback")
                # Clocks and callbacks differ between processes, which must all act alike.
                budget = CHUNK_SECONDS * (1 + len(behind) / 200)
                affordable = int(np.clip(min(budget, left) / seconds_each, 1, LONGEST))
                views = hosts.gather([affordable, halt], self.shared)
                affordable, halt = int(views[:, 0].min()), int(views[:, 1].max())
        return _HALTS[halt]

    def _unfinished(self) -> list[int]:
        """The indices of the unfinished seeds that are furthest behind."""
        going = {
            index: record.generation
            for index, record in enumerate(self.records)
            if rules.reason(record, self.stop, self.config.generations) is None
        }
        least = min(going.values(), default=0)
        return [index for index, generation in going.items() if generation == least]

    def _longest_chunk(self, behind: list[int]) -> int:
        generation, config = self.records[behind[0]].generation, self.config
        if (generation + 1) * config.trials < len(self.initial):
            return 1
        dearest = config.trials * (1 + sum(stage[1] for stage in stages(self.plan.model, config)))
        return min(
            LONGEST - generation % LONGEST,
            *(
                rules.safe_count(self.records[i], self.stop, config.generations, dearest)
                for i in behind
            ),
        )

    def _advance(self, engine: engines.Engine, behind: list[int], count: int) -> None:
        records, given, trials = list(self.records), None, self.config.trials
        if len(self.initial):
            rows = self.initial[(records[behind[0]].generation + 1) * trials :][:trials]
            given = np.full((trials, rows.shape[1]), np.nan, self.plan.dtype)
            given[: len(rows)] = rows
        outcomes = engine([records[index].state for index in behind], given, count)
        for index, outcome in zip(behind, outcomes, strict=True):
            records[index] = rules.checked(records[index].advanced(*outcome), self.stop)
            if records[index].generation >= diagnosis.PATIENCE_FOR_FINITE:
                diagnosis.check_finite(records[index])
        self.records = records

    def _all_have_members(self) -> bool:
        return all(record.state.mask.any() for record in self.records)

    def _save(self, only_if_due: bool) -> None:
        writes = not self.shared or jax.process_index() == 0
        if self.checkpoint is not None and writes and self._all_have_members():
            self.checkpoint.save(self.records, only_if_due)

    def _results(self, otherwise: str) -> list[Result]:
        reasons = (rules.reason(each, self.stop, self.config.generations) for each in self.records)
        return [
            record.result(model_of(self.problem), reason or otherwise)
            for record, reason in zip(self.records, reasons, strict=True)
        ]
