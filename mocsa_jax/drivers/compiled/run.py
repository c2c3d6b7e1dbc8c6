"""The run of a JAX problem, as the loop in `run/loop.py` drives it."""

import dataclasses
import functools
import math
import time
import zlib
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from mocsa_jax.call import Call
from mocsa_jax.config import last_generation
from mocsa_jax.drivers import diagnosis, memory, tracking
from mocsa_jax.drivers.compiled.engine import Engine, compile_to_fit
from mocsa_jax.drivers.compiled.placement import Processes, devices_for, placement_for
from mocsa_jax.drivers.compiler import KEPT_RUNS
from mocsa_jax.drivers.tracking import (
    Extent,
    Lookups,
    blank_record,
    check_convergence,
    convergence_check_is_due,
    generations_until_check,
    result_of_seed,
    stop_reasons,
    with_fresh_values,
)
from mocsa_jax.model import data, start_points
from mocsa_jax.model.evaluation import constraints_at, extras_at
from mocsa_jax.model.functions import NanWatch
from mocsa_jax.model.problem import traced_args
from mocsa_jax.results.front import Schema
from mocsa_jax.results.result import Result
from mocsa_jax.solvers import planner, widths
from mocsa_jax.solvers.protocol import LONGEST_CHUNK, Forecast, Solver
from mocsa_jax.state.state import RunRecord, State
from mocsa_jax.storage import checkpoints
from mocsa_jax.storage.checkpoints import Checkpoint
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree, with_rows
from mocsa_jax.tools.jax_modes import UsersModes, explaining_errors

SEEDS_PER_EXTRA_CHUNK = 200  # So many add a chunk's time, or the host's share would dominate.
# After a call has run out of memory, a device counts as having this share of what that needed.
SHARE_AFTER_EXHAUSTION = 0.5
SHORTEST_TIME = 1e-6  # Seconds. A clock may not tick during a chunk.


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """All that changes in a run. It is replaced whole, so Ctrl-C never finds it half made.

    Attributes:
        schedules: the newest `Solver.schedule` of all seeds.
        running: the indices of the seeds whose newest states are in `groups`.
        fetched: the record has those states too.
    """

    record: RunRecord
    schedules: PyTree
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
        devices = devices_for(len(call.seeds), batch, mesh)
        sharers = len(call.seeds) if mesh else math.ceil(len(call.seeds) / len(devices))
        usual_width = widths.usual(model, devices[0].platform, sharers)
        solver = planner.plan(model, call.config, call.stop, usual_width=usual_width)
        memory.check_memory(solver, call.config.generations, len(call.seeds))
        self._initial = start_points.checked(model.space, call.initial)

        self.processes = Processes(devices)
        self.checkpoint: Checkpoint | None = None
        with self.processes.together():
            if call.checkpoint is not None:
                plan = planner.to_stored(solver, call.config)
                self.checkpoint = Checkpoint(call, plan, self._initial, modes.call_on_mesh)
        if self.checkpoint is None:
            record = blank_record(solver, call.seeds)
        else:
            solver = planner.from_stored(model, self.checkpoint.config, self.checkpoint.plan)
            record = self.checkpoint.restored(blank_record(solver, call.seeds))

        self._watch: NanWatch | None = None
        if modes.debugs_nans:
            solver, self._watch = _watched(solver)
            self._watch.first = None
        self.call = call
        self._solver = solver
        self._stop = planner.rules_of_search(solver, call.config, call.stop)
        self._last_generation = last_generation(call.config, self._stop)
        self._placement = placement_for(
            solver,
            traced_args(call.problem),
            len(call.seeds),
            len(self._initial) > 0,
            devices,
            mesh,
            call.data_sets is not None,
        )
        left = (self._stop.evaluations or np.inf) - record.evaluations
        record = dataclasses.replace(record, states=solver.with_budget(record.states, left))
        schedules = solver.schedule(record.states)
        self._now = Snapshot(record, schedules, np.zeros(0, int), groups=(), fetched=True)
        self._saved_generation = record.generation
        self._seconds_per_generation: float | None = None
        self._room = math.inf  # Bytes, for a device that has proved to have less than it says.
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
        evaluations = self._stop.evaluations
        if evaluations is not None and total > self.call.config.generations:
            return Extent(int(self.record.evaluations.min()), evaluations, "eval")
        return Extent(max(int(done), 0), total, "gen")

    def prepare(self, on_compile: Callable[[], None]) -> None:
        processes, solver = self.processes, self._solver.sufficient(self._now.schedules)
        self._placement = dataclasses.replace(self._placement, solver=solver)
        stated = processes.gather(memory.device_memory(self._placement.devices)).min()
        available = min(stated, self._room)
        placement, compiled = compile_to_fit(self._placement, available, processes, on_compile)
        if (need := processes.gather(compiled.need or 0).max()) > stated:
            memory.refuse_program(need, stated)
        with processes.together():
            runs = range(len(self.call.data_sets or [None]))
            data_sets = list(map(self.call.args_of_run, runs))
            self._engine = Engine(placement, compiled, data_sets, available, processes)

    def advance(self, seconds_left: float) -> None:
        if self._solver.sufficient(self._now.schedules) != self._placement.solver:
            self._prepare_anew()
        while not self._has_run_a_chunk(seconds_left):
            self._room = SHARE_AFTER_EXHAUSTION * (self._engine.compiled.need or 0)
            self._prepare_anew()
        if self._watch is not None and self._watch.first is not None:
            diagnosis.warn_of_nan(self.call.model.space, self._watch.first)
            self._watch = None
        diagnosis.give_up_if_never_finite(self.record)
        if any(self.call.model.logarithmic) and (self.record.generation == 0).all():
            self.fetch()
            diagnosis.check_first_bank(self.call.model, self.record.states)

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
                self.checkpoint.save(checkpoints.to_arrays(self.record, self._solver.name))
                self._saved_generation = self.record.generation

    def wind_down(self, waits: bool) -> None:
        """Nothing runs between chunks."""

    def results(self, reason_if_unfinished: str) -> list[Result]:
        results, model = [], self._solver.model
        schema = Schema.of(model, self.call.limits)
        for index, reason in enumerate(self._stop_reasons().tolist()):
            args, reason = self.call.args_of_run(index), reason or reason_if_unfinished
            lookups = Lookups(
                schema,
                extras_at=functools.partial(extras_at, model, args),
                constraints_at=functools.partial(constraints_at, self.call.model, args),
            )
            results.append(result_of_seed(self._solver, self.record, index, reason, lookups))
        return results

    def reported(self, results: list[Result]) -> list[Result]:
        if message := self._solver.warning(self.call.args_of_run(0), self.record.states):
            checks.warn(message)
        if not self.call.model.noisy:
            return results
        report = functools.partial(with_fresh_values, self.call, self._solver)
        reports = [report(index, result) for index, result in enumerate(results)]
        reported, failed_shares, misfits = map(list, zip(*reports, strict=True))
        if all(len(result) for result in reported):  # Else an error follows, which says more.
            diagnosis.warn_of_failed_draws(float(np.mean(failed_shares)))
            diagnosis.warn_if_unresolved(self.call.model.objective_names, np.array(misfits))
        return reported

    def _check_that_processes_agree(self) -> None:
        seeds = zlib.crc32(np.array(self.record.seeds, np.uint32).tobytes())
        views = self.processes.gather(self.record.generation.max(), seeds, self.checkpoint is None)
        if (views != views[0]).any():
            raise ValueError(
                "the processes disagree: give all of them the same seeds, and a checkpoint path "
                "on a file system that they share"
            )

    def _forecast(self, generation: int) -> Forecast:
        return self._solver.forecast(self._now.schedules, generation, len(self._initial))

    def _has_local_phase(self, generation: int) -> bool:
        """Whether any running seed may have one before the generation."""
        forecast = self._forecast(generation).has_local_phase
        return forecast if isinstance(forecast, bool) else bool(forecast[self._now.running].any())

    def _stop_reasons(self) -> np.ndarray:
        """(S,) why each seed is finished, or ""."""
        next_cost: np.ndarray | int = 1
        if self._stop.evaluations is not None:
            coming = self.record.generation + 1
            for generation in np.unique(coming).tolist():
                cost = self._forecast(generation).evaluations
                next_cost = np.where(coming == generation, cost, next_cost)
        return stop_reasons(self.record, self._stop, self._last_generation, next_cost)

    def _prepare_anew(self) -> None:
        """For another search or less memory. Other groups may fit then, so those are made anew."""
        self.fetch()
        self._now = dataclasses.replace(self._now, running=np.zeros(0, int), groups=())
        self._seconds_per_generation = None
        self.prepare(on_compile=lambda: None)

    def _has_run_a_chunk(self, seconds_left: float) -> bool:
        """False if it ran out of memory, which leaves the states as they were before it."""
        self._take_up_the_seeds_furthest_behind()
        count = min(self._affordable_generations(seconds_left), self._allowed_generations())
        start = time.monotonic()
        try:
            with explaining_errors():
                self._run_generations(count)
        except Exception as error:
            # Other processes could not be told to narrow their groups too.
            if not memory.is_exhausted(error) or self.processes.several:
                raise
            if self._engine.placement.is_narrowest:
                memory.give_up(self._engine.compiled.need or 0, error)
            return False
        self._seconds_per_generation = max(time.monotonic() - start, SHORTEST_TIME) / count
        return True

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
        seconds = tracking.CHUNK_SECONDS * (1 + len(self._now.running) / SEEDS_PER_EXTRA_CHUNK)
        fitting = min(seconds, seconds_left) / self._seconds_per_generation
        return int(self.processes.gather(np.clip(fitting, 1, LONGEST_CHUNK)).min())

    def _allowed_generations(self) -> int:
        """As many as may pass without the host: to hand out start points, or to apply a rule."""
        running = self._now.running
        generation = int(self.record.generation[running[0]])
        if (generation + 1) * self._solver.start_points_at_once < len(self._initial):
            return 1
        count, dearest = self._solver.steady_generations(self._now.schedules, generation), 1
        if self._stop.evaluations is not None:
            coming = range(generation + 1, generation + 1 + count)
            dearest = max(int(np.max(self._forecast(each).evaluations)) for each in coming)
        until_check = generations_until_check(
            self.record, running, self._stop, self._last_generation, dearest
        )
        return min(count, until_check)

    def _run_generations(self, count: int) -> None:
        now, solver, engine = self._now, self._solver, self._engine
        running, first = now.running, int(now.record.generation[now.running[0]]) + 1
        generations = range(first, first + count)
        given = start_points.for_generation(
            self._initial,
            first,
            solver.start_points_at_once,
            solver.config.trials,
            self._placement.dtype,
        )
        local_phases = list(map(self._has_local_phase, generations))
        groups, figures, news = engine.advance(now.groups, running, local_phases, given)

        schedules = jax.tree.map(lambda old, new: with_rows(old, running, new), now.schedules, news)
        info = figures.as_info(first, count, solver.model.sizes.objectives)
        record = now.record.extended(running, info, self._last_generation)
        if convergence_check_is_due(self._stop, generations[-1]):
            record = self._with_convergence_checked(record, groups, schedules)
        self._now = Snapshot(record, schedules, running, groups, fetched=False)

    def _with_convergence_checked(
        self, record: RunRecord, groups: tuple[State, ...], schedules: PyTree
    ) -> RunRecord:
        """Only the scores are fetched for that; the states stay on the devices."""
        running = self._now.running
        scores = [(group.bank.members.scores, group.reserve.scores) for group in groups]
        banks, reserves = map(np.asarray, self._engine.fetch(scores, len(running)))
        return check_convergence(
            self._solver, self._stop, record, running, banks, reserves, schedules
        )


@functools.lru_cache(maxsize=KEPT_RUNS)  # So that a second run finds its programs.
def _watched(solver: Solver) -> tuple[Solver, NanWatch]:
    watch, model = NanWatch(), solver.model
    functions = tuple(dataclasses.replace(each, watch=watch) for each in model.functions)
    return dataclasses.replace(solver, model=dataclasses.replace(model, functions=functions)), watch
