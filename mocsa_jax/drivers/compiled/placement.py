"""Where a run takes place, and all else that its compiled programs depend on."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Device, ShapeDtypeStruct
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.tree_util import PyTreeDef

from mocsa_jax.drivers.compiled.programs import Program, Shared
from mocsa_jax.model import functions
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.problem import Problem, model_of, traced_args
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.tools.arrays import PyTree, Tree, working_dtype
from mocsa_jax.tools.jax_modes import device_in_use, setting

_traces = itertools.count()


@dataclasses.dataclass(frozen=True)
class Placement:
    """Seeds run in *groups*, each of `seeds_at_once` seeds for every device.

    Attributes:
        jax_settings: changes with any setting of JAX that makes `jit` trace again.
        mesh: the user's own, if the functions need it. Each group then takes all its devices.
        seeds_at_once: those that one device runs under `vmap`.
        stacks_args: the seeds of a group have data of their own, so `args` has a row for each.
    """

    solver: Solver
    args_tree: PyTreeDef
    args_types: tuple[ShapeDtypeStruct, ...]
    dtype: np.dtype
    jax_settings: int
    takes_start_points: bool
    devices: tuple[Device, ...]
    mesh: Mesh | None
    seeds_at_once: int
    stacks_args: bool

    @property
    def model(self) -> Model:
        return self.solver.model

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def shards(self) -> int:
        """The devices that a group is split over."""
        return len(self.devices) if self.mesh is None else 1

    @property
    def group_size(self) -> int:
        return self.seeds_at_once * self.shards

    @property
    def is_narrowest(self) -> bool:
        """Whether a device has one seed, which evaluates one point at a time."""
        return self.seeds_at_once == 1 and self.model.points_that_fit == 1

    @property
    def everywhere(self) -> Sharding:
        """The sharding of an array that each device holds whole."""
        return self._sharding(PartitionSpec())

    @property
    def by_seed(self) -> Sharding:
        """The sharding of an array with a row for each seed of a group."""
        return self._sharding(PartitionSpec("seeds"))

    def for_shared(self, stacked: PyTree, common: PyTree) -> Shared:
        """A prefix of `Shared`, which tells its arrays with a row for each seed from the rest."""
        return Shared(
            args=stacked if self.stacks_args else common, given=common, generations=common
        )

    def over_devices(self, program: Program) -> Program:
        """A program for one device's seeds, as one for a group that is split over several."""
        seeds = PartitionSpec("seeds")
        return jax.shard_map(
            program,
            mesh=self._mesh_of_seeds,
            in_specs=(self.for_shared(stacked=seeds, common=PartitionSpec()), seeds),
            out_specs=seeds,
            check_vma=False,
        )

    @property
    def _mesh_of_seeds(self) -> Mesh:
        return Mesh(np.array(self.devices), ("seeds",))

    def _sharding(self, spec: PartitionSpec) -> Sharding:
        if self.mesh is not None:
            return NamedSharding(self.mesh, PartitionSpec())
        if self.shards == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(self._mesh_of_seeds, spec)


def placement_for(
    solver: Solver,
    args: PyTree,
    seeds: int,
    takes_start_points: bool,
    devices: Sequence[Device],
    mesh: Mesh | None = None,
    has_data_sets: bool = False,
) -> Placement:
    """On an accelerator all seeds are one group at first; `compile_to_fit` narrows that."""
    # vmap keeps an accelerator busy. On a CPU it is slower than a seed to each core.
    accelerated = devices[0].platform != "cpu"
    shards = len(devices) if mesh is None else 1
    seeds_at_once = math.ceil(seeds / shards) if accelerated else 1
    if has_data_sets and mesh is not None:  # Each stays sharded as the user has put it.
        seeds_at_once = 1
    leaves, tree = jax.tree.flatten(args)
    return Placement(
        solver=solver,
        args_tree=tree,
        args_types=tuple(_type_of(leaf, mesh) for leaf in leaves),
        dtype=working_dtype(),
        jax_settings=_count_traces.eval_shape().shape[0],
        takes_start_points=takes_start_points,
        devices=tuple(devices),
        mesh=mesh,
        seeds_at_once=seeds_at_once,
        stacks_args=has_data_sets and seeds_at_once * shards > 1,
    )


def devices_for(seeds: int, batch: bool, mesh: Mesh | None) -> tuple[Device, ...]:
    """Those of the user's mesh or choice; else one local device, or all that a batch can use."""
    default = setting("jax_default_device")
    if mesh is not None:
        return tuple(mesh.devices.flat)
    if not batch or isinstance(default, Device):
        return (device_in_use(),)
    if jax.process_count() > 1:  # Every process must take part.
        return tuple(jax.devices(default))
    return tuple(jax.devices(default)[:seeds])


def needed_mesh(problem: Problem) -> Mesh | None:
    """The mesh that the functions cannot do without: that of their arrays, or the one in force."""
    model, current = model_of(problem), jax.sharding.get_mesh()
    mesh = model.mesh(traced_args(problem))
    if mesh is None and not current.empty:
        try:
            with jax.set_mesh(None):
                for function in model.functions:
                    functions.trace(function, traced_args(problem))
        except Exception:  # It was traced with the mesh, so the mesh is what it lacks.
            return current
    return mesh if isinstance(mesh, Mesh) else None


@jax.jit
def _count_traces() -> np.ndarray:
    """Its shape is new whenever `jit` traces it, which is when JAX's own cache would miss."""
    return np.zeros((next(_traces), 0), np.float32)


def _type_of(array: jax.Array | np.ndarray, mesh: Mesh | None) -> ShapeDtypeStruct:
    """With the array's own sharding only if that is on the user's mesh."""
    sharding = getattr(array, "sharding", None)
    is_on_mesh = mesh is not None and getattr(sharding, "mesh", None) == mesh
    dtype = jax.typeof(array).dtype
    return ShapeDtypeStruct(array.shape, dtype, sharding=sharding if is_on_mesh else None)


# --- Keeping several processes of `jax.distributed` in step.


class Processes:
    """The processes of some devices, which share a run. A lone one never communicates.

    Attributes:
        several: there is more than one.
        is_first: this one writes the files.
        in_step: no exchange was broken off, so the others can be counted on for the next.
    """

    def __init__(self, devices: Sequence[jax.Device] = ()) -> None:
        self.several = len({device.process_index for device in devices}) > 1
        self.is_first = not self.several or jax.process_index() == 0
        self.in_step = True

    def gather(self, *numbers: float) -> np.ndarray:
        """(processes, len(numbers)): what each process says, exactly."""
        row = np.array(numbers, np.float64)
        if not self.several:
            return row[None]
        from jax.experimental import multihost_utils

        self.in_step = False
        words = np.asarray(multihost_utils.process_allgather(row.view(np.uint32)))
        self.in_step = True
        return np.ascontiguousarray(words).view(np.float64)

    def collect(self, tree: Tree, sharding: Sharding) -> Tree:
        """Arrays that are sharded along their first axis, whole and in NumPy on every process."""
        if not self.several and _is_on_host(sharding):  # There is no transfer to begin ahead.
            return jax.tree.map(np.asarray, tree)
        if not self.several or isinstance(jax.tree.leaves(tree)[0], np.ndarray):
            return jax.device_get(tree)
        assert isinstance(sharding, NamedSharding)
        self.in_step = False
        whole = _collect(tree, sharding)
        self.in_step = True
        return whole

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the work inside raises in one process, it raises in all, so that none waits."""
        try:
            yield
        except BaseException:
            self.gather(True)
            raise
        failed = np.flatnonzero(self.gather(False))
        if failed.size:
            raise RuntimeError(f"process {failed[0]} of this run failed; see its output")


def put(tree: PyTree, sharding: Sharding) -> PyTree:
    """Put arrays that every process holds whole onto all devices, with no communication."""
    if sharding.num_devices == 1:
        return jax.device_put(tree, sharding)

    def put_one(array: jax.Array | np.ndarray) -> jax.Array:
        if isinstance(array, jax.Array) and array.sharding.is_equivalent_to(sharding, array.ndim):
            return array
        if not isinstance(array, jax.Array):
            array = np.asarray(array, jax.typeof(array).dtype)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put_one, tree)


def _is_on_host(sharding: Sharding) -> bool:
    devices: set[jax.Device] = sharding.device_set
    return all(device.platform == "cpu" for device in devices)


def _collect(tree: Tree, sharding: NamedSharding) -> Tree:
    """The arrays travel as one of bytes: many collectives in one program can deadlock on CPUs."""
    leaves, structure = jax.tree.flatten(tree)
    everywhere = NamedSharding(sharding.mesh, PartitionSpec())
    whole = np.asarray(jax.jit(_same, out_shardings=everywhere)(_as_bytes(leaves, sharding)))
    ends = np.cumsum([leaf.nbytes // len(leaf) for leaf in leaves])
    arrays = [
        np.ascontiguousarray(columns).view(leaf.dtype).reshape(leaf.shape)
        for leaf, columns in zip(leaves, np.hsplit(whole, ends[:-1]), strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)


def _as_bytes(leaves: list[jax.Array], sharding: NamedSharding) -> jax.Array:
    """(rows, bytes) the arrays side by side, sharded by rows as they are."""
    on_device = collections.defaultdict(list)
    for leaf in leaves:
        for shard in leaf.addressable_shards:
            rows = np.ascontiguousarray(shard.data)
            on_device[shard.device].append(rows.reshape(len(rows), -1).view(np.uint8))
    local = [jax.device_put(np.hstack(parts), device) for device, parts in on_device.items()]
    shape = (len(leaves[0]), local[0].shape[1])
    return jax.make_array_from_single_device_arrays(shape, sharding, local)


def _same(array: jax.Array) -> jax.Array:
    return array
