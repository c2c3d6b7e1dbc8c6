"""The derivative of a front with respect to `args`."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shared import ROOT, costly_bowls, shifted_bowls, two_bowls, users_jit

import mocsa_jax as mocsa
from mocsa_jax.local.optimality import Balance, Surroundings
from mocsa_jax.results.derivative import follow

KEY = jax.random.key(0)
WEIGHTS = jnp.array([0.4, 0.6])
SLOPE = 16 * 0.4 * 0.6  # Of the least sum of `shifted`, 4 w1 w2 (centre + 1)**2, at 1.


def least_sum(front):
    return (front.f @ WEIGHTS).min()


@pytest.fixture
def front_at(shifted, small):
    return lambda centre: mocsa.solve(shifted.with_args(centre), small, KEY)


def test_both_modes_give_the_known_derivative(front_at):
    _, forward = jax.jvp(lambda centre: least_sum(front_at(centre)), (1.0,), (1.0,))
    backward = jax.grad(lambda centre: least_sum(front_at(centre)))(1.0)
    assert forward == pytest.approx(SLOPE, rel=0.02) and np.isclose(backward, forward, rtol=1e-4)


@pytest.mark.slow
def test_x_may_be_returned_beside_a_loss_but_has_no_derivative(front_at):
    def with_x(centre):
        front = front_at(centre)
        return least_sum(front) + 0 * jax.lax.stop_gradient(front).x.sum(), front.x

    slope, x = jax.grad(with_x, has_aux=True)(1.0)
    assert slope == pytest.approx(SLOPE, rel=0.02) and (x == front_at(1.0).x).all()
    for ask in (
        lambda: jax.grad(lambda centre: front_at(centre).x.sum())(1.0),
        lambda: jax.jacfwd(lambda centre: front_at(centre).x)(1.0),
        lambda: jax.jvp(front_at, (1.0,), (1.0,))[1].x,
    ):
        with pytest.raises(TypeError, match=r"front\.x has no derivative.*stop_gradient"):
            ask()


@pytest.mark.slow
def test_refusals_hold_under_jit(front_at):
    def forward(function):
        return jax.jit(lambda centre: jax.jvp(function, (centre,), (1.0,))[1]).lower(1.0)

    with pytest.raises(TypeError, match=r"front\.x has no derivative"):
        forward(lambda centre: front_at(centre).x)
    with pytest.raises(TypeError, match=r"front\.x has no derivative"):
        jax.jit(jax.grad(jax.jit(lambda centre: front_at(centre).x.sum()))).lower(1.0)
    with pytest.raises(TypeError, match="only first derivatives"):
        forward(jax.grad(lambda centre: least_sum(front_at(centre))))
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.jit(jax.grad(jax.grad(lambda centre: least_sum(front_at(centre))))).lower(1.0)
    forward(lambda centre: (least_sum(front := front_at(centre)), front.x)[0])


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["a black box", "gradients='none'"])
def test_a_problem_with_no_gradients_refuses(cause, small):
    problem = mocsa.Problem(lambda x, a: x * a, 0, [1, 1], args=1.0, gradients="none")
    if cause == "a black box":
        problem = mocsa.Problem.from_numpy(lambda x, a: x * a, 0, [1, 1], args=1.0)
    gradient = jax.grad(lambda a: mocsa.solve(problem.with_args(a), small, KEY).f.sum())
    with pytest.raises(TypeError, match=f"{cause} has no derivative"):
        jax.eval_shape(gradient, 1.0)


@pytest.mark.slow
def test_masked_slots_give_zeros(shifted, small):
    state = mocsa.init(shifted, small, KEY)
    front, change = jax.jvp(lambda a: mocsa.front_of(shifted.with_args(a), state), (1.0,), (1.0,))
    assert 0 < front.mask.sum() < 12 and np.isfinite(change.f).all() and change.f[front.mask].any()
    assert not change.f[~front.mask].any() and not change.violation.any()


@pytest.mark.slow
def test_the_front_of_ones_own_loop_has_the_derivative(shifted, small):
    def loss(centre):
        problem = shifted.with_args(centre)
        fixed = jax.lax.stop_gradient(problem)
        state = mocsa.init(fixed, small, KEY)
        for _ in range(20):
            state, _ = mocsa.step(fixed, small, state)
        return least_sum(mocsa.front_of(problem, state))

    assert jax.grad(loss)(1.0) == pytest.approx(SLOPE, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_following_agrees_with_the_pseudoinverse(seed):
    slopes, normals = np.random.default_rng(seed).normal(size=(2, 4, 7)).astype(np.float32)
    lengths, is_active = np.linalg.norm(normals, axis=1), np.arange(4) < 2
    around = Surroundings(None, normals / lengths[:, None], lengths, 1.0 * ~is_active, *[None] * 4)
    balance = Balance(None, None, is_active, None, is_held=np.arange(7) < 2, residual=None)
    found = jax.jit(follow)(around, balance, slopes)
    free, active = slopes[:, 2:], normals[:2, 2:]
    move = np.linalg.pinv(active)
    np.testing.assert_allclose(found.response, np.pad(-free @ move, [(0, 0), (0, 2)]), atol=1e-3)
    np.testing.assert_allclose(found.freedom, (free - free @ move @ active) @ free.T, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["valleys", "zdt1", "ellipse", "dispatch", "capped_bowls", "bar", "ellipsoid"]
)
def test_known_answers(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    import composing
    import moving_fronts

    case = getattr(moving_fronts, name)()
    # A curve settles early. A surface needs the whole run that the benchmarks page gives it.
    is_curve = case.problem.n_objectives == 2
    config = mocsa.Config(generations=100) if is_curve else mocsa.Config(bank_size=300)
    assert composing.derivative_errors(case, config, seeds=2).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("bowls", [two_bowls, costly_bowls])
def test_an_idle_bound_beside_an_active_limit_changes_nothing(bowls):
    problem = mocsa.Problem(
        lambda x, floor: bowls(x), -2, [2] * 4, inequalities=lambda x, floor: floor - x[0], args=1.9
    )

    def best(floor):
        return mocsa.solve(problem.with_args(floor), mocsa.Config(generations=100), KEY).f.min(0)

    for floor in (1.9, 1.99):
        assert jax.jacrev(best)(floor) == pytest.approx([2 * floor - 2, 2 * floor + 2], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("bowls", [two_bowls, costly_bowls])
def test_a_limit_on_a_hundred_unbounded_variables(bowls):
    problem = mocsa.Problem(
        lambda x, cap: bowls(x) / 100,
        variables=mocsa.Unbounded(0.1 * np.random.default_rng(0).normal(size=100)),
        inequalities=lambda x, cap: x.mean() - cap,
        args=0.3,
    )

    def best(cap, seed):
        return mocsa.solve(problem.with_args(cap), mocsa.Config(), jax.random.key(seed)).f[0, 0]

    for seed in range(4):
        assert jax.value_and_grad(best)(0.3, seed) == pytest.approx((0.49, -1.4), rel=0.01)


def test_a_surface_of_few_solutions_warns_that_its_derivative_is_coarse():
    problem = mocsa.Problem(lambda x, a: a * x, 0, [1] * 3, args=1.0)

    def trace(bank_size):
        config = mocsa.Config(bank_size=bank_size, minimizer=None, scouts=False)
        loss = jax.grad(lambda a: mocsa.solve(problem.with_args(a), config, KEY).f.sum())
        return jax.eval_shape(loss, 1.0)

    with pytest.warns(UserWarning, match="50 solutions trace a front of 3 .* about 289"):
        trace(50)
    assert trace(300).shape == ()


@pytest.mark.slow
def test_closures_data_and_maximized_objectives(small):
    def best(scale, data):
        def objectives(x, data):
            f = shifted_bowls(x, data["centre"] * data["count"])
            return {"cost": f[0], "gain": -scale * f[1]}

        problem = mocsa.Problem(objectives, -3, [3] * 4, args=data, maximize=[False, True])
        return (mocsa.solve(problem, small, KEY).f @ (WEIGHTS * jnp.array([1, -1]))).min()

    data = {"centre": 0.5, "count": 2}
    of_scale, of_data = users_jit(jax.grad(best, (0, 1), allow_int=True))(1.0, data)
    assert of_data["centre"] == pytest.approx(2 * SLOPE, rel=0.02)
    assert of_scale == pytest.approx(0.6 * 16 * 0.4**2, rel=0.03)


@pytest.mark.slow
def test_an_infeasible_front_tells_how_to_lower_its_violation(small):
    problem = mocsa.Problem(
        lambda x, a: x, 0, [9, 9], inequalities=lambda x, a: [x[0] - a, 3 * (2 - x[0])], args=1.0
    )
    violation = jax.value_and_grad(
        lambda a: mocsa.solve(problem.with_args(a), small, KEY).violation[0]
    )
    value, slope = violation(1.0)
    assert (value, slope) in (pytest.approx((1, -1), 0.01), pytest.approx((3, -3), 0.01))


@pytest.mark.slow
def test_discrete_variables_are_held_fixed(small):
    problem = mocsa.Problem(
        lambda x, prices: [prices @ x, -x.sum()], variables=mocsa.Binary(4), args=jnp.arange(1.0, 5)
    )
    front = mocsa.solve(problem, small, KEY)
    slopes = jax.jacrev(lambda a: mocsa.solve(problem.with_args(a), small, KEY).f)(problem.args)
    assert front.mask.sum() == 5 and not slopes[:, 1].any()
    np.testing.assert_array_equal(slopes[:, 0], front.x * front.mask[:, None])


@pytest.mark.slow
def test_a_costly_solver_with_only_reverse_mode():
    def objectives(x, rate):
        term = diffrax.ODETerm(lambda t, y, _: x[0] - rate * y)
        end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.25, 1.0).ys[0]
        return jnp.stack([end, 0]) ** 2 + jnp.array([0, 1]) * (x[0] - 2) ** 2 + 0 * costly_bowls(x)

    def least(rate):
        free, gain = jnp.exp(-rate), (1 - jnp.exp(-rate)) / rate
        return (free + 2 * gain) ** 2 / (1 / WEIGHTS[0] + gain**2 / WEIGHTS[1])

    problem = mocsa.Problem(objectives, -3, [3], args=1.0)
    slope = jax.grad(lambda a: least_sum(mocsa.solve(problem.with_args(a), mocsa.Config(), KEY)))
    assert slope(1.0) == pytest.approx(float(jax.grad(least)(1.0)), rel=0.02)


@pytest.mark.slow
def test_a_noisy_limit():
    def limit(x, radius, key):
        return ((x + 0.05 * jax.random.normal(key, (2,))) ** 2).sum() - radius**2

    problem = mocsa.Problem(
        lambda x, radius, key: x, -3, [3, 3], inequalities=limit, args=2.0, noisy=True
    )
    slope = jax.grad(lambda a: least_sum(mocsa.solve(problem.with_args(a), mocsa.Config(), KEY)))
    assert slope(2.0) == pytest.approx(-np.linalg.norm(WEIGHTS), rel=0.05)


@pytest.mark.slow
def test_the_memory_of_a_gradient_does_not_grow_with_the_generations(shifted, small):
    def needed(generations):
        config = dataclasses.replace(small, generations=generations)
        gradient = jax.grad(lambda a: least_sum(mocsa.solve(shifted.with_args(a), config, KEY)))
        return jax.jit(gradient).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert needed(100_000) == needed(10)


@pytest.mark.slow
def test_a_large_function_is_differentiated_a_few_solutions_at_a_time(small, monkeypatch):
    def objectives(x, centre):
        blur = jnp.tanh(jnp.sin(centre * x[0] + jnp.arange(50_000.0))).mean()
        return shifted_bowls(x, centre) + blur

    def compiled():
        problem = mocsa.Problem(objectives, -3, [3] * 4, args=1.0, gradients="reverse")
        gradient = jax.grad(lambda a, state: mocsa.front_of(problem.with_args(a), state).f.sum())
        return jax.jit(gradient).lower(1.0, state).compile()

    state = mocsa.init(mocsa.Problem(shifted_bowls, -3, [3] * 4, args=1.0), small, KEY)
    at_once = compiled()
    monkeypatch.setattr("mocsa_jax.model.evaluation.WORK_AT_ONCE", 1)
    in_turn = compiled()
    np.testing.assert_allclose(in_turn(1.0, state), at_once(1.0, state), rtol=1e-3)
    needs = [each.memory_analysis().temp_size_in_bytes for each in (in_turn, at_once)]
    assert needs[0] < needs[1] / 3


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_no_silent_promotion(x64, small, strict):
    with jax.enable_x64(x64):
        problem = mocsa.Problem(
            lambda x, a: x[:2], -2, [2] * 3, equalities=lambda x, a: (x**2).sum() - a, args=1.0
        )

        def least(a):
            return mocsa.solve(problem.with_args(a), small, KEY, initial=a * jnp.ones(3)).f.min()

        assert jax.grad(least)(1.0) == pytest.approx(-0.5, rel=0.01)
