"""Seeded random banks, trials and reserves, as lists for the references and as arrays."""

import numpy as np
from reference import Solution, dominates

from mocsa_jax.csa.fitness import ObjectiveSpace
from mocsa_jax.csa.update import Update
from mocsa_jax.model.space import Space
from mocsa_jax.solvers.mocsa.scouts import THOROUGH
from mocsa_jax.solvers.mocsa.survival import Survival
from mocsa_jax.solvers.scaled_space import ScaledSpace
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization
from mocsa_jax.tools.compression import Compression

SLOTS, RESERVE, TRIALS, N, M = 9, 5, 70, 2, 3


def draw(rng, count, grid, lag, infeasible=0.0, missing=0.0):
    """Solutions near a plane. A coarse grid makes ties and duplicates."""

    def one():
        position = rng.integers(0, grid + 1, M - 1)
        f = [*position, 2 * grid - position.sum() + rng.integers(0, lag * grid + 1)]
        penalty = float(rng.integers(1, 3)) if rng.random() < infeasible else 0.0
        x = rng.integers(0, grid + 1, N)
        return Solution(tuple(x / grid), tuple(np.array(f) / grid), penalty)

    return [None if rng.random() < missing else one() for _ in range(count)]


def case(seed, grid=None):
    rng = np.random.default_rng(seed)
    grid, lag = grid or [4, 8, 1024][seed % 3], rng.choice([0, 0.25, 1])
    infeasible = rng.choice([0, 0, 0.3])
    bank = draw(rng, 2, grid, lag) + draw(
        rng, SLOTS - 2, grid, lag, infeasible, rng.choice([0, 0.4])
    )
    bank[-1] = bank[rng.choice([0, -1])]
    reserve = draw(rng, RESERVE, grid, 0, missing=rng.choice([0, 0, 0.6]))
    assert not any(dominates(a, b) for a in reserve if a for b in reserve if b)
    trials = draw(rng, TRIALS - 2, grid, lag + 0.25, infeasible, 0.1) + bank[:1] + reserve[:1]
    return bank, trials, reserve, float(rng.choice([0.1, 0.25, 0.5]))


def arrays(slots):
    x = [(0,) * N if s is None else s.x for s in slots]
    scores = [(np.inf,) * (M + 2) if s is None else (*s.f, s.penalty, s.penalty) for s in slots]
    return Solutions(np.array(x, float), np.array(scores, float))


def lists(solutions):
    rows = zip(np.asarray(solutions.x).tolist(), np.asarray(solutions.scores).tolist(), strict=True)
    return [None if s[-1] == np.inf else Solution(tuple(x), tuple(s[:-2]), s[-1]) for x, s in rows]


def papers_update(cutoff):
    return Update(Space(0, np.ones(N)), ObjectiveSpace(), cutoff)


def survival(config, cutoff):
    objectives = ScaledSpace(
        Normalization(np.zeros(M), np.ones(M), Compression.none(M)), config, (False,) * M
    )
    crossing = THOROUGH.enough_to_cross
    return Survival(Space(0, np.ones(N)), objectives, cutoff, config, crossing)
