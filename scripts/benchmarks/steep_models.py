"""Models with an objective that spans many decades, each with the true best value of both."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import mocsa_jax as mocsa


class Steep(NamedTuple):
    """`objectives` works in JAX and in NumPy, whichever `xp` is. `ends` are in the user's signs."""

    objectives: object
    lower: list
    upper: list
    ends: tuple
    maximize: tuple = (False, False)

    def problem(self, **options):
        return mocsa.Problem(
            lambda x: self.objectives(x, jnp),
            self.lower,
            self.upper,
            maximize=self.maximize,
            **options,
        )

    def black_box(self, **options):
        return mocsa.Problem.from_numpy(
            lambda x: self.objectives(x, np),
            self.lower,
            self.upper,
            maximize=self.maximize,
            **options,
        )

    def errors(self, f):
        """How far the ends of a front f (k, 2) are from the true ones, as shares of those."""
        found = np.where(self.maximize, f.max(axis=0), f.min(axis=0))
        return abs(found / self.ends - 1)


def lennard_jones(squared_distance):
    return 4 * (squared_distance**-6 - squared_distance**-3)


def pair(lower=0.1):
    """Energy against distance for two atoms. The least energy is -1, at a distance of 1.122."""
    return Steep(lambda x, xp: [lennard_jones(x[0] ** 2), x[0]], [lower], [3.0], (-1, lower))


def cluster(atoms, reach):
    """Energy against squared radius. Wales and Doye give -44.326801 as the least for 13 atoms."""
    first, second = np.triu_indices(atoms, 1)

    def objectives(places):
        squares = ((places[first] - places[second]) ** 2).sum(axis=1)
        return {"energy": lennard_jones(squares).sum(), "size": squares.sum() / atoms**2}

    return mocsa.Problem(objectives, variables=mocsa.Real(-reach, reach, shape=(atoms, 3)))


def diode():
    """An exponential: the leakage of a junction with nine dopings to tune, against its voltage."""

    def objectives(x, xp):
        mistuning = 1 + ((x[1:] - 0.3) ** 2).sum()
        return [0.01 * mistuning * xp.exp(x[0] / 0.026), x[0]]

    return Steep(objectives, [0] * 10, [1.2] + [1] * 9, (0.01, 1.2), (False, True))


def queues():
    """Poles: the delay in six queues, which may be loaded to within a millionth of capacity."""
    capacities = np.linspace(0.5, 1, 6)

    def objectives(loads, xp):
        return [(1 / (capacities - loads)).sum(), loads.sum()]

    ends = (1 / capacities).sum(), capacities.sum()
    return Steep(objectives, [0] * 6, list(capacities - 1e-6), ends, (False, True))


def fined():
    """A kink: two bowls, with a fine of 1e9 for each unit by which a sum falls short."""

    def objectives(x, xp):
        fine = 1e9 * xp.maximum(2 - x.sum(), 0)
        return [1 + ((x - 1) ** 2).sum() + fine, 1 + (x**2).sum()]

    return Steep(objectives, [-2] * 5, [2] * 5, (1, 1))


def well():
    """A wall that leads down: an attraction of -1e12 at the origin, against a bowl."""

    def objectives(x, xp):
        return [-((1e-4 + (x**2).sum()) ** -3), 1 + ((x - 1) ** 2).sum()]

    return Steep(objectives, [-2] * 4, [2] * 4, (-1e12, 1))


WALLS = {each.__name__: each for each in (diode, queues, fined, well)}


# An error that falls from 1 to 1e-10 along the front against a cost, with the bounds.
ERRORS = {
    "an exponential": (
        lambda x: [10 ** (-10 * x[0]) * (1 + ((x[1:] - 0.5) ** 2).sum()), x[0]],
        0,
        [1] * 5,
    ),
    "a bowl": (lambda x: [(x**2).mean() + 1e-10, ((x - 1) ** 2).mean()], -1, [2] * 3),
    "a power of the cost": (
        lambda x: [x[0] ** -2 * (1 + (x[1] - 0.5) ** 2), x[0]],
        [1, 0],
        [1e5, 1],
    ),
    "a square": (lambda x: [x[0] ** 2, 1 - x[0]], 1e-5, [1]),
}


def per_decade(errors):
    """(10,) the counts from 1e-10 to 1. Rounding may take an end just past those."""
    return np.histogram(np.log10(errors.astype(float)).clip(-10, 0), np.arange(-10, 1))[0]
