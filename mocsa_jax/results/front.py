"""Sets of solutions as users read and export them, and choosing one."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import plots
from mocsa_jax.model import labels, outputs
from mocsa_jax.model.black_box.readings import Failure, joined_extra, narrowed_extra
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.goals import Limits, PerObjective, per_objective
from mocsa_jax.model.kinds.kind import subscripts
from mocsa_jax.model.outputs import KINDS, Extras
from mocsa_jax.model.packing import Packing
from mocsa_jax.results import subsets
from mocsa_jax.storage import tables
from mocsa_jax.tools import checks, compression, pareto
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.checks import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# --- Points with their objectives, as users read and export them.


class Schema(NamedTuple):
    """What the columns of x, f and the constraints mean. An early file lacks the last three.

    Attributes:
        logarithmic: for each objective, whether it is among the `log_objectives`.
        constraints: their names and shapes.
        limits: for each objective, the problem's limit in the user's sign, or None.
    """

    packing: Packing
    variable_names: tuple[str, ...]
    objective_names: tuple[str, ...]
    maximize: tuple[bool, ...]
    logarithmic: tuple[bool, ...] = ()
    constraints: Extras = ()
    limits: tuple[float | None, ...] = ()

    @classmethod
    def of(cls, model: Model, limits: Limits) -> "Schema":
        """That of a problem with these `Limited.limits`."""
        labelled = model.space.packing, model.space.names, model.objective_names, model.maximize
        schema = cls(*labelled, model.logarithmic, model.constraints)
        if limits is None:
            return schema
        signed = schema.minimized(np.asarray(limits)).tolist()
        return schema._replace(limits=tuple(each if np.isfinite(each) else None for each in signed))

    def minimized(self, f: np.ndarray) -> np.ndarray:
        """Negate the maximized objectives of f (..., m)."""
        return np.where(self.maximize, -f, f)

    def scale_of(self, front: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What minimizes objectives (..., m), and compresses them as suits this `front` (k, m)."""
        minimized, everyone = self.minimized(front).astype(float), np.ones(len(front), bool)
        scales = compression.of_front(minimized, everyone, self.logarithmic)
        return lambda f: scales.of(self.minimized(f).astype(float))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """k points. `schema`, `flat_x` (k, n) and `flat_constraints` (k, c) are the package's own.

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
    flat_constraints: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    def x(self) -> PyTree:
        """(k, n), or the pytree of the variables with a leading axis of k on every array."""
        return self.schema.packing.unflatten(self.flat_x)

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        """Their values by name, each with a leading axis of k.

        Unnamed ones are under "inequalities" and "equalities".
        """
        if self.flat_constraints is None:
            return {}
        return outputs.named(self.schema.constraints, self.flat_constraints)

    def __len__(self) -> int:
        return len(self.f)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """A row for each point: objectives, any standard errors, variables, extras, named
        constraints, and the violation if it matters."""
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
    """Every evaluation of a black box, in order. `causes` is the package's own.

    Attributes:
        violation: NaN for a failed point, unless it is known to break a constraint.
        causes: (k,) the place in `Failure` of the reason, for a point that failed.
    """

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
    for name, array in [*rows.extras.items(), *_constraints_in_table(rows).items()]:
        indices = subscripts(array.shape[1:])
        entries = array.reshape(len(array), len(indices)).T
        pairs += zip((name + index for index in indices), entries, strict=True)
    pairs += _status_columns(rows)
    names = labels.distinct(name for name, _ in pairs)
    return dict(zip(names, (column for _, column in pairs), strict=True))


def _constraints_in_table(rows: Rows) -> dict[str, np.ndarray]:
    """A problem with neither names for them nor limits keeps the columns that programs rely on."""
    constraints = rows.constraints
    return constraints if rows.schema.limits or constraints.keys() - set(KINDS) else {}


def _status_columns(rows: Rows) -> list[tuple[str, np.ndarray]]:
    if not isinstance(rows, Evaluated):
        return [("violation", rows.violation)] if rows.violation.any() else []
    reasons = [("failure", rows.failure)] if rows.failed.any() else []
    return [("violation", rows.violation), ("failed", rows.failed), *reasons]


# --- A set of solutions as users read it, and choosing one of them.

LEAST_BULGE = 0.01  # Of the scaled sum, below that at the ends. A smaller one is noise, not a knee.


def checked_weights(weights: PerObjective, names: Sequence[str]) -> np.ndarray:
    """(m,) with 0 for an objective that has none."""
    shares = per_objective("weights", weights, names)
    shares = np.where(np.isnan(shares), 0, shares)
    if (shares < 0).any() or not 0 < shares.sum() < np.inf:
        raise ValueError(f"weights must be finite, at least 0, not all 0, got {weights!r}")
    return shares


def _chosen_row(f: np.ndarray, allowed: np.ndarray, weights: np.ndarray | None) -> int:
    """Of the minimized f (k, m), the `allowed` (k,) row that `weights` (m,) prefer, or the knee."""
    scaled = (f - f.min(axis=0)) / pareto.ranges(f)
    total = scaled.sum(axis=1)
    if weights is None:
        bulges = total.min() < total[scaled.argmin(axis=0)].min() - LEAST_BULGE
        # A flat or hollow front has no knee, so its most balanced point stands in.
        cost = total if bulges else scaled.max(axis=1)
    else:
        # The worst weighted shortfall, since a weighted sum would skip the hollow parts.
        cost = (scaled * weights).max(axis=1)
    return int(np.lexsort((total, cost, ~allowed))[0])


CLEAR_LEAD = 2  # In standard errors of each of two points, which chance gives 1 time in 400.
_OPTIONAL = ("standard_error", "flat_constraints")  # The arrays of `Rows` that may be None.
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

        An objective that spans many decades counts on a logarithmic scale, as in the search.

        Args:
            weights: how much each objective matters, as a list or a dict by name.
            limits: the worst acceptable value of each objective, as a list (None for no limit)
                or a dict by name.
        """
        allowed = np.ones(len(self), bool) if limits is None else self._within(limits)
        shares = None if weights is None else checked_weights(weights, self.objective_names)
        row = _chosen_row(self.schema.scale_of(self.f)(self.f), allowed, shares)
        x = self.schema.packing.unflatten(self.flat_x[row].copy())
        return Solution(x, self.f[row].copy(), row)

    def _within(self, limits: PerObjective) -> np.ndarray:
        """(k,) the solutions that are no worse than `limits`, of which there must be one."""
        worst = self.schema.minimized(per_objective("limits", limits, self.objective_names))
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
        return part_of(self, subset_rows(self, k, choose))

    def plot(self, ax: "Axes | None" = None, *, true_front: ArrayLike | None = None) -> "Axes":
        """Draw the front, over the points `true_front` (j, m) if given. See `plots.fronts`."""
        return plots.fronts([self], ax, true_front=true_front)

    def __repr__(self) -> str:
        return f"Front: {count_in_words(self)}\n  " + ranges_in_words(self, "\n  ")


def subset_rows(
    front: Front, k: int, choose: Callable[[np.ndarray, int], np.ndarray] = subsets.evenly
) -> np.ndarray:
    """At most k rows, in their order."""
    if k >= len(front):
        return np.arange(len(front))
    y = front.schema.scale_of(front.f)(front.f)
    lengths = compression.shares_of_length(front.schema.logarithmic or (False,), y.dtype)
    return np.sort(choose((y - y.min(axis=0)) / pareto.ranges(y) * lengths, k))


def part_of(points: Rows, rows: np.ndarray) -> Front:
    """Some `rows` of the points, which must make a front."""
    arrays = (array[rows] for array in (points.flat_x, points.f, points.violation))
    extras = {name: narrowed_extra(array[rows]) for name, array in points.extras.items()}
    optional = {name: getattr(points, name) for name in _OPTIONAL}
    known = {name: array[rows] for name, array in optional.items() if array is not None}
    return Front(points.schema, *arrays, extras=extras, **known)


def sorted_part_of(points: Rows, on_front: np.ndarray) -> Front:
    """The points that are `on_front` (k,), in the order of the first objective."""
    rows = np.flatnonzero(on_front)
    f = points.schema.minimized(points.f[rows])
    return part_of(points, rows[pareto.front_first(f, on_front[rows], points.schema.maximize)])


def best_of(points: Rows) -> Front:
    """The front of any points: the feasible ones, or else the least-violating."""
    f = points.schema.minimized(points.f)
    candidates = pareto.least_violating(f, points.violation)
    if points.standard_error is None:
        return sorted_part_of(points, pareto.undominated(f, candidates))
    rows = np.flatnonzero(candidates)
    kept = _not_clearly_dominated(f[rows], np.nan_to_num(points.standard_error[rows]))
    return sorted_part_of(points, np.isin(np.arange(len(f)), rows[kept]))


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
    extras = {name: joined_extra([each.extras[name] for each in sets]) for name in sets[0].extras}
    optional = {name: [getattr(each, name) for each in sets] for name in _OPTIONAL}
    known = {
        name: np.concatenate(arrays)
        for name, arrays in optional.items()
        if all(array is not None for array in arrays)
    }
    return best_of(Rows(sets[0].schema, *map(np.concatenate, parts), extras=extras, **known))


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
