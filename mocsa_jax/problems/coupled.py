"""MW3 of Ma and Wang (2019), whose optimal variables depend on one another."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.arrays import AnyArray
from mocsa_jax.problems import fronts
from mocsa_jax.problems.known import KnownProblem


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
