"""`step` with `args` that change between its calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shared import costly_bowls, shifted_bowls, slow

import mocsa_jax as mocsa
from mocsa_jax.tools.randomness import tree_digest

KEY = jax.random.key(0)


def advanced(problem, config, state, generations):
    evaluations = []
    for _ in range(generations):
        state, info = mocsa.step(problem, config, state)
        evaluations.append(int(info.evaluations))
    return state, evaluations


def test_the_bank_is_evaluated_again_once_and_follows_the_front(shifted, small):
    settled, _ = advanced(shifted, small, mocsa.init(shifted, small, KEY), 21)
    _, (usual, *_) = advanced(shifted.with_args(np.float32(1)), small, settled, 1)
    moved = shifted.with_args(2.0)
    state, evaluations = advanced(moved, small, settled, 2)
    np.testing.assert_allclose(state.f, moved.evaluate(state.x)[0], rtol=1e-5)
    assert evaluations == [usual + 12, usual]
    f = mocsa.front_of(moved, advanced(moved, small, state, 20)[0]).f
    assert abs(np.sqrt(f).sum(axis=1) - 6).max() < 0.15 and f.min(axis=0).max() < 1e-2


def costly(x, centre):
    return shifted_bowls(x, centre) + 0 * costly_bowls(x)


def noisy(x, centre, key):
    return shifted_bowls(x, centre) + 0.01 * jax.random.normal(key, (2,))


def on_host(x, centre):
    assert (abs(x) <= 3).all()
    return [((x - centre) ** 2).sum(), ((x + 1) ** 2).sum()]


KINDS = {
    "adaptive": lambda: mocsa.Problem(costly, -3, [3] * 4, args=1.0),
    "black box": lambda: mocsa.Problem.from_numpy(on_host, -3, [3] * 4, args=1.0),
    "noisy": lambda: mocsa.Problem(noisy, -3, [3] * 4, args=1.0, noisy=True),
    "trained": lambda: mocsa.Problem(
        lambda x, centre: shifted_bowls(x, centre) / 25,
        variables=mocsa.Unbounded(np.zeros(100)),
        args=1.0,
    ),
}


@pytest.mark.optimized
@pytest.mark.parametrize("kind", [slow(kind) for kind in KINDS])
def test_every_search_follows_a_front_that_gets_worse(kind):
    problem, config = KINDS[kind](), mocsa.Config()
    state, _ = advanced(problem, config, mocsa.init(problem, config, KEY), 60)
    moved = problem.with_args(2.0)
    state, _ = advanced(moved, config, state, 1)
    if kind != "noisy":
        np.testing.assert_allclose(state.f, moved.evaluate(state.x)[0], rtol=1e-4, atol=1e-5)
    front = mocsa.front_of(moved, advanced(moved, config, state, 40)[0])
    f = moved.evaluate(front.x)[0][front.mask].clip(0)
    assert abs(np.sqrt(f).sum(axis=1) - 6).max() < 0.1 and f.min(axis=0).max() < 0.1 < len(f) / 40


@pytest.mark.slow
@pytest.mark.optimized
def test_data_that_drifts_in_a_scan_and_limits_that_change(shifted):
    config, limited = mocsa.Config(), shifted.with_limits([100, None])

    def follow(state, data):
        centre, limit = data
        return mocsa.step(shifted.with_args(centre).with_limits([limit, None]), config, state)

    data = jnp.linspace(1, 2, 50), jnp.linspace(30, 9, 50)
    state, _ = jax.lax.scan(follow, mocsa.init(limited, config, KEY), data)
    f = np.asarray(state.f[state.violation == 0])
    np.testing.assert_allclose(state.f, shifted.with_args(2.0).evaluate(state.x)[0], rtol=1e-4)
    assert len(f) > 40 and 8.5 < f[:, 0].max() <= 9 and abs(np.sqrt(f).sum(axis=1) - 6).max() < 0.2


def test_the_digest_sees_every_kind_of_change():
    table = np.arange(6.0).reshape(2, 3)
    data = {"table": table, "key": KEY, "flag": True, "z": 1j, "half": jnp.bfloat16(1)}
    changes = [
        {},
        {"table": table[::-1]},
        {"table": table[:, ::-1]},
        {"table": np.nextafter(table.astype(np.float32), 9)},
        {"key": jax.random.key(1)},
        {"flag": False},
        {"z": 2j},
        {"half": jnp.bfloat16(2)},
        {"more": None},
    ]
    digests = [int(jax.jit(tree_digest)(data | change)) for change in changes]
    assert len(set(digests)) == len(changes) and tree_digest(data) == digests[0]
