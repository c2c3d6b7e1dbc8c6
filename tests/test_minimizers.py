"""The contract of the local minimizers, on hostile landscapes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mocsa_jax as mocsa
from mocsa_jax.local import subproblem
from mocsa_jax.local.descent import descend
from mocsa_jax.local.landscape import Landscape
from mocsa_jax.local.penalty import penalized
from mocsa_jax.model.definition import model_of

MINIMIZERS = {"descent": descend, "adam": penalized(optax.adam(0.02))}
LOWER, UPPER = np.array([0, 0, -1, -1, 0.5, 0]), np.array([1, 4, 1, 1, 0.5, 3])


def hostile(x, a):
    """Infinite slopes at x0 = 0 and x1 = 0, a NaN slope at x2 = x3 = 0, and a NaN region."""
    return [
        jnp.sqrt(x[0]) + jnp.sin(5 * a[0] @ x),
        jnp.linalg.norm(x[2:4]) + x[1] ** 0.1 + (a[1] @ x) ** 2,
        jnp.log(2.5 + a[2] @ x),
    ]


def make(problem, minimizer, iterations):
    @jax.jit
    def run(problem, x, emphasis):
        model = model_of(problem)
        landscape = Landscape(
            model, problem.args, 1e-4, jnp.ones(sum(model.sizes)), jnp.float32(0.05)
        )
        values = model.evaluate(x, problem.args)
        lanes = jax.vmap(lambda *lane: minimizer(landscape, *lane, iterations))
        return values, *lanes(x, values, emphasis)

    return run


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("name", MINIMIZERS)
@pytest.mark.parametrize("equality", [None, lambda x, a: x[2] ** 3 - x[3]])
def test_the_contract(name, equality):
    problem = mocsa.Problem(
        hostile,
        LOWER,
        UPPER,
        inequalities=lambda x, a: [a[3] @ x - 0.5, jnp.sqrt(x[0]) - (x[2] + 1) ** 2],
        equalities=equality,
        integer=[False] * 5 + [True],
        args=np.zeros((4, 6)),
    )
    run, checked, improved = make(problem, MINIMIZERS[name], 12), 0, 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x = rng.uniform(LOWER, UPPER, (200, 6))
        x = np.where(rng.random(x.shape) < 0.25, np.clip(0, LOWER, UPPER), x).astype(np.float32)
        x[:, 5], x[:100, 3] = x[:, 5].round(), x[:100, 2] ** 3
        emphasis = np.eye(3, 5 + bool(equality), dtype=np.float32)[rng.integers(3, size=200)]
        instance = problem.with_args(rng.normal(0, 0.5, (4, 6)))
        before, moved, after = jax.device_get(run(instance, x, emphasis))

        assert ((moved >= LOWER) & (moved <= UPPER)).all() and (moved[:, 4:] == x[:, 4:]).all()
        np.testing.assert_allclose(after, run(instance, moved, emphasis)[0], rtol=1e-4, atol=1e-5)
        finite = np.isfinite(before).all(axis=1)
        assert np.isfinite(after[finite]).all()
        start = finite & (before[:, 3:5] <= 0).all(1) & (abs(before[:, 5:]) <= 1e-4).all(1)
        assert (after[start, :3] <= before[start, :3]).all()
        assert (after[start, 3:5] <= 0).all() and (abs(after[start, 5:]) <= 1e-4).all()
        checked += start.sum()
        improved += (after[start, :3] < before[start, :3]).any(axis=1).sum()
    assert checked > 500 and improved > (0.3 if name == "descent" else 0.03) * checked


def test_the_descent_leaves_a_point_where_every_derivative_is_nan():
    problem = mocsa.Problem(lambda x: jnp.linalg.norm(x) ** 2 - x.sum(), -1, [1] * 3)
    moved = make(problem, descend, 6)(problem, jnp.zeros((1, 3)), jnp.ones((1, 1)))[1]
    np.testing.assert_allclose(moved, 0.5, atol=1e-4)


@pytest.mark.parametrize("equalities", [0, 1, 3])
def test_the_subproblem_agrees_with_alternating_projections(equalities, monkeypatch):
    monkeypatch.setattr(subproblem, "SWEEPS", 200)
    two_sided, box = np.arange(4) >= 4 - equalities, (np.full(6, -0.4), np.full(6, 0.4))
    project = jax.jit(
        lambda a, w, b: subproblem.project(a, w, b, equalities, box, jnp.full(4, 0.1))
    )
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rows, weights = rng.normal(size=(4, 6)), rng.normal(0, 0.4, 4)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        limits = rng.uniform(0, 0.05, 4)
        step, corrections = -weights @ rows, np.zeros((5, 6))
        for turn in range(5000):  # Dykstra's method.
            index = turn % 5
            moved = step + corrections[index]
            if index == 4:
                step = np.clip(moved, *box)
            else:
                over = rows[index] @ moved - limits[index]
                step = moved - rows[index] * (over if two_sided[index] else max(over, 0))
            corrections[index] = moved - step
        found, multipliers = project(rows, weights, limits)
        np.testing.assert_allclose(found, step, atol=1e-4)
        np.testing.assert_allclose(np.clip(-(weights + multipliers) @ rows, *box), step, atol=1e-4)


@pytest.mark.parametrize("minimizer", ["descent", optax.adam(0.1)], ids=["descent", "adam"])
def test_a_thousand_variables_in_thirty_generations(minimizer):
    problem = mocsa.problems.get("zdt1", n_variables=1000)
    result = mocsa.minimize(problem, mocsa.Config(generations=30, minimizer=minimizer))
    assert mocsa.indicators.igd_plus(result.f, problem.true_front()) < 0.05
