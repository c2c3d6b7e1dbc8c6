"""What is kept of a black box's evaluations: a row of floats for each, and for some a note."""

import enum
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mocsa_jax.model.containers import Json


class Failure(enum.StrEnum):
    """Why a point failed. Users read these words, and files hold them or their places."""

    NO_VALUE = "no value"
    EXCEPTION = "exception"
    CRASH = "crash"
    TIMEOUT = "timeout"


class Note(NamedTuple):
    """What a row of floats cannot say of its point.

    Attributes:
        failure: why it has no finite values, if it has none.
        extras: by name, those that no float holds exactly, and all of a failed point.
        is_earlier: it was not evaluated in this run, but came through `evaluated`.
    """

    failure: Failure = Failure.NO_VALUE
    extras: Mapping[str, Json] = {}
    is_earlier: bool = False


Notes = Mapping[int, Note]  # By row.
NO_NOTES: Notes = {}


class Readings(NamedTuple):
    """Of k points.

    Attributes:
        numbers: (k, width) the values in the user's signs, then the extras.
    """

    numbers: np.ndarray
    notes: Notes = NO_NOTES

    def of_rows(self, rows: Sequence[int] | np.ndarray) -> "Readings":
        """Those of some of the points, by their indices."""
        notes = {new: self.notes[old] for new, old in enumerate(rows) if old in self.notes}
        return Readings(self.numbers[rows], notes)


def notes_to_json(notes: Notes) -> Json:
    """Plain data, for a journal or a checkpoint."""
    return {row: note._asdict() | {"extras": dict(note.extras)} for row, note in notes.items()}


def notes_from_json(data: Json) -> Notes:
    """The inverse of `notes_to_json`."""
    return {
        int(row): Note(Failure(note["failure"]), note["extras"], note["is_earlier"])
        for row, note in data.items()
    }
