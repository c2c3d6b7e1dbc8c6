"""What the models of a black box get to see of its bank and its log."""

import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax.drivers.ask_tell.bank import BankOnHost
from mocsa_jax.drivers.ask_tell.log import Log
from mocsa_jax.model.problem import model_of
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import blank_state

NAN = np.nan
# Each is a point, its two objectives and its inequality.
MEMBER = [2, 0, 3, 5, -1]
USUAL = [4, 10, 5, 9, -2]
WITHOUT_OBJECTIVES = [1, 5, NAN, 1, 4]
FAILED = [3, 5, NAN, NAN, NAN]
TOO_LARGE = [0, 5, 1e200, 1, -1]


def bank_with(*logged):
    """MEMBER alone, with an ideal of (1, 1), spreads of (2, 4) and a constraint of size 2."""
    problem = mocsa.Problem.from_numpy(lambda x: x, 0, [4, 10], inequalities=lambda x: x[0])
    model, log = model_of(problem), Log(n=2, width=3)
    log.extend(np.array(logged, float))
    state = blank_state(model, mocsa.Config(), own=None)
    members = Solutions(np.array([MEMBER[:2]], float), np.array([[*MEMBER[2:4], 0, 0]], float))
    state = state._replace(
        bank=state.bank._replace(members=members, non_dominated=np.ones(1, bool)),
        normalization=state.normalization._replace(ideal=np.ones(2), spread=np.array([2.0, 4])),
        scales=np.full(3, 2.0),
    )
    return BankOnHost(model, state, log, limits=None)


@pytest.mark.parametrize("useless", [[], [FAILED, TOO_LARGE]])
def test_members_come_first_and_then_the_usable_evaluations(useless):
    bank = bank_with(MEMBER, *useless, USUAL)
    known = bank.with_recent()
    assert known.members == 1
    assert known.u.tolist() == [[0.5, 0], [0.5, 0], [1, 1]]
    assert known.values.tolist() == [[1, 1, -0.5], [1, 1, -0.5], [2, 2, -1]]
    assert bank.front.u.tolist() == [[0.5, 0]]


def test_a_point_that_lacks_an_objective_keeps_only_its_constraints():
    known = bank_with(MEMBER, WITHOUT_OBJECTIVES).with_recent()
    np.testing.assert_array_equal(known.values[-1], [NAN, NAN, 2])


def test_nothing_is_known_if_the_log_lacks_the_members():
    bank = bank_with(USUAL)
    assert bank.front is None and bank.with_recent() is None and not bank.is_empty
