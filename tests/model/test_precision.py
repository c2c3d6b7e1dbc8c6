"""Nothing is rounded, wrapped or coerced without a word."""

import dataclasses
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.core.problem import ElementwiseProblem
from pymoo.problems import get_problem
from shared import placed

import mocsa_jax as mocsa
from mocsa_jax import Problem
from mocsa_jax.drivers import diagnosis
from mocsa_jax.drivers.compiled.engine import trace_programs

KEY = jax.random.key(0)
A = np.random.default_rng(0).normal(size=(8, 60)).astype(np.float32)


@jax.custom_vjp
def own_derivative(x):
    return A @ x


own_derivative.defvjp(lambda x: (A @ x, None), lambda _, cotangent: (cotangent @ A,))


@pytest.mark.parametrize("minimizer", ["descent", optax.adam(0.1)], ids=["descent", "adam"])
@pytest.mark.slow
def test_products_are_traced_at_the_highest_precision(minimizer, small):
    problem = Problem(lambda x: own_derivative(x)[:2], -1, [1] * 60, equalities=lambda x: A @ x - 1)
    config = dataclasses.replace(small, minimizer=minimizer)

    def precisions():
        run = dict(trace_programs(placed(problem, config)))
        loop = jax.jit(lambda key: mocsa.init(problem, config, key)).trace(KEY)
        lines = "".join(each.lower().as_text() for each in (*run.values(), loop)).splitlines()
        products = [line for line in lines if "dot_general" in line and "8x60" in line]
        assert len(products) >= 8
        return {word for line in products for word in re.findall(r"DEFAULT|HIGH\w*", line)}

    assert precisions() == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in precisions()


@pytest.mark.slow
def test_a_setting_that_makes_jit_trace_again_does_so_here(small):
    seen = []

    def objectives(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return x

    problem, config = Problem(objectives, 0, [1, 1]), dataclasses.replace(small, minimizer=None)
    mocsa.minimize(problem, config)
    problem.evaluate([0, 0])
    assert set(seen) == {"highest"}
    for setting in (jax.default_matmul_precision("bfloat16"), jax.numpy_rank_promotion("raise")):
        seen.clear()
        with setting:
            mocsa.minimize(problem, config)
        assert seen
    seen.clear()
    mocsa.minimize(problem, config)
    assert not seen


class Compares(ElementwiseProblem):
    def _evaluate(self, x, out):
        out["F"], out["G"] = x, [x[1] - 1, x[0] <= 0.3]


def vectorized(inequalities):
    return Problem.from_numpy(lambda x: x, 0, [1, 1], inequalities=inequalities, vectorized=True)


@pytest.mark.parametrize(
    "state",
    [
        lambda: Problem(lambda x: x, 0, [1, 1], inequalities=lambda x: [x[1], x[0] <= 0.3]),
        lambda: Problem.from_numpy(lambda x: x, 0, [1], inequalities=lambda x: float(x[0]) <= 0.3),
        lambda: vectorized(lambda x: x[:, 0] <= 0.3),
        lambda: vectorized(lambda x: [x[:, 1], x[:, 0] <= 0.3]),
        lambda: vectorized(lambda x: [[row[1], row[0] <= 0.3] for row in x]),
        lambda: Problem.from_pymoo(Compares(n_var=2, n_obj=2, n_ieq_constr=2, xl=0, xu=1)),
    ],
)
def test_a_comparison_is_no_constraint(state):
    with pytest.raises(TypeError, match=r"inequalities.*dtype bool; for a <= b return a - b"):
        problem = state()
        problem.evaluate(problem.upper)


@pytest.mark.parametrize("output", [lambda x: x + 1j, lambda x: x.astype(str)])
@pytest.mark.parametrize("together", [False, True])
def test_other_outputs_that_are_no_real_numbers(output, together):
    with pytest.raises(TypeError, match="objectives must return real numbers"):
        Problem.from_numpy(output, 0, [1, 1], vectorized=together)


@pytest.mark.parametrize("together", [False, True])
def test_a_masked_value_is_missing(together):
    problem = Problem.from_numpy(np.ma.log, -1, [3, 3], vectorized=together)
    np.testing.assert_array_equal(problem.evaluate([-1, 1])[0], [[np.nan, 0]])


@pytest.mark.parametrize("function", [lambda x: list(x.T), lambda x: x.tolist()])
def test_a_square_list_is_read_as_any_other(function):
    problem = Problem.from_numpy(function, 0, [9, 9], vectorized=True)
    assert problem.evaluate([[1, 2], [3, 4]])[0].tolist() == [[1, 2], [3, 4]]


def test_black_boxes_get_the_checks_of_jax_functions():
    with pytest.raises(TypeError, match=r"objectives must be callable as f\(x, args\)"):
        Problem.from_numpy(lambda x: x, 0, [1], args=1)
    with pytest.raises(ValueError, match=r"objectives must return .*: 2 at first, now 1"):
        Problem.from_numpy(lambda x: x[x > 0], 0, [1, 1]).evaluate([0, 1])
    whole = Compares(n_var=2, n_obj=2, xl=0, xu=9, vtype=int)
    with pytest.raises(ValueError, match=r"x must be whole .* got 1\.5"):
        Problem.from_pymoo(whole).evaluate([1.5, 2])


def test_pymoos_wrappers(small):
    wrapped = ConstraintsAsObjective(get_problem("g1"))
    result = mocsa.minimize(Problem.from_pymoo(wrapped), small)
    assert len(result) > 5
    np.testing.assert_array_equal(
        result.f,
        wrapped.evaluate(result.x, return_values_of=[*"FGH"], return_as_dictionary=True)["F"],
    )


def fuel(v, constant):
    return [constant + 600 / v[..., 0], v[..., 0] ** 2]


def test_a_black_box_keeps_a_large_constant():
    seen = []

    def noting(v, constant):
        seen.append(jnp.ones(1).dtype)
        return fuel(v, constant)

    problem = Problem.from_numpy(noting, [1], [10], args=1.8e9, vectorized=True)
    result = mocsa.minimize(
        problem, mocsa.Config(generations=30), callback=lambda r: noting(r.x, 0)
    )
    assert len(result) == 50 and result.x.min() < 1.001 and result.x.max() > 9.99
    np.testing.assert_array_equal(result.f, problem.evaluate(result.x)[0])
    assert set(seen) == {np.dtype(np.float32)} and not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_large_constant_in_float32_gets_a_warning(small):
    problem = Problem(fuel, [1], [10], args=0.0)
    assert len(mocsa.minimize(problem.with_args(1e4), small)) == 12
    for constant in (1.8e9, -1e13):
        with pytest.warns(UserWarning, match="f1 changes too little.*jax_enable_x64"):
            mocsa.minimize(problem.with_args(constant), small)
    wide = Problem(lambda x: [1e7 + x[0] ** 2, (x[0] - 1) ** 2], [-100], [100])
    with pytest.warns(UserWarning, match="f1 changes too little"):
        mocsa.minimize(wide, small)


def test_a_loop_of_ones_own_warns_of_what_it_rounds(small):
    problem = Problem.from_numpy(fuel, [1], [10], args=1.8e9)
    with pytest.warns(UserWarning, match="float32 cannot resolve the values of f1"):
        jax.block_until_ready(mocsa.init(problem, small, KEY))


TIMES = 1_800_000_000_000 + np.arange(3)


@pytest.mark.parametrize("data", [TIMES, 2**31, np.uint64(2**40), 1e60])
@pytest.mark.parametrize(
    "use",
    [
        mocsa.minimize,
        lambda problem: problem.evaluate([0]),
        lambda problem: mocsa.init(problem, mocsa.Config(), KEY),
        jax.jit(lambda problem: problem.args),
    ],
)
def test_data_beyond_32_bits_is_refused(data, use):
    problem = Problem(lambda x, a: x + a["t"].max(), 0, [1], args={"t": 0}).with_args({"t": data})
    with pytest.raises(ValueError, match=r"args\['t'\] holds .*jax_enable_x64"):
        use(problem)


def test_wide_data_is_whole_in_float64_and_blurred_data_gets_a_warning():
    problem = Problem(lambda x, t: x + (t[2] - t[0]), 0, [1], args=TIMES)
    with jax.enable_x64():
        assert problem.evaluate([0])[0] == 2
    with pytest.warns(UserWarning, match="float32 blurs the values of args"):
        problem.with_args(TIMES / 1000).evaluate([0])
    assert problem.with_args(np.array([2.1e11, 0, 7.3e10])).evaluate([0])[0] < 0


def test_integers_beyond_float32_are_refused_when_evaluated():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        Problem(lambda n: n % 2, 0, [1e9], integer=True).evaluate([2**24 + 1])


@pytest.mark.parametrize("through_jit", [False, True])
@pytest.mark.slow
def test_a_black_box_gets_its_args_unchanged_in_a_loop_of_ones_own(through_jit, small):
    args, seen = (1700000000.25, "pump", TIMES, np.float32(0.1), 2**70, True, object()), []
    problem = Problem.from_numpy(lambda x, a: seen.append(a) or x, 0, [1, 1], args=args)
    init = jax.jit(mocsa.init) if through_jit else mocsa.init
    jax.block_until_ready(mocsa.step(problem, small, init(problem, small, KEY)))
    assert len(seen) == 1 + 2 * small.trials
    for got in (seen[1], seen[-1]):
        assert list(map(type, got)) == list(map(type, args))
        assert all(np.all(a == b) for a, b in zip(got, args, strict=True))


@pytest.mark.parametrize(
    "minimizer", ["descent", optax.adam(0.01), "black box"], ids=["descent", "adam", "black box"]
)
@pytest.mark.slow
def test_an_inequality_of_minus_infinity_is_satisfied(minimizer):
    state = Problem.from_numpy if minimizer == "black box" else Problem
    problem = state(
        lambda x: [(x**2).sum(), ((x - 1) ** 2).sum()],
        -2,
        [2, 2],
        inequalities=lambda x: x - np.array([0.6, np.inf]),
    )
    settings = {} if minimizer == "black box" else {"minimizer": minimizer}
    config = mocsa.Config(generations=20, parents=8, **settings)
    batch = mocsa.minimize_batch(problem, config, seeds=range(7))
    assert all(result.feasible and len(result) > 40 for result in batch)
    ends = [result.x.max(axis=0) for result in batch]
    np.testing.assert_allclose(np.median(ends, axis=0), [0.6, 1], atol=0.02)
    assert (problem.evaluate(batch[0].x)[1][:, 1] == -np.inf).all()


def test_fractions_of_integer_start_points_get_a_warning(small):
    problem = Problem.from_numpy(lambda x: x, 0, [5, 5], integer=[False, True])
    with pytest.warns(UserWarning, match="fractions for the integer variable x2"):
        mocsa.minimize(problem, dataclasses.replace(small, generations=0), initial=[0.5, 1.5])


def test_the_look_in_float64_spoils_no_later_run():
    offsets = np.array([1e9, 0])
    problem = mocsa.Problem(lambda x: jnp.stack([x[0], 1 - x[0]]) + offsets, 0, [1])
    result = SimpleNamespace(f=np.float32([[1e9, 0]]), flat_x=np.ones((1, 1)))
    result.schema = SimpleNamespace(minimized=np.asarray)
    assert diagnosis.unresolved_objective(problem, result) == "f1"
    assert problem.evaluate([0.5])[0].tolist() == [[1e9, 0.5]]
