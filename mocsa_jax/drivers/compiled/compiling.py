"""Compiling a run's programs, for groups of seeds that fit in memory."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.sharding import Sharding

from mocsa_jax.drivers import memory
from mocsa_jax.drivers.compiled.placement import Placement, Processes
from mocsa_jax.drivers.compiled.programs import Figures, Phase, Program, Shared, Work, programs_for
from mocsa_jax.drivers.compiled.stored_programs import StoredPrograms
from mocsa_jax.drivers.compiler import KEPT_RUNS, compile_for, without_collecting_garbage
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.tools.arrays import Tree, filled
from mocsa_jax.tools.jax_modes import tracing

NARROWING = 1 / 4  # Of a group that ran out of memory before its need could be measured.
POINTS_SHARE = 1 / 4  # Kept at most of those evaluated at once, since each try compiles anew.


@dataclasses.dataclass
class Compiled:
    """A run's programs. Each takes `Shared` and a group's `Work`; see `with_changes`.

    Attributes:
        need: the bytes that the largest takes on a device; None until they are compiled.
    """

    programs: dict[Phase, jax.stages.Compiled] = dataclasses.field(default_factory=dict)
    need: float | None = None


def compile_to_fit(
    placement: Placement,
    available: float,
    processes: Processes,
    on_compile: Callable[[], None] = lambda: None,
) -> tuple[Placement, Compiled]:
    """Narrow the groups until the compiler's own account of their programs fits in memory.

    If one seed is too large, it evaluates fewer points at once.
    `available` are the bytes of one device.
    """
    seeds, allowed = placement.width, memory.PROGRAMS_SHARE * available
    widest = allowed / sum(memory.working_memory(placement.solver).values())
    while True:
        groups = math.ceil(seeds / max(int(min(widest, seeds)), 1))
        placement = dataclasses.replace(placement, width=math.ceil(seeds / groups))
        with processes.together():
            compiled = _kept_for(placement)
            if compiled.need is None:
                on_compile()
                _compile(placement, compiled)
        need = processes.gather(compiled.need or 0).max()
        if need <= allowed:
            return placement, compiled
        share = allowed / need if math.isfinite(need) else NARROWING
        if placement.width > 1:
            widest = min(placement.width * share, placement.width - 1)
        elif placement.model.points_that_fit != 1:
            placement = _with_fewer_points(placement, share)
        elif need > available:
            memory.refuse_program(need, available)
        else:
            return placement, compiled


def _with_fewer_points(placement: Placement, share: float) -> Placement:
    model = placement.model
    points = int(
        min(model.points_at_once, placement.solver.config.trials) * min(share, POINTS_SHARE)
    )
    model = dataclasses.replace(model, points_that_fit=max(points, 1))
    return dataclasses.replace(placement, solver=dataclasses.replace(placement.solver, model=model))


@functools.lru_cache(maxsize=KEPT_RUNS)
def _kept_for(placement: Placement) -> Compiled:
    """Where the programs of a placement are kept; empty at first."""
    return Compiled()


def _compile(placement: Placement, compiled: Compiled) -> None:
    try:
        # XLA compiles one program while Python traces the next.
        with without_collecting_garbage(), ThreadPoolExecutor() as pool:
            jobs = {
                phase: pool.submit(_compile_phase, placement, phase, program.lower())
                for phase, program in trace_programs(placement)
            }
            programs = {phase: job.result() for phase, job in jobs.items()}
    except jax.errors.JaxRuntimeError as error:
        # A GPU tries out its kernels while compiling, on arrays of the full size.
        if "RESOURCE_EXHAUSTED" not in str(error) or placement.model.points_that_fit == 1:
            raise
        compiled.need = math.inf
    else:
        compiled.programs = programs
        compiled.need = max(map(_bytes_of, programs.values()))


def _compile_phase(
    placement: Placement, phase: Phase, lowered: jax.stages.Lowered
) -> jax.stages.Compiled:
    """A local phase that seldom runs takes little of a cheap run's time, but half its compiling."""
    is_costly = placement.model.work > CHEAP_WORK
    runs_briefly = (
        phase is Phase.LOCAL and placement.solver.seldom_runs_local_phase and not is_costly
    )
    return compile_for(placement.platform, lowered, is_costly, runs_briefly)


def _bytes_of(program: jax.stages.Compiled) -> int:
    """At least 1, also where the compiler gives no account."""
    account = program.memory_analysis()
    parts = ("argument", "output", "temp", "generated_code")
    return 1 + sum(getattr(account, f"{part}_size_in_bytes", 0) for part in parts)


def trace_programs(placement: Placement) -> Iterator[tuple[Phase, jax.stages.Traced]]:
    """The programs for a group of seeds, ready to be lowered."""
    shared, work = _input_types(placement)
    stored = StoredPrograms(placement)
    for phase, program in programs_for(placement.solver).items():
        with tracing():
            of_group = stored.in_place_of(_for_a_group(placement, program), phase, shared, work)
            traced = jax.jit(of_group, out_shardings=placement.by_seed).trace(shared, work)
        yield phase, traced


def _input_types(placement: Placement) -> tuple[Shared, Work]:
    """The shapes, dtypes and shardings of a program's arguments."""
    model, config = placement.model, placement.solver.config
    given = filled((config.trials, model.space.size), 0) if placement.takes_start_points else None
    args = placement.args_tree.unflatten(placement.args_types)
    shared = Shared(args, given, generations=filled((), 0, np.int32))
    one_seed = Work(placement.solver.start(), Figures.blank(model, config))

    def for_all(array: Array | ShapeDtypeStruct) -> ShapeDtypeStruct:
        on_users_mesh = getattr(array, "sharding", None)
        return _type(array, on_users_mesh or placement.everywhere)

    def for_a_group(array: Array) -> ShapeDtypeStruct:
        return _type(array, placement.by_seed, placement.group_size)

    shared = jax.tree.map(for_all, shared)
    if placement.stacks_args:
        shared = shared._replace(args=jax.tree.map(for_a_group, args))
    return shared, jax.tree.map(for_a_group, one_seed)


def _type(array: Array | ShapeDtypeStruct, sharding: Sharding, *leading: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct((*leading, *array.shape), array.dtype, sharding=sharding)


def with_changes(work: Work, changes: Work) -> Work:
    """A compiled program returns None for each array that it leaves alone, to spare a copy."""
    return jax.tree.map(
        lambda old, new: old if new is None else new, work, changes, is_leaf=_is_none
    )


def _for_a_group(placement: Placement, program: Program) -> Program:
    """One seed's program for a whole group, returning only what it changes."""

    def changes(shared: Shared, work: Work) -> Work:
        after = program(shared, work)
        return jax.tree.map(
            lambda old, new: None if new is old else new, work, after, is_leaf=_is_none
        )

    def on_one_device(shared: Shared, work: Work) -> Work:
        if placement.width > 1:
            axes = placement.for_shared(stacked=0, common=None)
            return jax.vmap(changes, in_axes=(axes, 0))(shared, work)
        if placement.stacks_args:
            shared = shared._replace(args=_only_row(shared.args))
        alone = changes(shared, _only_row(work))
        return jax.tree.map(lambda array: array[None], alone)

    if placement.shards == 1:
        return on_one_device
    return placement.over_devices(on_one_device)


def _only_row(tree: Tree) -> Tree:
    return jax.tree.map(lambda array: array[0], tree)


def _is_none(node: object) -> bool:
    return node is None
