"""What the protocol promises of every solver."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from shared import two_bowls

import mocsa_jax as mocsa
from mocsa_jax import Config, Stop, indicators
from mocsa_jax.model import start_points
from mocsa_jax.model.problem import model_of
from mocsa_jax.solvers import planner

pytestmark = pytest.mark.slow

N, GENERATIONS = 100, 12
ORIGIN = np.zeros((1, N))
FRONT = N * (np.linspace(-1, 1, 300)[:, None] - [1, -1]) ** 2
step = jax.jit(lambda solver, state, given: solver.step(None, state, given), static_argnums=0)


@pytest.fixture(scope="module")
def solvers():
    """All suit a network on a budget, if it has some width."""
    model = model_of(mocsa.Problem(two_bowls, variables=mocsa.Unbounded(np.zeros(N))))
    model = dataclasses.replace(model, width=128)
    return [kind.planned(model, Config(), Stop(evaluations=20_000)) for kind in planner.SOLVERS]


def generations(solver, count, initial=ORIGIN):
    """The state and the figures after each."""
    state, trials = solver.start(), solver.config.trials
    for number in range(count):
        given = start_points.for_generation(initial, number, trials, trials, np.float32)
        state, info = step(solver, state, given)
        yield state, info


def last_state(solver, count):
    return [state for state, _ in generations(solver, count)][-1]


def shortfall(state):
    return indicators.igd_plus(np.asarray(state.f[state.mask]), FRONT, scaled=True)


def test_no_generation_costs_more_than_it_says(solvers):
    for solver in solvers:
        for number, (state, info) in enumerate(generations(solver, GENERATIONS)):
            assert state.generation == number
            assert info.evaluations <= solver.most_evaluations(number), (solver.name, number)


def test_each_goes_on_from_the_bank_of_any_other(solvers):
    for first, second in itertools.permutations(solvers, 2):
        theirs, alone = last_state(first, GENERATIONS), last_state(second, 1)
        seeded = [state for state, _ in generations(second, 5, np.asarray(theirs.x[theirs.mask]))]
        assert max(map(shortfall, seeded)) < 1.2 * shortfall(theirs) < shortfall(alone) / 10
