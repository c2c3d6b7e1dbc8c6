"""Points worth evaluating, by what is already evaluated: screened trials, steps and leaps."""

import math

import numpy as np
from numpy.random import Generator

from mocsa_jax.core.dominance import TRADEOFF_BOUND
from mocsa_jax.core.scouts.probing import LEAP_SCALES, REPEATED_LEAPS
from mocsa_jax.simulators import surrogate
from mocsa_jax.simulators.known import MOST_POINTS, Known
from mocsa_jax.simulators.steps import MOST_VARIABLES, Aims, steps_on

TOURNAMENT = 10  # The most trials that compete for one evaluation. More would trust a rough model.
SCREENING_ROUGHNESS = 1e-3  # One model serves the whole front, so it may miss near points too.
# A few wild values would be all that this model sees. So values are capped at some times the size
# of the one that only one in eight exceed.
WILD_ONE_IN = 8
WILD_FACTOR = 3

STEPS_PER_FIT = 24  # They share the time of a fit, and all start from its one member.
END_SHARE = 0.25  # Of the fits, which extend an end of the front.
RADII = np.geomspace(0.1, 1.5, 64)  # Of steps, from well within a model's points to past them.
FARTHEST_AIM = 0.6  # Of the way to a neighbour: a little past the middle of the gap.
LEAST_EXTENT = 0.1  # Of that way in any objective, as a share of all. It bounds the weights' ratio.
TINY = 1e-12  # Stands in for the way between equal members.

# A repeated leap is from 0.98 to 1.02 of the length. No minimizer follows to correct it.
SHORTEST_REPEAT = 0.98
REPEAT_JITTER = 0.04


def screened(known: Known, trials: np.ndarray, count: int) -> np.ndarray:
    """Rows of `trials` (j, n) in the unit box: the most promising of each of `count` groups."""
    latest = -np.arange(1, MOST_POINTS) % len(known.u)
    rows = np.unique(np.append(np.arange(known.members), latest))
    model = surrogate.fit(known.u[rows], _capped(known.values[rows]), SCREENING_ROUGHNESS)
    size = min(len(trials) // count, TOURNAMENT)
    gains = known.gains(model(trials[: count * size])).reshape(count, size)
    return gains.argmax(axis=1) + size * np.arange(count)


def _capped(values: np.ndarray) -> np.ndarray:
    """Values (k, r), with the wild ones cut down."""
    place = -math.ceil(len(values) / WILD_ONE_IN)
    high = np.partition(np.nan_to_num(values), place, axis=0)[place]
    return np.minimum(values, WILD_FACTOR * abs(high) + 1)


def model_steps(known: Known, count: int, rng: Generator) -> np.ndarray:
    """(count, n) steps from a few members, each on a model of its own surroundings."""
    found = []
    for share in np.array_split(np.arange(count), math.ceil(count / STEPS_PER_FIT)):
        member, aims = _aims(known, len(share), rng)
        variables = rng.permutation(known.model.space.movable_numbers)[:MOST_VARIABLES]
        model = _model_around(known, member)
        unbounded = known.model.space.unbounded[variables]
        found.append(steps_on(model, aims, known.model.is_equality, variables, unbounded))
    return np.concatenate(found)


def _model_around(known: Known, member: int) -> surrogate.Surrogate:
    n = known.u.shape[1]
    coefficients = (n + 1) * (n + 2) // 2
    count = min(coefficients + coefficients // 3 + 2, MOST_POINTS, len(known.u))  # Some to spare.
    squares = ((known.u - known.u[member]) ** 2).sum(axis=1)
    squares[member] = -np.inf  # The model's centre comes first.
    nearest = np.argpartition(squares, [0, count - 1])[:count]
    return surrogate.fit(known.u[nearest], known.values[nearest])


def _aims(known: Known, count: int, rng: Generator) -> tuple[int, Aims]:
    """A member, and `count` goals for it."""
    front = known.front
    radius = RADII[rng.integers(len(RADII), size=count)]
    if len(front) == 1:
        weights = rng.dirichlet(np.ones(front.shape[1]), count)
        return 0, Aims(weights, np.full_like(weights, np.inf), radius)
    if rng.random() < END_SHARE:
        return _aims_at_an_end(front, radius, rng)
    return _aims_at_gaps(front, radius, rng)


def _aims_at_an_end(front: np.ndarray, radius: np.ndarray, rng: Generator) -> tuple[int, Aims]:
    """To lower one objective, with the others weighted on any scale down to next to nothing."""
    m = front.shape[1]
    is_chosen = np.arange(m) == rng.integers(m)
    weights = np.where(is_chosen, 1, TRADEOFF_BOUND ** rng.random((len(radius), m)))
    member = int((front @ weights.mean(axis=0)).argmin())
    return member, Aims(weights, np.full_like(weights, np.inf), radius)


def _aims_at_gaps(front: np.ndarray, radius: np.ndarray, rng: Generator) -> tuple[int, Aims]:
    """To gain on the front somewhere on the way from a member to one of its 2m neighbours."""
    count, m = len(radius), front.shape[1]
    member = int(rng.integers(len(front)))
    neighbors = np.argsort(abs(front - front[member]).sum(axis=1))[1 : 2 * m + 1]
    way = front[rng.choice(neighbors, count)] - front[member]
    normal = 1 / (abs(way) + LEAST_EXTENT * abs(way).sum(axis=1, keepdims=True) + TINY)
    ceilings = front[member] + rng.uniform(0, FARTHEST_AIM, (count, 1)) * way
    return member, Aims(normal / normal.sum(axis=1, keepdims=True), ceilings, radius)


def leaps(known: Known, count: int, that_paid: np.ndarray, rng: Generator) -> np.ndarray:
    """(count, n) members with one variable moved far, which no smooth model would advise.

    They are the scouts' probes, on the host. `that_paid` holds lengths to repeat, and 0.
    """
    u = known.u[rng.integers(known.members, size=count)]
    entries = np.arange(count), rng.choice(known.model.space.movable_numbers, count)
    paid = rng.choice(that_paid, count)
    whether_repeated, length, scale, anywhere = rng.random((4, count))
    signed_length = 2 * length - 1
    new = signed_length * np.exp(-LEAP_SCALES * scale)
    repeated = paid * (SHORTEST_REPEAT * np.sign(signed_length) + REPEAT_JITTER * signed_length)
    unbounded = known.model.space.unbounded[entries[1]]
    scales_from_start = abs(2 * u[entries] - 1)
    new *= np.where(unbounded, np.maximum(scales_from_start, 1), 1)
    moved = u[entries] + np.where((whether_repeated < REPEATED_LEAPS) & (paid > 0), repeated, new)
    is_outside = ((moved < 0) | (moved > 1)) & ~unbounded
    u[entries] = np.where(is_outside, anywhere, moved)
    return u
