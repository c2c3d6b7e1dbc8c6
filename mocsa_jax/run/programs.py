"""Compiling a plan's programs for groups of seeds that fit in memory."""

import contextlib
import dataclasses
import functools
import gc
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mocsa_jax.core.state import blank, blank_info
from mocsa_jax.model.tracing import tracing
from mocsa_jax.run import limits
from mocsa_jax.run.chunk import LONGEST, Program, Shared, Work, compile_for, in_loops, in_stages
from mocsa_jax.run.hosts import Team
from mocsa_jax.run.plan import Plan

SHARE = 0.5  # Of a device's memory. The rest is for waiting states and the user's other arrays.


@dataclasses.dataclass
class Programs:
    """Each takes `Shared` and a group's `Work`, and returns the arrays that it changed.

    Attributes:
        memory: the bytes that the largest needs on a device; 0 until they are compiled.
    """

    compiled: dict[str, Any] = dataclasses.field(default_factory=dict)
    memory: float = 0


def fitted(
    plan: Plan, memory: float, team: Team, on_compile: Callable[[], None] = lambda: None
) -> tuple[Plan, Programs]:
    """Narrow the plan until the compiler's own account of its programs fits in `memory`."""
    seeds = plan.width
    most = SHARE * memory / sum(limits.working_memory(plan.model, plan.config).values())
    while True:
        groups = math.ceil(seeds / max(int(min(most, seeds)), 1))
        plan = dataclasses.replace(plan, width=math.ceil(seeds / groups))
        with team.together():
            programs = _programs(plan)
            if not programs.memory:
                on_compile()
                _compile(plan, programs)
        need = team.gather(programs.memory).max()
        if plan.width == 1 and need > memory:
            limits.refuse_program(plan.config, need, memory)
        if plan.width == 1 or need <= SHARE * memory:
            return plan, programs
        most = min(plan.width * (SHARE * memory / need or 1 / 4), plan.width - 1)


@functools.lru_cache(maxsize=32)
def _programs(plan: Plan) -> Programs:
    """The place where a plan's programs are kept; empty at first."""
    return Programs()


def _compile(plan: Plan, programs: Programs) -> None:
    platform = plan.devices[0].platform
    try:
        # XLA compiles one program while Python traces the next.
        with _without_collecting(), ThreadPoolExecutor() as pool:
            lowered = ((name, program.lower()) for name, program in traced(plan))
            jobs = {name: pool.submit(compile_for, platform, each) for name, each in lowered}
            compiled = {name: job.result() for name, job in jobs.items()}
    except jax.errors.JaxRuntimeError as error:
        # A GPU tries out its kernels while compiling, on arrays of the full size.
        if "RESOURCE_EXHAUSTED" not in str(error) or plan.width == 1:
            raise
        programs.memory = math.inf
    else:
        programs.compiled, programs.memory = compiled, max(map(memory_of, compiled.values()))


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that live on, and Python would search them for cycles in vain."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def memory_of(compiled: Any) -> int:
    account = compiled.memory_analysis()
    parts = ("argument", "output", "temp", "generated_code")
    return 1 + sum(getattr(account, f"{part}_size_in_bytes", 0) for part in parts)


def traced(plan: Plan) -> Iterator[tuple[str, Any]]:
    """The plan's programs by name, ready to be lowered."""
    model, config = plan.model, plan.config
    whole, split = plan.sharding(by_seed=False), plan.sharding(by_seed=True)

    def typed(array: Any, sharding: Any, *group: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*group, *array.shape), array.dtype, sharding=sharding)

    args = plan.args_tree.unflatten(typed(a, a.sharding or whole) for a in plan.args_types)
    given = jax.ShapeDtypeStruct((config.trials, model.space.size), plan.dtype, sharding=whole)
    shared = Shared(args, given if plan.takes_start_points else None, typed(np.int32(0), whole))
    one = Work(
        blank(model, config, np.zeros(2, np.uint32)), None, blank_info(model, config, LONGEST)
    )
    work = jax.tree.map(lambda array: typed(array, split, plan.group_size), one)

    for name, program in (in_stages if plan.staged else in_loops)(model, config).items():
        with tracing():
            found = jax.jit(_for_a_group(plan, program), out_shardings=split).trace(shared, work)
        yield name, found
        if name == "propose":
            trials = found.out_info.trials
            work = work._replace(trials=jax.tree.map(lambda array: typed(array, split), trials))


def merged(work: Work, changes: Work) -> Work:
    return jax.tree.map(lambda a, b: a if b is None else b, work, changes, is_leaf=_is_none)


def _for_a_group(plan: Plan, program: Program) -> Program:
    def changes(shared: Shared, work: Work) -> Work:
        # An array that is merely passed through would be copied.
        after = program(shared, work)
        return jax.tree.map(lambda a, b: None if b is a else b, work, after, is_leaf=_is_none)

    def on_one_device(shared: Shared, work: Work) -> Work:
        if plan.width > 1:
            return jax.vmap(changes, in_axes=(None, 0))(shared, work)
        alone = changes(shared, jax.tree.map(lambda array: array[0], work))
        return jax.tree.map(lambda array: array[None], alone)

    if plan.shards == 1:
        return on_one_device
    whole, split = plan.sharding(by_seed=False), plan.sharding(by_seed=True)
    specs: Any = {"in_specs": (whole.spec, split.spec), "out_specs": split.spec}
    return jax.shard_map(on_one_device, mesh=split.mesh, check_vma=False, **specs)


def _is_none(node: Any) -> bool:
    return node is None
