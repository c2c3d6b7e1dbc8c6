"""The user's earlier evaluations, as rows of a log."""

from typing import NamedTuple

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model import extras
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.readings import Failure, Note, Readings
from mocsa_jax.model.space import Space
from mocsa_jax.results.rows import Evaluated, Rows
from mocsa_jax.simulators import earlier_tables
from mocsa_jax.simulators.earlier_tables import ARGUMENT, Columns, Names

ROUNDING = 1e-6  # Of a variable's size. By so much a spreadsheet or float32 may pass a bound.


class Earlier(NamedTuple):
    """Points x (k, n) of the space, with their readings."""

    x: np.ndarray
    readings: Readings


def checked(model: Model, given: object, equality_tolerance: float) -> Earlier:
    """What `given` holds for this problem. Rows that are no points of its space are left out."""
    names = Names.of(model)
    source = earlier_tables.opened(given, names)
    table = earlier_tables.columns(source, model, names)

    f = np.column_stack([_numbers(table, name) for name in names.objectives])
    constraints = _constraints(source, table, model, names, equality_tolerance)
    _apply_failures(table, names, f, constraints)
    floats, exact = _extras(table, model, names, len(f))
    reasons = table.get(names.failure, [""] * len(f))
    notes = {
        row: Note(_failure(reason), exact[row], is_earlier=True)
        for row, reason in enumerate(reasons)
    }
    readings = Readings(np.hstack([f, constraints, floats]), notes)

    x, kept = _points(source, table, model.space, names)
    return Earlier(x, readings.of_rows(kept))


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
    is_marked = table[names.failed] == 1 if names.failed in table else np.zeros(len(f), bool)
    has_objectives = np.isfinite(f).all(axis=1)
    lacks_constraints = np.isnan(constraints).any(axis=1)
    f[is_marked & has_objectives & ~lacks_constraints] = np.nan
    unclear = np.flatnonzero(~is_marked & has_objectives & lacks_constraints)
    if len(unclear):
        raise ValueError(
            f"row {unclear[0]} of {ARGUMENT} has objectives but no {names.violation!r}; write 0 if "
            "it is feasible, or clear its objectives if it failed"
        )


def _failure(reason: object) -> Failure:
    return next((each for each in Failure if each == str(reason).strip()), Failure.NO_VALUE)


def _constraints(
    source: object, table: Columns, model: Model, names: Names, equality_tolerance: float
) -> np.ndarray:
    """(k, p + q). A table has only their summed violation, which then goes to the first."""
    count, sizes = len(table[names.objectives[0]]), model.sizes
    known = source.constraints if isinstance(source, Evaluated) else None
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
        floats, plain = extras.split(f"{name} of {ARGUMENT}", cells.reshape(count, *shape))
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
    else:
        pairs = zip(names.variables, space.packing.text_columns, strict=True)
        columns = [table[name] if is_text else _numbers(table, name) for name, is_text in pairs]
        x, trouble = _codes(space, columns)

    least, greatest = space.limits
    rounding = np.where(space.integer, 0, ROUNDING * space.magnitudes)
    is_inside = (x >= least - rounding) & (x <= greatest + rounding)
    is_inside &= ~space.integer | (x == np.round(x))
    kept = np.flatnonzero(is_inside.all(axis=1))
    if len(kept) < len(x):
        row, code = np.argwhere(~is_inside)[0]
        checks.warn(
            f"{ARGUMENT} has {len(x) - len(kept)} row(s) outside the bounds, which are left out: "
            + (trouble or f"row {row} has no possible value of {space.names[code]}")
        )
    return space.in_float64(x[kept]), kept


def _has_same_codes(rows: Rows, space: Space) -> bool:
    """A table would round those of a log scale."""
    theirs = rows.schema
    is_alike = theirs.packing.to_json() == space.packing.to_json()
    return is_alike and theirs.variable_names == space.names


def _codes(space: Space, columns: list[np.ndarray]) -> tuple[np.ndarray, str]:
    """(k, n) with NaN for a row that has none, such as one with a former option, and a reason."""
    try:
        return space.rows_of_columns(ARGUMENT, columns), ""
    except ValueError:
        x, trouble = np.full((len(columns[0]), space.size), np.nan), ""
    for row in range(len(x)):
        try:
            x[row] = space.rows_of_columns(ARGUMENT, [column[row : row + 1] for column in columns])
        except ValueError as error:
            trouble = trouble or str(error)
    return x, trouble
