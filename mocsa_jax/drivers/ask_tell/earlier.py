"""The user's earlier evaluations, from a result, a table or a file to the rows of a log."""

import os
import zipfile
from typing import NamedTuple

import numpy as np

from mocsa_jax.model.black_box.readings import Failure, Note, Notes, Readings, split_extra
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.outputs import entry_names
from mocsa_jax.model.space import Space
from mocsa_jax.results.front import Evaluated, Rows, columns_of
from mocsa_jax.results.result import Result
from mocsa_jax.storage.tables import Sheet, is_missing_value
from mocsa_jax.tools import checks, labels
from mocsa_jax.tools.labels import Table

# --- Finding a problem's columns in what the user passes as `evaluated`.

ARGUMENT = "evaluated"
MOST_SHOWN = 20  # Names in an error.

Columns = dict[str, np.ndarray]  # (k,) each, by name.


class Names(NamedTuple):
    """The columns of the problem's own `result.evaluated.to_dataframe()`."""

    objectives: list[str]
    variables: list[str]
    extras: dict[str, list[str]]
    constraints: list[str]
    violation: str
    failed: str
    failure: str

    @classmethod
    def of(cls, model: Model) -> "Names":
        variables = model.space.packing.column_names(model.space.names)
        of_extras = [entry_names((extra,)) for extra in model.extras]
        constraints = entry_names(model.constraints)
        groups = [list(model.objective_names), variables, *of_extras, constraints]
        status = ["violation", "failed", "failure"]
        distinct = iter(labels.distinct([name for group in groups for name in group] + status))
        objectives, variables, *of_extras, constraints = (
            [next(distinct) for _ in group] for group in groups
        )
        by_name = dict(zip(dict(model.extras), of_extras, strict=True))
        return cls(objectives, variables, by_name, constraints, *distinct)

    @property
    def of_extras(self) -> list[str]:
        return [column for group in self.extras.values() for column in group]

    @property
    def all(self) -> list[str]:
        status = [self.violation, self.failed, self.failure]
        return [*self.objectives, *self.variables, *self.of_extras, *self.constraints, *status]


def _opened(given: object, names: Names) -> Rows | Sheet | Table:
    """A file's content, and of a result its log. Anything else stays as it is."""
    if isinstance(given, str | os.PathLike):
        path = checks.as_path(ARGUMENT, given)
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


def _columns(source: Rows | Sheet | Table, model: Model, names: Names) -> Columns:
    """Those of `names` that it has. It needs f, x, and the constraints or their violation."""
    table = columns_of(source) if isinstance(source, Rows) else source
    found = labels.of_any(table)
    if found is None and not isinstance(table, Sheet):
        raise TypeError(
            f"{ARGUMENT} must be a result.evaluated, or a table or CSV file with the columns "
            f"{(names.objectives + names.variables)[:MOST_SHOWN]}, got {type(source).__name__}"
        )
    found = found or []
    required = {*names.objectives, *names.variables}
    matching = labels.matches(found, names.all)
    has_constraints = all(matching[name] for name in names.constraints)
    if not (has_constraints or isinstance(source, Rows)):  # A feasible front has no violation.
        required.add(names.violation)
    wanted = [name for name in names.all if name in required or matching[name]]
    keys = labels.keys(ARGUMENT, found, wanted, remedy="Rename its columns, or add that one")
    if isinstance(table, Sheet):
        return _from_sheet(table, dict(zip(wanted, keys, strict=True)), model, names)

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


def _from_sheet(sheet: Sheet, keys: dict[str, str], model: Model, names: Names) -> Columns:
    """`keys` has the sheet's own label for each name that is wanted."""
    pairs = zip(names.variables, model.space.packing.text_columns, strict=True)
    of_labels = {name for name, takes_text in pairs if takes_text} | {names.failure}
    of_either = {*names.of_extras, names.failed}
    sheet.find_decimal_mark([keys[name] for name in keys if name not in of_labels | of_either])
    read = {}
    for name, key in keys.items():
        convert = sheet.number_or_text if name in of_either else sheet.number
        cells = sheet.cells(key)
        values = [sheet.label(cell) if name in of_labels else convert(cell) for cell in cells]
        read[name] = np.array(values, object)
    return read


# --- From those columns to the rows of a log.

ROUNDING = 1e-6  # Of a variable's size. By so much a spreadsheet or float32 may pass a bound.
# What people and programs write in the column `failed`, in any letter case.
YES = {"true", "t", "yes", "y", "1", "1.0", "x", "failed"}
NO = {"false", "f", "no", "n", "0", "0.0", "-", "ok", "success"}


class Earlier(NamedTuple):
    """Points x (k, n) of the space, with their readings."""

    x: np.ndarray
    readings: Readings

    def averaged(self, count: int) -> Readings:
        """With each point's `count` values replaced by their mean over its rows that have them.

        A search takes one row of each point, and so the order of the rows does not matter.
        """
        numbers = self.readings.numbers.copy()
        rows = np.flatnonzero(np.isfinite(numbers[:, :count]).all(axis=1))
        _, points, sizes = np.unique(self.x[rows], axis=0, return_inverse=True, return_counts=True)
        for point in np.flatnonzero(sizes > 1):
            own = rows[points.ravel() == point]
            # So summed, neither the order nor equal values leave a rounding error.
            values = np.sort(numbers[own, :count], axis=0)
            numbers[own, :count] = values[0] + (values - values[0]).mean(axis=0)
        return self.readings._replace(numbers=numbers)


def checked(model: Model, given: object, equality_tolerance: float) -> Earlier:
    """What `given` holds for this problem. Rows that are no points of its space are left out."""
    names = Names.of(model)
    source = _opened(given, names)
    table = _columns(source, model, names)

    f = np.column_stack([_numbers(table, name) for name in names.objectives])
    constraints = _constraints(source, table, model, names, equality_tolerance)
    _apply_failures(table, names, f, constraints)
    floats, exact = _extras(table, model, names, len(f))
    readings = Readings(np.hstack([f, constraints, floats]), _notes(table, names, exact))

    x, kept = _points(source, table, model.space, names)
    return Earlier(x, readings.of_rows(kept))


def _notes(table: Columns, names: Names, exact_extras: list[dict[str, object]]) -> Notes:
    """One for each row, which marks it as an earlier evaluation."""
    reasons = table.get(names.failure, [""] * len(exact_extras))
    return {
        row: Note(_failure(reason), exact_extras[row], is_earlier=True)
        for row, reason in enumerate(reasons)
    }


def _numbers(table: Columns, name: str) -> np.ndarray:
    """(k,) a column that must hold numbers, or nothing."""
    for row, cell in enumerate(table[name] if table[name].dtype.kind in "OSU" else []):
        if isinstance(cell, str | bytes):
            raise TypeError(
                f"the column {name!r} of {ARGUMENT} must hold numbers, but row {row} has "
                f"{cell!r}. For a file with decimal commas, pass its path"
            )
    return table[name].astype(float)


def _apply_failures(table: Columns, names: Names, f: np.ndarray, constraints: np.ndarray) -> None:
    """Blank the objectives f (k, m) of a row that is marked as failed, but holds a penalty."""
    has_objectives = np.isfinite(f).all(axis=1)
    is_marked = np.array([_is_marked(table, names, row) for row in range(len(f))], bool)
    lacks_constraints = np.isnan(constraints).any(axis=1)
    f[is_marked & has_objectives & ~lacks_constraints] = np.nan
    unclear = np.flatnonzero(~is_marked & has_objectives & lacks_constraints)
    if len(unclear):
        raise ValueError(
            f"row {unclear[0]} of {ARGUMENT} has objectives but no {names.violation!r}; write 0 if "
            "it is feasible, or clear its objectives if it failed"
        )


def _is_marked(table: Columns, names: Names, row: int) -> bool:
    """Whether the row's `failed` says so, or else it gives a reason under `failure`."""
    columns = names.failed, names.failure
    mark, reason = (_word(table[name][row]) if name in table else "" for name in columns)
    if mark and mark not in YES | NO:
        raise ValueError(
            f"row {row} of {ARGUMENT} has {mark!r} in the column {names.failed!r}, which could "
            "mean either; write True for a point that failed, and False or nothing for any other"
        )
    has_reason = bool(reason) and reason not in NO
    if mark in NO and has_reason:
        raise ValueError(
            f"row {row} of {ARGUMENT} has the {names.failure!r} {reason!r}, but {names.failed!r} "
            "says that it did not fail; clear one of the two"
        )
    return mark in YES or has_reason


def _word(cell: object) -> str:
    """Its text in lower case; "" if it is empty."""
    return "" if _is_missing(cell) else labels.as_read(cell).casefold()


def _failure(reason: object) -> Failure:
    return next((each for each in Failure if each == _word(reason)), Failure.NO_VALUE)


def _constraints(
    source: object, table: Columns, model: Model, names: Names, equality_tolerance: float
) -> np.ndarray:
    """(k, p + q). If a table has only their summed violation, that goes to the first."""
    count, sizes = len(table[names.objectives[0]]), model.stated_sizes
    if names.constraints and all(name in table for name in names.constraints):
        return np.column_stack([_numbers(table, name) for name in names.constraints])
    was_limited = isinstance(source, Rows) and source.schema.limits
    if not sizes.constraints and (model.has_limits or was_limited):  # A violation is of limits.
        return np.zeros((count, 0))
    known = source.flat_constraints if isinstance(source, Evaluated) else None
    if known is not None:
        if known.shape[1] != sizes.constraints:
            raise ValueError(
                f"{ARGUMENT} is of a problem with {known.shape[1]} constraint(s), and this one has "
                f"{sizes.constraints}. Pass its to_dataframe(), with the violation as it is now"
            )
        return known

    violation = _numbers(table, names.violation) if names.violation in table else np.zeros(count)
    if (violation < 0).any():
        raise ValueError(
            f"the column {names.violation!r} of {ARGUMENT} must be 0 for a feasible point, and "
            f"else the sum by which constraints are broken, got {violation[violation < 0][0]}"
        )
    if not sizes.constraints and (violation > 0).any():
        raise ValueError(
            f"{ARGUMENT} has a violation, but this problem has no constraints; drop that column, "
            "or those rows"
        )
    constraints = np.zeros((count, sizes.constraints))
    slack = 0 if sizes.inequalities else equality_tolerance
    constraints[:, :1] = np.where(violation > 0, violation + slack, violation)[:, None]
    return constraints


def _extras(
    table: Columns, model: Model, names: Names, count: int
) -> tuple[np.ndarray, list[dict[str, object]]]:
    """Their columns (k, e), NaN where one is missing, and for each row those of its note."""
    parts, exact = [np.zeros((count, 0))], [dict[str, object]() for _ in range(count)]
    for name, shape in model.extras:
        cells = np.full((count, len(names.extras[name])), np.nan, object)
        for place, column in enumerate(names.extras[name]):
            cells[:, place] = table.get(column, np.nan)
        floats, plain = split_extra(f"{name} of {ARGUMENT}", cells.reshape(count, *shape))
        parts.append(floats.reshape(cells.shape))
        for row, value in enumerate(plain or []):
            exact[row][name] = value
    return np.hstack(parts), exact


def _points(
    source: object, table: Columns, space: Space, names: Names
) -> tuple[np.ndarray, np.ndarray]:
    """The points (j, n) of the space, and their rows (j,). It warns of any others."""
    if isinstance(source, Rows) and _has_same_codes(source, space):
        x, trouble = source.flat_x.astype(float), ""
        rows = np.arange(len(x))
    else:
        pairs = zip(names.variables, space.packing.text_columns, strict=True)
        columns = {
            name: table[name] if is_text else _numbers(table, name) for name, is_text in pairs
        }
        x, troubles = _codes(space, list(columns.values()))
        rows = _complete_rows(columns, has_codes=~np.isnan(x).any(axis=1))
        x, trouble = x[rows], next((troubles[row] for row in rows.tolist() if row in troubles), "")

    is_inside = _is_inside(space, x)
    kept = np.flatnonzero(is_inside.all(axis=1))
    if len(kept) < len(x):
        row, code = np.argwhere(~is_inside)[0]
        checks.warn(
            f"{ARGUMENT} has {len(x) - len(kept)} row(s) outside the bounds, which are left out: "
            + (trouble or f"row {rows[row]} has no possible value of {space.names[code]}")
        )
    return space.in_float64(x[kept]), rows[kept]


def _is_inside(space: Space, x: np.ndarray) -> np.ndarray:
    """(k, n) whether each code of x (k, n) is a possible one. A real may have been rounded."""
    least, greatest = space.limits
    rounding = np.where(space.integer, 0, ROUNDING * space.magnitudes)
    is_within_limits = (x >= least - rounding) & (x <= greatest + rounding)
    return is_within_limits & (~space.integer | (x == np.round(x)))


def _has_same_codes(rows: Rows, space: Space) -> bool:
    """A table would round those of a log scale."""
    theirs = rows.schema
    is_alike = theirs.packing.to_json() == space.packing.to_json()
    return is_alike and theirs.variable_names == space.names


def _codes(space: Space, columns: list[np.ndarray]) -> tuple[np.ndarray, dict[int, str]]:
    """(k, n) with NaN for a row that has none, such as one with a former option; and why."""
    try:
        return space.rows_of_columns(ARGUMENT, columns), {}
    except ValueError:
        x, troubles = np.full((len(columns[0]), space.size), np.nan), {}
    for row in range(len(x)):
        try:
            x[row] = space.rows_of_columns(ARGUMENT, [column[row : row + 1] for column in columns])
        except ValueError as error:
            troubles[row] = str(error)
    return x, troubles


def _complete_rows(variables: Columns, has_codes: np.ndarray) -> np.ndarray:
    """The rows that lack no variable, with a warning of the others.

    Those that have codes (k,) are complete, since an option may itself be None or look like NaN.
    """
    lacking = {}
    for row in np.flatnonzero(~has_codes).tolist():
        if missing := [name for name, column in variables.items() if _is_missing(column[row])]:
            lacking[row] = missing[0]
    if lacking:
        row, name = next(iter(lacking.items()))
        checks.warn(
            f"{ARGUMENT} has {len(lacking)} row(s) in which a variable is empty or NaN, which are "
            f"left out: row {row} has no value for {name}. Fill it in, or drop the row."
        )
    return np.setdiff1d(np.arange(len(has_codes)), list(lacking))


def _is_missing(cell: object) -> bool:
    return cell is None or (
        isinstance(cell, str | float | np.floating) and is_missing_value(str(cell))
    )
