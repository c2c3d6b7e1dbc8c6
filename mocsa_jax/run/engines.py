"""Ways to advance many seeds by one chunk, chosen by the platform."""

import dataclasses
import functools
import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mocsa_jax.config import Config
from mocsa_jax.core.generation import absorb, calibrate, propose
from mocsa_jax.core.state import Info, State, blank
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import working_dtype
from mocsa_jax.run import hosts, limits
from mocsa_jax.run.chunk import compile_for, run_chunk

# States, start points and a count of generations, to each new state with its rows of Info.
# Everything is in NumPy.
Engine = Callable[[list[State], np.ndarray | None, int], list[tuple[State, Info]]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that a compiled program depends on.

    Attributes:
        width: the seeds that each device runs at once under `vmap`; 0 for no sharding at all.
    """

    model: Model
    config: Config
    args_tree: Any
    args_types: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype
    takes_start_points: bool
    devices: tuple[Any, ...]
    width: int


def plan_for(problem: Problem, config: Config, seeds: int, initial: bool, batch: bool) -> Plan:
    model, default = model_of(problem), jax.config.values["jax_default_device"]
    if default is None or isinstance(default, str):
        devices = tuple(jax.devices(default) if batch else jax.local_devices(backend=default)[:1])
    else:
        devices = (default,)
    if model.on_host is not None:
        devices = tuple(jax.local_devices()[:1])
    if jax.process_count() == 1:
        devices = devices[:seeds]
    # vmap keeps an accelerator busy. On a CPU it is slower than a seed to each core.
    width = 0 if len(devices) == 1 else 1
    if devices[0].platform != "cpu" and seeds > 1:
        width = vmap_width(model, config, -(-seeds // len(devices)))
    leaves, tree = jax.tree.flatten(None if model.on_host else problem.args)
    types = tuple(map(_type_of, leaves))
    config = dataclasses.replace(config, generations=0)  # The host counts generations.
    return Plan(model, config, tree, types, working_dtype(), initial, devices, width)


def vmap_width(model: Model, config: Config, seeds: int) -> int:
    """Equal groups of seeds that each fit in a quarter of the device's memory."""
    most = limits.device_memory() / 4 / sum(limits.working_memory(model, config).values())
    groups = -(-seeds // int(np.clip(most, 1, seeds)))
    return -(-seeds // groups)


def engine_for(plan: Plan, args: Any, on_compile: Callable[[], None]) -> Engine:
    programs = _programs(plan)
    if not programs:
        on_compile()
        programs.extend(_compile(plan))
    if plan.model.on_host is not None:
        return functools.partial(_on_host, plan, args, *programs)
    if plan.width:
        return functools.partial(_sharded, plan, _replicate(plan, args), *programs)
    return functools.partial(_threaded, plan, jax.device_put(args, plan.devices[0]), *programs)


@functools.lru_cache(maxsize=32)
def _programs(plan: Plan) -> list[Any]:
    """The place where a plan's compiled programs are kept; empty at first."""
    return []


def program(plan: Plan) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The chunk as the plan runs it, and example arguments."""
    model, config = plan.model, plan.config
    state = blank(model, config, np.zeros(2, np.uint32))
    given = jax.ShapeDtypeStruct((config.trials, model.space.size), plan.dtype)
    args = plan.args_tree.unflatten(plan.args_types)
    rest = given if plan.takes_start_points else None, np.int32(0)
    chunk = functools.partial(run_chunk, model, config)
    if not plan.width:
        return chunk, (args, state, *rest)

    def on_one_device(args: Any, states: State, given: Any, count: Any) -> Any:
        if plan.width > 1:
            return jax.vmap(chunk, in_axes=(None, 0, None, None))(args, states, given, count)
        alone = chunk(args, jax.tree.map(lambda array: array[0], states), given, count)
        return jax.tree.map(lambda array: array[None], alone)

    split, whole = PartitionSpec("seeds"), PartitionSpec()
    specs: Any = {"in_specs": (whole, split, whole, whole), "out_specs": split}
    sharded = jax.shard_map(on_one_device, mesh=_mesh(plan), check_vma=False, **specs)
    return sharded, (args, _stack([state] * plan.width * len(plan.devices)), *rest)


def _compile(plan: Plan) -> list[Any]:
    model, config, platform = plan.model, plan.config, plan.devices[0].platform
    if model.on_host is not None:
        _, (_, state, given, _) = program(dataclasses.replace(plan, width=0))
        first = jax.jit(functools.partial(propose, model, config)).lower(state, given)
        values = jax.ShapeDtypeStruct((config.trials, sum(model.sizes)), plan.dtype)
        second = jax.jit(lambda s, t: absorb(model, config, calibrate(model, s, t), t))
        lowered = first, second.lower(state, first.out_info[1]._replace(values=values))
        return [compile_for(platform, each) for each in lowered]
    function, example = program(plan)
    example = jax.tree.map(_type_of, example)
    if not plan.width:
        with jax.default_device(plan.devices[0]):
            return [compile_for(platform, jax.jit(function).lower(*example))]
    split, whole = _sharding(plan, "seeds"), _sharding(plan)
    jitted = jax.jit(function, in_shardings=(whole, split, whole, whole), out_shardings=split)
    return [compile_for(platform, jitted.lower(*example))]


def _threaded(
    plan: Plan, args: Any, chunk: Any, states: list[State], given: Any, count: int
) -> list[tuple[State, Info]]:
    def advance(state: State) -> tuple[State, Info]:
        with jax.enable_x64(plan.dtype == np.float64):  # A new thread does not inherit this.
            return _to_numpy(chunk(args, state, given, np.int32(count)))

    if len(states) == 1:
        return [advance(states[0])]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fit = vmap_width(plan.model, plan.config, len(states))
    with ThreadPoolExecutor(min(cores or 1, fit)) as pool:
        return list(pool.map(advance, states))


def _sharded(
    plan: Plan, args: Any, chunk: Any, states: list[State], given: Any, count: int
) -> list[tuple[State, Info]]:
    size, outcomes = plan.width * len(plan.devices), []
    rest, split = _replicate(plan, (given, np.int32(count))), _sharding(plan, "seeds")
    for start in range(0, len(states), size):
        group = states[start : start + size]
        padded = _stack(group + group[-1:] * (size - len(group)))
        stacked = hosts.collect(chunk(args, hosts.place(padded, split), *rest), split)
        outcomes += [jax.tree.map(operator.itemgetter(i), stacked) for i in range(len(group))]
    return outcomes


def _on_host(
    plan: Plan, args: Any, ask: Any, tell: Any, states: list[State], given: Any, count: int
) -> list[tuple[State, Info]]:
    """The user's functions run between two compiled halves, so their exceptions pass intact."""
    outcomes = []
    for state in states:
        rows = []
        for _ in range(count):
            state, trials = ask(state, given)
            values = plan.model.evaluate_on_host(trials.x, args)
            state, info = tell(state, trials._replace(values=values))
            rows.append(info)
        outcomes.append((_to_numpy(state), _stack(rows)))
    return outcomes


def _mesh(plan: Plan) -> Mesh:
    return Mesh(np.array(plan.devices), ("seeds",))


def _sharding(plan: Plan, *axes: str) -> NamedSharding:
    return NamedSharding(_mesh(plan), PartitionSpec(*axes))


def _replicate(plan: Plan, tree: Any) -> Any:
    return hosts.place(tree, _sharding(plan))


def _type_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def _to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
