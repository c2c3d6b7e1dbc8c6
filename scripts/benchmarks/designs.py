"""Ten small engineering problems as black boxes.

Three are the package's own. The formulas of the others are those of Tanabe and Ishibuchi's RE suite
(Applied Soft Computing 89, 2020). As there, two have their summed violation as an objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mocsa_jax as mocsa

Values = tuple[ArrayLike, ArrayLike]  # Objectives, and inequalities that hold at <= 0.


class Design(NamedTuple):
    """A function of one point (n,) in a box, of which the variables `whole` are integers."""

    values: Callable[[np.ndarray], Values]
    lower: list[float]
    upper: list[float]
    whole: tuple[int, ...] = ()

    def as_problem(self) -> mocsa.Problem:
        def outputs(x: np.ndarray) -> dict[str, ArrayLike]:
            return dict(zip(("objectives", "inequalities"), self.values(x), strict=True))

        is_whole = np.isin(range(len(self.lower)), self.whole)
        return mocsa.Problem.from_numpy(outputs, self.lower, self.upper, integer=is_whole)


def four_bar_truss(x: np.ndarray) -> Values:
    a, b, c, d = x
    volume = 200 * (2 * a + 2**0.5 * b + c**0.5 + d)
    displacement = 0.02 * (1 / a + 2**0.5 / b - 2**0.5 / c + 1 / d)
    return [volume, displacement], []


def pressure_vessel(x: np.ndarray) -> Values:
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    excess = [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]
    return [material + welding, np.maximum(excess, 0).sum()], []


def hatch_cover(x: np.ndarray) -> Values:
    flange, height = x
    bending, shear = 4500 / (flange * height), 1800 / height
    deflection = 562 / (700 * flange * height**2)
    loads = np.array([bending / 700, shear / 450, deflection / 1.5, bending / (7000 * flange**2)])
    return [flange + 120 * height, np.maximum(loads - 1, 0).sum()], []


def disc_brake(x: np.ndarray) -> Values:
    inner, outer, force, surfaces = x
    squares, cubes = outer**2 - inner**2, outer**3 - inner**3
    mass = 4.9e-5 * squares * (surfaces - 1)
    stopping_time = 9.82e6 * squares / (force * surfaces * cubes)
    return [mass, stopping_time], [
        20 - (outer - inner),
        force / (3.14 * squares) - 0.4,
        2.22e-3 * force * cubes / squares**2 - 1,
        900 - 0.0266 * force * surfaces * cubes / squares,
    ]


def speed_reducer(x: np.ndarray) -> Values:
    face, module, teeth = x[:3]
    lengths, diameters = x[3:5], x[5:7]  # Of the two shafts.
    gears = 0.7854 * face * module**2 * (10 * teeth**2 / 3 + 14.933 * teeth - 43.0934)
    shafts = diameters**2 @ (7.477 * diameters + 0.7854 * lengths - 1.508 * face)
    moments = np.sqrt((745 * lengths / (module * teeth)) ** 2 + [1.69e7, 1.575e8])
    stresses = moments / (0.1 * diameters**3)
    return [gears + shafts, stresses[0]], [
        1 / (face * module**2 * teeth) - 1 / 27,
        1 / (face * module**2 * teeth**2) - 1 / 397.5,
        *(lengths**3 / (module * teeth * diameters**4) - 1 / 1.93),
        module * teeth - 40,
        face / module - 12,
        5 - face / module,
        *(1.9 + [1.5, 1.1] * diameters - lengths),
        *(stresses - [1300, 1100]),
    ]


def crashworthiness(x: np.ndarray) -> Values:
    a, b, c, d, e = x
    mass = 1640.2823 + x @ [2.3573285, 2.3220035, 4.5688768, 7.7213633, 4.4559504]
    deceleration = 6.5856 + a * (1.15 - 0.1106 * a - 0.3695 * d + 0.0861 * e)
    deceleration += b * (0.3628 * d - 1.0427) + c * (0.9738 - 0.3437 * c)
    deceleration += d * (0.8364 + 0.1764 * d)
    intrusion = -0.0551 + a * (0.0181 - 0.0073 * b) + 0.0109 * d**2
    intrusion += b * (0.1024 - 0.0241 * b + 0.024 * c - 0.0118 * d)
    intrusion += c * (0.0421 - 0.0204 * d - 0.008 * e)
    return [mass, deceleration, intrusion], []


def rocket_injector(x: np.ndarray) -> Values:
    a, h, o, t = x  # The flow's angle, the areas for hydrogen and oxygen, and the tip's thickness.
    terms = [1, a, h, o, t, a * a, a * h, h * h, a * o, h * o, o * o, a * t, h * t, o * t, t * t]
    coefficients = [  # Of the face's heat, the combustion's length and the tip's heat.
        (0.692, 0.153, 0.370),
        (0.477, -0.322, -0.205),
        (-0.687, 0.396, 0.0307),
        (-0.080, 0.424, 0.108),
        (-0.065, 0.0226, 1.019),
        (-0.167, 0.175, -0.135),
        (-0.0129, 0.0185, 0.0141),
        (0.0796, -0.0701, 0.0998),
        (-0.0634, -0.251, 0.208),
        (-0.0257, 0.179, -0.0301),
        (0.0877, 0.015, -0.226),
        (-0.0521, 0.0134, 0.353),
        (0.00156, 0.0296, 0),
        (0.00198, 0.0752, -0.0497),
        (0.0184, 0.0192, -0.423),
    ]
    f = np.dot(terms, coefficients)
    f[2] += a * a * (0.202 * h - 0.281 * o) - h * h * (0.342 * a + 0.245 * o)
    f[2] += 0.281 * h * o * (o - a) - 0.184 * a * t * t
    return f, []


def built_in(name: str) -> Design:
    problem = mocsa.problems.get(name)

    def values(x: np.ndarray) -> Values:
        objectives, inequalities, _ = problem.evaluate(x)
        return objectives[0], inequalities[0]

    return Design(values, problem.lower.tolist(), problem.upper.tolist())


def all_designs() -> dict[str, Design]:
    """Those with two objectives come first."""
    return {
        "four_bar_truss": Design(four_bar_truss, [1, 2**0.5, 2**0.5, 1], [3] * 4),
        "pressure_vessel": Design(pressure_vessel, [1, 1, 10, 10], [100, 100, 200, 240], (0, 1)),
        "hatch_cover": Design(hatch_cover, [0.5, 0.5], [4, 50]),
        "disc_brake": Design(disc_brake, [55, 75, 1000, 11], [80, 110, 3000, 20], (3,)),
        "speed_reducer": Design(
            speed_reducer,
            [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
            [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
            (2,),
        ),
        "truss2d": built_in("truss2d"),
        "welded_beam": built_in("welded_beam"),
        "crashworthiness": Design(crashworthiness, [1] * 5, [3] * 5),
        "rocket_injector": Design(rocket_injector, [0] * 4, [1] * 4),
        "carside": built_in("carside"),
    }
