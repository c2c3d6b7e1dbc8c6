"""Saving a run at intervals, and resuming it only for the call that made it."""

import os
import time
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from mocsa_jax.config import Config
from mocsa_jax.model.definition import Problem, model_of
from mocsa_jax.model.space import working_dtype
from mocsa_jax.results import storage
from mocsa_jax.run import fingerprint, starts, stored_form
from mocsa_jax.run.ledger import Ledger

INTERVAL = 5.0  # Seconds; longer if saving would take over a twentieth of the time.


class Checkpoint:
    """Opens the file if there is one.

    Attributes:
        config: the caller's, but with the defaults that the file was written under.
        ledger: the stored run, or a blank one.
    """

    def __init__(
        self,
        path: Any,
        problem: Problem,
        config: Config,
        seeds: list[int],
        initial: np.ndarray,
        as_user: Callable[..., Any],
    ) -> None:
        self.path = storage.as_path("checkpoint", path)
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"checkpoint must be a regular file, and {self.path} is not")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"checkpoint cannot be written in {self.path.parent}")
        self.problem, self.config, self.seeds, self.initial = problem, config, seeds, initial
        self.due = 0.0
        self.probes = as_user(fingerprint.probe, problem, config)
        exists = self.path.exists()
        self.ledger = self._resume() if exists else Ledger.blank(model_of(problem), config, seeds)
        self.header = {
            "call": fingerprint.settings(self.config) | self._describe(working_dtype()),
            "defaults": fingerprint.settings(Config()),
        }

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def save(self, ledger: Ledger) -> None:
        start = time.monotonic()
        probes = {f"probe.{name}": values for name, values in self.probes.items()}
        arrays = stored_form.to_arrays(ledger) | probes
        storage.write(self.path, "checkpoint", self.header, arrays, overwrite=True)
        self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - start))

    def _resume(self) -> Ledger:
        header, arrays = storage.read(self.path, "checkpoint")
        model = model_of(self.problem)
        with storage.refusing_damage(self.path, "checkpoint"):
            call, self.config = (
                header["call"],
                fingerprint.with_former_defaults(self.config, header),
            )
            # A black box runs in float64 whatever precision it began in.
            dtype = call[fingerprint.PRECISION] if model.on_host else working_dtype()
        for name, ours in (fingerprint.settings(self.config) | self._describe(dtype)).items():
            if call.get(name, ours) != ours:  # A setting that is newer than the file is free.
                self._refuse(f"its {name} was {call[name]}, and is now {ours}")

        probes = {name[6:]: array for name, array in arrays.items() if name.startswith("probe.")}
        with storage.refusing_damage(self.path, "checkpoint"):
            other = fingerprint.other_code(self.probes, probes)
        if other and "steady" not in probes and model.on_host is None:
            with jax.default_matmul_precision("default"):  # As such a file was written.
                other = fingerprint.other_code(fingerprint.probe(self.problem, self.config), probes)
        if other:
            self._refuse(f"its {other} gave other values")
        with storage.refusing_damage(self.path, "checkpoint"):
            return stored_form.from_arrays(arrays, Ledger.blank(model, self.config, self.seeds))

    def _describe(self, dtype: Any) -> dict[str, Any]:
        initial = starts.distinct_inside(model_of(self.problem).space, self.initial, dtype)
        return fingerprint.describe(self.problem, self.seeds, initial, dtype)

    def _refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"checkpoint {self.path} is from another problem or setting: {difference}. It is left "
            "as it is; repeat the original call, or use another path."
        )
