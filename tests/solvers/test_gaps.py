"""Interpolated offspring lie in the gaps of the best outline of the front that a run has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shared import two_bowls

import mocsa_jax as mocsa
from mocsa_jax.model.problem import model_of
from mocsa_jax.solvers import planner
from mocsa_jax.solvers.mocsa.gaps import MARGIN, interpolated
from mocsa_jax.solvers.scaled_space import ScaledSpace
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.tools import pareto
from mocsa_jax.tools.randomness import RandomStreams


@pytest.fixture(scope="module")
def start(costly):
    """A first bank of random points, and scouts that are yet to be placed."""
    state = planner.plan(model_of(costly), mocsa.Config(), mocsa.Stop()).start()
    x = np.random.default_rng(0).uniform(-3, 3, state.x.shape).astype(np.float32)
    f = np.asarray(jax.vmap(two_bowls)(x))
    members, on_front = (
        Solutions(x, np.pad(f, [(0, 0), (0, 2)])),
        pareto.undominated(f, np.ones(len(f), bool)),
    )
    return state._replace(bank=state.bank._replace(members=members, non_dominated=on_front))


def filled(state, places, generation):
    """Scouts are put on the diagonal, which holds the Pareto set from -1 to 1."""
    x = jnp.asarray(
        np.resize(places, len(state.own.scouts.idle_runs))[:, None] * np.ones(4), jnp.float32
    )
    scores = jnp.pad(jax.vmap(two_bowls)(x), [(0, 0), (0, 2)])
    scouts = state.own.scouts._replace(best=Solutions(x, scores))
    state = state._replace(generation=jnp.int32(generation))
    rng = RandomStreams.of(jnp.uint32([1, 2]), state.generation)
    objectives = ScaledSpace(state.normalization, mocsa.Config(), (False, False))
    return np.asarray(
        jax.jit(lambda state: interpolated(state, scouts, 10, rng, objectives))(state)
    )


def test_the_first_ones_lie_between_the_scouts_that_are_not_dominated(start):
    x = filled(start, places=[-1, 0, 1, 2.5], generation=0)
    assert np.ptp(x, axis=1).max() == 0
    assert (abs(x) >= MARGIN).all() and (abs(x) <= 1 - MARGIN).all()
    assert x.min() < 0 < x.max()


@pytest.mark.parametrize(("places", "generation"), [([-1, 0, 1], 1), (range(1, 9), 0)])
def test_later_or_with_no_gap_between_the_scouts_they_lie_in_the_bank(start, places, generation):
    x = filled(start, places, generation)
    front = np.asarray(start.x)[np.asarray(start.bank.non_dominated)]
    assert np.ptp(x, axis=1).min() > 0
    assert (x >= front.min(axis=0)).all() and (x <= front.max(axis=0)).all()
