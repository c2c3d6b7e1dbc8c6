"""Functions that JAX cannot trace, evaluated on the host in float64."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mocsa_jax import checks
from mocsa_jax.model import outputs
from mocsa_jax.model.space import Space

# Rows (k, n) and args to the objectives, inequalities and equalities, each (k, its size).
Evaluator = Callable[[np.ndarray, Any], list[np.ndarray]]


class NumpyFunctions:
    """An `Evaluator`. Its first call must be for a single point."""

    def __init__(
        self, functions: Mapping[str, Any], space: Space, vectorized: bool, with_args: bool
    ) -> None:
        for name, function in functions.items():
            if function is not None or name == "objectives":
                checks.function(name, function)
                checks.arity(name, function, with_args)
        self.functions, self.space, self.vectorized = functions, space, vectorized
        self.by_column: dict[str, bool] = {}

    def __call__(self, rows: np.ndarray, args: Any) -> list[np.ndarray]:
        return [self._evaluate(name, rows, args) for name in self.functions]

    def _evaluate(self, name: str, rows: np.ndarray, args: Any) -> np.ndarray:
        function = self.functions[name]

        def call(x: np.ndarray) -> Any:
            point = self.space.packing.unflatten(x.copy())  # The function may write into it.
            return function(point) if args is None else function(point, args)

        if function is None:
            return np.zeros((len(rows), 0))
        if self.vectorized:
            found, by_column = outputs.matrix(name, call(rows), len(rows), self.by_column.get(name))
            self.by_column.setdefault(name, by_column)
            return found
        vectors = [outputs.vector(name, call(row)) for row in rows]
        sizes = sorted({len(vector) for vector in vectors})
        if len(sizes) > 1:
            raise ValueError(f"{name} must return as many values at every point, got {sizes}")
        return np.stack(vectors)
