"""Parents, deadlock, growth and annealing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax.csa.algorithm import Csa
from mocsa_jax.model.problem import model_of
from mocsa_jax.state.state import blank_state
from mocsa_jax.tools.randomness import RandomStreams

# No trial can beat a member here, so every round of parents ends in a deadlock.
FLAT = mocsa.Problem(lambda x: jnp.zeros(2), 0, [1, 1])
CONFIG = mocsa.Config.paper(
    bank_size=10, max_bank_size=25, parents=4, minimizer=None, cutoff_decay=0.9
)


@pytest.fixture(scope="module")
def states():
    found = [(mocsa.init(FLAT, CONFIG, jax.random.key(0)), None)]
    for _ in range(45):
        found.append(mocsa.step(FLAT, CONFIG, found[-1][0]))
    return jax.device_get(found)


def test_parents_are_unused_members_and_the_first_deadlock_only_resets_them(states):
    assert [int(state.bank.used.sum()) for state, _ in states[:7]] == [0, 4, 8, 10, 4, 8, 10]
    assert all(state.mask.sum() == 10 for state, _ in states[:7])


def test_every_second_deadlock_grows_the_bank_up_to_its_capacity(states):
    sizes = [int(state.mask.sum()) for state, _ in states]
    assert sizes == [10] * 7 + [20] * 10 + [25] * 29
    np.testing.assert_array_equal(states[-1][0].x[:10], states[0][0].x[:10])
    assert len(np.unique(states[-1][0].x, axis=0)) == 25


def test_the_cutoff_anneals_from_a_half_to_a_fifth_of_the_average_distance(states):
    x = states[0][0].x[:10]
    average = np.linalg.norm(x[:, None] - x[None], axis=2).sum() / 90
    expected = average * np.maximum(0.5 * 0.9 ** np.arange(45), 0.2)
    np.testing.assert_allclose([info.cutoff for _, info in states[1:]], expected, rtol=1e-5)


@pytest.mark.slow
def test_the_papers_folder_alone_makes_the_run_of_the_papers_settings():
    problem, key = mocsa.problems.get("tnk"), jax.random.key(0)
    config = mocsa.Config.paper(bank_size=8, parents=4, crossovers=6, reserve_size=10)
    generation = jax.jit(Csa(model_of(problem), config).generation)
    plain = blank_state(model_of(problem), config, own=None)._replace(key=jax.random.key_data(key))
    plain, _ = generation(None, plain, None)
    state = mocsa.init(problem, config, key)
    for _ in range(30):
        (plain, expected), (state, info) = (
            generation(None, plain, None),
            mocsa.step(problem, config, state),
        )
        ours, theirs = (state.bank, state.reserve, info), (plain.bank, plain.reserve, expected)
        jax.tree.map(np.testing.assert_array_equal, ours, theirs)
    assert state.reserve.present.any()


@pytest.mark.slow
def test_a_replaced_member_is_unused_again(bowls):
    config = mocsa.Config(parents=50, crossovers=5, minimizer=None)
    before = mocsa.init(bowls, config, jax.random.key(0))
    after, info = mocsa.step(bowls, config, before)
    np.testing.assert_array_equal(after.bank.used, (after.x == before.x).all(axis=1))
    assert 0 < info.accepted == (~after.bank.used).sum()


def test_a_full_bank_takes_minimized_fresh_points_as_trials_at_a_deadlock():
    config = mocsa.Config.paper(
        bank_size=8, max_bank_size=8, parents=4, generations=9, minimize_every=100
    )
    history = mocsa.minimize(FLAT, config).history
    minimized = np.flatnonzero(np.diff(history["gradient_evaluations"])) + 2
    assert minimized.tolist() == [5, 9] and (history["bank_size"] == 8).all()


@pytest.mark.slow
def test_a_bank_larger_than_a_generation_fills_up(bowls):
    config = mocsa.Config(bank_size=100, parents=3, crossovers=8, mutations=2, generations=4)
    assert mocsa.minimize(bowls, config).history["bank_size"].tolist() == [63, 93, 100, 100]


@pytest.mark.parametrize("preset", [mocsa.Config, mocsa.Config.paper])
@pytest.mark.slow
def test_the_smallest_settings_run(bowls, preset):
    """XLA compiles loops over so little data in another way."""
    config = preset(bank_size=3, reserve_size=1, parents=1, crossovers=1, mutations=0)
    result = mocsa.minimize(bowls, config)
    assert len(result) >= 2 and np.median(np.ptp(result.x, axis=1)) < 0.1


def test_random_numbers_are_uniform_and_unrelated():
    def draw(seed, generation, stream):
        rng = RandomStreams.of(jnp.array([0, seed], jnp.uint32), jnp.int32(generation))
        return np.asarray(rng.uniform(stream, 20_001))

    draws = [draw(*each) for each in [(0, 0, "a"), (1, 0, "a"), (0, 1, "a"), (0, 0, "b")]]
    series = [values[:-1] for values in draws] + [draws[0][1:]]
    assert abs(np.corrcoef(series) - np.eye(5)).max() < 0.03
    for values in draws:
        assert values.min() > 0 and values.max() < 1
        assert abs(np.sort(values) - np.linspace(0, 1, len(values))).max() < 0.015
