"""Points with their objectives, as users read and export them."""

import collections
import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mocsa_jax.model import labels
from mocsa_jax.model.black_box.readings import Failure
from mocsa_jax.model.kinds.kind import subscripts
from mocsa_jax.model.packing import Packing
from mocsa_jax.storage import tables
from mocsa_jax.tools import checks
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.checks import PathLike

if TYPE_CHECKING:
    from pandas import DataFrame


class Schema(NamedTuple):
    """What the columns of x and f mean."""

    packing: Packing
    variable_names: tuple[str, ...]
    objective_names: tuple[str, ...]
    maximize: tuple[bool, ...]

    def minimized(self, f: np.ndarray) -> np.ndarray:
        """Negate the maximized objectives of f (..., m)."""
        return np.where(self.maximize, -f, f)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """k points. `schema` and `flat_x` (k, n) are for the package's own use.

    Attributes:
        f: (k, m) in the user's own units and signs.
        violation: (k,) the summed constraint violation; 0 if feasible.
        extras: by name, each with a leading axis of k.
        standard_error: (k, m) of `f` for a noisy problem; otherwise None.
    """

    schema: Schema
    flat_x: np.ndarray
    f: np.ndarray
    violation: np.ndarray
    extras: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)
    standard_error: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    def x(self) -> PyTree:
        """(k, n), or the pytree of the variables with a leading axis of k on every array."""
        return self.schema.packing.unflatten(self.flat_x)

    def __len__(self) -> int:
        return len(self.f)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """A row for each point: objectives, any standard errors, variables, extras, and the
        violation if it matters."""
        tables.write_csv(checks.as_path("path", path), tables.rows(columns_of(self)), overwrite)

    def to_dataframe(self) -> "DataFrame":
        """The columns of `to_csv`, in a DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                "to_dataframe needs pandas: pip install pandas, or use to_csv"
            ) from error
        return pandas.DataFrame(columns_of(self))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluated(Rows):
    """Every evaluation of a black box, in order. The last two attributes are the package's own.

    Attributes:
        violation: NaN for a failed point, unless it is known to break a constraint.
        constraints: (k, p + q) the inequalities and equalities; None from an early file.
        causes: (k,) the place in `Failure` of the reason, for a point that failed.
    """

    constraints: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    causes: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    def failed(self) -> np.ndarray:
        """(k,) no value came, or one that is not finite."""
        return np.isnan(self.violation) | ~np.isfinite(self.f).all(axis=1)

    @property
    def failure(self) -> np.ndarray:
        """(k,) why: "no value", "exception", "crash" or "timeout"; "" for a point with values."""
        reasons = np.array([failure.value for failure in Failure])
        return np.where(self.failed, reasons[0 if self.causes is None else self.causes], "")

    def __repr__(self) -> str:
        return f"Evaluated: {len(self):,} points, {failures_in_words(self)}"


def failures_in_words(log: Evaluated) -> str:
    """Such as '3 failed (timeout: 2, crash: 1)'."""
    counts = collections.Counter(log.failure[log.failed].tolist())
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in counts.most_common())
    return f"{counts.total():,} failed" + (f" ({reasons})" if counts else "")


def columns_of(rows: Rows) -> dict[str, np.ndarray]:
    """The columns (k,) of its table, by name."""
    packing, objectives = rows.schema.packing, rows.schema.objective_names
    pairs = list(zip(objectives, rows.f.T, strict=True))
    if rows.standard_error is not None:
        names = [f"{name} standard error" for name in objectives]
        pairs += zip(names, rows.standard_error.T, strict=True)
    variables = packing.column_names(rows.schema.variable_names)
    pairs += zip(variables, packing.columns(rows.flat_x), strict=True)
    for name, array in rows.extras.items():
        indices = subscripts(array.shape[1:])
        entries = array.reshape(len(array), len(indices)).T
        pairs += zip((name + index for index in indices), entries, strict=True)
    pairs += _status_columns(rows)
    names = labels.distinct(name for name, _ in pairs)
    return dict(zip(names, (column for _, column in pairs), strict=True))


def _status_columns(rows: Rows) -> list[tuple[str, np.ndarray]]:
    if not isinstance(rows, Evaluated):
        return [("violation", rows.violation)] if rows.violation.any() else []
    reasons = [("failure", rows.failure)] if rows.failed.any() else []
    return [("violation", rows.violation), ("failed", rows.failed), *reasons]
