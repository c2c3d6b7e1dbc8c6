"""Reading a pymoo problem, with no import of pymoo."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mocsa_jax.model import outputs
from mocsa_jax.model.black_box import BlackBox
from mocsa_jax.model.outputs import Layout
from mocsa_jax.model.space import Space

_KEYS = ("F", "G", "H")


def _space_of(problem: Any) -> Space:
    if not all(hasattr(problem, name) for name in ("evaluate", "n_var", "n_obj", "xl", "xu")):
        raise TypeError(f"problem must be a pymoo Problem, got {type(problem).__name__}")
    if getattr(problem, "vars", None) is not None:
        raise TypeError(
            "problem uses pymoo's mixed variables (vars=...); state it with "
            "Problem.from_numpy and an integer mask"
        )
    space = Space(problem.xl, problem.xu, _is_whole(problem))
    if problem.n_var not in (-1, space.size):
        raise ValueError(
            f"problem has n_var={problem.n_var}, but xl and xu bound {space.size} variables"
        )
    return space


class PymooFunctions(BlackBox):
    def __init__(self, problem: Any) -> None:
        space = _space_of(problem)
        super().__init__(space, Layout((problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr)))
        self.problem, self.checked = problem, False
        # A problem with a runner of its own spreads a stack over its own pool.
        looped = type(getattr(problem, "elementwise_runner", None)).__name__.startswith("Looped")
        self.vectorized = not (getattr(problem, "elementwise", False) and looped)

    def argument(self, rows: np.ndarray) -> Any:
        if _is_whole(self.problem) and (rows % 1).any():
            raise ValueError(
                f"x must be whole for a problem with vtype={self.problem.vtype}, "
                f"got {rows[rows % 1 != 0][0]}"
            )
        return rows.astype(self.problem.vtype or float)

    def task(self, args: Any) -> Callable[[Any], Any]:
        problem, keys = self.problem, list(_KEYS)

        def call(points: Any) -> Any:
            # pymoo's wrappers want to be asked for all three, and then drop some.
            return points, problem.evaluate(
                points, return_values_of=keys, return_as_dictionary=True
            )

        return call

    def read(self, output: Any, count: int) -> np.ndarray:
        points, found = output
        limits = [found[key] for key in _KEYS[1:] if key in found]
        if not self.checked and any(np.isin(part, (0, 1)).all(axis=0).any() for part in limits):
            _refuse_comparisons(self.problem, points)
        self.checked = True
        parts = zip(outputs.KINDS, _KEYS, self.layout.sizes, strict=True)
        return np.hstack(
            [outputs.numbers(name, found[key]).reshape(count, n) for name, key, n in parts if n]
        )


def _refuse_comparisons(problem: Any, points: np.ndarray) -> None:
    """pymoo turns True into 1, so look at what the problem itself returns for one point."""
    out: dict[str, Any] = dict.fromkeys(_KEYS)
    evaluate = getattr(problem, "_evaluate", lambda x, out: None)
    evaluate(points[0] if getattr(problem, "elementwise", False) else points[:1], out)
    for name, key in zip(outputs.KINDS, _KEYS, strict=True):
        outputs.refuse_comparisons(f'{name} (out["{key}"])', out.get(key))


def _is_whole(problem: Any) -> bool:
    return problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
