"""Reading a pymoo problem, with no import of pymoo."""

import copy
from typing import Any, TypeAlias

import numpy as np

from mocsa_jax.model import kinds, outputs
from mocsa_jax.model.black_box.evaluator import BlackBox
from mocsa_jax.model.black_box.readings import Readings
from mocsa_jax.model.kinds.kind import Kind
from mocsa_jax.model.outputs import Layout, Output, Sizes
from mocsa_jax.model.space import Space
from mocsa_jax.tools.arrays import PyTree
from mocsa_jax.workers.pool import Task

# pymoo is no dependency, so its objects are known by their attributes.
PymooProblem: TypeAlias = Any
PymooVariable: TypeAlias = Any

_KEYS = ("F", "G", "H")  # Its names for the objectives, inequalities and equalities.


def _space_of(problem: PymooProblem, variables: PyTree) -> Space:
    if not all(hasattr(problem, name) for name in ("evaluate", "n_var", "n_obj", "xl", "xu")):
        raise TypeError(f"problem must be a pymoo Problem, got {type(problem).__name__}")
    named = getattr(problem, "vars", None)
    if named is not None:
        if variables is not None:
            raise ValueError("problem states its variables with vars=; leave variables out")
        stated = ((name, _kind_of(name, variable)) for name, variable in named.items())
        return Space(None, None, variables=dict(stated))
    if variables is None and problem.xl is None and problem.vtype is bool:
        variables = kinds.Binary(problem.n_var)
    if variables is None:
        if problem.xl is None or problem.xu is None:
            raise ValueError("problem has no xl and xu; set them, or pass variables=")
        space = Space(problem.xl, problem.xu, _is_whole(problem))
    else:
        space = Space(None, None, variables=variables)
    width = sum(space.packing.widths)
    if problem.n_var not in (-1, width):  # pymoo's default is -1.
        source = "xl and xu bound" if variables is None else "variables states"
        raise ValueError(f"problem has n_var={problem.n_var}, but {source} {width} variables")
    return space


def _kind_of(name: str, variable: PymooVariable) -> Kind:
    classes = {each.__name__ for each in type(variable).__mro__}
    if "Binary" in classes:
        return kinds.Binary()
    if "Choice" in classes:
        return kinds.Choice([] if variable.options is None else variable.options)
    if classes & {"Real", "Integer"}:
        return (kinds.Real if "Real" in classes else kinds.Integer)(*variable.bounds)
    raise TypeError(
        f"variable {name} must be pymoo's Real, Integer, Binary or Choice, got {variable!r}; "
        "state the problem with Problem.from_numpy"
    )


class PymooFunctions(BlackBox):
    """A pymoo problem as a black box."""

    def __init__(self, problem: PymooProblem, variables: PyTree, timeout: float | None) -> None:
        space = _space_of(problem, variables)
        sizes = Sizes(problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr)
        super().__init__(space, Layout(sizes), timeout)
        self.problem = problem
        self.checked = False  # For constraints that are comparisons.
        # A problem with a runner of its own spreads a stack over its own pool.
        looped = type(getattr(problem, "elementwise_runner", None)).__name__.startswith("Looped")
        self._has_runner = not looped
        is_elementwise = getattr(problem, "elementwise", False)
        self.vectorized = not is_elementwise or (self._has_runner and self.timeout is None)

    def argument(self, rows: np.ndarray) -> np.ndarray:
        packing, named = self.space.packing, getattr(self.problem, "vars", None)
        if named is not None:
            points = (packing.unflatten(row.copy()) for row in rows)
            return np.array([{name: point[name] for name in named} for point in points])
        if packing.kinds:
            columns = packing.columns(rows, with_objects=True)
            mixes_text = len({column.dtype.kind == "U" for column in columns}) > 1
            return np.array(columns, object if mixes_text else None).T
        if _is_whole(self.problem) and (rows % 1).any():
            raise ValueError(
                f"x must be whole for a problem with vtype={self.problem.vtype}, "
                f"got {rows[rows % 1 != 0][0]}"
            )
        return rows.astype(self.problem.vtype or float)

    def task(self, args: PyTree, on_workers: bool) -> Task:
        problem, keys = self.problem, list(_KEYS)
        if self._has_runner and (on_workers or self.timeout is not None):
            # Its pool cannot be sent, and the workers take that pool's place.
            problem = copy.copy(problem)
            problem.elementwise_runner = lambda function, points: list(map(function, points))

        def call(points: np.ndarray) -> Output:
            # pymoo's wrappers want to be asked for all three, and then drop some.
            return points, problem.evaluate(
                points, return_values_of=keys, return_as_dictionary=True
            )

        return call

    def read(self, output: Output, count: int) -> Readings:
        points, found = output
        constraints = [found[key] for key in _KEYS[1:] if key in found]
        if not self.checked and any(map(_has_a_column_of_bits, constraints)):
            _refuse_comparisons(self.problem, points)
        self.checked = True
        parts = zip(outputs.KINDS, _KEYS, self.layout.sizes, strict=True)
        values = [
            outputs.numbers(name, found[key]).reshape(count, n) for name, key, n in parts if n
        ]
        return Readings(np.hstack(values))


def _has_a_column_of_bits(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all(axis=0).any())


def _refuse_comparisons(problem: PymooProblem, points: np.ndarray) -> None:
    """pymoo turns True into 1, so look at what the problem itself returns for one point."""
    out: dict[str, Output] = dict.fromkeys(_KEYS)
    evaluate = getattr(problem, "_evaluate", lambda x, out: None)
    evaluate(points[0] if getattr(problem, "elementwise", False) else points[:1], out)
    for name, key in zip(outputs.KINDS, _KEYS, strict=True):
        outputs.refuse_comparisons(f'{name} (out["{key}"])', out.get(key))


def _is_whole(problem: PymooProblem) -> bool:
    return problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
