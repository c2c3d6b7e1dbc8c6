"""Reading a pymoo problem, with no import of pymoo."""

from typing import Any

import numpy as np

from mocsa_jax.model import outputs
from mocsa_jax.model.space import Space

_KEYS = ("F", "G", "H")


def space_of(problem: Any) -> Space:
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


def sizes_of(problem: Any) -> list[int]:
    return [problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr]


class PymooFunctions:
    """A `black_box.Evaluator`."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.checked = problem, False

    def __call__(self, rows: np.ndarray, args: Any) -> list[np.ndarray]:
        if _is_whole(self.problem) and (rows % 1).any():
            raise ValueError(
                f"x must be whole for a problem with vtype={self.problem.vtype}, "
                f"got {rows[rows % 1 != 0][0]}"
            )
        problem = self.problem
        points = rows.astype(problem.vtype or float)
        # pymoo's wrappers want to be asked for all three, and then drop some.
        found = problem.evaluate(points, return_values_of=list(_KEYS), return_as_dictionary=True)
        limits = [found[key] for key in _KEYS[1:] if key in found]
        if not self.checked and any(np.isin(part, (0, 1)).all(axis=0).any() for part in limits):
            _refuse_comparisons(problem, points)
        self.checked = True
        return [
            outputs.numbers(name, found[key]).reshape(len(rows), -1)
            if size
            else np.zeros((len(rows), 0))
            for name, key, size in zip(outputs.KINDS, _KEYS, sizes_of(problem), strict=True)
        ]


def _refuse_comparisons(problem: Any, points: np.ndarray) -> None:
    """pymoo turns True into 1, so look at what the problem itself returns for one point."""
    out: dict[str, Any] = dict.fromkeys(_KEYS)
    evaluate = getattr(problem, "_evaluate", lambda x, out: None)
    evaluate(points[0] if getattr(problem, "elementwise", False) else points[:1], out)
    for name, key in zip(outputs.KINDS, _KEYS, strict=True):
        outputs.refuse_comparisons(f'{name} (out["{key}"])', out.get(key))


def _is_whole(problem: Any) -> bool:
    return problem.vtype is not None and np.dtype(problem.vtype).kind in "biu"
