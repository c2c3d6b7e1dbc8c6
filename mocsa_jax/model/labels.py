"""Tables and series that carry names, such as those of pandas, read by name."""

import collections
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mocsa_jax import checks

# A DataFrame, a Series or a structured array, known by its attributes since pandas is optional.
# The functions here take any other value too.
Table: TypeAlias = Any


def of(value: Table) -> list[str] | None:
    """The text labels of a table's columns or of a series' entries; None if there are none."""
    if hasattr(value, "columns"):
        found = list(value.columns)
    elif hasattr(value, "iloc"):
        found = list(value.index)
    else:
        found = list(getattr(getattr(value, "dtype", None), "names", None) or ())
    return found if any(isinstance(label, str) for label in found) else None


def aligned(value: Table, names: Sequence[str] | None) -> Table:
    """A series in the order of `names`, if it has just those labels; otherwise `value`."""
    found = of(value)
    if found is None or names is None or len(found) != len(names) or set(found) != set(names):
        return value
    return np.array([value[name] for name in names])


def columns(argument: str, table: Table, names: Sequence[str]) -> list[Table]:
    """The table's column, or the series' entry, for each name. Others are ignored."""
    found = collections.Counter(of(table))
    # to_csv puts an apostrophe before a name that a spreadsheet would run.
    keys = [f"'{name}" if name not in found and f"'{name}" in found else name for name in names]
    for key in keys:
        if found[key] != 1:
            trouble = "more than one column" if key in found else "no column"
            unused = sorted(map(str, found.keys() - set(keys)))
            raise ValueError(
                f"{argument} has {trouble} named {key!r}; its columns are read by name. Rename "
                f"them, or pass an array to read by position.{checks.suggestion(key, unused)}"
            )
    return [table[key] for key in keys]
