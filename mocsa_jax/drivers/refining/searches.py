"""Which searches `refine` makes: from every solution of a front, and towards each limit.

All objectives are minimized here, and `limits` (m,) are infinite where there is none.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mocsa_jax.drivers.refining.programs import Assessment, Programs
from mocsa_jax.local import exact
from mocsa_jax.local.exact import Goal
from mocsa_jax.results.picking import NO_WEIGHT
from mocsa_jax.tools import pareto
from mocsa_jax.tools.arrays import Tree, rows_of, with_rows, working_dtype

SWEEPS = 3  # Over the objectives. A search that has come far may have stopped short.
FAR = 1e-3  # In ranges, the gain of such a search.
UNFINISHED = 1e-3  # Its residual, if it has. Float32 seldom leaves a finished search with more.
SAME = 100  # In `exact.accuracy_in`. A new design that is so near to a known one is the same.
ON_LIMIT = 1e-4  # In ranges. It allows for the rounding of an objective that is far from 0.
ROUGHNESSES = (10, 100, 1000)  # As in `Goal`. A linear solve loses about so much of its precision.
STARTS = 2  # On each side of a limit. The nearest solution may have the wrong discrete variables.


class Designs(NamedTuple):
    """k points x (k, n), with their objectives f (k, m) and their `constraints` (k, c)."""

    x: np.ndarray
    f: np.ndarray
    constraints: np.ndarray
    is_feasible: np.ndarray

    def within(self, limits: np.ndarray) -> np.ndarray:
        """(k,) the feasible ones that meet all `limits` (m,)."""
        return self.is_feasible & (self.f <= limits).all(axis=1)

    def within_others(self, limits: np.ndarray, objective: int) -> np.ndarray:
        """(k,) the same, whatever their values of one `objective`."""
        return self.within(np.where(np.arange(len(limits)) == objective, np.inf, limits))

    def front(self) -> "Designs":
        """The feasible ones that no other dominates."""
        return rows_of(self, pareto.undominated(self.f, self.is_feasible))

    def joined(self, others: "Designs") -> "Designs":
        """The `front` of both."""
        return Designs(*map(np.concatenate, zip(self, others, strict=True))).front()


def _negligible() -> float:
    """A residual or a gain that is worth no search. The gain goes as the residual's square."""
    return float(np.finfo(working_dtype()).eps) ** 0.5


def _replaced(arrays: Tree, rows: np.ndarray, others: Tree) -> Tree:
    return jax.tree.map(lambda array, other: with_rows(array, rows, other), arrays, others)


@dataclasses.dataclass(frozen=True)
class Refiner:
    """The searches on one front.

    Attributes:
        units_at: gives how much of each objective makes a range, at objectives (k, m).
        tolerance: of the equalities.
    """

    programs: Programs
    units_at: Callable[[np.ndarray], np.ndarray]
    tolerance: float

    def assess(self, designs: Designs) -> Assessment[np.ndarray]:
        return self.programs.assess(designs.x, self.units_at(designs.f))

    def _lowered(self, starts: Designs, objectives: np.ndarray, caps: np.ndarray) -> Designs:
        """The ends of k searches, each in one of the `objectives` (k,), under `caps` (..., m)."""
        return self._searched(starts, self._goals(starts, objectives, caps))

    def _goals(self, starts: Designs, objectives: np.ndarray, caps: np.ndarray) -> Goal[np.ndarray]:
        k, m = starts.f.shape
        return Goal(
            weights=np.eye(m)[objectives],
            units=self.units_at(starts.f),
            caps=np.broadcast_to(caps, (k, m)),
            equalities=np.zeros((k, self.programs.model.sizes.equalities)),
            tolerance=np.full(k, self.tolerance),
            is_fixed=np.zeros(starts.x.shape, bool),
            roughness=np.ones(k),
        )

    def _searched(
        self, starts: Designs, goals: Goal[np.ndarray], has_room: np.ndarray | bool = True
    ) -> Designs:
        """The ends of k searches; or the start, marked as infeasible, of one that found nothing.

        One that `has_room` (k,), yet ends just outside, goes on as if the values were rougher.
        """
        k, m = starts.f.shape
        if not k:
            return starts
        found, objectives = self.programs.minimize(goals, starts.x), goals.weights.argmax(axis=1)
        for roughness in ROUGHNESSES:
            rows = np.flatnonzero(has_room & (found.lost_gain > _negligible()))
            if not len(rows):
                break
            wary = rows_of(goals, rows)._replace(roughness=np.full(len(rows), roughness))
            again = self.programs.minimize(wary, found.last_x[rows])
            lowered = again.values[np.arange(len(rows)), objectives[rows]]
            is_no_worse = lowered <= found.values[rows, objectives[rows]]
            found = _replaced(found, rows[is_no_worse], rows_of(again, is_no_worse))
        ends = Designs(found.x, found.values[:, :m], found.values[:, m:], found.is_feasible)
        unmoved = starts._replace(is_feasible=found.is_feasible)
        return _replaced(unmoved, found.is_feasible, rows_of(ends, found.is_feasible))

    # --- Every solution, with no objective worse.

    def improved(
        self, designs: Designs, found: Assessment[np.ndarray]
    ) -> tuple[Designs, Assessment[np.ndarray]]:
        """The designs in their order, and what is then `found` of them.

        Each lowers the objective that it weighs most, for which the caps have the least force. It
        then lowers any with no weight, which the optimality conditions say nothing about.
        """
        is_tried = np.zeros(designs.f.shape, bool)
        for _ in range(SWEEPS * designs.f.shape[1]):
            is_open = self._may_gain(designs, found) & ~is_tried
            rows = np.flatnonzero(is_open.any(axis=1))
            if not len(rows):
                break
            objectives = np.where(is_open, found.weights, -1).argmax(axis=1)[rows]
            is_tried[rows, objectives] = True
            starts = rows_of(designs, rows)
            ends = self._no_worse(starts, rows_of(found, rows), objectives)
            if (ends.x != starts.x).any():
                designs = _replaced(designs, rows, ends)
                found = _replaced(found, rows, self.assess(ends))
            has_come_far = (abs(starts.f - ends.f) > FAR * self.units_at(starts.f)).any(axis=1)
            is_tried[rows[has_come_far & (found.residual[rows] > UNFINISHED)]] = False
        return designs, found

    def _may_gain(self, designs: Designs, found: Assessment[np.ndarray]) -> np.ndarray:
        """(k, m) the objectives that are worth a search from each design."""
        is_heaviest = found.weights == found.weights.max(axis=1, keepdims=True)
        is_unfinished = (found.residual > _negligible()) | ~designs.is_feasible
        return (is_heaviest & is_unfinished[:, None]) | (found.weights < NO_WEIGHT)

    def _no_worse(
        self, starts: Designs, found: Assessment[np.ndarray], objectives: np.ndarray
    ) -> Designs:
        """Each of the `starts`, or a better design. One that is infeasible may give up its caps."""
        is_feasible, p = starts.is_feasible[:, None], self.programs.model.sizes.inequalities
        goals = self._goals(starts, objectives, starts.f)
        # Bounds may hold another objective at its very least, and its cap then leaves no room.
        has_weight = (found.weights * goals.weights).sum(axis=1) >= NO_WEIGHT
        goals = goals._replace(
            caps=np.where(is_feasible | (goals.weights == 0), goals.caps, np.inf),
            equalities=np.where(is_feasible, starts.constraints[:, p:], 0),
            is_fixed=is_feasible & ~has_weight[:, None] & found.is_pressed,
        )
        ends = self._searched(starts, goals, has_room=has_weight)

        stuck = np.flatnonzero(~starts.is_feasible & ~ends.is_feasible)
        uncapped = self._lowered(rows_of(starts, stuck), objectives[stuck], np.array(np.inf))
        ends = _replaced(ends, stuck, uncapped)
        return _replaced(starts, ends.is_feasible, rows_of(ends, ends.is_feasible))

    def _settled(self, found: Designs) -> Designs:
        """The feasible ones of the ends of new searches, `improved`."""
        found = rows_of(found, found.is_feasible)
        return self.improved(found, self.assess(found))[0] if len(found.x) else found

    # --- The solutions on the limits.

    def _is_on_limit(self, designs: Designs, limits: np.ndarray) -> np.ndarray:
        """(k, m) for each design that is within all limits, those that it lies on."""
        is_near = limits - designs.f <= ON_LIMIT * self.units_at(designs.f)
        return is_near & designs.within(limits)[:, None]

    def with_ends(self, designs: Designs, objectives: np.ndarray) -> Designs:
        """With the least value that each of the `objectives` (j,) reaches under no limit."""
        starts = rows_of(designs, designs.f.argmin(axis=0)[objectives])
        return designs.joined(self._settled(self._lowered(starts, objectives, np.array(np.inf))))

    def with_limits_met(self, designs: Designs, limits: np.ndarray, aims: np.ndarray) -> Designs:
        """With the solutions that lie exactly on the limits of the objectives `aims` (j,)."""
        m = len(limits)
        held_back = [objective for objective in range(m) if (aims != objective).any()]
        on_limits = [self._best_within(designs, limits, objective) for objective in held_back]
        if m > 2:
            on_limits += [self._along_limit(designs, limits, aim) for aim in aims]
        for found in on_limits:
            designs = designs.joined(self._new_among(self._settled(found), designs))
        return designs

    def _best_within(self, designs: Designs, limits: np.ndarray, objective: int) -> Designs:
        """The least in one `objective` under all limits, if that beats the designs; or none."""
        inside, column = designs.within(limits), designs.f[:, objective]
        best = column.min(where=inside, initial=np.inf)
        excess = (np.maximum(designs.f - limits, 0) / self.units_at(designs.f)).sum(axis=1)
        rows = np.append(_least(column, inside, STARTS), _least(excess, column < best, STARTS))
        ends = self._lowered(rows_of(designs, rows), np.full(len(rows), objective), limits)
        reached = ends.f[:, objective]
        return rows_of(ends, _least(reached, ends.within(limits) & (reached < best), 1))

    def _along_limit(self, designs: Designs, limits: np.ndarray, aim: int) -> Designs:
        """A limit cuts a surface in a curve. The solutions next to it move there."""
        k, m = designs.f.shape
        is_aim, offsets = np.arange(m) == aim, designs.f[:, aim] - limits[aim]
        meets_others = designs.within_others(limits, aim)
        if not (offsets[meets_others] > 0).any():
            return rows_of(designs, np.arange(0))
        # Of k points on a front of m - 1 dimensions, about so many lie along one cut through it.
        across = math.ceil(k ** ((m - 2) / (m - 1)))
        starts = rows_of(designs, _least(abs(offsets), meets_others, across))
        objectives = np.where(is_aim, -1, self.assess(starts).weights).argmax(axis=1)
        caps = np.where(is_aim | np.eye(m, dtype=bool)[objectives], limits, starts.f)
        ends = self._lowered(starts, objectives, caps)
        return rows_of(ends, self._is_on_limit(ends, limits)[:, aim])

    def _new_among(self, found: Designs, known: Designs) -> Designs:
        """Without those that only differ by rounding from a `known` design, or an earlier one."""
        f, rounding = np.vstack([known.f, found.f]), SAME * exact.accuracy_in(working_dtype())
        is_new = [
            (abs(f[:place] - f[place]) > rounding * self.units_at(f[place])).any(axis=1).all()
            for place in range(len(known.f), len(f))
        ]
        return rows_of(found, np.array(is_new, bool))

    def far_edge(self, designs: Designs, limits: np.ndarray, aim: int) -> Designs:
        """If the limit on the objective `aim` falls in a gap, the first solution beyond; or none.

        That is the least in `aim` that matches the best inside in the other objectives.
        """
        inside = designs.within(limits)
        is_beyond = designs.within_others(limits, aim) & ~inside
        is_beyond &= ~self._is_on_limit(designs, limits)[:, aim].any()
        nearest = rows_of(designs, _least(designs.f[:, aim], is_beyond, 1))
        caps = np.maximum(nearest.f, designs.f[inside].min(axis=0))
        edge = self._settled(self._lowered(nearest, np.full(len(caps), aim), caps))
        is_matched = (designs.f[inside][:, None] <= edge.f[None]).all(axis=2).any()
        return nearest if is_matched or not len(edge.x) else edge


def _least(keys: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the rows `among` (k,), with the least `keys` (k,)."""
    rows = np.flatnonzero(among)
    return rows[np.argsort(keys[rows], kind="stable")[:count]]
