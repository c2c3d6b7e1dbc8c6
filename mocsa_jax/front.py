"""A set of solutions, as users read it."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mocsa_jax import pareto, picking, plots, storage, tables
from mocsa_jax.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Columns(NamedTuple):
    """What the columns of x and f mean."""

    layout: Layout
    variable_names: tuple[str, ...]
    objective_names: tuple[str, ...]
    maximize: tuple[bool, ...]

    def minimized(self, f: np.ndarray) -> np.ndarray:
        """Negate the maximized objectives of f (..., m)."""
        return np.where(self.maximize, -f, f)


class Solution(NamedTuple):
    """One solution: x in the user's shape, f (m,), and its row in the front."""

    x: Any
    f: np.ndarray
    row: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """k distinct, non-dominated solutions, sorted by the first objective.

    Attributes:
        f: (k, m) in the user's own units and signs.
        violation: (k,) the summed constraint violation; 0 if feasible.
    """

    _columns: Columns
    _x: np.ndarray
    f: np.ndarray
    violation: np.ndarray

    @property
    def x(self) -> Any:
        """(k, n), or the pytree of the bounds with a leading axis of k on every array."""
        return self._columns.layout.unflatten(self._x)

    @property
    def feasible(self) -> bool:
        """False if no feasible solution was found; the least-violating ones are here instead."""
        return not self.violation.any()

    @property
    def objective_names(self) -> tuple[str, ...]:
        return self._columns.objective_names

    @property
    def variable_names(self) -> tuple[str, ...]:
        return self._columns.variable_names

    def __len__(self) -> int:
        return len(self.f)

    def pick(self, *, weights: Any = None, limits: Any = None) -> Solution:
        """One solution: the knee, unless `weights` are given, of those within `limits`.

        Args:
            weights: how much each objective matters, as a list or a dict by name.
            limits: the worst acceptable value of each objective, as a list (None for no limit)
                or a dict by name.
        """
        names, f = self.objective_names, self._columns.minimized(self.f)
        allowed: Any = np.ones(len(f), bool)
        if limits is not None:
            worst = self._columns.minimized(picking.per_objective("limits", limits, names))
            allowed = ~(f > worst.astype(f.dtype)).any(axis=1)
            if not allowed.any():
                raise ValueError(f"no solution meets limits={limits!r}; {self._ranges('; ')}")
        shares = None
        if weights is not None:
            shares = picking.per_objective("weights", weights, names)
            shares = np.where(np.isnan(shares), 0, shares)
            if (shares < 0).any() or not 0 < shares.sum() < np.inf:
                raise ValueError(f"weights must be finite, at least 0, not all 0, got {weights!r}")
        row = picking.choose(f.astype(float), allowed, shares)
        return Solution(
            self._columns.layout.unflatten(self._x[row].copy()), self.f[row].copy(), row
        )

    def plot(self, ax: "Axes | None" = None, *, true_front: Any = None) -> "Axes":
        """Draw the front, over the points `true_front` (j, m) if given. See `plots.fronts`."""
        return plots.fronts([self], ax, true_front=true_front)

    def to_csv(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """A row for each solution: objectives, variables, and the violation if infeasible."""
        header, columns = [*self.objective_names, *self.variable_names], [self.f, self._x]
        if not self.feasible:
            header, columns = [*header, "violation"], [*columns, self.violation]
        rows = [header, *np.column_stack(columns).tolist()]
        tables.write_csv(storage.as_path("path", path), rows, overwrite)

    def __repr__(self) -> str:
        return f"Front: {self._count()}\n  " + self._ranges("\n  ")

    def _count(self) -> str:
        solutions = f"solution{'' if len(self) == 1 else 's'}"
        if self.feasible:
            return f"{len(self)} {solutions}"
        return f"{len(self)} infeasible {solutions} (violation {self.violation.min():.6g})"

    def _ranges(self, separator: str) -> str:
        spans = zip(self.objective_names, self._columns.maximize, self.f.T, strict=True)
        return separator.join(
            f"{name}{' (maximized)' * up}: {values.min():.6g} to {values.max():.6g}"
            for name, up, values in spans
        )


def best_of(columns: Columns, x: np.ndarray, f: np.ndarray, violation: np.ndarray) -> Front:
    """The front of any solutions: the feasible ones, or else the least-violating."""
    rows = np.flatnonzero(violation <= violation.min() * (1 + 8 * np.finfo(violation.dtype).eps))
    rows = rows[pareto.non_dominated(columns.minimized(f[rows]))]
    rows = rows[np.argsort(f[rows, 0], kind="stable")]
    return Front(columns, x[rows], f[rows], violation[rows])


def merged(fronts: list[Front]) -> Front:
    parts = zip(*((front._x, front.f, front.violation) for front in fronts), strict=True)
    return best_of(fronts[0]._columns, *map(np.concatenate, parts))
