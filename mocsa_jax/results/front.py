"""Sets of solutions as users read and export them, and choosing one."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import plots
from mocsa_jax.model import outputs
from mocsa_jax.model.black_box.readings import Failure, joined_extra, narrowed_extra
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.goals import Limits, PerObjective, per_objective
from mocsa_jax.model.outputs import KINDS, Extras
from mocsa_jax.model.packing import Packing
from mocsa_jax.results import picking, subsets
from mocsa_jax.results.picking import Solution
from mocsa_jax.storage import tables
from mocsa_jax.tools import checks, compression, labels, pareto
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.tools.checks import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# --- Points with their objectives, as users read and export them.

ROUNDINGS = 100  # An objective that varies by fewer along a front has no range there.
LEAST_OF_TYPICAL = 0.01  # The size of an objective that ends near 0, as a share of its typical one.


class Schema(NamedTuple):
    """What the columns of x, f and the constraints mean. An early file lacks the last four.

    Attributes:
        logarithmic: for each objective, whether it is among the `log_objectives`.
        constraints: their names and shapes.
        limits: for each objective, the problem's limit in the user's sign, or None.
        typical_sizes: of each objective and then each constraint, among the run's first points.
    """

    packing: Packing
    variable_names: tuple[str, ...]
    objective_names: tuple[str, ...]
    maximize: tuple[bool, ...]
    logarithmic: tuple[bool, ...] = ()
    constraints: Extras = ()
    limits: tuple[float | None, ...] = ()
    typical_sizes: tuple[float, ...] = ()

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

    def objective_in_words(self, column: int) -> str:
        """Such as 'gain (maximized)'."""
        name = self.objective_names[column]
        return f"{name} (maximized)" if self.maximize[column] else name

    def limit_in_words(self, column: int) -> str:
        """Such as 'cost <= 5'."""
        rule = ">=" if self.maximize[column] else "<="
        return f"{self.objective_names[column]} {rule} {self.limits[column]:.6g}"

    def scale_of(self, front: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What minimizes objectives (..., m), and compresses them as suits this `front` (k, m)."""
        scales = self._compression(front)
        return lambda f: scales.of(self.minimized(f).astype(float))

    def units_of(self, front: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What gives, at objectives (..., m), how much of each makes a range of the `front` (k, m).

        An objective that has no range there is measured by its size.
        """
        scales, minimized = self._compression(front), self.minimized(front).astype(float)
        ranges, sizes = np.ptp(scales.of(minimized), axis=0), abs(minimized).max(axis=0)
        typical = np.array(self.typical_sizes[: len(sizes)] or 1)
        stand_ins = np.maximum(sizes, LEAST_OF_TYPICAL * typical)
        is_resolved = np.ptp(minimized, axis=0) > ROUNDINGS * np.finfo(front.dtype).eps * sizes
        return lambda f: np.where(is_resolved, ranges / scales.slope(self.minimized(f)), stand_ins)

    def _compression(self, front: np.ndarray) -> compression.Compression:
        minimized, everyone = self.minimized(front).astype(float), np.ones(len(front), bool)
        return compression.of_front(minimized, everyone, self.logarithmic)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """k points. `schema` and the flat arrays, of x (k, n) and of the constraints (k, c), are the
    package's own.

    Attributes:
        f: (k, m) in the user's own units and signs.
        violation: (k,) the summed constraint violation; 0 if feasible.
        extras: by name, each with a leading axis of k.
        standard_error: (k, m) of `f` for a noisy problem; otherwise None.
        tradeoffs: (k, m) after `refine`, the weights of the sum of objectives that each solution
            makes least, in the user's units. They are not negative and add up to 1, and a
            maximized objective is subtracted.
        optimality: (k,) after `refine`, the scaled residual of the optimality conditions.
    """

    schema: Schema
    flat_x: np.ndarray
    f: np.ndarray
    violation: np.ndarray
    extras: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)
    standard_error: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    flat_constraints: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    tradeoffs: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    flat_multipliers: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    optimality: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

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

    @property
    def multipliers(self) -> dict[str, np.ndarray] | None:
        """After `refine`, in the form of `constraints`; otherwise None.

        Each is how far the sum that `tradeoffs` weighs falls for each unit by which that constraint
        may exceed 0. It is 0 for a constraint that is not active.
        """
        if self.flat_multipliers is None:
            return None
        return outputs.named(self.schema.constraints, self.flat_multipliers)

    def __len__(self) -> int:
        return len(self.f)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """A row for each point: objectives, any standard errors, variables, extras, named
        constraints, the violation if it matters, and what `refine` has found."""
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
    pairs += _entries(rows.extras) + _entries(_constraints_in_table(rows))
    pairs += _status_columns(rows) + _columns_of_refining(rows)
    names = labels.distinct(name for name, _ in pairs)
    return dict(zip(names, (column for _, column in pairs), strict=True))


def _entries(arrays: dict[str, np.ndarray]) -> list[tuple[str, np.ndarray]]:
    """A name such as "stress[2]" and a column (k,) for each entry of the arrays (k, ...)."""
    pairs: list[tuple[str, np.ndarray]] = []
    for name, array in arrays.items():
        names = outputs.entry_names(((name, array.shape[1:]),))
        pairs += zip(names, array.reshape(len(array), len(names)).T, strict=True)
    return pairs


def _constraints_in_table(rows: Rows) -> dict[str, np.ndarray]:
    """A run with neither names for them nor limits keeps the columns that programs rely on."""
    constraints = rows.constraints
    is_named, is_refined = constraints.keys() - set(KINDS), rows.optimality is not None
    return constraints if is_named or is_refined or rows.schema.limits else {}


def _columns_of_refining(rows: Rows) -> list[tuple[str, np.ndarray]]:
    if rows.tradeoffs is None or rows.multipliers is None or rows.optimality is None:
        return []
    tradeoffs = zip(rows.schema.objective_names, rows.tradeoffs.T, strict=True)
    return [
        *((f"{name} tradeoff", column) for name, column in tradeoffs),
        *((f"{name} multiplier", column) for name, column in _entries(rows.multipliers)),
        ("optimality", rows.optimality),
    ]


def _status_columns(rows: Rows) -> list[tuple[str, np.ndarray]]:
    if not isinstance(rows, Evaluated):
        return [("violation", rows.violation)] if rows.violation.any() else []
    reasons = [("failure", rows.failure)] if rows.failed.any() else []
    return [("violation", rows.violation), ("failed", rows.failed), *reasons]


# --- A set of solutions as users read it, and choosing one of them.

CLEAR_LEAD = 2  # In standard errors of each of two points, which chance gives 1 time in 400.
# The arrays of `Rows` that may be None.
_OPTIONAL = ("standard_error", "flat_constraints", "tradeoffs", "flat_multipliers", "optimality")
_SUBSETS = {"spread": subsets.evenly, "igd_plus": subsets.by_igd_plus}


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
        self,
        *,
        weights: PerObjective | None = None,
        limits: PerObjective | None = None,
        scales: PerObjective | None = None,
    ) -> Solution:
        """One solution: the knee, unless `weights` are given, of those within `limits`.

        An objective that spans many decades counts on a logarithmic scale, as in the search, unless
        it has one of the `scales`. Each argument is a list, or a dict by name.

        Args:
            weights: how much each objective matters.
            limits: the worst acceptable value of each objective; None for no limit.
            scales: the change in each objective that matters equally, in its own units; None for
                the front's range.
        """
        allowed = self._within_own_limits() if limits is None else self._within(limits)
        shares = None if weights is None else picking.checked_weights(weights, self.objective_names)
        row = picking.chosen_row(picking.shortfalls(self, scales), allowed, shares)
        return Solution.of(self, row)

    def _within_own_limits(self) -> np.ndarray:
        """(k,). A refined front may hold the far edge of a gap, which breaks its limit."""
        return self._meets(self.schema.limits) if self.schema.limits else np.ones(len(self), bool)

    def _meets(self, limits: PerObjective) -> np.ndarray:
        """(k,) the solutions that are no worse than `limits`."""
        worst = self.schema.minimized(per_objective("limits", limits, self.objective_names))
        return ~np.any(self.schema.minimized(self.f) > worst.astype(self.f.dtype), axis=1)

    def _within(self, limits: PerObjective) -> np.ndarray:
        """The same, of which there must be one."""
        allowed = self._meets(limits)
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
    for column, values in enumerate(front.f.T):
        label = front.schema.objective_in_words(column)
        line = f"{label}: {values.min():.6g} to {values.max():.6g}"
        if front.standard_error is not None:
            line += f", with standard errors up to {front.standard_error[:, column].max():.2g}"
        lines.append(line)
    return separator.join(lines)
