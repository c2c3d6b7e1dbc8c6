"""A set of solutions, as users read it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import checks, pareto, plots
from mocsa_jax.arrays import PyTree
from mocsa_jax.model.extras import joined, narrowed
from mocsa_jax.results import picking, subsets
from mocsa_jax.results.picking import PerObjective
from mocsa_jax.results.rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


ROUNDINGS = 8  # Violations that differ by no more count as equal.
CLEAR_LEAD = 2  # In standard errors of each of two points, which chance gives 1 time in 400.
_SUBSETS = {"spread": subsets.evenly, "igd_plus": subsets.by_igd_plus}


class Solution(NamedTuple):
    """One solution: x in the user's shape, f (m,), and its row in the front."""

    x: PyTree
    f: np.ndarray
    row: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front(Rows):
    """k distinct, non-dominated solutions, sorted by the first objective.

    Under noise, one may seem to dominate another within their standard errors.
    """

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

    def pick(
        self, *, weights: PerObjective | None = None, limits: PerObjective | None = None
    ) -> Solution:
        """One solution: the knee, unless `weights` are given, of those within `limits`.

        Args:
            weights: how much each objective matters, as a list or a dict by name.
            limits: the worst acceptable value of each objective, as a list (None for no limit)
                or a dict by name.
        """
        f = self.schema.minimized(self.f)
        allowed = np.ones(len(f), bool) if limits is None else self._within(limits)
        shares = None if weights is None else picking.checked_weights(weights, self.objective_names)
        row = picking.choose(f.astype(float), allowed, shares)
        x = self.schema.packing.unflatten(self.flat_x[row].copy())
        return Solution(x, self.f[row].copy(), row)

    def _within(self, limits: PerObjective) -> np.ndarray:
        """(k,) the solutions that are no worse than `limits`, of which there must be one."""
        worst = self.schema.minimized(picking.per_objective("limits", limits, self.objective_names))
        allowed = ~np.any(self.schema.minimized(self.f) > worst.astype(self.f.dtype), axis=1)
        if not allowed.any():
            raise ValueError(f"no solution meets limits={limits!r}; {ranges_in_words(self, '; ')}")
        return allowed

    def subset(self, k: int, *, by: str = "spread") -> "Front":
        """A front of at most `k` of these solutions.

        Args:
            by: "spread" for the most even, with the ends; "igd_plus" for those that best stand
                for the whole front, which favours knees.
        """
        checks.whole_number("k", k, 1)
        choose = _SUBSETS[checks.choice("by", by, list(_SUBSETS))]
        f, rows = self.schema.minimized(self.f).astype(float), np.arange(len(self))
        if k < len(self):
            rows = np.sort(choose((f - f.min(axis=0)) / pareto.ranges(f), k))
        return part_of(self, rows)

    def plot(self, ax: "Axes | None" = None, *, true_front: ArrayLike | None = None) -> "Axes":
        """Draw the front, over the points `true_front` (j, m) if given. See `plots.fronts`."""
        return plots.fronts([self], ax, true_front=true_front)

    def __repr__(self) -> str:
        return f"Front: {count_in_words(self)}\n  " + ranges_in_words(self, "\n  ")


def part_of(points: Rows, rows: np.ndarray) -> Front:
    """Some `rows` of the points, which must make a front."""
    arrays = (array[rows] for array in (points.flat_x, points.f, points.violation))
    extras = {name: narrowed(array[rows]) for name, array in points.extras.items()}
    errors = None if points.standard_error is None else points.standard_error[rows]
    return Front(points.schema, *arrays, extras=extras, standard_error=errors)


def least_violating(points: Rows) -> np.ndarray:
    """Of the rows with finite objectives, those that are feasible, or else violate least."""
    violation = np.where(np.isfinite(points.f).all(axis=1), points.violation, np.nan)
    least = np.fmin.reduce(violation, initial=np.inf)
    return np.flatnonzero(violation <= least * (1 + ROUNDINGS * np.finfo(violation.dtype).eps))


def sorted_part_of(points: Rows, rows: np.ndarray) -> Front:
    """`part_of`, in the order of the first objective."""
    return part_of(points, rows[np.argsort(points.f[rows, 0], kind="stable")])


def best_of(points: Rows) -> Front:
    """The front of any points: the feasible ones, or else the least-violating."""
    rows = least_violating(points)
    f = points.schema.minimized(points.f[rows])
    if points.standard_error is None:
        kept = pareto.non_dominated(f)
    else:
        kept = _not_clearly_dominated(f, np.nan_to_num(points.standard_error[rows]))
    return sorted_part_of(points, rows[kept])


def _not_clearly_dominated(f: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Distinct rows of f (k, m). To drop all that seem dominated would keep only the lucky ones."""
    rows = np.sort(np.unique(f, axis=0, return_index=True)[1])
    at_best, at_worst = f - CLEAR_LEAD * errors, f + CLEAR_LEAD * errors
    rivals = at_worst[pareto.non_dominated(at_worst)]
    is_beaten = [
        ((rivals <= own).all(axis=1) & (rivals < own).any(axis=1)).any() for own in at_best[rows]
    ]
    return rows[~np.array(is_beaten, bool)]


def merged(sets: Sequence[Rows]) -> Front:
    """The front of several sets of points together."""
    parts = zip(*((each.flat_x, each.f, each.violation) for each in sets), strict=True)
    extras = {name: joined([each.extras[name] for each in sets]) for name in sets[0].extras}
    known = [each.standard_error for each in sets if each.standard_error is not None]
    errors = np.concatenate(known) if known else None
    return best_of(
        Rows(sets[0].schema, *map(np.concatenate, parts), extras=extras, standard_error=errors)
    )


def count_in_words(front: Front) -> str:
    """Such as '50 solutions'."""
    solutions = f"solution{'' if len(front) == 1 else 's'}"
    if front.feasible:
        return f"{len(front)} {solutions}"
    return f"{len(front)} infeasible {solutions} (violation {front.violation.min():.6g})"


def ranges_in_words(front: Front, separator: str) -> str:
    """The least and the greatest value of each objective."""
    lines = []
    for column, name in enumerate(front.objective_names):
        label = f"{name} (maximized)" if front.schema.maximize[column] else name
        line = f"{label}: {front.f[:, column].min():.6g} to {front.f[:, column].max():.6g}"
        if front.standard_error is not None:
            line += f", with standard errors up to {front.standard_error[:, column].max():.2g}"
        lines.append(line)
    return separator.join(lines)
