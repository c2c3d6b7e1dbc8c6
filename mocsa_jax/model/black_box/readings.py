"""What is kept of a black box's evaluations: a row of floats for each, and for some a note."""

import contextlib
import datetime
import enum
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mocsa_jax.model import outputs
from mocsa_jax.model.containers import Json
from mocsa_jax.model.kinds.numeric import LARGEST_INTEGER
from mocsa_jax.model.outputs import Output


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


# --- Extras that no float holds exactly: text, and integers beyond 2**53.
#
# They are kept in notes, as plain Python data, and come back in arrays of objects or of int64.

_TEXT = (str, bytes, os.PathLike, datetime.date, np.datetime64)


def split_extra(name: str, value: Output) -> tuple[np.ndarray, Json]:
    """An extra as floats, and also as plain data if those would not do; otherwise None."""
    array = np.asarray(value)
    may_hold_integers = array.dtype.kind != "f" or isinstance(value, list | tuple)
    if array.dtype.kind in "biuf" and not (may_hold_integers and _is_large(array)):
        return outputs.numbers(name, array.astype(int) if array.dtype == bool else value), None
    # NumPy has made a list's entries all of one type, and would make a time an integer.
    objects = array.astype(str) if array.dtype.kind == "M" else np.asarray(value, object)
    entries = [_plain(name, entry) for entry in objects.flat]
    numbers = [np.nan if _needs_note(entry) else entry for entry in entries]
    floats = np.array(numbers, float).reshape(array.shape)
    if not any(map(_needs_note, entries)):
        return floats, None
    return floats, np.array(entries, object).reshape(array.shape).tolist()


def _is_large(array: np.ndarray) -> bool:
    return bool((abs(array.astype(float)) >= LARGEST_INTEGER).any())


def _plain(name: str, entry: Output) -> str | int | float:
    if isinstance(entry, _TEXT):
        return os.fsdecode(entry) if isinstance(entry, bytes | os.PathLike) else str(entry)
    if isinstance(entry, int | np.integer | np.bool_):
        return int(entry)
    return float(outputs.numbers(name, entry))


def _needs_note(entry: object) -> bool:
    return isinstance(entry, str) or (isinstance(entry, int) and abs(entry) > LARGEST_INTEGER)


def extras_with_notes(
    extras: Mapping[str, np.ndarray], notes: Notes, count: int
) -> dict[str, np.ndarray]:
    """The extras (count, ...) by name, with what the notes of those rows add to them."""
    columns = dict(extras)
    for row, note in notes.items():
        for name, plain in note.extras.items():
            value = np.array(plain, object)
            # A failed point may have extras of its own, or of other shapes.
            while name in columns and columns[name].shape[1:] != value.shape:
                name += "_"
            if name not in columns:
                columns[name] = np.full((count, *value.shape), np.nan)
            columns[name] = columns[name].astype(object, copy=False)
            columns[name][row, ...] = value
    return {name: narrowed_extra(column) for name, column in columns.items()}


def narrowed_extra(column: np.ndarray) -> np.ndarray:
    """An array of objects as floats if they will do, or else as int64 if that will.

    Beside text a missing entry becomes "", and beside large integers it stays NaN.
    """
    if column.dtype != object:
        return column
    entries = column.ravel().tolist()
    if not any(map(_needs_note, entries)):
        return column.astype(float)
    if any(isinstance(entry, str) for entry in entries):
        entries = [entry if entry == entry else "" for entry in entries]
    else:
        entries = [int(entry) if entry % 1 == 0 else entry for entry in entries]
    if all(isinstance(entry, int) for entry in entries):
        with contextlib.suppress(OverflowError):
            return np.array(entries, np.int64).reshape(column.shape)
    return np.array(entries, object).reshape(column.shape)


def joined_extra(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Their rows in one array. NumPy would round integers that meet floats."""
    if len({column.dtype.kind for column in columns}) == 1:
        return np.concatenate(columns)
    return narrowed_extra(np.concatenate([column.astype(object) for column in columns]))
