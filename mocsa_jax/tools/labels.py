"""Tables and series that carry names, such as those of pandas, read by name."""

import ast
import collections
import enum
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from mocsa_jax.tools import checks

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


def of_any(value: Table) -> list[str] | None:
    """The same, where a dict counts as a table too."""
    return list(value) if isinstance(value, Mapping) else of(value)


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
    return [table[key] for key in keys(argument, of_any(table) or [], names, remedy)]


def by_name(argument: str, table: Table, names: Sequence[str] | None) -> Table:
    """(..., m) the cells under these `names`, if it has labels and shares one with them.

    Anything else stays as it is, to be read by position.
    """
    if not names or not any(matches(of_any(table) or [], names).values()):
        return table
    return np.stack(columns(argument, table, names), axis=-1)


def keys(argument: str, found: Sequence[str], names: Sequence[str], remedy: str) -> list[str]:
    """For each name, its one label among those `found`."""
    matching = matches(found, names)
    claims = collections.Counter(label for own in matching.values() for label in own)

    def refuse(trouble: str, hint: str) -> NoReturn:
        raise ValueError(f"{argument} has {trouble}; its columns are read by name. {remedy}.{hint}")

    for name, own in matching.items():
        if not own:
            unused = sorted(map(str, set(found) - claims.keys()))
            refuse(f"no column named {name!r}", checks.suggestion(name, unused))
        if len(own) > 1:
            hint = f" {own} differ only in letter case." if len(set(own)) > 1 else ""
            refuse(f"more than one column named {name!r}", hint)
        if claims[own[0]] > 1:
            rivals = [other for other in matching if own[0] in matching[other]]
            refuse(f"one column {own[0]!r} for {rivals}", " They differ only in letter case.")
    return [matching[name][0] for name in names]


def matches(found: Sequence[str], names: Iterable[str]) -> dict[str, list[str]]:
    """For each name, the labels `found` that are just that, or else that in another letter case."""
    as_written, in_any_case = collections.defaultdict(list), collections.defaultdict(list)
    for label in found:
        as_written[label].append(label)
    # to_csv puts an apostrophe before a name that a spreadsheet would run.
    exact = {name: as_written[name] or as_written[f"'{name}"] for name in names}
    taken = {label for own in exact.values() for label in own}
    for label in found:
        if label not in taken:
            in_any_case[as_read(label).casefold()].append(label)
    return {name: own or in_any_case[as_read(name).casefold()] for name, own in exact.items()}


# --- Text that stands for an option in tables and files, where the object itself cannot.

_ADDRESS = re.compile(r" at 0x[0-9a-f]+", re.IGNORECASE)  # It differs in every process.


def of_options(options: Sequence[object]) -> list[str]:
    """A distinct label for each option. Text is its own label."""
    texts = [option for option in options if type(option) is str]
    others = [of_option(option) for option in options if type(option) is not str]
    for_others = iter(distinct(texts + others)[len(texts) :])
    return [option if type(option) is str else next(for_others) for option in options]


def of_option(option: object) -> str:
    """A name if it has one, and else what Python prints."""
    if isinstance(option, enum.Enum):
        return option.name
    return str(getattr(option, "__name__", None) or without_addresses(str(option)))


def without_addresses(text: str) -> str:
    """What Python prints of some objects, as it is in any process."""
    return _ADDRESS.sub("", text)


def literal(option: object) -> str | None:
    """Python source that gives the option back, if there is any, as for None or a tuple."""
    try:
        again = ast.literal_eval(repr(option))
    except (SyntaxError, ValueError):
        return None
    return repr(option) if type(again) is type(option) else None


def plain(label: object) -> str:
    """Without the differences that typing it or saving it may make."""
    return unicodedata.normalize("NFC", str(label)).strip()


def as_read(cell: object) -> str:
    """`plain` for a cell of a file, which may have an apostrophe to mark it as text."""
    return plain(str(cell).strip().removeprefix("'"))
