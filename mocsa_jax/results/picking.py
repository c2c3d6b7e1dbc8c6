"""Choosing one solution of a front, and telling of it in words."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mocsa_jax.model.goals import PerObjective, per_objective
from mocsa_jax.model.outputs import entry_names
from mocsa_jax.tools import pareto
from mocsa_jax.tools.arrays import PyTree

if TYPE_CHECKING:
    from mocsa_jax.results.front import Front

# --- Which row.

LEAST_BULGE = 0.01  # Of the scaled sum, below that at the ends. A smaller one is noise, not a knee.


def checked_weights(weights: PerObjective, names: Sequence[str]) -> np.ndarray:
    """(m,) with 0 for an objective that has none."""
    shares = per_objective("weights", weights, names)
    shares = np.where(np.isnan(shares), 0, shares)
    if (shares < 0).any() or not 0 < shares.sum() < np.inf:
        raise ValueError(f"weights must be finite, at least 0, not all 0, got {weights!r}")
    return shares


def shortfalls(front: "Front", scales: PerObjective | None) -> np.ndarray:
    """(k, m) from the best value of each objective, in its scale or else in the front's range."""
    y = front.schema.scale_of(front.f)(front.f)
    in_ranges = (y - y.min(axis=0)) / pareto.ranges(y)
    if scales is None:
        return in_ranges
    units = per_objective("scales", scales, front.objective_names)
    if ((units <= 0) | (units == np.inf)).any():
        raise ValueError(
            f"scales must be positive and finite, or None for the front's range, got {scales!r}"
        )
    f = front.schema.minimized(front.f).astype(float)
    return np.where(np.isnan(units), in_ranges, (f - f.min(axis=0)) / units)


def chosen_row(scaled: np.ndarray, allowed: np.ndarray, weights: np.ndarray | None) -> int:
    """By these `shortfalls` (k, m), the `allowed` (k,) row that `weights` prefer, or the knee."""
    total, worst = scaled.sum(axis=1), scaled.max(axis=1)
    if weights is not None:
        # The worst weighted shortfall, since a weighted sum would skip the hollow parts.
        return int(np.lexsort((total, (scaled * weights).max(axis=1), ~allowed))[0])
    # A flat or hollow front has no knee, so its most balanced point stands in.
    bulges = total.min() < total[scaled.argmin(axis=0)].min() - LEAST_BULGE
    # No gain elsewhere makes up for missing an objective by more than its whole scale.
    beyond_scale = np.maximum(worst, 1)
    return int(np.lexsort((total, total if bulges else worst, beyond_scale, ~allowed))[0])


# --- The solution, as it prints.

CONVERGED = 0.01  # An `optimality` up to this leaves the prices right to about a percent.
NEAR_LIMIT = 1e-3  # Of a constraint's typical size. With no multiplier, so near counts as active.
NO_WEIGHT = 1e-3  # An objective's share of the weights, in ranges. With less it is hardly traded.
MOST_SHOWN = 20  # Of the constraints, and of the variables.


class _Fields(NamedTuple):
    x: PyTree
    f: np.ndarray
    row: int


class Solution(_Fields):
    """One solution: x in the user's shape, f (m,), and its row in the front.

    It unpacks into just those three, so its `description` is no field.
    """

    description: str | None = None

    @classmethod
    def of(cls, front: "Front", row: int) -> "Solution":
        x = front.schema.packing.unflatten(front.flat_x[row].copy())
        solution = cls(x, front.f[row].copy(), row)
        traded = _traded(front, row)
        lines = [
            f"Solution in row {row} of {len(front)}",
            *_objectives(front, row),
            *_variables(front, row),
            *_constraints(front, row, traded),
            *_verdict(front, row, traded),
        ]
        solution.description = "\n  ".join(lines)
        return solution

    def __repr__(self) -> str:
        return self.description or super().__repr__()


def _objectives(front: "Front", row: int) -> list[str]:
    lines = []
    for column, value in enumerate(front.f[row]):
        line = f"{front.schema.objective_in_words(column)}: {value:.6g}"
        if front.standard_error is not None:
            line += f", with a standard error of {front.standard_error[row, column]:.2g}"
        lines.append(line)
    return lines


def _variables(front: "Front", row: int) -> list[str]:
    packing, count = front.schema.packing, front.flat_x.shape[1]
    if count > MOST_SHOWN:
        return [f"x: {count:,} variables"]
    cells = [column.tolist()[0] for column in packing.columns(front.flat_x[row : row + 1])]
    texts = [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells]
    pairs = zip(packing.column_names(front.variable_names), texts, strict=True)
    return ["x: " + ", ".join(f"{name} = {text}" for name, text in pairs)]


def _constraints(front: "Front", row: int, traded: dict[str, float]) -> list[str]:
    """The active ones, with the dearest first."""
    if front.flat_constraints is None:
        return []
    values, names = front.flat_constraints[row], entry_names(front.schema.constraints)
    active = _active(front, row)
    if not len(active):
        return ["No constraint is active."]
    shown = active[:MOST_SHOWN]
    lines = [f"  {names[i]}: {values[i]:.3g}{_price(front, row, i, traded)}" for i in shown]
    if len(active) > MOST_SHOWN:
        lines.append(f"  ... and {len(active) - MOST_SHOWN} more")
    return ["Active constraints:" if front.feasible else "Active or broken constraints:", *lines]


def _active(front: "Front", row: int) -> np.ndarray:
    """The indices of the constraints that have a multiplier, or else that lie near their limits."""
    assert front.flat_constraints is not None
    constraints, m = front.flat_constraints, len(front.objective_names)
    sizes = np.array(front.schema.typical_sizes[m:] or abs(constraints).max(axis=0))
    if front.flat_multipliers is None:
        return np.flatnonzero(constraints[row] >= -NEAR_LIMIT * sizes)
    worth = abs(front.flat_multipliers[row]) * sizes
    priced = np.flatnonzero(front.flat_multipliers[row])
    return priced[np.argsort(-worth[priced], kind="stable")]


def _traded(front: "Front", row: int) -> dict[str, float]:
    """By name, the `tradeoffs` of a refined solution that are not next to 0."""
    if front.tradeoffs is None:
        return {}
    weights = front.tradeoffs[row]
    shares = weights * front.schema.units_of(front.f)(front.f[row])
    named = zip(front.objective_names, weights, shares, strict=True)
    return {name: weight for name, weight, share in named if share > NO_WEIGHT * shares.sum()}


def _price(front: "Front", row: int, constraint: int, traded: dict[str, float]) -> str:
    if front.flat_multipliers is None:
        return ""
    multiplier = front.flat_multipliers[row, constraint]
    gains = [f"{multiplier / weight:.4g} in {name}" for name, weight in traded.items()]
    return f"; each unit above 0 would gain {' or '.join(gains)}"


def _verdict(front: "Front", row: int, traded: dict[str, float]) -> list[str]:
    """Of a refined solution: its rates of exchange, and whether to trust them."""
    if front.optimality is None:
        return []
    residual, names = front.optimality[row], list(traded)
    lines = [
        f"Each unit of {name} trades for {traded[name] / traded[names[0]]:.4g} of {names[0]}."
        for name in names[1:]
    ]
    if residual <= CONVERGED:
        return [*lines, f"It has converged, with an optimality of {residual:.1g}."]
    measure = f", with an optimality of {residual:.2g}" if math.isfinite(residual) else ""
    return [*lines, f"It has not converged{measure}, so do not trust these prices."]
