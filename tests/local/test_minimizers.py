"""The contract of the local minimizers, on hostile landscapes."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mocsa_jax as mocsa
from mocsa_jax.local import dense, newton, projected
from mocsa_jax.local.curvature import LEAST_SELF_SCALING, POWELL_DAMPING, LimitedMemory, WholeMatrix
from mocsa_jax.local.descent import Descent
from mocsa_jax.local.interior import Linearization
from mocsa_jax.local.ladder import Ladder
from mocsa_jax.local.minimizer import LocalProblem, Scalarization
from mocsa_jax.local.penalty import Penalized
from mocsa_jax.local.projected import Projected
from mocsa_jax.model.problem import model_of

MINIMIZERS = {
    "descent": Descent(),
    "ladder": Ladder(),
    "projected": Projected(),
    "adam": Penalized(optax.adam(0.02)),
}
LOWER, UPPER = np.array([0, 0, -1, -1, 0.5, 0]), np.array([1, 4, 1, 1, 0.5, 3])


def hostile(x, a):
    """Infinite slopes at x0 = 0 and x1 = 0, a NaN slope at x2 = x3 = 0, and a NaN region."""
    return [
        jnp.sqrt(x[0]) + jnp.sin(5 * a[0] @ x),
        jnp.linalg.norm(x[2:4]) + x[1] ** 0.1 + (a[1] @ x) ** 2,
        jnp.log(2.5 + a[2] @ x),
    ]


def make(problem, minimizer, iterations, stiffness=np.inf):
    """Each search lowers its weighted sum, by default under a ceiling as the paper's FSQP does."""

    @jax.jit
    def run(problem, x, weights):
        model = model_of(problem)
        local = LocalProblem(model, problem.args, 1e-4, jnp.ones(sum(model.sizes)))

        def search(x, values, weights):
            scalarization = Scalarization(
                values[: len(weights)], weights * 0 + 1, weights, jnp.float32(stiffness)
            )
            memory = minimizer.start(local, x, jnp.float32(0.05))
            best = local.rated(scalarization, x, values)
            return minimizer.advance(local, scalarization, memory, best, iterations)[1][:2]

        values = model.evaluate(x, problem.args)
        return values, *jax.vmap(search)(x, values, weights)

    return run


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
        emphasis = (np.eye(3, dtype=np.float32) + 0.01)[rng.integers(3, size=200)]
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
    assert checked > 500 and improved > (0.03 if name == "adam" else 0.3) * checked


def test_the_descent_leaves_a_point_where_every_derivative_is_nan():
    problem = mocsa.Problem(lambda x: jnp.linalg.norm(x) ** 2 - x.sum(), -1, [1] * 3)
    moved = make(problem, Descent(), 12)(problem, jnp.zeros((1, 3)), jnp.ones((1, 1)))[1]
    np.testing.assert_allclose(moved, 0.5, atol=1e-4)


def test_a_ladder_crosses_the_box_in_steps_that_leave_one_length_far_short():
    slopes = np.geomspace(0.1, 1, 100, dtype=np.float32)
    problem = mocsa.Problem(lambda x: slopes @ x / slopes.sum(), 0, np.ones(100))
    starts = np.random.default_rng(0).uniform(size=(8, 100)).astype(np.float32)
    plain, ladder = (
        make(problem, minimizer, 4, 0)(problem, starts, jnp.ones((8, 1)))[2]
        for minimizer in (Descent(), Ladder())
    )
    assert ladder.max() < plain.min() / 2


@pytest.mark.parametrize("shape", [(3, 200, 10), (10, 10, 200), (40, 50, 60)])
def test_a_product_is_the_same_as_a_gpu_takes_it(shape):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=shape[:2]).astype("f"), rng.normal(size=shape[1:]).astype("f")
    np.testing.assert_allclose(dense._summed_products(a, b), a @ b, atol=1e-4)
    for_a_gpu = jax.jit(dense.product).trace(a, b).lower(lowering_platforms=("cuda",))
    assert ("dot_general" in for_a_gpu.as_text()) == (shape == (40, 50, 60))


@pytest.mark.slow
@pytest.mark.parametrize("minimizer", [Descent(), Ladder()])
def test_the_descent_converges_in_a_curved_valley_against_a_constraint(minimizer):
    problem = mocsa.Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        -2,
        [2, 2],
        inequalities=lambda x: x @ x - 1,
    )
    starts = np.array([[-0.5, 0.5], [1.5, -1.5], [0, 0]], np.float32)
    moved = make(problem, minimizer, 60, 0)(problem, starts, jnp.ones((3, 1)))[1]
    np.testing.assert_allclose(moved, [[0.7864, 0.6177]] * 3, atol=2e-3)


@pytest.mark.parametrize("equalities", [0, 1, 3])
def test_the_subproblem_agrees_with_alternating_projections(equalities, monkeypatch):
    monkeypatch.setattr(projected, "SWEEPS", 200)
    two_sided, box = np.arange(4) >= 4 - equalities, (np.full(6, -0.4), np.full(6, 0.4))
    project = jax.jit(lambda a, w, b: projected.project(a, w, b, equalities, box, jnp.full(4, 0.1)))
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


def learned(rng, n):
    """A memory of five steps on a quadratic, and the pairs in it."""
    root = rng.normal(size=(n, n))
    hessian, curvature = root @ root.T + np.eye(n), LimitedMemory.unknown(jnp.zeros(n))
    pairs = [(step, hessian @ step) for step in rng.normal(size=(5, n))]
    for pair in pairs:
        curvature = curvature.updated(*pair, True)
    return curvature, pairs


def plain_bfgs(pairs, scale, diagonal):
    inverse = np.diag(1 / (scale + diagonal))
    for step, change in pairs:
        change = change + diagonal * step
        turn = np.eye(len(step)) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return inverse


@pytest.mark.parametrize("seed", range(3))
def test_a_step_agrees_with_dense_bfgs_and_the_whole_system(seed):
    rng, (r, n) = np.random.default_rng(seed), (4, 7)
    rows, gradient, residuals = (rng.normal(size=shape) for shape in ((r, n), n, r + 2 * n))
    compliance = np.append([0, 0.5, 2, np.inf], rng.uniform(1, 9, 2 * n))
    with jax.enable_x64():
        curvature, pairs = learned(rng, n)
        point = Linearization(None, rows, None, None, np.ones(n, bool))
        system = newton.System(gradient, residuals, compliance)
        step, changes, _ = jax.jit(newton.solve, static_argnums=3)(system, point, curvature, r)
    stiffness = (1 / compliance[r:]).reshape(2, n).sum(axis=0)
    hessian = np.linalg.inv(plain_bfgs(pairs, float(curvature.scale), stiffness)) - np.diag(
        stiffness
    )
    used = compliance < np.inf
    limits = np.vstack([rows, -np.eye(n), np.eye(n)])[used]
    whole = np.block([[hessian, limits.T], [limits, -np.diag(compliance[used])]])
    expected = np.linalg.solve(whole, -np.append(gradient, residuals[used]))
    np.testing.assert_allclose(np.append(step, np.array(changes)[used]), expected, atol=1e-8)


def plain_damped_bfgs(hessian, step, change):
    hessian = hessian * np.clip(step @ change / (step @ hessian @ step), LEAST_SELF_SCALING, 1)
    predicted = hessian @ step
    if step @ change < POWELL_DAMPING * step @ predicted:
        trust = (1 - POWELL_DAMPING) * (step @ predicted) / (step @ (predicted - change))
        change = trust * change + (1 - trust) * predicted
    added = np.outer(change, change) / (step @ change)
    return hessian + added - np.outer(predicted, predicted) / (step @ predicted)


@pytest.mark.parametrize("seed", range(3))
def test_a_whole_matrix_is_damped_bfgs_and_stays_positive_on_a_saddle(seed):
    rng, n = np.random.default_rng(seed), 7
    root, free, diagonal = rng.normal(size=(n, n)), np.arange(n) != 2, rng.uniform(0, 3, n)
    saddle = root + root.T + 2 * np.eye(n)
    with jax.enable_x64():
        curvature, expected = WholeMatrix.unknown(jnp.zeros(n)), None
        for step in rng.normal(size=(12, n)):
            curvature = curvature.updated(step, saddle @ step, True)
            expected = float(curvature.scale) * np.eye(n) if expected is None else expected
            expected = plain_damped_bfgs(expected, step, saddle @ step)
        unchanged = curvature.updated(step, np.full(n, np.nan), True)
        inverse = curvature.inverse(diagonal, free)
        factor, product = inverse.times_factor(np.eye(n)), inverse.factor_times(step)
    np.testing.assert_allclose(curvature.matrix, expected, atol=1e-8)
    np.testing.assert_array_equal(unchanged.matrix, curvature.matrix)
    assert np.linalg.eigvalsh(expected).min() > 0 > np.linalg.eigvalsh(saddle).min()

    factor, of_free = np.asarray(factor), np.ix_(free, free)
    expected = np.linalg.inv((expected + np.diag(diagonal))[of_free])
    np.testing.assert_allclose((factor @ factor.T)[of_free], expected, atol=1e-8)
    np.testing.assert_allclose(product, factor @ step, atol=1e-8)
    assert not factor[~free].any()


@pytest.mark.parametrize("j", range(1, dense.FEW_ROWS + 2))
def test_small_systems_are_solved_as_numpy_solves_them(j):
    rng, solve = np.random.default_rng(j), jax.jit(jax.vmap(dense.solve_positive))
    roots, right = rng.normal(size=(20, j, 3 * j)), rng.normal(size=(20, j, 2))
    scales = 10 ** rng.uniform(-4, 4, (20, j, 1))
    matrices = (scales * roots) @ (scales * roots).mT
    expected = np.linalg.solve(matrices, scales * right)
    found = solve(matrices, scales * right)
    np.testing.assert_allclose(scales * found, scales * expected, atol=1e-3)
    if j > 1:
        indefinite = np.broadcast_to(2 - np.eye(j), matrices.shape)
        assert np.isnan(solve(indefinite, right)).all()


def test_no_call_of_lapack_is_large_enough_to_wait_for_other_threads():
    roots = np.random.default_rng(0).normal(size=(3, 8, 45, 90)).astype(np.float32)
    matrices, invert = roots @ roots.mT, jax.jit(jax.vmap(jax.vmap(dense.invert_positive)))
    np.testing.assert_allclose(invert(matrices), np.linalg.inv(matrices), atol=1e-5)
    calls = [line for line in invert.lower(matrices).as_text().splitlines() if "trsm" in line]
    assert calls
    for line in calls:
        *batch, j, i = map(int, re.findall(r"tensor<([\dx]+)xf32>", line)[-1].split("x"))
        assert np.prod(batch) * j * j * i <= dense.MOST_WORK and j * i <= dense.MOST_ENTRIES


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(optax.linear_schedule(0, 0.02, 40, transition_begin=20)), optax.polyak_sgd()],
    ids=["warm-up", "polyak"],
)
@pytest.mark.slow
def test_an_optimizer_keeps_its_state_and_trains(optimizer, small):
    centre = np.linspace(-1, 1, 200)
    problem = mocsa.Problem(lambda x: [((x - centre) ** 2).mean(), (x**2).mean()], -2, [2] * 200)
    result = mocsa.minimize(
        problem, dataclasses.replace(small, minimizer=optimizer, generations=80)
    )
    assert (result.f.min(axis=0) < 0.003).all()


@pytest.mark.parametrize("minimizer", ["descent", optax.adam(0.1)], ids=["descent", "adam"])
@pytest.mark.slow
@pytest.mark.optimized
def test_a_thousand_variables_in_thirty_generations(minimizer):
    problem = mocsa.problems.get("zdt1", n_variables=1000)
    result = mocsa.minimize(problem, mocsa.Config(generations=30, minimizer=minimizer))
    assert mocsa.indicators.igd_plus(result.f, problem.true_front()) < 0.05
