"""Functions that JAX cannot trace, evaluated on the host in float64."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model.space import Space
from mocsa_jax.model.traced import output_vector

# Rows (k, n) and args to the objectives, inequalities and equalities, each (k, its size).
Evaluator = Callable[[np.ndarray, Any], list[np.ndarray]]


def numpy_evaluator(functions: Mapping[str, Any], space: Space, vectorized: bool) -> Evaluator:
    for name, function in functions.items():
        if function is not None or name == "objectives":
            checks.function(name, function)

    def evaluate_one(name: str, rows: np.ndarray, args: Any) -> np.ndarray:
        def call(x: np.ndarray) -> Any:
            point = space.packing.unflatten(x.copy())  # The function may write into its argument.
            return functions[name](point) if args is None else functions[name](point, args)

        if functions[name] is None:
            return np.zeros((len(rows), 0))
        if vectorized:
            return _output_matrix(name, call(rows), len(rows))
        outputs = [output_vector(name, call(row), np) for row in rows]
        sizes = sorted({len(output) for output in outputs})
        if len(sizes) > 1:
            raise ValueError(f"{name} must return as many values at every point, got {sizes}")
        return np.stack(outputs)

    return lambda rows, args: [evaluate_one(name, rows, args) for name in functions]


def _output_matrix(name: str, output: Any, count: int) -> np.ndarray:
    """(count, size) from such an array, a (count,) array, or a list or tuple of columns."""
    array = np.asarray(output, dtype=float)
    if isinstance(output, list | tuple) and array.shape[1:] == (count,):
        array = array.T
    if array.ndim not in (1, 2) or len(array) != count:
        raise ValueError(
            f"{name} must return one row for each of the {count} points when vectorized=True, "
            f"got shape {array.shape}"
        )
    return array.reshape(count, -1)


def pymoo_space(problem: Any) -> Space:
    if not all(hasattr(problem, name) for name in ("evaluate", "n_var", "n_obj", "xl", "xu")):
        raise TypeError(f"problem must be a pymoo Problem, got {type(problem).__name__}")
    if getattr(problem, "vars", None) is not None:
        raise TypeError(
            "problem uses pymoo's mixed variables (vars=...); state it with "
            "Problem.from_numpy and an integer mask"
        )
    whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
    return Space(problem.xl, problem.xu, whole)


def pymoo_evaluator(problem: Any) -> Evaluator:
    def evaluate(rows: np.ndarray, args: Any) -> list[np.ndarray]:
        points = rows.astype(problem.vtype or float)
        outputs = problem.evaluate(points, return_values_of=["F", "G", "H"])
        return [np.asarray(output, dtype=float).reshape(len(rows), -1) for output in outputs]

    return evaluate


def evaluate_rows(evaluator: Evaluator, space: Space, x: Any, args: Any) -> list[np.ndarray]:
    """Evaluate x (k, n); the clip returns a fixed variable to its exact float64 value."""
    rows = np.clip(np.asarray(x, dtype=float), space.lower, space.upper)
    return evaluator(rows, args)
