"""Finding a problem's columns in what the user passes as `evaluated`."""

import os
import zipfile
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mocsa_jax.model import labels
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.kinds.kind import subscripts
from mocsa_jax.model.labels import Table
from mocsa_jax.results import storage
from mocsa_jax.results.result import Result
from mocsa_jax.results.rows import Rows, columns_of
from mocsa_jax.results.spreadsheets import Sheet

ARGUMENT = "evaluated"
MOST_SHOWN = 20  # Names in an error.

Columns = dict[str, np.ndarray]  # (k,) each, by name.


class Names(NamedTuple):
    """The columns of the problem's own `result.evaluated.to_dataframe()`."""

    objectives: list[str]
    variables: list[str]
    extras: dict[str, list[str]]
    violation: str
    failed: str
    failure: str

    @classmethod
    def of(cls, model: Model) -> "Names":
        variables = model.space.packing.column_names(model.space.names)
        of_extras = [[name + index for index in subscripts(shape)] for name, shape in model.extras]
        groups = [list(model.objective_names), variables, *of_extras]
        status = ["violation", "failed", "failure"]
        distinct = iter(labels.distinct([name for group in groups for name in group] + status))
        objectives, variables, *of_extras = ([next(distinct) for _ in group] for group in groups)
        by_name = dict(zip(dict(model.extras), of_extras, strict=True))
        return cls(objectives, variables, by_name, *distinct)

    @property
    def of_extras(self) -> list[str]:
        return [column for columns in self.extras.values() for column in columns]

    @property
    def all(self) -> list[str]:
        status = [self.violation, self.failed, self.failure]
        return [*self.objectives, *self.variables, *self.of_extras, *status]


def opened(given: object, names: Names) -> Rows | Sheet | Table:
    """A file's content, and of a result its log. Anything else stays as it is."""
    if isinstance(given, str | os.PathLike):
        path = storage.as_path(ARGUMENT, given)
        if not path.exists():
            raise FileNotFoundError(f"{ARGUMENT} names the file {path}, which does not exist")
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise ValueError(f"{ARGUMENT} cannot read the workbook {path}; save its sheet as CSV")
        if not (path.suffix == ".npz" or (path.is_file() and zipfile.is_zipfile(path))):
            return Sheet(path, names.all)
        given = Result.load(path)
    if isinstance(given, Result) and given.evaluated is not None:
        return given.evaluated
    return given


def columns(source: Rows | Sheet | Table, model: Model, names: Names) -> Columns:
    """Those of `names` that it has. It needs the objectives, the variables and any violation."""
    table = columns_of(source) if isinstance(source, Rows) else source
    found = list(table) if isinstance(table, Mapping) else labels.of(table)
    if found is None and not isinstance(table, Sheet):
        raise TypeError(
            f"{ARGUMENT} must be a result.evaluated, or a table or CSV file with the columns "
            f"{(names.objectives + names.variables)[:MOST_SHOWN]}, got {type(source).__name__}"
        )
    found = found or []
    required = {*names.objectives, *names.variables}
    if model.sizes.constraints and not isinstance(source, Rows):  # A feasible front has none.
        required.add(names.violation)
    present = required.union(found)
    wanted = [name for name in names.all if name in present or f"'{name}" in present]
    keys = labels.keys(ARGUMENT, found, wanted, remedy="Rename its columns, or add that one")
    if isinstance(table, Sheet):
        return _from_sheet(table, wanted, model, names)

    read = {name: _as_column(table[key]) for name, key in zip(wanted, keys, strict=True)}
    if len(shapes := {column.shape for column in read.values()}) > 1:
        raise ValueError(f"the columns of {ARGUMENT} must be of one length, got {sorted(shapes)}")
    return read


def _as_column(column: Table) -> np.ndarray:
    if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(object, na_value=np.nan)  # pandas's own missing value is no float.
    return (
        np.fromiter(column, object) if isinstance(column, list | tuple) else np.atleast_1d(column)
    )


def _from_sheet(sheet: Sheet, wanted: list[str], model: Model, names: Names) -> Columns:
    pairs = zip(names.variables, model.space.packing.text_columns, strict=True)
    of_labels = {name for name, takes_text in pairs if takes_text} | {names.failure}
    of_either = {*names.of_extras, names.failed}
    sheet.find_decimal_mark([name for name in wanted if name not in of_labels | of_either])
    read = {}
    for name in wanted:
        convert = sheet.number_or_text if name in of_either else sheet.number
        cells = sheet.cells(name)
        values = [sheet.label(cell) if name in of_labels else convert(cell) for cell in cells]
        read[name] = np.array(values, object)
    return read
