"""Problems whose optimal variables depend on one another.

UF1 and UF2 are from Zhang and others (CEC 2009), MW3 from Ma and Wang (2019).
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.known import KnownProblem


def _uf(name: str, n: int, optimum: Callable[[Array, np.ndarray], Array]) -> KnownProblem:
    """`optimum(x1, j)` is the best value of variable j, counted from 1."""
    if n < 3:
        raise ValueError(f"n_variables of {name} must be at least 3, got {n}")

    def objectives(x: Array) -> Array:
        miss = (x[1:] - optimum(x[0], np.arange(2.0, n + 1))) ** 2
        return jnp.stack([x[0] + 2 * miss[1::2].mean(), 1 - jnp.sqrt(x[0]) + 2 * miss[::2].mean()])

    front = fronts.curve(lambda f1: 1 - np.sqrt(f1))
    return KnownProblem(name, front, objectives, [0] + [-1] * (n - 1), 1)


def uf1(n_variables: int = 30) -> KnownProblem:
    """The optimal set winds like a sine."""
    return _uf("uf1", n_variables, lambda x1, j: jnp.sin(np.pi * (6 * x1 + j / n_variables)))


def uf2(n_variables: int = 30) -> KnownProblem:
    """The optimal set is a rippled spiral."""

    def optimum(x1: Array, j: np.ndarray) -> Array:
        angle = np.pi * (6 * x1 + j / n_variables)
        radius = 0.3 * x1**2 * jnp.cos(4 * angle) + 0.6 * x1
        return radius * jnp.where(j % 2 == 1, jnp.cos(angle), jnp.sin(angle))

    return _uf("uf2", n_variables, optimum)


def mw3(n_variables: int = 15) -> KnownProblem:
    """Chained variables and a narrow feasible band."""

    def objectives(x: Array) -> Array:
        g = 1 + 2 * ((x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2).sum()
        return jnp.stack([x[0], g - x[0]])

    def band(difference: Any, xp: Any) -> tuple[Any, Any]:
        """The least and greatest feasible f1 + f2 at a given f2 - f1."""
        wave = xp.sin(0.75 * xp.pi * 2**0.5 * difference)
        return 0.85 + 0.3 * wave**2, 1.05 + 0.45 * wave**6

    def inequalities(x: Array) -> Array:
        f1, f2 = objectives(x)
        least, greatest = band(f2 - f1, jnp)
        return jnp.stack([f1 + f2 - greatest, least - f1 - f2])

    def candidates() -> np.ndarray:
        difference = np.linspace(-1, 1.2, 40_001)
        least, greatest = band(difference, np)
        total = np.maximum(least, 1)
        f = np.stack([total - difference, total + difference], axis=1) / 2
        return f[(total <= greatest) & (f[:, 0] >= 0)]

    front, upper = fronts.filtered(candidates), np.ones(n_variables)
    return KnownProblem("mw3", front, objectives, 0, upper, inequalities=inequalities)
