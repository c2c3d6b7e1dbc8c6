"""The two programs of `refine`, called from the host for any number of points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.drivers.compiler import jitted, options_for, without_collecting_garbage
from mocsa_jax.local import exact, optimality
from mocsa_jax.local.exact import Found, Goal
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.work import CHEAP_WORK
from mocsa_jax.tools.arrays import AnyArray, PyTree, working_dtype
from mocsa_jax.tools.jax_modes import device_in_use, explaining_errors, on_mesh, tracing

MOST_ITERATIONS = 1000  # Of one search. A valley of condition 10,000 takes several hundred.
# The searches in one block all wait for the slowest. A CPU gains little from more side by side.
CPU_BLOCK = 16
FEWEST_ROWS = 8  # Of a call, so that a lone solution's searches for its limits still fit in one.


class Assessment(NamedTuple, Generic[AnyArray]):
    """Of k points with r values, of which c are constraints.

    Attributes:
        values: (k, r).
        sizes: (k, r) of the terms that each value is made of, as its slopes show them.
        has_slopes: (k,) all their derivatives are finite.
        weights, multipliers, is_pressed, residual: as in `optimality.Balance`, with k rows.
        repeats: (k, c) the active constraints that share their force with others.
    """

    values: AnyArray
    sizes: AnyArray
    has_slopes: AnyArray
    weights: AnyArray
    multipliers: AnyArray
    is_pressed: AnyArray
    residual: AnyArray
    repeats: AnyArray


class Programs:
    """For a `model` with no limits, and a front of about so many `solutions`.

    Attributes:
        evaluations: the points that were asked for so far, all of them with gradients.
    """

    def __init__(self, model: Model, args: PyTree, solutions: int) -> None:
        platform = device_in_use().platform
        if platform == "cpu":
            model = dataclasses.replace(model, points_that_fit=min(model.points_at_once, CPU_BLOCK))
        self.model, self.evaluations = model, 0
        self._args, self._mesh = args, model.mesh(args)
        self._options = tuple(options_for(platform, model.work > CHEAP_WORK).items())
        # Fronts of about one size share their programs, whatever limits they are refined to.
        self._rows = max(2 ** (solutions - 1).bit_length(), FEWEST_ROWS)

    def minimize(self, goals: Goal[np.ndarray], x: np.ndarray) -> Found[np.ndarray]:
        """The searches for k `goals`, from x (k, n)."""
        found = self._call(_minimize, goals, x)
        self.evaluations += int(found.iterations.sum())
        return found

    def assess(self, x: np.ndarray, units: np.ndarray) -> Assessment[np.ndarray]:
        """Of x (k, n), with `units` (k, m). A point with no derivative is judged from beside it."""
        found = self._call(_assess, x, units)
        rows = ~found.has_slopes
        self.evaluations += len(x) + int(rows.sum())
        if rows.any():
            beside = self._call(_assess, optimality.nudged(self.model, x[rows]), units[rows])
            for own, other in zip(found, beside._replace(values=found.values[rows]), strict=True):
                own[rows] = other
        return found

    def _call(self, program: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """The last call is filled up with repeats, which are marked as not wanted."""
        compiled, count = jitted(program, self._options, static=1), len(jax.tree.leaves(arrays)[0])
        found = []
        with tracing(self._mesh), explaining_errors(), without_collecting_garbage():
            for start in range(0, count, self._rows):
                rows = np.arange(start, start + self._rows)
                inputs = jax.tree.map(functools.partial(_as_input, rows % count), arrays)
                inputs = on_mesh((*inputs, rows < count), self._mesh)
                found.append(compiled(self.model, self._args, *inputs))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def _as_input(rows: np.ndarray, array: np.ndarray) -> np.ndarray:
    return array[rows] if array.dtype == bool else array[rows].astype(working_dtype())


def _minimize(
    model: Model, args: PyTree, goals: Goal[Array], x: Array, is_wanted: Array
) -> Found[Array]:
    search = functools.partial(exact.converged, model, args, most_iterations=MOST_ITERATIONS)
    return model.map_points(search, goals, x, is_wanted)


def _assess(model: Model, args: PyTree, x: Array, units: Array, _: Array) -> Assessment[Array]:
    def at(x: Array, units: Array) -> Assessment[Array]:
        values, jacobian = model.linearize(x, args)
        m = len(units)
        slopes = jacobian[:m] / units[:, None]
        around = optimality.surroundings(model, x, slopes, jacobian[m:], slack=-values[m:])
        found = optimality.balance(around)
        terms = abs(jacobian) * (abs(x) + around.steps)[None]
        return Assessment(
            values=values,
            sizes=abs(values) + terms.sum(axis=1, where=jnp.isfinite(terms)),
            has_slopes=around.has_slopes,
            weights=found.weights,
            multipliers=found.multipliers,
            is_pressed=found.is_pressed,
            residual=found.residual,
            repeats=optimality.repeats(around, found),
        )

    return model.map_points(at, x, units)
