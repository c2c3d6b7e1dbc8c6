"""Constrained problems of two objectives: those of Osyczka and Kundu (1995) and of Tanaka (1995),
and MW3 of Ma and Wang (2019).
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.known import KnownProblem
from mocsa_jax.tools.arrays import AnyArray


def osy() -> KnownProblem:
    """A front of five segments, each on other constraints."""

    def objectives(x: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        x1, x2, x3, x4, x5, _ = x
        away = 25 * (x1 - 2) ** 2 + (x2 - 2) ** 2 + (x3 - 1) ** 2 + (x4 - 4) ** 2 + (x5 - 1) ** 2
        return xp.stack([-away, (x**2).sum(axis=0)])

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6 = x
        return [
            2 - x1 - x2,
            x1 + x2 - 6,
            x2 - x1 - 2,
            x1 - 3 * x2 - 2,
            (x3 - 3) ** 2 + x4 - 4,
            4 - (x5 - 3) ** 2 - x6,
        ]

    def candidates() -> np.ndarray:
        segments = [
            ([5, 1, 1, 0, 5, 0], [5, 1, 5, 0, 5, 0]),
            ([5, 1, 1, 0, 1, 0], [5, 1, 5, 0, 1, 0]),
            ([2, 0, 1, 0, 1, 0], [5, 1, 1, 0, 1, 0]),
            ([0, 2, 1, 0, 1, 0], [0, 2, 5, 0, 1, 0]),
            ([0, 2, 1, 0, 1, 0], [1, 1, 1, 0, 1, 0]),
        ]
        return np.vstack([objectives(np.linspace(*ends, 8000).T, np).T for ends in segments])

    front, lower, upper = fronts.filtered(candidates), [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10]
    return KnownProblem("osy", front, objectives, lower, upper, inequalities=inequalities)


def tnk() -> KnownProblem:
    """A broken front on a wavy constraint."""

    def inequalities(x: Array) -> list[Array]:
        wave = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
        return [wave - (x**2).sum(), ((x - 0.5) ** 2).sum() - 0.5]

    def candidates() -> np.ndarray:
        angle = np.linspace(0, np.pi / 2, 40_001)[:, None]
        f = np.sqrt(1 + 0.1 * np.cos(16 * angle)) * np.hstack([np.sin(angle), np.cos(angle)])
        return f[((f - 0.5) ** 2).sum(axis=1) <= 0.5]

    front = fronts.filtered(candidates)
    return KnownProblem("tnk", front, lambda x: x, 0, [np.pi] * 2, inequalities=inequalities)


def mw3(n_variables: int = 15) -> KnownProblem:
    """Chained variables and a narrow feasible band."""

    def objectives(x: Array) -> Array:
        g = 1 + 2 * ((x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2).sum()
        return jnp.stack([x[0], g - x[0]])

    def band(difference: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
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
