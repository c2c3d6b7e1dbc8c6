"""Tables and series that carry names, such as those of pandas, read by name."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from mocsa_jax import checks

# A DataFrame, a Series or a structured array, known by its attributes since pandas is optional.
# The functions here take any other value too.
Table: TypeAlias = Any


def of(value: Table) -> list[str] | None:
    """The text labels of a table's columns or of a series' entries; None if there are none."""
    if hasattr(value, "iloc") and value.ndim == 1:  # A series has each label as an attribute.
        found = list(value.index)
    elif hasattr(value, "columns"):
        found = list(value.columns)
    else:
        found = list(getattr(getattr(value, "dtype", None), "names", None) or ())
    return found if any(isinstance(label, str) for label in found) else None


def aligned(value: Table, names: Sequence[str] | None) -> Table:
    """A series in the order of `names`, if it has just those labels; otherwise `value`."""
    found = of(value)
    if found is None or names is None or len(found) != len(names) or set(found) != set(names):
        return value
    return np.array([value[name] for name in names])


class Order:
    """The order in which to read the labels of what a function returns, or of what is told.

    It is that of `names`, where the labels are those. Other labels keep the order of their first
    appearance.
    """

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._names = list(names)
        self._first: list[str] = []

    def of(self, found: list[str]) -> list[str]:
        """The labels to read, in a table that has those `found`."""
        names = self._names or default_objective_names(len(found))
        misplaced = any(label in names and names.index(label) != i for i, label in enumerate(found))
        if set(names) <= set(found) or (misplaced and self._names):
            return names
        self._first = self._first or found
        return self._first if set(found) == set(self._first) else found


def objects(column: Table) -> np.ndarray:
    """(k,) a column's cells as they are, or the one entry of a series, which may be a tuple."""
    return np.fromiter(column if getattr(column, "ndim", 0) else [column], object)


def default_objective_names(count: int) -> list[str]:
    return [f"f{index + 1}" for index in range(count)]


def distinct(names: Iterable[str]) -> list[str]:
    """The columns of a table for these names. One must not hide an earlier one."""
    columns: dict[str, None] = {}
    for name in names:
        while name in columns:
            name += "_"
        columns[name] = None
    return list(columns)


def columns(argument: str, table: Table, names: Sequence[str]) -> list[Table]:
    """The table's column, or the series' entry, for each name. Others are ignored."""
    remedy = "Rename them, or pass an array to read by position"
    return [table[key] for key in keys(argument, of(table) or [], names, remedy)]


def keys(argument: str, found: Sequence[str], names: Sequence[str], remedy: str) -> list[str]:
    """For each name, its one label among those `found`."""
    counts = collections.Counter(found)
    # to_csv puts an apostrophe before a name that a spreadsheet would run.
    keys = [f"'{name}" if name not in counts and f"'{name}" in counts else name for name in names]
    for key in keys:
        if counts[key] != 1:
            trouble = "more than one column" if key in counts else "no column"
            unused = sorted(map(str, counts.keys() - set(keys)))
            raise ValueError(
                f"{argument} has {trouble} named {key!r}; its columns are read by name. "
                f"{remedy}.{checks.suggestion(key, unused)}"
            )
    return keys
