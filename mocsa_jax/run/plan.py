"""Where a run takes place, and all else that its compiled programs depend on."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from mocsa_jax.arrays import working_dtype
from mocsa_jax.config import Config, keeps_schedule
from mocsa_jax.model import traced
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.model.evaluation import Model

_tracings = itertools.count()


@dataclasses.dataclass(frozen=True)
class Plan:
    """Seeds run in groups, each of `width` seeds for every device.

    Attributes:
        settings: changes with any setting that makes `jit` trace again.
        mesh: the user's own, if the functions need it. Each group then takes all its devices.
        width: the seeds that run at once under `vmap`.
        staged: the host queues the stages of each generation, which never makes it wait.
    """

    model: Model
    config: Config
    args_tree: Any
    args_types: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype
    settings: int
    takes_start_points: bool
    devices: tuple[Any, ...]
    mesh: Mesh | None
    width: int
    staged: bool

    @property
    def shards(self) -> int:
        """The devices that a group is split over."""
        return len(self.devices) if self.mesh is None else 1

    @property
    def group_size(self) -> int:
        return self.width * self.shards

    def sharding(self, by_seed: bool) -> Any:
        if self.mesh is not None:
            return NamedSharding(self.mesh, PartitionSpec())
        if self.shards == 1:
            return SingleDeviceSharding(self.devices[0])
        split = PartitionSpec("seeds") if by_seed else PartitionSpec()
        return NamedSharding(Mesh(np.array(self.devices), ("seeds",)), split)


def users_mesh(problem: Problem) -> Mesh | None:
    """The mesh that the functions cannot do without: that of their arrays, or the one in force."""
    model, current = model_of(problem), jax.sharding.get_mesh()
    mesh = model.mesh(problem.args)
    if mesh is None and not current.empty:
        try:
            with jax.set_mesh(None):
                for function in model.functions:
                    traced.trace(function, problem.args)
        except Exception:  # It was traced with the mesh, so the mesh is what it lacks.
            return current
    return mesh


def devices_for(seeds: int, batch: bool, mesh: Mesh | None) -> tuple[Any, ...]:
    default = jax.config.values["jax_default_device"]
    if mesh is not None:
        return tuple(mesh.devices.flat)
    if default is not None and not isinstance(default, str):
        return (default,)
    if not batch:
        return tuple(jax.local_devices(backend=default)[:1])
    return tuple(jax.devices(default)[: seeds if jax.process_count() == 1 else None])


def plan_for(
    problem: Problem,
    config: Config,
    seeds: int,
    initial: bool,
    devices: Sequence[Any],
    mesh: Mesh | None = None,
) -> Plan:
    """With all seeds in one group on an accelerator; `programs.fitted` narrows that."""
    model = model_of(problem)
    # vmap keeps an accelerator busy. On a CPU it is slower than a seed to each core.
    accelerated = devices[0].platform != "cpu"
    leaves, tree = jax.tree.flatten(problem.args)
    return Plan(
        model,
        dataclasses.replace(config, generations=0),  # The host counts generations.
        tree,
        tuple(_type_of(leaf, mesh) for leaf in leaves),
        working_dtype(),
        _settings_mark.eval_shape().shape[0],
        initial,
        tuple(devices),
        mesh,
        width=-(-seeds // (1 if mesh else len(devices))) if accelerated else 1,
        staged=accelerated and keeps_schedule(config),
    )


@jax.jit
def _settings_mark() -> Any:
    """Its shape is new whenever `jit` traces it, which is when JAX's own cache would miss."""
    return np.zeros((next(_tracings), 0), np.float32)


def _type_of(array: Any, mesh: Mesh | None) -> jax.ShapeDtypeStruct:
    sharding = getattr(array, "sharding", None)
    kept = sharding if mesh is not None and getattr(sharding, "mesh", None) == mesh else None
    return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype, sharding=kept)
