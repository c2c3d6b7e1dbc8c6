"""The run of a JAX problem, as the loop in `run/loop.py` drives it."""

import dataclasses
import functools
import time
import zlib
from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh

from mocsa_jax.arrays import with_rows
from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.state import State
from mocsa_jax.devices import memory
from mocsa_jax.devices.compiling import KEPT_RUNS, compile_to_fit
from mocsa_jax.devices.engine import Engine
from mocsa_jax.devices.placement import devices_for, placement_for
from mocsa_jax.devices.processes import Processes
from mocsa_jax.jax_modes import UsersModes
from mocsa_jax.model import data, start_points
from mocsa_jax.model.calling import extras_at
from mocsa_jax.model.definition import problem_of, traced_args
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.nan_watch import NanWatch
from mocsa_jax.model.tracing import explaining_errors
from mocsa_jax.results.result import Result
from mocsa_jax.tracking import budget, chunks, diagnosis, plans, reporting, stop, stored_form
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.checkpoint import Checkpoint
from mocsa_jax.tracking.chunks import LONGEST_CHUNK, Extent
from mocsa_jax.tracking.forecast import Forecast
from mocsa_jax.tracking.record import RunRecord

SEEDS_PER_EXTRA_CHUNK = 200  # So many add a chunk's time, or the host's share would dominate.
SHORTEST_TIME = 1e-6  # Seconds. A clock may not tick during a chunk.


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """All that changes in a run. It is replaced whole, so Ctrl-C never finds it half made.

    Attributes:
        running: the indices of the seeds whose newest states are in `groups`.
        fetched: the record has those states too.
    """

    record: RunRecord
    forecast: Forecast
    running: np.ndarray
    groups: tuple[State, ...]
    fetched: bool


class DeviceRun:
    """A `Run` whose generations are compiled. Making it checks the call and opens its checkpoint.

    The seeds that are furthest behind advance together, so a resumed batch catches up first.

    Args:
        batch: the call may use all devices.
        mesh: the user's own, if the functions need it.
    """

    _engine: Engine  # From `prepare` on.

    def __init__(self, call: Call, batch: bool, mesh: Mesh | None, modes: UsersModes) -> None:
        model = call.model
        model.space.box()  # Refuses bounds that the working dtype cannot hold.
        model.space.check_traceable()
        data.check_precision(traced_args(call.problem))
        plan = plans.plan(model, call.config, call.stop)
        config = plans.with_plan(call.config, plan)
        memory.check_memory(model, config, len(call.seeds))
        self._initial = start_points.checked(model.space, call.initial)

        devices = devices_for(len(call.seeds), batch, mesh)
        self.processes = Processes(devices)
        self.checkpoint: Checkpoint | None = None
        with self.processes.together():
            if call.checkpoint is not None:
                self.checkpoint = Checkpoint(call, plan, self._initial, modes.call_on_mesh)
        if self.checkpoint is None:
            record = RunRecord.blank(model, config, call.seeds)
        else:
            record, config = self.checkpoint.record, self.checkpoint.config
            plan = self.checkpoint.plan

        self._as_asked = call
        self._watch: NanWatch | None = None
        if modes.debugs_nans:
            model, self._watch = _watched(model)
            self._watch.first = None
        self._call = call = _for_search(call, model, config, plan.get("draws", 1))
        model = call.model
        self._effort = Effort(model, config)
        own_data = call.data_sets is not None
        self._placement = placement_for(
            call.problem, config, len(call.seeds), len(self._initial) > 0, devices, mesh, own_data
        )
        self._last_generation = budget.last_generation(call.config, call.stop)
        record = record.with_budget(call.stop.evaluations)
        units = None if record.states.pace is None else np.asarray(record.states.pace.units)
        forecast = Forecast(self._effort, units, len(self._initial))
        self._now = Snapshot(record, forecast, np.zeros(0, int), groups=(), fetched=True)
        self._saved_generation = record.generation
        self._seconds_per_generation: float | None = None
        self._check_that_processes_agree()
        diagnosis.warn_if_past(record, self._last_generation)

    @property
    def record(self) -> RunRecord:
        return self._now.record

    @property
    def is_finished(self) -> bool:
        return bool((self._stop_reasons() != "").all())

    @property
    def has_fronts(self) -> bool:
        return bool(self.record.has_members.all())

    @property
    def extent(self) -> Extent:
        generation, running = self.record.generation, self._now.running
        done = generation[running[0]] if len(running) else generation.min()
        total = self._last_generation
        evaluations = self._call.stop.evaluations
        if evaluations is not None and total > self._call.config.generations:
            return Extent(int(self.record.evaluations.min()), evaluations, "eval")
        return Extent(max(int(done), 0), total, "gen")

    def prepare(self, on_compile: Callable[[], None]) -> None:
        processes = self.processes
        available = processes.gather(memory.device_memory(self._placement.devices)).min()
        placement, compiled = compile_to_fit(self._placement, available, processes, on_compile)
        with processes.together():
            data_sets = self._call.data_sets or [traced_args(self._call.problem)]
            self._engine = Engine(placement, compiled, data_sets, available, processes)

    def advance(self, seconds_left: float) -> None:
        self._take_up_the_seeds_furthest_behind()
        count = min(self._affordable_generations(seconds_left), self._allowed_generations())
        start = time.monotonic()
        with explaining_errors():
            self._run_generations(count)
        self._seconds_per_generation = max(time.monotonic() - start, SHORTEST_TIME) / count
        if self._watch is not None and self._watch.first is not None:
            diagnosis.warn_of_nan(self._call.model.space, self._watch.first)
            self._watch = None
        diagnosis.give_up_if_never_finite(self.record)

    def fetch(self) -> None:
        now = self._now
        if not now.fetched:
            states = self._engine.fetch(now.groups, len(now.running))
            record = now.record.with_states(now.running, states)
            self._now = dataclasses.replace(now, record=record, fetched=True)

    def save(self) -> None:
        has_advanced = (self.record.generation > self._saved_generation).any()
        if self.checkpoint is not None and has_advanced and self.has_fronts:
            with self.checkpoint.surviving_failure():
                self.checkpoint.save(stored_form.to_arrays(self.record))
                self._saved_generation = self.record.generation

    def wind_down(self, waits: bool) -> None:
        """Nothing runs between chunks."""

    def results(self, reason_if_unfinished: str) -> list[Result]:
        results = []
        for index, reason in enumerate(self._stop_reasons().tolist()):
            model, args = self._call.model, traced_args(self._call.problem_of_run(index))
            extras = functools.partial(extras_at, model, args)
            results.append(self.record.result(model, index, reason or reason_if_unfinished, extras))
        return results

    def reported(self, results: list[Result]) -> list[Result]:
        if not self._call.model.noisy:
            return results
        report = functools.partial(reporting.with_fresh_values, self._as_asked, self._effort.config)
        return [report(index, result) for index, result in enumerate(results)]

    def _check_that_processes_agree(self) -> None:
        seeds = zlib.crc32(np.array(self.record.seeds, np.uint32).tobytes())
        views = self.processes.gather(self.record.generation.max(), seeds, self.checkpoint is None)
        if (views != views[0]).any():
            raise ValueError(
                "the processes disagree: give all of them the same seeds, and a checkpoint path "
                "on a file system that they share"
            )

    def _stop_reasons(self) -> np.ndarray:
        """(S,) why each seed is finished, or ""."""
        next_cost: np.ndarray | int = 1
        if self._call.stop.evaluations is not None:
            coming = self.record.generation + 1
            for generation in np.unique(coming).tolist():
                cost = self._now.forecast.evaluations(generation)
                next_cost = np.where(coming == generation, cost, next_cost)
        return stop.reasons(self.record, self._call.stop, self._last_generation, next_cost)

    def _take_up_the_seeds_furthest_behind(self) -> None:
        generation, unfinished = self.record.generation, self._stop_reasons() == ""
        behind = np.flatnonzero(unfinished & (generation == generation[unfinished].min()))
        if not np.array_equal(behind, self._now.running):
            self.fetch()
            groups = self._engine.groups_of(self.record.states, behind)
            self._now = dataclasses.replace(self._now, running=behind, groups=groups)

    def _affordable_generations(self, seconds_left: float) -> int:
        """As many as fit in a chunk's time. Clocks differ between processes, which must agree."""
        if self._seconds_per_generation is None:
            return 1
        seconds = chunks.CHUNK_SECONDS * (1 + len(self._now.running) / SEEDS_PER_EXTRA_CHUNK)
        fitting = min(seconds, seconds_left) / self._seconds_per_generation
        return int(self.processes.gather(np.clip(fitting, 1, LONGEST_CHUNK)).min())

    def _allowed_generations(self) -> int:
        """As many as may pass without the host: to hand out start points, or to apply a rule."""
        running = self._now.running
        generation = int(self.record.generation[running[0]])
        forecast = self._now.forecast
        if (generation + 1) * forecast.start_points_at_once < len(self._initial):
            return 1
        count, dearest = LONGEST_CHUNK - generation % LONGEST_CHUNK, 1
        if self._call.stop.evaluations is not None:
            coming = range(generation + 1, generation + 1 + count)
            dearest = max(int(np.max(forecast.evaluations(each))) for each in coming)
        until_check = stop.generations_until_check(
            self.record, running, self._call.stop, self._last_generation, dearest
        )
        return min(count, until_check)

    def _run_generations(self, count: int) -> None:
        record, running, engine = self.record, self._now.running, self._engine
        first = int(record.generation[running[0]]) + 1
        generations = range(first, first + count)
        forecast, lanes = self._now.forecast, self._effort.config.trials
        given = start_points.for_generation(
            self._initial, first, forecast.start_points_at_once, lanes, self._placement.dtype
        )
        demands = [forecast.demand(generation, running) for generation in generations]
        groups, rows, units = engine.advance(
            self._now.groups, running, demands, given, starting=not self.has_fronts
        )
        if units is not None and forecast.units is not None:
            units = with_rows(forecast.units, running, units)
            forecast = dataclasses.replace(forecast, units=units)
        record = record.extended(running, rows, self._last_generation)
        if stop.convergence_check_is_due(self._call.stop, generations[-1]):
            scores = [(group.bank.members.scores, group.reserve.scores) for group in groups]
            banks, reserves = map(np.asarray, engine.fetch(scores, len(running)))
            record = stop.check_convergence(record, running, banks, reserves)
        self._now = Snapshot(record, forecast, running, groups, fetched=False)


@functools.lru_cache(maxsize=KEPT_RUNS)  # So that a second run finds its programs.
def _watched(model: Model) -> tuple[Model, NanWatch]:
    watch = NanWatch()
    functions = tuple(dataclasses.replace(each, watch=watch) for each in model.functions)
    return dataclasses.replace(model, functions=functions), watch


def _for_search(call: Call, model: Model, config: Config, draws: int) -> Call:
    """The call as the search sees it, for which a noisy evaluation is an average of `draws`."""
    problem = problem_of(model.with_draws(draws), traced_args(call.problem))
    rules = plans.stop_of_search(call, config, draws)
    return dataclasses.replace(call, problem=problem, stop=rules)
