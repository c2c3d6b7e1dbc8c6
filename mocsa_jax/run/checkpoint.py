"""Saving a run at intervals, and resuming it only for the call that made it."""

import dataclasses
import operator
import os
import time
import uuid
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from mocsa_jax.arrays import working_dtype
from mocsa_jax.config import Config
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.results import storage
from mocsa_jax.run import fingerprint, starts, stored_form
from mocsa_jax.run.ledger import Ledger

INTERVAL = 5.0  # Seconds; longer if saving would take over a twentieth of the time.


class Checkpoint:
    """Opens the file if there is one.

    Attributes:
        config: the caller's, but with the defaults and the plan that the file was written under.
        ledger: the stored run, or a blank one.
        arrays: all that the file held.
        name: tells this run from an earlier one at the same path.
    """

    def __init__(
        self,
        path: Any,
        problem: Problem,
        config: Config,
        plan: dict[str, Any],
        seeds: list[int],
        initial: np.ndarray,
        as_user: Callable[..., Any] = operator.call,
    ) -> None:
        self.path = storage.as_path("checkpoint", path)
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"checkpoint must be a regular file, and {self.path} is not")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"checkpoint cannot be written in {self.path.parent}")
        self.problem, self.model, self.seeds = problem, model_of(problem), seeds
        self.initial, self.due, self.name = initial, 0.0, uuid.uuid4().hex
        self.arrays: dict[str, np.ndarray] = {}
        # A black box is too dear for this, and is recognized by its log.
        self.probes = {} if self.model.on_host else as_user(fingerprint.probe, problem, config)
        if self.path.exists():
            config, plan = self._open(config)
        self.config = dataclasses.replace(config, **plan) if plan else config
        self.ledger = Ledger.blank(self.model, self.config, seeds)
        if self.arrays:
            with storage.refusing_damage(self.path, "checkpoint"):
                self.ledger = stored_form.from_arrays(self.arrays, self.ledger)
        self.header = {
            "call": fingerprint.settings(config) | self._describe(working_dtype()),
            "defaults": fingerprint.settings(Config()),
            "plan": plan,
            "name": self.name,
        }

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def save(self, arrays: dict[str, Any]) -> None:
        start = time.monotonic()
        probes = {f"probe.{name}": values for name, values in self.probes.items()}
        storage.write(self.path, "checkpoint", self.header, arrays | probes, overwrite=True)
        self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - start))

    def _open(self, asked: Config) -> tuple[Config, dict[str, Any]]:
        """Read the file, and return its settings and its plan if it is of this call."""
        header, self.arrays = storage.read(self.path, "checkpoint")
        with storage.refusing_damage(self.path, "checkpoint"):
            call, config = header["call"], fingerprint.with_former_defaults(asked, header)
            # A black box runs in float64 whatever precision it began in.
            dtype = call[fingerprint.PRECISION] if self.model.on_host else working_dtype()
        for name, ours in (fingerprint.settings(config) | self._describe(dtype)).items():
            if call.get(name, ours) != ours:  # A setting that is newer than the file is free.
                self.refuse(f"its {name} was {call[name]}, and is now {ours}")
        self.name = header.get("name", self.name)
        probes = {k[6:]: array for k, array in self.arrays.items() if k.startswith("probe.")}
        if self.model.on_host:
            self.probes = probes
        else:
            self._compare(probes, config)
        return config, header.get("plan", {})

    def _compare(self, probes: dict[str, np.ndarray], config: Config) -> None:
        with storage.refusing_damage(self.path, "checkpoint"):
            other = fingerprint.other_code(self.probes, probes)
        if other and "steady" not in probes:
            with jax.default_matmul_precision("default"):  # As such a file was written.
                other = fingerprint.other_code(fingerprint.probe(self.problem, config), probes)
        if other:
            self.refuse(f"its {other} gave other values")

    def _describe(self, dtype: Any) -> dict[str, Any]:
        initial = starts.distinct_inside(self.model.space, self.initial, dtype)
        return fingerprint.describe(self.problem, self.seeds, initial, dtype)

    def refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"checkpoint {self.path} is from another problem or setting: {difference}. It is left "
            "as it is; repeat the original call, or use another path."
        )
