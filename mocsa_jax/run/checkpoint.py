"""Saving a run at intervals, and resuming it only for the call that made it."""

import dataclasses
import hashlib
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mocsa_jax.config import Config, uses_optax
from mocsa_jax.core.state import Info
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.model.space import working_dtype
from mocsa_jax.results import storage
from mocsa_jax.run.record import Record, joined

INTERVAL = 5.0  # Seconds; longer if saving would take over a twentieth of the time.


class Checkpoint:
    def __init__(
        self, path: Any, problem: Problem, config: Config, seeds: list[int], initial: np.ndarray
    ) -> None:
        self.path = storage.as_path("checkpoint", path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"checkpoint cannot be written in {self.path.parent}")
        self.call = _describe(problem, config, seeds, initial)
        self.probes = _probe(problem, config)
        self.due = 0.0

    def save(self, records: list[Record], only_if_due: bool = False) -> None:
        start = time.monotonic()
        if only_if_due and start < self.due:
            return
        trees = [_arrays(record) for record in records]
        arrays = {name: np.concatenate([tree[name] for tree in trees]) for name in trees[0]}
        arrays |= {f"probe.{name}": values for name, values in self.probes.items()}
        storage.write(self.path, "checkpoint", {"call": self.call}, arrays, overwrite=True)
        self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - start))

    def resume(self, blanks: list[Record]) -> list[Record]:
        """The saved records, or `blanks` if there is no file yet."""
        if not self.path.exists():
            return blanks
        header, arrays = storage.read(self.path, "checkpoint")
        for name, ours in self.call.items():
            if header["call"].get(name) != ours:
                self._refuse(f"its {name} was {header['call'].get(name)}, and is now {ours}")
        for name, ours in self.probes.items():
            if not _same_values(ours, arrays[f"probe.{name}"]):
                self._refuse(f"its {name} gave other values")

        ends = np.cumsum(arrays["state.generation"] + 1)[:-1]
        history = {
            name: np.split(arrays[f"history.{name}"], ends)
            for name in Info._fields
            if f"history.{name}" in arrays
        }

        def record(index: int, blank: Record) -> Record:
            state = jax.tree.map_with_path(lambda path, _: arrays[_name(path)][index], blank.state)
            info: Any = {"front": None} | {name: rows[index] for name, rows in history.items()}
            spent, progress = (
                int(info["evaluations"].sum(dtype=np.int64)),
                arrays["progress"][index],
            )
            return Record(
                blank.seed, state, arrays["earlier"][index], (Info(**info),), spent, progress
            )

        return [record(index, blank) for index, blank in enumerate(blanks)]

    def _refuse(self, difference: str) -> None:
        raise ValueError(
            f"checkpoint {self.path} is from another problem or setting: {difference}. It is left "
            "as it is; repeat the original call, or use another path."
        )


def _name(path: Any) -> str:
    return "state" + jax.tree_util.keystr(path)


def _arrays(record: Record) -> dict[str, np.ndarray]:
    """Each has a first axis along which the seeds are joined."""
    single = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(record.state)}
    single |= {"earlier": record.earlier, "progress": record.progress}
    history = joined(record.history)._asdict()
    return {name: np.asarray(array)[None] for name, array in single.items()} | {
        f"history.{name}": rows for name, rows in history.items() if rows is not None
    }


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        if array.dtype != object:  # Other objects show only through the values they lead to.
            digest.update(str(array.shape).encode() + array.tobytes())
    return "#" + digest.hexdigest()[:16]


def _describe(
    problem: Problem, config: Config, seeds: list[int], initial: np.ndarray
) -> dict[str, Any]:
    model = model_of(problem)
    settings = {field.name: getattr(config, field.name) for field in dataclasses.fields(config)}
    del settings["generations"]
    return settings | {
        "max_bank_size": config.capacity,
        "minimizer": "optax" if uses_optax(config) else config.minimizer,
        "seed": seeds if len(seeds) <= 20 else _digest(np.array(seeds, np.int64)),
        "dtype (set by jax_enable_x64)": working_dtype().name,
        "n_variables": model.space.size,
        "count of objectives, inequalities and equalities": list(model.sizes),
        "maximize": list(model.maximize),
        "use of gradients": model.differentiable,
        "bounds": _digest([model.space.lower, model.space.upper]),
        "integer": _digest(model.space.integer),
        "args": _digest(problem.args),
        "initial": _digest(initial),
    }


def _probe(problem: Problem, config: Config) -> dict[str, np.ndarray]:
    """Code cannot be compared across processes and versions, but what it computes can."""
    space = model_of(problem).space
    shares = np.sqrt(np.arange(2, 2 + 8 * space.size) + 0.1).reshape(8, -1) * 97 % 1
    x = space.lower + shares * (space.upper - space.lower)
    x = space.packing.unflatten(np.where(space.integer, np.round(x), x))
    first, again = (np.hstack(problem.evaluate(x)).astype(float) for _ in range(2))
    # A noisy function cannot be recognized by its values.
    probes = {"functions": np.where(first == again, first, np.nan)}
    if uses_optax(config):
        probes["minimizer"] = np.asarray(jax.jit(lambda: _three_steps(config.minimizer))())
    return probes


def _three_steps(minimizer: Any) -> jax.Array:
    def loss(x: jax.Array) -> jax.Array:
        return ((x - 1) ** 4).sum()

    optimizer, x = optax.with_extra_args_support(minimizer), jnp.array([0.0, 0.5])
    memory = optimizer.init(x)
    changes = []
    for _ in range(3):
        value, grad = jax.value_and_grad(loss)(x)
        change, memory = optimizer.update(grad, memory, x, value=value, grad=grad, value_fn=loss)
        changes.append(change)
        x += change
    return jnp.stack(changes)


def _same_values(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Equal up to the rounding that another machine or compiler may bring."""
    size = np.where(np.isfinite(ours), abs(ours), 0).mean(axis=0)
    return bool(np.isclose(ours, theirs, rtol=2e-5, atol=2e-5 * size, equal_nan=True).all())
