"""A set of solutions, as users read it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mocsa_jax import checks, pareto, plots
from mocsa_jax.results import picking, subsets
from mocsa_jax.results.rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SUBSETS = {"spread": subsets.evenly, "igd_plus": subsets.by_igd_plus}


class Solution(NamedTuple):
    """One solution: x in the user's shape, f (m,), and its row in the front."""

    x: Any
    f: np.ndarray
    row: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front(Rows):
    """k distinct, non-dominated solutions, sorted by the first objective."""

    @property
    def feasible(self) -> bool:
        """False if no feasible solution was found; the least-violating ones are here instead."""
        return not self.violation.any()

    @property
    def objective_names(self) -> tuple[str, ...]:
        return self.schema.objective_names

    @property
    def variable_names(self) -> tuple[str, ...]:
        return self.schema.variable_names

    def pick(self, *, weights: Any = None, limits: Any = None) -> Solution:
        """One solution: the knee, unless `weights` are given, of those within `limits`.

        Args:
            weights: how much each objective matters, as a list or a dict by name.
            limits: the worst acceptable value of each objective, as a list (None for no limit)
                or a dict by name.
        """
        names, f = self.objective_names, self.schema.minimized(self.f)
        allowed: Any = np.ones(len(f), bool)
        if limits is not None:
            worst = self.schema.minimized(picking.per_objective("limits", limits, names))
            allowed = ~(f > worst.astype(f.dtype)).any(axis=1)
            if not allowed.any():
                ranges = ranges_in_words(self, "; ")
                raise ValueError(f"no solution meets limits={limits!r}; {ranges}")
        shares = None
        if weights is not None:
            shares = picking.per_objective("weights", weights, names)
            shares = np.where(np.isnan(shares), 0, shares)
            if (shares < 0).any() or not 0 < shares.sum() < np.inf:
                raise ValueError(f"weights must be finite, at least 0, not all 0, got {weights!r}")
        row = picking.choose(f.astype(float), allowed, shares)
        return Solution(
            self.schema.packing.unflatten(self.flat_x[row].copy()), self.f[row].copy(), row
        )

    def subset(self, k: int, *, by: str = "spread") -> "Front":
        """A front of at most `k` of these solutions.

        Args:
            by: "spread" for the most even, with the ends; "igd_plus" for those that best stand
                for the rest, which favours knees.
        """
        checks.whole_number("k", k, 1)
        choose = _SUBSETS[checks.choice("by", by, list(_SUBSETS))]
        f, rows = self.schema.minimized(self.f).astype(float), np.arange(len(self))
        if k < len(self):
            rows = np.sort(choose((f - f.min(axis=0)) / pareto.ranges(f), k))
        return part_of(self, rows)

    def plot(self, ax: "Axes | None" = None, *, true_front: Any = None) -> "Axes":
        """Draw the front, over the points `true_front` (j, m) if given. See `plots.fronts`."""
        return plots.fronts([self], ax, true_front=true_front)

    def __repr__(self) -> str:
        return f"Front: {count_in_words(self)}\n  " + ranges_in_words(self, "\n  ")


def part_of(points: Rows, rows: np.ndarray) -> Front:
    arrays = (array[rows] for array in (points.flat_x, points.f, points.violation))
    return Front(points.schema, *arrays, extras={k: a[rows] for k, a in points.extras.items()})


def best_of(points: Rows) -> Front:
    """The front of any points: the feasible ones, or else the least-violating."""
    f, violation = points.f, points.violation
    least = np.fmin.reduce(violation, initial=np.inf)
    rows = np.flatnonzero(violation <= least * (1 + 8 * np.finfo(violation.dtype).eps))
    rows = rows[pareto.non_dominated(points.schema.minimized(f[rows]))]
    return part_of(points, rows[np.argsort(f[rows, 0], kind="stable")])


def merged(sets: Sequence[Rows]) -> Front:
    parts = zip(*((each.flat_x, each.f, each.violation) for each in sets), strict=True)
    extras = {name: np.concatenate([each.extras[name] for each in sets]) for name in sets[0].extras}
    return best_of(Rows(sets[0].schema, *map(np.concatenate, parts), extras=extras))


def count_in_words(front: Front) -> str:
    solutions = f"solution{'' if len(front) == 1 else 's'}"
    if front.feasible:
        return f"{len(front)} {solutions}"
    return f"{len(front)} infeasible {solutions} (violation {front.violation.min():.6g})"


def ranges_in_words(front: Front, separator: str) -> str:
    spans = zip(front.objective_names, front.schema.maximize, front.f.T, strict=True)
    return separator.join(
        f"{name}{' (maximized)' * up}: {values.min():.6g} to {values.max():.6g}"
        for name, up, values in spans
    )
