"""Evaluations since the checkpoint was last saved, appended as each one ends.

The first line is JSON. Each other holds a seed's place and, in base 64, rows of float64.
"""

import base64
import json
from pathlib import Path

import numpy as np

from mocsa_jax.results import storage

FORMAT_VERSION = 1
KIND = "mocsa_jax journal"


class Journal:
    """Beside the checkpoint at `path`, for the run called `name`, with rows of `width`.

    Attributes:
        found: what an earlier call left: the place of a seed, and rows (k, width).
    """

    def __init__(self, path: Path, name: str, width: int) -> None:
        self.path = path.with_name(f"{path.name}.journal")
        self.header = {"kind": KIND, "format_version": FORMAT_VERSION, "run": name}
        self.found: list[tuple[int, np.ndarray]] = []
        self.begun = False
        if not self.path.exists():
            return
        with storage.refusing_damage(self.path, "journal"):
            # What follows the last end of line was cut off by a kill.
            first, *lines, _ = self.path.read_bytes().split(b"\n")
            header = json.loads(first)
            if header["kind"] != KIND or header["format_version"] > FORMAT_VERSION:
                raise ValueError(header)
            for place, text in map(bytes.split, lines if header["run"] == name else ()):
                rows = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
                self.found.append((int(place), rows.reshape(-1, width)))

    def append(self, place: int, rows: np.ndarray) -> None:
        if not self.begun:
            with storage.replacing(self.path, overwrite=True) as draft:
                draft.write(json.dumps(self.header).encode() + b"\n")
            self.begun = True
        with self.path.open("ab") as file:
            file.write(b"%d %s\n" % (place, base64.b64encode(rows.astype("<f8").tobytes())))

    def clear(self) -> None:
        """Once the checkpoint holds it all."""
        self.path.unlink(missing_ok=True)
        self.begun = False
