"""The bank of local minima against a plain statement of its rules, and the account of the hops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax.model.problem import model_of
from mocsa_jax.model.space import Space
from mocsa_jax.solvers.mocsa.allocation import ROUND
from mocsa_jax.solvers.mocsa.minima import DEAD_END, LEAST_LAG, PATIENCE, SLOTS, Minima, lags
from mocsa_jax.state.solutions import Solutions

SPACE = Space(0, np.ones(3))


def points(rng, count, share_present):
    """With a lag for each, which is infinite in an empty slot."""
    lag = np.where(rng.random(count) < share_present, rng.random(count) ** 3, np.inf)
    scores = np.column_stack([lag, lag, 0 * rng.random((count, 2))])
    scores[lag == np.inf] = np.inf
    return Solutions(np.float32(rng.random((count, 3))), np.float32(scores)), np.float32(lag)


def plain_offer(bank, members, found, lag_of_bank, lag, cutoff):
    """The slot that is replaced and the row that takes it, or None."""
    rivals = [*zip(bank.x, lag_of_bank, strict=True), *((x, 0) for x in members.x[members.present])]

    def is_new(row):
        near = [theirs for x, theirs in rivals if np.linalg.norm(x - found.x[row]) < cutoff]
        return LEAST_LAG < lag[row] < min(near, default=np.inf)

    row = min(filter(is_new, range(len(lag))), key=lag.__getitem__, default=None)
    if row is None:
        return None
    distances = np.where(bank.present, np.linalg.norm(bank.x - found.x[row], axis=1), np.inf)
    slot = distances.argmin() if distances.min() < cutoff else lag_of_bank.argmax()
    return (slot, row) if lag[row] < lag_of_bank[slot] else None


def test_the_bank_agrees_with_the_plain_rules(bowls):
    blank, outcomes = Minima.blank(model_of(bowls)), []
    offered = jax.jit(lambda bank, *rest: blank._replace(bank=bank).offered(SPACE, *rest).bank)
    for rng in map(np.random.default_rng, range(200)):
        bank, lag_of_bank = points(rng, SLOTS, rng.choice([0.5, 1]))
        (members, _), (found, lag) = points(rng, 6, 0.7), points(rng, 4, 0.6)
        given = bank, members, found, lag_of_bank, lag, np.float32(rng.uniform(0.05, 0.6))
        expected, outcome = jax.tree.map(np.copy, bank), plain_offer(*given)
        if outcome is not None:
            slot, row = outcome
            expected.x[slot], expected.scores[slot] = found.x[row], found.scores[row]
        jax.tree.map(np.testing.assert_array_equal, offered(*given), expected)
        outcomes.append(outcome is None)
    assert 0.1 < np.mean(outcomes) < 0.9


def test_a_lag_is_the_fall_in_all_objectives_after_which_no_feasible_member_dominates():
    members = Solutions(None, jnp.array([[0.0, 1, 0, 0], [1, 0, 0, 0], [-5, -5, 1, 1]]))
    others = Solutions(None, jnp.array([[0.2, 1.5, 0, 0], [0.5, 0.5, 0, 0], [9, 9, 1, 1]]))
    found = lags(members, others, members.f[:, None] - others.f[None])
    np.testing.assert_allclose(found, [0.2, -0.5, np.inf], rtol=1e-6)


@pytest.mark.parametrize(("scouts", "enough"), [(8, 3), (32, 11)])
def test_dead_ends_earn_a_round_and_only_a_gain_earns_more(bowls, scouts, enough):
    minima, one = Minima.blank(model_of(bowls)), jnp.arange(scouts) == 0
    far, near = jnp.full(scouts, 2 * DEAD_END), jnp.full(scouts, DEAD_END / 2)
    for _ in range(enough):
        assert minima.runs_earned(scouts) == 0
        minima = minima.after_run(one, far, False).after_run(~one, near, False)
    assert minima.runs_earned(scouts) == ROUND

    minima = minima._replace(is_hopping=jnp.array(True))
    for _ in range(ROUND):
        minima = minima.after_run(~one, far, False)
    assert minima.runs_earned(scouts) == 0
    assert minima.after_run(one, far, True).runs_earned(scouts) == PATIENCE * (ROUND + 1) - 1


@pytest.mark.parametrize(
    ("dead_ends", "one_at_a_time", "in_quarters"),
    [
        (100, 0, 0),
        (110, 0, 1),
        (300, 0, 3),
        (342, 1, 4),
        (1706, 1, 7),
        (1707, 2, 8),
        (10**6, 4, 16),
    ],
)
def test_several_rounds_for_one_are_earned_on_the_way(bowls, dead_ends, one_at_a_time, in_quarters):
    minima = Minima.blank(model_of(bowls))._replace(dead_ends=jnp.int32(dead_ends))
    assert minima.runs_earned(1024) == one_at_a_time * ROUND
    assert minima.runs_earned(1024, rounds_for_dead_ends=4) == in_quarters * ROUND
