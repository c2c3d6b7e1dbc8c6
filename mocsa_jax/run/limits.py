"""Refusing a run that cannot fit in memory, before it starts."""

import math
import os
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from mocsa_jax.arrays import working_dtype
from mocsa_jax.config import Config, uses_optax
from mocsa_jax.core.effort import Effort
from mocsa_jax.local.curvature import PAIRS
from mocsa_jax.model.evaluation import Model


def device_memory(devices: Sequence[Any]) -> float:
    """The least bytes of this process's devices; infinite where it cannot be found out."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    shared = _host_memory() / len(local)
    return min((device.memory_stats() or {}).get("bytes_limit", shared) for device in local)


def _host_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def working_memory(model: Model, config: Config) -> dict[str, int]:
    """Rough bytes for one seed's generation, by what to do about them. The user's own
    intermediate arrays come on top."""
    n, trials, slots = model.space.size, config.trials, config.capacity
    effort = Effort(model, config)
    jacobians = effort.lanes * (not uses_optax(config)) + config.parents * effort.repairs
    entries = {
        f"lower parents, crossovers or mutations ({trials:,} trials of {n:,} variables)": (
            6 * trials * n
        ),
        f"use an optax minimizer or fewer parents (Jacobians of {sum(model.sizes):,} by {n:,})": (
            4 * jacobians * n * (sum(model.sizes) + PAIRS)
        ),
        f"lower bank_size or max_bank_size ({slots:,})": 3 * slots * (slots + trials + n),
        f"lower reserve_size ({config.reserve_size:,})": 3 * config.reserve_size * n,
    }
    return {advice: count * working_dtype().itemsize for advice, count in entries.items()}


def refuse_program(config: Config, need: float, memory: float) -> NoReturn:
    raise ValueError(
        f"one seed needs {need / 1e9:,.1f} GB and a device has {memory / 1e9:,.1f} GB. Your "
        f"functions' arrays are made for {config.trials:,} trials at once: lower parents, "
        "crossovers or mutations, or the size of your data"
    )


def check_memory(model: Model, config: Config, seeds: int) -> None:
    if (dearest := Effort(model, config).dearest_generation) >= 2**31:
        raise ValueError(
            f"a generation would take {dearest:,} evaluations, more "
            "than can be counted: lower minimizer_steps or parents"
        )
    n, m, size = model.space.size, model.sizes[0], working_dtype().itemsize
    states = 3 * seeds * (config.capacity + config.reserve_size) * (n + m + 2) * size
    fronts = 2 * seeds * config.generations * config.capacity * m * size * config.keep_fronts
    kept = {
        f"run fewer seeds ({seeds:,}) in one call, or lower reserve_size": states,
        f"turn keep_fronts off or lower generations ({config.generations:,})": fronts,
    }
    working = working_memory(model, config), device_memory(jax.local_devices()[:1])
    for needs, memory in (working, (kept, _host_memory())):
        if sum(needs.values()) > memory:
            raise ValueError(
                f"this run needs about {sum(needs.values()) / 1e9:,.0f} GB and there are "
                f"{memory / 1e9:,.0f} GB: {max(needs, key=needs.__getitem__)}"
            )
