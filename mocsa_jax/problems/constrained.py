"""Published problems with constraints that belong to no suite."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.problems import fronts
from mocsa_jax.problems.fronts import KnownProblem
from mocsa_jax.tools.arrays import AnyArray

# --- Constrained problems of two objectives: those of Osyczka and Kundu (1995) and of Tanaka
# (1995),
# and MW3 of Ma and Wang (2019).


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


# --- Published design problems, with objectives and constraints in their raw units.


def welded_beam() -> KnownProblem:
    """Cost against deflection of a welded cantilever, in inches and pounds."""
    load, span = 6000, 14

    def objectives(x: Array) -> list[Array]:
        weld, length, height, width = x
        cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (span + length)
        return [cost, 2.1952 / (width * height**3)]

    def inequalities(x: Array) -> list[Array]:
        weld, length, height, width = x
        arm = jnp.hypot(length, weld + height) / 2
        throat = 2**0.5 * weld * length
        direct = load / throat
        polar_moment = throat * (length**2 / 12 + (weld + height) ** 2 / 4)
        torsion = load * (span + length / 2) * arm / polar_moment
        shear = jnp.sqrt(direct**2 + torsion**2 + direct * torsion * length / arm)
        bending = 6 * load * span / (width * height**2)
        buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
        return [shear - 13600, bending - 30000, weld - width, load - buckling]

    return KnownProblem(
        "welded_beam",
        None,
        objectives,
        [0.125, 0.1, 0.1, 0.125],
        [5, 10, 10, 5],
        inequalities=inequalities,
        objective_names=["cost", "deflection"],
        variable_names=["weld", "length", "height", "width"],
    )


def truss2d() -> KnownProblem:
    """Volume against stress of a two-bar truss, in metres and kPa."""
    most_area, most_stress = 0.01, 1e5

    def objectives(x: Array) -> Array:
        areas, depth = x[:2], x[2]
        lengths = jnp.sqrt(jnp.array([16.0, 1.0]) + depth**2)
        stresses = jnp.array([20.0, 80.0]) * lengths / (depth * areas)
        return jnp.stack([(areas * lengths).sum(), stresses.max()])

    def candidates() -> np.ndarray:
        # Both bars carry the same stress. The depth is 2 until the short bar is at its bound.
        deeper = np.linspace(2, 3, 2000)
        at_bound = 80 * np.sqrt(1 + deeper**2) / (deeper * most_area)
        stress = np.append(np.geomspace(most_stress, at_bound[0], 30_000), at_bound)
        depth = np.append(np.full(30_000, 2), deeper)
        return np.stack([(400 + 100 * depth**2) / (depth * stress), stress], axis=1)

    return KnownProblem(
        "truss2d",
        fronts.filtered(candidates),
        objectives,
        [0, 0, 1],
        [most_area, most_area, 3],
        inequalities=lambda x: objectives(x)[1] - most_stress,
        objective_names=["volume", "stress"],
        variable_names=["long_area", "short_area", "depth"],
    )


def carside() -> KnownProblem:
    """Weight, force and pillar velocity of a car in a side impact (Jain and Deb, 2014)."""

    def responses(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7 = x
        # The published fits, with the two material constants (0.345, 0.192) multiplied in.
        upper_chest = 0.261 - 0.0159 * x1 * x2 - 0.06486 * x1 - 0.019 * x2 * x7
        middle_chest = 0.214 + 0.00817 * x5 - 0.0587118 * x1 + 0.03099 * x2 * x6 - 0.018 * x2 * x7
        return jnp.stack(
            [
                1.16 - 0.3717 * x2 * x4 - 0.0092928 * x3,
                upper_chest + 0.0144 * x3 * x5 + 0.0154464 * x6,
                middle_chest + 0.030408 * x3 - 0.00364 * x5 * x6 - 0.018 * x2**2,
                0.74 - 0.61 * x2 - 0.031296 * x3 - 0.031872 * x7 + 0.227 * x2**2,
                28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 1.27296 * x6 - 2.68065 * x7,
                35.31728 + 2.95 * x3 - 5.057 * x1 * x2 - 3.795 * x2 - 3.4431 * x7,
                46.36 - 9.9 * x2 - 4.4505 * x1,
                4.72 - 0.5 * x4 - 0.19 * x2 * x3,
                10.58 - 0.674 * x1 * x2 - 0.67275 * x2,
                16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6,
            ]
        )

    def objectives(x: Array) -> list[Array]:
        weight = 1.98 + (jnp.array([4.9, 6.67, 6.98, 4.01, 1.78, 0.00001, 2.73]) * x).sum()
        force, pillar, door = responses(x)[7:]
        return [weight, force, (pillar + door) / 2]

    limits = [1, 0.32, 0.32, 0.32, 32, 32, 32, 4, 9.9, 15.7]
    return KnownProblem(
        "carside",
        None,
        objectives,
        [0.5, 0.45, 0.5, 0.5, 0.875, 0.4, 0.4],
        [1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2],
        inequalities=lambda x: responses(x) - jnp.array(limits),
        objective_names=["weight", "force", "velocity"],
    )
