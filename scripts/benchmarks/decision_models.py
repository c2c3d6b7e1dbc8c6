"""Ten smooth problems to refine. Five have constraints, and two have three objectives."""

import jax.numpy as jnp
import moving_fronts
from jax import Array

import mocsa_jax as mocsa


def four_bar_truss() -> mocsa.Problem:
    """Volume against displacement, as in `designs.py`. Bounds hold most of its solutions."""

    def objectives(x: Array) -> list[Array]:
        a, b, c, d = x
        volume = 200 * (2 * a + 2**0.5 * b + c**0.5 + d)
        return [volume, 0.02 * (1 / a + 2**0.5 / b - 2**0.5 / c + 1 / d)]

    return mocsa.Problem(objectives, [1, 2**0.5, 2**0.5, 1], 3)


def cantilever(segments: int = 8) -> mocsa.Problem:
    """Mass against deflection of a stepped beam, with a limit on the stress in each segment."""

    def beam(heights: Array) -> dict[str, object]:
        reach = jnp.arange(segments, 0, -1) / segments
        bending = (reach**3 - (reach - 1 / segments) ** 3) / heights**3
        stress = reach / heights**2
        return {"objectives": [heights.mean(), bending.sum()], "inequalities": stress - 1}

    return mocsa.Problem(beam, 0.2, [2] * segments)


SUITE = {
    "two_bowls": lambda: moving_fronts.two_bowls().problem,
    "valleys": lambda: moving_fronts.valleys().problem,
    "zdt2": lambda: mocsa.problems.get("zdt2"),
    "four_bar_truss": four_bar_truss,
    "dtlz2": lambda: mocsa.problems.get("dtlz2"),
    "cantilever": cantilever,
    "dispatch": lambda: moving_fronts.dispatch().problem,
    "osy": lambda: mocsa.problems.get("osy"),
    "welded_beam": lambda: mocsa.problems.get("welded_beam"),
    "carside": lambda: mocsa.problems.get("carside"),
}
