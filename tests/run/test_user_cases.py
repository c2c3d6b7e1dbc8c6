"""Inputs that trip other optimizers, solved with the default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mocsa_jax as mocsa
from mocsa_jax import indicators
from mocsa_jax.model.problem import model_of

SHORT = mocsa.Config(generations=60)


def assert_covers(values, low, high, slack=0.02, widest_gap=0.08):
    edges = (np.sort(values) - low) / (high - low)
    assert abs(edges[0]) < slack and abs(edges[-1] - 1) < slack
    assert np.diff(edges).max() < widest_gap


def distances_to_two_points(x):
    return jnp.stack([((x - jnp.eye(3)[i]) ** 2).sum() for i in range(2)])


@pytest.mark.slow
def test_an_equality_is_met():
    problem = mocsa.Problem(distances_to_two_points, -2, [2] * 3, equalities=lambda x: x[0] - x[2])
    result = mocsa.minimize(problem)
    w = 1 - result.x[:, 1]
    assert len(result) == 50 and abs(result.x[:, 0] - result.x[:, 2]).max() <= 1e-4
    np.testing.assert_allclose(result.x, np.stack([w / 2, 1 - w, w / 2], 1), atol=0.02)
    assert_covers(w, 0, 1)


@pytest.mark.slow
def test_a_curved_equality_is_met():
    problem = mocsa.Problem(lambda x: x[:2], -2, [2] * 10, equalities=lambda x: (x**2).sum() - 1)
    result = mocsa.minimize(problem)
    assert len(result) == 50 and abs((result.x**2).sum(axis=1) - 1).max() <= 1.01e-4
    np.testing.assert_allclose(np.linalg.norm(result.f, axis=1), 1, atol=1e-3)
    assert_covers(np.arctan2(-result.f[:, 1], -result.f[:, 0]), 0, np.pi / 2)


@pytest.mark.slow
def test_similar_and_repeated_equalities_are_met():
    rng = np.random.default_rng(0)
    rows, centres = rng.uniform(1, 2, (5, 20))[[0, 1, 2, 3, 4, 0]], rng.normal(size=(2, 20))
    problem = mocsa.Problem(
        lambda x: ((x - centres) ** 2).sum(axis=1), -5, [5] * 20, equalities=lambda x: rows @ x - 3
    )
    line = np.linspace(*centres, 500)
    line -= (line @ rows.T - 3) @ np.linalg.pinv(rows).T
    result = mocsa.minimize(problem, SHORT)
    assert indicators.igd_plus(result.f, problem.evaluate(line)[0], scaled=True) < 0.005


def test_only_feasible_points_are_returned():
    problem = mocsa.Problem(
        lambda v: [v[1] - 2 * v[0], v[1] + 2 * v[0]],
        [0, 0],
        [5, 3],
        inequalities=lambda v: [v[1] - v[0] - 1, v[0] + v[1] - 7],
    )
    for generations in (1, 300):
        result = mocsa.minimize(problem, mocsa.Config(generations=generations))
        x, y = result.x.T
        assert result.feasible and (y - x <= 1).all() and (x + y <= 7).all()
    assert y.max() < 1e-4
    assert_covers(x, 0, 5)


def test_nothing_is_feasible():
    problem = mocsa.Problem(
        lambda x: x, -2, [3, 3], inequalities=lambda x: jnp.stack([1 - x[0], x[0]])
    )
    with pytest.warns(UserWarning, match="no feasible solution.*jax_enable_x64"):
        result = mocsa.minimize(problem, SHORT)
    assert result.feasible is False and "infeasible" in repr(result)
    np.testing.assert_allclose(result.violation, 1, atol=1e-5)
    assert (result.x[:, 0] > -1e-5).all() and (result.x[:, 0] < 1 + 1e-5).all()


@pytest.mark.slow
def test_little_is_feasible():
    """A unit ball in a box 10,000 times as wide, away from the box's centre."""
    problem = mocsa.Problem(
        lambda x: x[:2] - 5, -7e3, [13e3] * 6, inequalities=lambda x: ((x - 5) ** 2).sum() - 1
    )
    result = mocsa.minimize(problem)
    assert len(result) == 50
    np.testing.assert_allclose(np.linalg.norm(result.f, axis=1), 1, atol=2e-3)
    assert_covers(np.arctan2(-result.f[:, 1], -result.f[:, 0]), 0, np.pi / 2)


@pytest.mark.slow
def test_a_region_too_small_for_float32_gets_a_warning():
    problem = mocsa.Problem(
        lambda x: [x[0], -x[0] + x[1]], 0, [2000, 1], inequalities=lambda x: abs(x[0] - 1000) - 3e-4
    )
    with pytest.warns(UserWarning, match="x1 is too small for float32.*jax_enable_x64"):
        mocsa.minimize(problem, SHORT)


WIDTHS = np.array([100, 1e-8, 1, 1e6, 1] * 2)
CORNER = np.array([0, 0, 1000, 0, -3] * 2)


def zdt1_in_units(x, units):
    u = jnp.clip((x - CORNER) / WIDTHS, 0)
    g = 1 + 9 * u[1:].mean()
    return jnp.stack([u[0], (g - jnp.sqrt(u[0] * g)) * units[0] + units[1]])


IN_UNITS = mocsa.Problem(zdt1_in_units, CORNER, CORNER + WIDTHS, args=np.ones(2))


@pytest.mark.optimized
@pytest.mark.parametrize("units", [(1, 0), (100, 0), (1e-8, 0), (1, 1000), (1e20, 0)])
@pytest.mark.slow
def test_units_of_objectives_and_variables_do_not_matter(units):
    problem = IN_UNITS.with_args(np.array(units, float))
    measures = []
    for result in mocsa.minimize_batch(problem, seeds=range(3)):
        u = (result.x - CORNER) / WIDTHS
        assert len(u) == 50 and u[:, 1:].max() < 2e-3
        f = np.stack([u[:, 0], 1 - np.sqrt(u[:, 0])], axis=1)
        measures.append([indicators.average_distance(f), indicators.spacing(f)])
    distance, spacing = np.median(measures, axis=0)
    assert distance > 0.040 and spacing < 0.0055


@pytest.mark.slow
def test_units_of_constraints_do_not_matter():
    """Powers of two scale a float exactly, so the runs must agree to the bit."""
    osy = mocsa.problems.get("osy")
    objectives, inequalities = (function.function for function in model_of(osy).functions)
    problem = mocsa.Problem(
        lambda x, _: objectives(x),
        osy.lower,
        osy.upper,
        inequalities=lambda x, units: jnp.stack(inequalities(x)) * units,
        args=np.ones(6),
    )
    rescaled = problem.with_args(2.0 ** np.array([20, -20, 0, 10, -30, 5]))
    result = mocsa.minimize(problem)
    np.testing.assert_array_equal(result.x, mocsa.minimize(rescaled).x)
    assert indicators.igd_plus(result.f, osy.true_front(), scaled=True) < 0.005


@pytest.mark.slow
def test_a_fixed_variable_a_hole_and_a_nan_gradient():
    def objectives(x, hole):
        second = (x[0] - 1) ** 2 + x[1] ** 2 + x[2]
        return jnp.stack([jnp.linalg.norm(x[:2]) ** 2, jnp.where(x[0] < 0, hole, second)])

    problem = mocsa.Problem(objectives, [-2, -2, 0.1], [2, 2, 0.1], args=0.0)
    for hole in (np.nan, np.inf, -np.inf):
        result = mocsa.minimize(problem.with_args(hole), initial=[0, 0, 0.1])
        assert (result.x[:, 2] == np.float32(0.1)).all() and (result.x[:, 0] >= 0).all()
        assert len(result) == 50 and np.isfinite(result.archive.f).all()
        assert abs(result.x[:, 1]).max() < 0.02
        assert_covers(result.x[:, 0], 0, 1)


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def pair_without_conflict(x, second):
    return [bowl(x), second[0] * bowl(x) + second[1]]


WITHOUT_CONFLICT = mocsa.Problem(pair_without_conflict, -1, [1] * 3, args=np.zeros(2))


@pytest.mark.parametrize("second", [(1, -400), (0, 7), (0, 0)])
@pytest.mark.slow
def test_no_conflict_gives_the_single_best_point(second):
    problem = WITHOUT_CONFLICT.with_args(np.array(second, float))
    result = mocsa.minimize(problem, mocsa.Config(generations=30))
    np.testing.assert_allclose(result.x, [[0.3] * 3], atol=1e-4)


@pytest.mark.slow
def test_one_objective():
    result = mocsa.minimize(mocsa.Problem(bowl, -1, [1] * 3), mocsa.Config(generations=30))
    assert result.f.shape == (1, 1)
    np.testing.assert_allclose(result.x, [[0.3] * 3], atol=1e-4)


@pytest.mark.slow
def test_awkward_start_points(bowls):
    rows = np.random.default_rng(0).uniform(-3, 3, (2000, 4))
    for initial in (rows[0], rows[:1], rows[:500], rows, rows[[0] * 80], rows[:0]):
        if len(initial):
            result = mocsa.minimize(bowls, SHORT, initial=initial)
            assert len(result) == 50
            assert_covers(result.x.mean(axis=1), -1, 1)
    with pytest.warns(UserWarning, match="initial has 1 row.* outside the bounds"):
        assert abs(mocsa.minimize(bowls, SHORT, initial=[[9] * 4, [0] * 4]).x).max() <= 3
    with pytest.raises(ValueError, match="initial must be finite, but row 1 has nan for x3"):
        mocsa.minimize(bowls, initial=[[0] * 4, [0, 0, np.nan, 0]])
    with pytest.raises(ValueError, match=r"initial must be one point of shape \(4,\)"):
        mocsa.minimize(bowls, initial=np.zeros((4, 3)))


@pytest.mark.slow
def test_a_start_point_in_any_row_is_used():
    needle = np.array([0.125, 0.75])
    problem = mocsa.Problem(lambda x: jnp.where((x == needle).all(), -1, x.sum()), 0, [1, 1])
    rows = np.random.default_rng(0).random((1500, 2))
    for row in (0, 400, 1499):
        initial = np.insert(rows, row, needle, axis=0)
        assert mocsa.minimize(problem, mocsa.Config(generations=3), initial=initial).f[0, 0] == -1


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, -c[1]), (0, x))[1]


@pytest.mark.parametrize(
    ("first", "second"), [(forward_only, reverse_only), (reverse_only, forward_only)]
)
@pytest.mark.slow
def test_each_function_gets_the_autodiff_mode_that_works(first, second):
    problem = mocsa.Problem(
        lambda x: distances_to_two_points(first(x)),
        -2,
        [2] * 3,
        equalities=lambda x: second(x)[2] - 1,
    )
    result = mocsa.minimize(problem, mocsa.Config(generations=60))
    assert result.gradient_evaluations > 0
    np.testing.assert_allclose(result.x[:, 2], 1, atol=1e-4)
    np.testing.assert_allclose(result.x[:, :2].sum(axis=1), 1, atol=0.05)


@pytest.mark.parametrize(
    ("mode", "function"), [("reverse", forward_only), ("forward", reverse_only)]
)
def test_an_autodiff_mode_that_cannot_work_is_refused(mode, function):
    with pytest.raises(ValueError, match=f"gradients='{mode}' cannot differentiate objectives"):
        mocsa.Problem(function, 0, [1, 1], gradients=mode)


@pytest.mark.slow
def test_an_objective_that_is_never_finite_is_an_error():
    problem = mocsa.Problem(lambda x: jnp.log(-1 - x), 0, [1, 1])
    for generations in (0, 300):
        with pytest.raises(ValueError, match="never all finite"):
            mocsa.minimize(problem, mocsa.Config(generations=generations))


@pytest.mark.slow
def test_a_portfolio_of_60_assets():
    rng = np.random.default_rng(1)
    factors, gains = rng.normal(0, 0.1, (60, 5)), rng.uniform(0.02, 0.15, 60)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, 60))
    problem = mocsa.Problem(
        lambda w: [w @ covariance @ w, w @ gains],
        0,
        np.ones(60),
        equalities=lambda w: w.sum() - 1,
        maximize=[False, True],
    )
    result = mocsa.minimize(problem)
    assert abs(result.x.sum(axis=1) - 1).max() <= 1.01e-4 and (result.f[:, 1] > 0).all()

    # The frontier by exponentiated gradient descent on risk - price * gain.
    prices, w = np.append(0, np.geomspace(1e-3, 30, 300))[:, None], np.full((301, 60), 1 / 60)
    for _ in range(4000):
        w *= np.exp(-(2 * w @ covariance - prices * gains) * 8 / (1 + prices))
        w /= w.sum(axis=1, keepdims=True)
    frontier = np.stack([(w @ covariance * w).sum(axis=1), -w @ gains], axis=1)
    assert indicators.igd_plus(result.f * [1, -1], frontier, scaled=True) < 0.005
