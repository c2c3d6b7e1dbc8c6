"""Traced programs, kept in the folder of JAX's compilation cache so that none is traced twice.

JAX's own cache saves only the compiling. An entry is FORMAT, a checksum, and a `jax.export` of the
program. One that is damaged, or was not written for this key, is a miss.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jax import Array, ShapeDtypeStruct, export
from jax.tree_util import PyTreeDef

from mocsa_jax.config import uses_optax
from mocsa_jax.drivers.compiled.placement import Placement
from mocsa_jax.drivers.compiled.programs import Phase, Program, Shared, Work
from mocsa_jax.model.data import digest
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import Space
from mocsa_jax.model.work import calls_foreign_code
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.jax_modes import constants, setting, tracing

FORMAT = b"mocsa_jax program 2\n"
SUBFOLDER = "mocsa_programs"
SUFFIX = ".program"
MOST_ENTRIES = 500  # Each takes about 0.2 MB, so the folder needs no setting of its own.


def folder() -> Path | None:
    """Where programs are kept; None unless the user has named a local folder for JAX's cache."""
    cache = setting("jax_compilation_cache_dir")
    if not cache or "://" in str(cache) or not setting("jax_enable_compilation_cache"):
        return None
    return Path(cache) / SUBFOLDER


class StoredPrograms:
    """Those of one placement."""

    def __init__(self, placement: Placement) -> None:
        self._folder = folder()
        self._key = None if self._folder is None else key_of(placement)
        # An export is for JAX's default backend unless it is told, and names a GPU by its maker.
        self._platforms = ["cpu"] if placement.platform == "cpu" else None

    def in_place_of(self, program: Program, phase: Phase, shared: Shared, work: Work) -> Program:
        """The same program for arguments of these types, which is stored now if it was not yet."""
        if self._folder is None or self._key is None:
            return program
        path = self._folder / f"{self._key}-{phase.name.lower()}{SUFFIX}"
        serialized = _read(path)
        if serialized is None:
            try:
                serialized = _serialized(program, shared, work, self._platforms)
            except Exception:  # JAX has no one error for a call or dtype that it cannot export.
                return program
            _write(path, serialized)
        # The first process too runs what was stored, so that JAX's cache knows it in the second.
        return _as_program(export.deserialize(bytearray(serialized)))


def _serialized(program: Program, shared: Shared, work: Work, platforms: list[str] | None) -> bytes:
    """With flat arguments and results, since a file can name only the containers registered."""
    leaves, structure = jax.tree.flatten((shared, work))
    of_work: PyTreeDef = jax.tree.structure(work)

    def flat(*arrays: Array) -> list[Array | None]:
        return of_work.flatten_up_to(program(*jax.tree.unflatten(structure, arrays)))

    types = [ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    return bytes(export.export(jax.jit(flat), platforms=platforms)(*types).serialize())


def _as_program(exported: export.Exported) -> Program:
    def program(shared: Shared, work: Work) -> Work:
        changes = exported.call(*jax.tree.leaves((shared, work)))
        return jax.tree.unflatten(jax.tree.structure(work), changes)

    return program


def _header(path: Path, serialized: bytes) -> bytes:
    """The checksum holds the name too, so that an entry is of no use under another."""
    return FORMAT + hashlib.sha256(path.name.encode() + serialized).digest()


def _read(path: Path) -> bytes | None:
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    serialized = entry[len(_header(path, b"")) :]
    return serialized if entry == _header(path, serialized) + serialized else None


def _write(path: Path, serialized: bytes) -> None:
    """A run does not need its entries, so trouble with the disk is passed over."""
    draft = path.with_name(f"{uuid.uuid4().hex}{SUFFIX}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_header(path, serialized) + serialized)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        oldest_first = sorted(path.parent.glob(f"*{SUFFIX}"), key=os.path.getmtime)
        for entry in oldest_first[:-MOST_ENTRIES]:
            entry.unlink()


# --- A digest of all that a run's programs depend on, under which other processes find them.
#
# A stale program would be a silent wrong answer. So a run has no key unless all of that is known.

SOURCE = Path(__file__).parents[2]
IMPORT_TIME = time.time()
# Bytes that the functions close over. More take as long to hash and store as tracing does.
LARGEST_CONSTANTS = 10**7


def key_of(placement: Placement) -> str | None:
    """64 hexadecimal digits, or None if the programs must be traced anew."""
    on_one_device = len(placement.devices) == 1 and placement.mesh is None
    if not on_one_device or placement.platform not in ("cpu", jax.default_backend()):
        return None
    if uses_optax(placement.solver.config):  # Its closures cannot be compared.
        return None
    source = source_digest(SOURCE)
    if source is None:
        return None
    functions = _lowered_functions(placement)
    if functions is None:
        return None
    parts = [source, functions, *_environment(placement), *_settings(placement)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def source_digest(folder: Path) -> str | None:
    """None if the code that is running may not be that in the folder."""
    files, hasher = sorted(folder.rglob("*.py")), hashlib.sha256()
    try:
        for file in files:
            hasher.update(file.relative_to(folder).as_posix().encode() + file.read_bytes())
            status = file.stat()
            if max(status.st_mtime, status.st_ctime) > IMPORT_TIME:
                return None
    except OSError:
        return None
    return hasher.hexdigest() if files else None


def _lowered_functions(placement: Placement) -> str | None:
    """The user's functions and their derivatives under `vmap`, with all that they close over."""
    model = placement.model
    x = ShapeDtypeStruct((placement.solver.config.trials, model.space.size), placement.dtype)
    args = placement.args_tree.unflatten(placement.args_types)
    # Without `keep_unused`, reading one of `args` would look the same as reading another.
    probe = jax.jit(functools.partial(_values_and_derivatives, model), keep_unused=True)
    with tracing():
        traced = probe.trace(x, args, ShapeDtypeStruct((2,), np.uint32))
    if traced.jaxpr.effects or calls_foreign_code(traced.jaxpr):
        return None
    arrays = [each for each in constants(traced.jaxpr) if each is not None]
    if sum(getattr(each, "nbytes", 0) for each in arrays) > LARGEST_CONSTANTS:
        return None
    # JAX may leave large constants out of the text.
    return traced.lower().as_text() + digest(arrays)


def _values_and_derivatives(model: Model, x: Array, args: PyTree, key: Array) -> list[PyTree]:
    if model.noisy:
        args = model.averaged(model.draws).args_of_run(args, key)
    calls: list[Callable[[Array, PyTree], PyTree]] = [model.call_at]
    for function in model.functions:
        calls += [dataclasses.replace(function, modes=(mode,)).linearize for mode in function.modes]
    return [jax.vmap(call, in_axes=(0, None))(x, args) for call in calls]


def _environment(placement: Placement) -> Iterator[object]:
    yield from (package.__version__ for package in (jax, jaxlib, np, optax))
    device = placement.devices[0]
    yield device.device_kind, device.client.platform_version
    yield sorted(jax.config.values.items())


def _settings(placement: Placement) -> Iterator[object]:
    """Every field counts unless it is named here, so that a new one cannot be forgotten."""
    model = placement.model
    yield _fields(placement, but={"solver", "devices", "jax_settings", "args_tree"})
    yield _described(placement.solver)
    yield _fields(model, but={"space", "functions"})
    yield from (_fields(function, but={"space", "function"}) for function in model.functions)
    yield from layout_of(model.space)


def _described(setting: object) -> object:
    """A solver may hold others. Their models follow from that of the run, but for the draws."""
    if not isinstance(setting, Solver):
        return setting
    fields = {name: _described(each) for name, each in _fields(setting, but={"model"}).items()}
    return type(setting), type(setting.model), setting.model.draws, fields


def _fields(instance: Any, but: set[str]) -> dict[str, object]:
    names = (field.name for field in dataclasses.fields(instance) if field.name not in but)
    return {name: getattr(instance, name) for name in names}


def layout_of(space: Space) -> Iterator[object]:
    """What the search knows of the variables. Their values for the user are in the functions."""
    arrays = [value for value in vars(space).values() if isinstance(value, np.ndarray)]
    yield digest([arrays, space.limits])
    yield space.packing.shapes, [type(kind) for kind in space.packing.kinds]
    for columns, moves in space.blocks:
        yield type(moves), moves.shape, digest(columns)
