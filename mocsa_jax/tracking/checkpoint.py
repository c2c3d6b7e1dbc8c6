"""Saving a run at intervals, and resuming it only for the call that made it."""

import contextlib
import operator
import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mocsa_jax import checks
from mocsa_jax.arrays import working_dtype
from mocsa_jax.config import Config
from mocsa_jax.model.containers import Json
from mocsa_jax.model.start_points import distinct_inside
from mocsa_jax.results import storage
from mocsa_jax.tracking import fingerprint, stored_form
from mocsa_jax.tracking.call import Call
from mocsa_jax.tracking.plans import Plan, with_plan
from mocsa_jax.tracking.record import RunRecord

INTERVAL = 5.0  # Seconds between saves: what a kill may cost a JAX problem.
WORK_PER_SAVE = 20  # The interval is at least so many times as long as a save takes.


class Checkpoint:
    """The file of a call. If it exists, it is read and refused unless this call made it.

    Args:
        plan: for a new run. A stored one keeps its own.
        initial: (k, n) the call's start points.
        as_user: calls a function under the user's own mesh.

    Attributes:
        config: the caller's, but with the defaults and the plan that the file was written under.
        plan: that plan.
        record: the stored run, or a blank one.
        arrays: all that the file held.
        probes: the values by which the user's code is recognized.
        name: tells this run from an earlier one at the same path.
    """

    def __init__(
        self,
        call: Call,
        plan: Plan,
        initial: np.ndarray,
        as_user: Callable[..., dict[str, np.ndarray]] = operator.call,
    ) -> None:
        assert call.checkpoint is not None
        self.path = writable(call.checkpoint)
        self.name = uuid.uuid4().hex
        self.arrays: dict[str, np.ndarray] = {}
        self.probes: dict[str, np.ndarray] = {}
        self._call = call
        self._initial = initial
        self._next_save = 0.0
        self._is_failing = False
        if not call.model.is_black_box:  # That is too dear to probe, and is known by its log.
            self.probes = as_user(fingerprint.probe, call.problem, call.config)

        config = call.config
        if self.path.exists():
            config, plan = self._open()
        self.plan = plan
        self.config = with_plan(config, plan)
        self.record = RunRecord.blank(call.model, self.config, call.seeds)
        if self.arrays:
            with storage.refusing_damage(self.path, "checkpoint"):
                self.record = stored_form.from_arrays(self.arrays, self.record)
        self._header = {
            "call": self._describe(config, working_dtype()),
            "defaults": fingerprint.settings(Config()),
            "plan": plan,
            "name": self.name,
        }

    @property
    def is_due(self) -> bool:
        """Whether it is time for the next save."""
        return time.monotonic() >= self._next_save

    def save(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Replace the file by one that holds these arrays."""
        start = time.monotonic()
        probes = {f"probe.{name}": values for name, values in self.probes.items()}
        arrays = {**probes, **arrays}
        storage.write(self.path, "checkpoint", self._header, arrays, True, self._version)
        end = time.monotonic()
        self._next_save = end + max(INTERVAL, WORK_PER_SAVE * (end - start))
        self._is_failing = False

    @contextlib.contextmanager
    def surviving_failure(self) -> Iterator[None]:
        """For writing during a run, which a full disk must not end. It warns once, until a save."""
        try:
            yield
        except OSError as error:
            self._next_save = time.monotonic() + INTERVAL
            was_failing, self._is_failing = self._is_failing, True
            if not was_failing:
                checks.warn(
                    f"checkpoint {self.path} could not be written: {error}. The run goes on and "
                    "tries again, but its result may hold more than the file does."
                )

    @property
    def _version(self) -> int:
        """The oldest format that will do, so that earlier releases can still resume the file."""
        model, states = self._call.model, self.record.states
        if model.noisy or model.space.unbounded.any():
            return 3
        return 1 if states.pace is None else 2

    def refuse(self, difference: str) -> NoReturn:
        """Raise the error for a file of another call."""
        raise ValueError(
            f"checkpoint {self.path} is from another problem or setting: {difference}. It is left "
            "as it is; repeat the original call, or use another path."
        )

    def _open(self) -> tuple[Config, Plan]:
        """Read the file, and return its settings and its plan if it is of this call."""
        is_black_box = self._call.model.is_black_box
        header, self.arrays = storage.read(self.path, "checkpoint")
        with storage.refusing_damage(self.path, "checkpoint"):
            theirs = header["call"]
            config = fingerprint.with_former_defaults(self._call.config, header)
            # A black box runs in float64 whatever precision it began in.
            dtype = theirs[fingerprint.PRECISION] if is_black_box else working_dtype()
        for name, ours in self._describe(config, dtype).items():
            if theirs.get(name, ours) != ours:  # A setting that is newer than the file is free.
                self.refuse(f"its {name} was {theirs[name]}, and is now {ours}")

        self.name = header.get("name", self.name)
        stored_probes = storage.under("probe.", self.arrays)
        if is_black_box:
            self.probes = stored_probes
        else:
            self._compare_code(stored_probes, config)
        return config, header.get("plan", {})

    def _compare_code(self, stored_probes: dict[str, np.ndarray], config: Config) -> None:
        with storage.refusing_damage(self.path, "checkpoint"):
            changed = fingerprint.changed_code(self.probes, stored_probes)
        if changed and "steady" not in stored_probes:
            with jax.default_matmul_precision("default"):  # As such an early file was written.
                probes = fingerprint.probe(self._call.problem, config)
            changed = fingerprint.changed_code(probes, stored_probes)
        if changed:
            self.refuse(f"its {changed} gave other values")

    def _describe(self, config: Config, dtype: DTypeLike) -> dict[str, Json]:
        call = self._call
        initial = distinct_inside(call.model.space, self._initial, dtype)
        rest = fingerprint.describe(call, initial, dtype)
        return fingerprint.settings(config) | rest


def writable(path: Path) -> Path:
    """The path of a checkpoint, found out to be usable before any work is done."""
    if path.exists() and not path.is_file():
        raise ValueError(f"checkpoint must be a regular file, and {path} is not")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"checkpoint cannot be written in {path.parent}")
    return path
