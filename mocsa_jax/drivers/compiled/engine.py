"""Compiling a run's programs, and calling them on groups of seeds that fit in memory."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.sharding import Sharding

from mocsa_jax.drivers import memory
from mocsa_jax.drivers.compiled.placement import Placement, Processes, put
from mocsa_jax.drivers.compiled.programs import (
    Figures,
    Phase,
    Program,
    Shared,
    Work,
    calls_for,
    programs_for,
)
from mocsa_jax.drivers.compiled.stored_programs import StoredPrograms
from mocsa_jax.drivers.compiler import KEPT_RUNS, compile_for, without_collecting_garbage
from mocsa_jax.drivers.memory import PROGRAMS_SHARE
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.state.state import State
from mocsa_jax.tools.arrays import PyTree, Tree, filled
from mocsa_jax.tools.jax_modes import own_work, tracing
from mocsa_jax.workers.pool import usable_cores

# --- Compiling a run's programs, for groups of seeds that fit in memory.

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

    If one seed is too large, it evaluates fewer points at once, down to one.
    `available` are the bytes of one device.
    """
    seeds, allowed = placement.seeds_at_once, PROGRAMS_SHARE * available
    widest = allowed / sum(memory.working_memory(placement.solver).values())
    while True:
        groups = math.ceil(seeds / max(int(min(widest, seeds)), 1))
        placement = dataclasses.replace(placement, seeds_at_once=math.ceil(seeds / groups))
        with processes.together():
            compiled = _kept_for(placement)
            if compiled.need is None:
                on_compile()
                _compile(placement, compiled)
        need = processes.gather(compiled.need or 0).max()
        if need <= allowed or placement.is_narrowest:
            return placement, compiled
        share = allowed / need if math.isfinite(need) else NARROWING
        if placement.seeds_at_once > 1:
            widest = min(placement.seeds_at_once * share, placement.seeds_at_once - 1)
        else:
            placement = _with_fewer_points(placement, share)


def _with_fewer_points(placement: Placement, share: float) -> Placement:
    model, solver = placement.model, placement.solver
    most = min(model.points_at_once, max(solver.config.trials, model.width_in_points))
    points = int(most * min(share, POINTS_SHARE))
    model = dataclasses.replace(model, points_that_fit=max(points, 1))
    return dataclasses.replace(placement, solver=dataclasses.replace(solver, model=model))


@functools.lru_cache(maxsize=KEPT_RUNS)
def _kept_for(placement: Placement) -> Compiled:
    """Where the programs of a placement are kept; empty at first."""
    return Compiled()


def _compile(placement: Placement, compiled: Compiled) -> None:
    try:
        # XLA compiles one program while Python traces the next.
        with ThreadPoolExecutor() as pool:
            with without_collecting_garbage():
                jobs = {
                    phase: pool.submit(_compile_phase, placement, phase, program.lower())
                    for phase, program in trace_programs(placement)
                }
            # Python collects its garbage and sizes the first program while XLA is still busy.
            need = max(_bytes_of(job.result()) for job in jobs.values())
    except jax.errors.JaxRuntimeError as error:
        # A GPU tries out its kernels while compiling, on arrays of the full size.
        if not memory.is_exhausted(error) or placement.is_narrowest:
            raise
        compiled.need = math.inf
    else:
        compiled.programs = {phase: job.result() for phase, job in jobs.items()}
        compiled.need = need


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
    return jax.tree.map(lambda old, new: old if new is None else new, work, changes)


def _for_a_group(placement: Placement, program: Program) -> Program:
    """One seed's program for a whole group, returning only what it changes."""

    def changes(shared: Shared, work: Work) -> Work:
        after = program(shared, work)
        return jax.tree.map(
            lambda old, new: None if new is old else new, work, after, is_leaf=_is_none
        )

    def on_one_device(shared: Shared, work: Work) -> Work:
        if placement.seeds_at_once > 1:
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


# --- Calling the compiled programs on groups of seeds, whose states stay on the devices.

BITS_PER_BYTE = 8


class GroupData:
    """The problem's `args` on the devices, put there once while the groups stay as they are.

    Args:
        data_sets: the `args` of each seed, or just those that all share.
    """

    def __init__(self, placement: Placement, data_sets: list[PyTree]) -> None:
        self._placement = placement
        self._data_sets = data_sets
        self._is_shared = len(data_sets) == 1 and not placement.stacks_args
        self._kept: dict[tuple[int, ...], PyTree] = {}

    @property
    def bytes_of_all_runs(self) -> int:
        """0 for shared data, which the programs' own account holds."""
        if self._is_shared:
            return 0
        return len(self._data_sets) * sum(a.nbytes for a in jax.tree.leaves(self._data_sets[0]))

    def of_group(self, indices: np.ndarray, keep: bool) -> PyTree:
        """For the seeds with these indices. Unless told to `keep` it, only shared data stays."""
        wanted = (0,) if self._is_shared else tuple(indices.tolist())
        if wanted in self._kept:
            return self._kept[wanted]
        if not self._placement.stacks_args:
            args = self._whole(self._data_sets[wanted[0]])
        else:  # Stacks are copies, so those of earlier groups of these seeds must go.
            self._kept = {old: a for old, a in self._kept.items() if set(old).isdisjoint(wanted)}
            stacks = jax.tree.map(_stacked, *(self._data_sets[index] for index in wanted))
            args = put(stacks, self._placement.by_seed)
        if self._placement.platform == "cpu":
            args = jax.tree.map(_in_numpy_if_narrow, args)
        if keep or self._is_shared:
            self._kept[wanted] = args
        return args

    def _whole(self, args: PyTree) -> PyTree:
        """On every device, or for an array that is on the user's mesh as the program expects it."""
        placement = self._placement
        return placement.args_tree.unflatten(
            put(leaf, kind.sharding or placement.everywhere)
            for leaf, kind in zip(jax.tree.leaves(args), placement.args_types, strict=True)
        )


def _in_numpy_if_narrow(array: jax.Array) -> jax.Array | np.ndarray:
    """On a CPU, a compiled program refuses a JAX array of int2 or int4, but takes NumPy's."""
    is_number = jnp.issubdtype(array.dtype, jnp.number)
    is_narrow = is_number and jax.dtypes.itemsize_bits(array.dtype) < BITS_PER_BYTE
    return np.asarray(array) if is_narrow else array


def _stacked(*arrays: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    is_key = jnp.issubdtype(arrays[0].dtype, jax.dtypes.prng_key)
    return jnp.stack(arrays) if is_key else np.stack(arrays)


STATES_SHARE = (1 - PROGRAMS_SHARE) / 2  # Of a device. The other half is left to the user.


class Engine:
    """A group is a `State` with a first axis of `placement.group_size`, on devices or in NumPy.

    Args:
        data_sets: the `args` of each seed, or just those that all share.
        available: the bytes of one device.
    """

    def __init__(
        self,
        placement: Placement,
        compiled: Compiled,
        data_sets: list[PyTree],
        available: float,
        processes: Processes,
    ) -> None:
        self.placement = placement
        self.compiled = compiled
        self.available = available
        self.processes = processes
        self._everywhere = placement.everywhere
        self._by_seed = placement.by_seed

        # A call takes arrays from NumPy in less time than it takes to put them on a device. But
        # what many calls share is better sent to an accelerator once.
        self._puts_arguments = processes.several or placement.platform != "cpu"
        self._data = GroupData(placement, data_sets)
        self._number = functools.cache(self._as_argument)
        blank = Figures.blank(placement.model, placement.solver.config)
        blank = jax.tree.map(lambda array: array[None].repeat(placement.group_size, 0), blank)
        self._blank_figures = put(blank, self._by_seed) if self._puts_arguments else blank

    def groups_of(self, states: State, indices: np.ndarray) -> tuple[State, ...]:
        """The states of the seeds with these rising indices, in groups. Copies fill up the last."""
        if len(states.key) == len(indices) == self.placement.group_size:
            return (states,)
        parts = self._parts(indices)
        return tuple(jax.tree.map(operator.itemgetter(part), states) for part in parts)

    def _parts(self, indices: np.ndarray) -> np.ndarray:
        """(groups, group_size) the indices of the seeds in each group."""
        size = self.placement.group_size
        copies = indices[-1:].repeat(-len(indices) % size)
        return np.append(indices, copies).reshape(-1, size)

    def fetch(self, of_groups: Sequence[Tree], seeds: int) -> Tree:
        """Any arrays of the groups, joined in NumPy for the first `seeds`."""

        def joined(*arrays: np.ndarray) -> np.ndarray:
            return (np.concatenate(arrays) if len(arrays) > 1 else arrays[0])[:seeds]

        collected = [self.processes.collect(each, self._by_seed) for each in of_groups]
        return jax.tree.map(joined, *collected)

    def advance(
        self,
        groups: Sequence[State],
        indices: np.ndarray,
        has_local_phase: Sequence[bool],
        given: np.ndarray | None,
    ) -> tuple[tuple[State, ...], Figures, PyTree]:
        """Run a chunk. Returns the groups after it, and each seed's figures and `Solver.schedule`.

        `indices` is as in `groups_of`, `has_local_phase` as in `calls_for`, and `given` as in
        `Shared`.
        """
        start_points = None if given is None else put(given, self._everywhere)
        calls = [(phase, self._number(count)) for phase, count in calls_for(has_local_phase)]
        keeps_states = self._has_room_for(groups)

        def advance_group(state: State, part: np.ndarray) -> Work:
            with self._as_in_the_calling_thread():
                args = self._data.of_group(part, keep=keeps_states)
                inputs = [(phase, Shared(args, start_points, count)) for phase, count in calls]
                work = self._run_calls(inputs, state, waits=len(groups) > 1)
            if keeps_states:
                return work
            return work._replace(state=self.processes.collect(work.state, self._by_seed))

        done = self._for_each_group(advance_group, groups, indices)
        news = [(work.figures, self.placement.solver.schedule(work.state)) for work in done]
        return tuple(work.state for work in done), *self.fetch(news, len(indices))

    def call(self, phase: Phase, shared: Shared, work: Work) -> Work:
        """Queue one program for one group."""
        return with_changes(work, self.compiled.programs[phase](shared, work))

    def _as_argument(self, number: int) -> jax.Array:
        array = filled((), number, np.int32)
        return put(array, self._everywhere) if self._puts_arguments else array

    def _for_each_group(
        self,
        advance: Callable[[State, np.ndarray], Work],
        groups: Sequence[State],
        indices: np.ndarray,
    ) -> list[Work]:
        """`advance` gets a group and the indices of its seeds. Several may run at once."""
        threads, parts = self._threads(len(groups)), self._parts(indices)
        if threads == 1:
            return list(map(advance, groups, parts))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(advance, groups, parts))

    @contextlib.contextmanager
    def _as_in_the_calling_thread(self) -> Iterator[None]:
        """A new thread inherits none of JAX's modes."""
        with jax.enable_x64(self.placement.dtype == np.float64), own_work():
            yield

    def _run_calls(self, calls: list[tuple[Phase, Shared]], state: State, waits: bool) -> Work:
        """A lone group need not be waited for here, since fetching its figures does that."""
        with self.processes.together():
            work = Work(state, self._blank_figures)
            if self.processes.several:
                work = put(work, self._by_seed)
            for phase, shared in calls:
                work = self.call(phase, shared, work)
            if waits or self.processes.several:
                jax.block_until_ready(work.figures)
        return work

    def _has_room_for(self, groups: Sequence[State]) -> bool:
        """Whether data and states may stay on the devices, beside the states before the chunk."""
        if self.placement.platform == "cpu":
            return True
        states = len(groups) * sum(leaf.nbytes for leaf in jax.tree.leaves(groups[0]))
        size = 2 * states + self._data.bytes_of_all_runs
        return size / self.placement.shards < STATES_SHARE * self.available

    def _threads(self, groups: int) -> int:
        """How many groups run at once. Only on a single CPU device is that more than one."""
        placement = self.placement
        if (
            groups == 1
            or placement.platform != "cpu"
            or len(placement.devices) > 1
            or placement.mesh
        ):
            return 1
        cores = usable_cores()
        if any(function.uses_lapack for function in placement.model.functions):
            cores -= 1  # One thread must stay free for their calls; see `dense.MOST_WORK`.
        fitting = PROGRAMS_SHARE * self.available / (self.compiled.need or 1)
        return max(int(min(cores, groups, fitting)), 1)
