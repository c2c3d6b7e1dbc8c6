"""What was told or given out since the checkpoint was saved, appended as it happens.

The first line is JSON. Each other holds a seed's index and, in base 64, rows of float64. From
version 2 on, JSON may follow them, with notes or to say that the points were only given out.
"""

import base64
import contextlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mocsa_jax.model.black_box.readings import NO_NOTES, Notes, notes_from_json, notes_to_json
from mocsa_jax.storage import files

FORMAT_VERSION = 2  # The newest. A file has the oldest that will do.
KIND = "mocsa_jax journal"


class Entry(NamedTuple):
    """Rows (k, columns) of points with their readings, for one of the seeds of the call.

    Attributes:
        is_told: if not, the points were given out, and their readings mean nothing.
    """

    seed_index: int
    rows: np.ndarray
    notes: Notes = NO_NOTES
    is_told: bool = True

    @property
    def oldest_format(self) -> int:
        return 1 if self.is_told and not self.notes else 2


class Journal:
    """Beside the checkpoint at `path`, for the run called `name`, with rows of `columns`.

    Processes may share the file if they hold a lock, and call `news` before `append`.
    """

    def __init__(self, path: Path, name: str, columns: int) -> None:
        self.path = path.with_name(f"{path.name}.journal")
        self._name = name
        self._columns = columns
        self._version = 0  # That of the file; 0 while there is none of this run.
        self._length = 0  # The bytes that are read or written, up to the end of a whole record.

    def news(self) -> list[Entry]:
        """The entries that this object has neither returned nor written before."""
        size = self.path.stat().st_size if self.path.exists() else -1
        if size < self._length:
            self._version = self._length = 0
        if size < 0 or size == self._length > 0:
            return []
        with self.path.open("rb") as file:
            file.seek(self._length)
            content = file.read()
        with files.refusing_damage(self.path, "journal"):
            return self._read(content)

    def append(self, entry: Entry, *, syncs: bool) -> None:
        """Add the entry whole, or raise and add nothing. If it `syncs`, it outlasts a power cut."""
        if self._version < entry.oldest_format:
            self._rewrite_as(entry.oldest_format)
        record = _encoded(entry)
        try:
            with self.path.open("r+b") as file:
                file.truncate(self._length)  # A kill may have left a torn record.
                file.seek(self._length)
                file.write(record)
                file.flush()
                if syncs:
                    os.fsync(file.fileno())
        except BaseException:
            with contextlib.suppress(OSError):
                os.truncate(self.path, self._length)
            raise
        self._length += len(record)

    def clear(self) -> None:
        """Remove the file, once the checkpoint holds all that is in it."""
        self.path.unlink(missing_ok=True)
        self._version = self._length = 0

    def _rewrite_as(self, version: int) -> None:
        """Headers of all versions are equally long, so other readers keep their places."""
        header = {"kind": KIND, "format_version": version, "run": self._name}
        content = json.dumps(header).encode() + b"\n"
        if self._length:
            content += self.path.read_bytes()[len(content) : self._length]
        with files.replacing(self.path, overwrite=True) as draft:
            draft.write(content)
        self._version, self._length = version, len(content)

    def _read(self, content: bytes) -> list[Entry]:
        # A kill leaves a record without its end, and a power cut may leave one with a hole.
        *lines, _ = content.split(b"\n")
        if lines and b"\0" in lines[-1]:
            lines.pop()
        records = lines
        if not self._length:
            header, records = json.loads(lines[0]), lines[1:]
            if header["kind"] != KIND or header["format_version"] > FORMAT_VERSION:
                raise ValueError(header)
            if header["run"] != self._name:  # Its own checkpoint has been removed.
                return []
            self._version = header["format_version"]
        entries = [_decoded(record, self._columns) for record in records]
        self._length += sum(len(line) + 1 for line in lines)
        return entries


def _encoded(entry: Entry) -> bytes:
    parts = [b"%d" % entry.seed_index, base64.b64encode(entry.rows.astype("<f8").tobytes())]
    if entry.oldest_format > 1:
        more = {"notes": notes_to_json(entry.notes), "is_told": entry.is_told}
        parts.append(json.dumps(more).encode())
    return b" ".join(parts) + b"\n"


def _decoded(record: bytes, columns: int) -> Entry:
    seed_index, text, *rest = record.split(b" ", 2)
    rows = np.frombuffer(base64.b64decode(text, validate=True), "<f8").reshape(-1, columns)
    if not rest:
        return Entry(int(seed_index), rows)
    more = json.loads(rest[0])
    return Entry(int(seed_index), rows, notes_from_json(more["notes"]), more["is_told"])
