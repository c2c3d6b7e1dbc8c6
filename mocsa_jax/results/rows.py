"""Points with their objectives, as users read and export them."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mocsa_jax.arrays import PyTree
from mocsa_jax.model.kinds.kind import subscripts
from mocsa_jax.model.packing import Packing
from mocsa_jax.results import storage, tables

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

    def to_csv(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """A row for each point: objectives, any standard errors, variables, extras, and the
        violation if it matters."""
        tables.write_csv(storage.as_path("path", path), tables.rows(self._columns()), overwrite)

    def to_dataframe(self) -> "DataFrame":
        """The columns of `to_csv`, in a DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                "to_dataframe needs pandas: pip install pandas, or use to_csv"
            ) from error
        return pandas.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        packing = self.schema.packing
        objectives = self.schema.objective_names
        pairs = list(zip(objectives, self.f.T, strict=True))
        if self.standard_error is not None:
            names = [f"{name} standard error" for name in objectives]
            pairs += zip(names, self.standard_error.T, strict=True)
        variables = packing.column_names(self.schema.variable_names)
        pairs += zip(variables, packing.columns(self.flat_x), strict=True)
        for name, array in self.extras.items():
            indices = subscripts(array.shape[1:])
            entries = array.reshape(len(array), len(indices)).T
            pairs += zip((name + index for index in indices), entries, strict=True)
        columns: dict[str, np.ndarray] = {}
        for name, column in pairs + self._status_columns():
            while name in columns:  # One must not hide another.
                name += "_"
            columns[name] = column
        return columns

    def _status_columns(self) -> list[tuple[str, np.ndarray]]:
        return [("violation", self.violation)] if self.violation.any() else []


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluated(Rows):
    """Every evaluation of a black box, in order."""

    @property
    def failed(self) -> np.ndarray:
        """(k,) no value came, or one that is not finite. The violation is then NaN."""
        return np.isnan(self.violation)

    def _status_columns(self) -> list[tuple[str, np.ndarray]]:
        return [("violation", self.violation), ("failed", self.failed)]

    def __repr__(self) -> str:
        return f"Evaluated: {len(self):,} points, {self.failed.sum():,} failed"
