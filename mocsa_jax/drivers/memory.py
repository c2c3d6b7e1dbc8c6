"""Refusing a run that cannot fit in memory, before it starts."""

import contextlib
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
import psutil

from mocsa_jax.local.curvature import PAIRS
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.tools.arrays import working_dtype
from mocsa_jax.tools.jax_modes import device_in_use

PROGRAMS_SHARE = 0.5  # Of a device. The rest is for waiting states and the user's other arrays.
GB = 1e9

# Roughly how many arrays of each size live at once.
COPIES_OF_TRIALS = 6  # Parents, mates, bases, draws, children and mutants.
COPIES_OF_JACOBIANS = 4  # At two points, and their factors.
COPIES_OF_STATE = 3  # Before a chunk, after it, and fetched.
COPIES_OF_HISTORY = 2  # The record's and the results'.


def device_memory(devices: Sequence[jax.Device]) -> float:
    """The least bytes of this process's devices; infinite where it cannot be found out."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    share_of_host = _host_memory() / len(local)
    return min((device.memory_stats() or {}).get("bytes_limit", share_of_host) for device in local)


@functools.cache  # Reading the limits takes as long as a generation.
def _host_memory() -> float:
    """The machine's, or the less that a container or a job may use."""
    return min(psutil.virtual_memory().total, _limit_of_control_group())


def working_memory(solver: Solver) -> dict[str, int]:
    """Rough bytes for one seed's generation, by what to do about them.

    The user's own intermediate arrays come on top.
    """
    model, config = solver.model, solver.config
    n, r, trials, slots = model.space.size, model.sizes.total, config.trials, config.capacity
    entries = {
        f"lower parents, crossovers or mutations ({trials:,} trials of {n:,} variables)": (
            COPIES_OF_TRIALS * trials * n
        ),
        f"use an optax minimizer or fewer parents (Jacobians of {r:,} by {n:,})": (
            COPIES_OF_JACOBIANS * solver.jacobians * n * (r + PAIRS)
        ),
        f"lower bank_size or max_bank_size ({slots:,})": (
            COPIES_OF_STATE * slots * (slots + trials + n)
        ),
        f"lower reserve_size ({config.reserve_size:,})": COPIES_OF_STATE * config.reserve_size * n,
    }
    return {advice: count * working_dtype().itemsize for advice, count in entries.items()}


def _kept_memory(solver: Solver, generations: int, seeds: int) -> dict[str, int]:
    """Rough bytes that the host keeps of all seeds, by what to do about them."""
    config, n, m = solver.config, solver.model.space.size, solver.model.sizes.objectives
    each = n + m + 2 + solver.model.stated_sizes.constraints
    state = (config.capacity + config.reserve_size) * each
    fronts = generations * config.capacity * m if config.keep_fronts else 0
    entries = {
        f"run fewer seeds ({seeds:,}) in one call, or lower reserve_size": COPIES_OF_STATE * state,
        f"turn keep_fronts off or lower generations ({generations:,})": (
            COPIES_OF_HISTORY * fronts
        ),
    }
    return {advice: seeds * count * working_dtype().itemsize for advice, count in entries.items()}


def check_memory(solver: Solver, generations: int, seeds: int) -> None:
    """Refuse a run that by a rough count is too large, with the setting to lower."""
    dearest = max(map(solver.most_evaluations, (0, 1)))
    if dearest > np.iinfo(np.int32).max:
        raise ValueError(
            f"a generation would take {dearest:,} evaluations, more "
            "than can be counted: lower minimizer_steps or parents"
        )
    _check_fit(working_memory(solver), device_memory([device_in_use()]))
    _check_fit(_kept_memory(solver, generations, seeds), _host_memory())


def _check_fit(needs: dict[str, int], available: float) -> None:
    total = sum(needs.values())
    if total > available:
        advice = max(needs, key=lambda advice: needs[advice])
        raise ValueError(
            f"this run needs about {total / GB:,.1f} GB and there are "
            f"{available / GB:,.1f} GB: {advice}"
        )


def refuse_program(need: float, available: float) -> NoReturn:
    """Raise the error for a compiled program that is too large even for one point of one seed."""
    raise ValueError(
        f"one seed needs {need / GB:,.1f} GB and a device has {available / GB:,.1f} GB, even with "
        "one evaluation at a time: lower the size of your data or of your functions' arrays, or "
        "pass gradients='none'"
    )


def is_exhausted(error: Exception) -> bool:
    """Whether a device has run out of memory. JAX raises either kind, by the way of the call."""
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


def give_up(need: float, error: Exception) -> NoReturn:
    """Raise the error for a device that has had no room for the smallest programs."""
    raise MemoryError(
        f"the device is out of memory, even for one seed and one evaluation at a time, which need "
        f"{need / GB:,.3f} GB. Free some of it, or run on the CPU inside "
        "jax.default_device(jax.devices('cpu')[0]). A checkpoint keeps what was found so far"
    ) from error


MEMBERSHIP = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


def _limit_of_control_group() -> float:
    """The bytes of a container or a job, which psutil does not tell; infinite for none."""
    limits = [math.inf]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # It is not there, or says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """A container may see its own group at the top, under a path that is the host's."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        if not controllers:  # Version 2.
            files += [MOUNT / each / "memory.max" for each in (group, *group.parents)]
        elif "memory" in controllers.split(","):
            top = MOUNT / "memory"
            files += [top / each / "memory.limit_in_bytes" for each in (group, *group.parents)]
    return files
