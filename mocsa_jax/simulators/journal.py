"""Evaluations since the checkpoint was last saved, appended as each one ends.

The first line is JSON. Each other holds a seed's index and, in base 64, rows of float64.
"""

import base64
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mocsa_jax.results import storage

FORMAT_VERSION = 1
KIND = "mocsa_jax journal"


class Entry(NamedTuple):
    """Rows (k, columns) of points with their readings, for one of the seeds of the call."""

    seed_index: int
    rows: np.ndarray


class Journal:
    """Beside the checkpoint at `path`, for the run called `name`, with rows of `columns`.

    Attributes:
        found: what an earlier call of this run left.
    """

    def __init__(self, path: Path, name: str, columns: int) -> None:
        self.path = path.with_name(f"{path.name}.journal")
        self._name = name
        self._has_header = False
        self.found: list[Entry] = []
        if self.path.exists():
            with storage.refusing_damage(self.path, "journal"):
                self.found = self._read(columns)

    def append(self, seed_index: int, rows: np.ndarray) -> None:
        """Add an entry. The first one replaces what an earlier call left."""
        if not self._has_header:
            header = {"kind": KIND, "format_version": FORMAT_VERSION, "run": self._name}
            with storage.replacing(self.path, overwrite=True) as draft:
                draft.write(json.dumps(header).encode() + b"\n")
            self._has_header = True
        with self.path.open("ab") as file:
            file.write(b"%d %s\n" % (seed_index, base64.b64encode(rows.astype("<f8").tobytes())))

    def clear(self) -> None:
        """Remove the file, once the checkpoint holds all that is in it."""
        self.path.unlink(missing_ok=True)
        self._has_header = False

    def _read(self, columns: int) -> list[Entry]:
        # What follows the last end of line was cut off by a kill.
        first, *lines, _ = self.path.read_bytes().split(b"\n")
        header = json.loads(first)
        if header["kind"] != KIND or header["format_version"] > FORMAT_VERSION:
            raise ValueError(header)
        if header["run"] != self._name:  # Its own checkpoint has been removed.
            return []
        entries = []
        for line in lines:
            seed_index, text = line.split()
            numbers = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
            entries.append(Entry(int(seed_index), numbers.reshape(-1, columns)))
        return entries
