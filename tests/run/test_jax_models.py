"""Inputs that users of Equinox, Flax and Diffrax bring."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shared import from_flax, two_bowls

import mocsa_jax as mocsa

INPUTS = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]
TIMES = np.array([1_700_000_000_000, 1_700_000_000_500])


def network(seed=0):
    return eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(seed))


def fits(outputs):
    return [((outputs - INPUTS) ** 2).mean(), ((outputs + INPUTS) ** 2).mean()]


@pytest.mark.parametrize("by_kinds", [False, True])
def test_none_in_a_module_is_no_leaf(by_kinds):
    weights, rest = eqx.partition(network(), eqx.is_array)
    stated = {"lower": -2, "upper": jax.tree.map(lambda w: np.full(w.shape, 2), weights)}
    if by_kinds:
        stated = {"variables": jax.tree.map(lambda w: mocsa.Real(-2, 2, shape=w.shape), weights)}
    problem = mocsa.Problem(lambda w: fits(jax.vmap(eqx.combine(w, rest))(INPUTS)), **stated)
    expected = [fits(jax.vmap(network())(INPUTS))]
    assert problem.n_variables == 10
    for point in (weights, network()):
        np.testing.assert_allclose(problem.evaluate(point)[0], expected, rtol=1e-5)


def test_none_in_a_list_of_numbers_is_a_missing_bound():
    with pytest.raises(ValueError, match=r"x2 \(index 1\) has bounds \[0.0, nan\]"):
        mocsa.Problem(two_bowls, 0, [1, None])


def test_a_module_in_args_has_traced_arrays_and_a_static_rest(small):
    traces = []

    def objectives(x, data):
        traces.append(data["dropout"].inference)
        return two_bowls(x + data["dropout"](data["teacher"](x[:1])))

    def data(seed):
        return {"teacher": network(seed), "dropout": eqx.nn.Dropout(inference=True)}

    problem = mocsa.Problem(objectives, -3, [3, 3], args=data(0))
    assert problem.args["teacher"].activation is network().activation
    first, other = mocsa.minimize(problem, small), problem.with_args(data(1))
    count = len(traces)
    second = mocsa.minimize(other, small)
    assert len(traces) == count and all(flag is True for flag in traces)
    assert abs(first.x - second.x).max() > 0.01
    np.testing.assert_allclose(second.f[0], objectives(second.x[0], data(1)), atol=1e-5)


def test_a_module_of_plain_numbers_keeps_its_floats_as_data():
    class Parameters(eqx.Module):
        shift: float
        count: int

    problem = mocsa.Problem(
        lambda x, p: x[: p.count] + p.shift, 0, [1] * 3, args=Parameters(1.0, 2)
    )
    assert jax.tree.structure(problem.with_args(Parameters(5.0, 2))) == jax.tree.structure(problem)
    assert problem.evaluate([0, 1, 1])[0].tolist() == [[1, 2]]


@pytest.mark.slow
def test_a_loaded_result_with_nnx_variables_is_taken_back(small, tmp_path):
    nnx = from_flax("nnx")
    graph, weights = nnx.split(nnx.Linear(1, 1, rngs=nnx.Rngs(0)))
    variables = jax.tree.map(lambda w: mocsa.Real(-2, 2, shape=w.shape), weights)
    problem = mocsa.Problem(lambda w: fits(nnx.merge(graph, w)(INPUTS)), variables=variables)
    mocsa.minimize(problem, small).save(tmp_path / "result")
    loaded = mocsa.Result.load(tmp_path / "result")
    np.testing.assert_allclose(problem.evaluate(loaded.x)[0], loaded.f, atol=1e-6)
    again = mocsa.minimize(problem, small, initial=loaded.x, stop=mocsa.Stop(seconds=0))
    assert (again.f.min(axis=0) <= loaded.f.min(axis=0) + 1e-6).all()


@pytest.mark.parametrize(
    "stated", [{"lower": 0, "upper": [1, np.inf]}, {"variables": mocsa.Real(-np.inf, 0, shape=2)}]
)
def test_the_refusal_of_infinite_bounds_names_unbounded(stated):
    with pytest.raises(ValueError, match=r"mocsa_jax.Unbounded\(start\)"):
        mocsa.Problem(two_bowls, **stated)


@pytest.mark.slow
def test_a_solver_that_gives_up_gets_our_note_first(small):
    def objectives(x):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            *(0, 1, 0.1, 1.0, jnp.where(x[0] > 0.9, 1e5, 1.0)),
            stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
            max_steps=16,
        )
        return [x[0], solution.ys[0] - x[0]]

    problem = mocsa.Problem(objectives, 0, [1], gradients="none")
    note = "^a function raised an error.* Return NaN.*throw=False.*maximum number of solver steps"
    for call in (lambda: mocsa.minimize(problem, small), lambda: problem.evaluate([1.0])):
        with pytest.raises(jax.errors.JaxRuntimeError, match=note) as raised:
            call()
        assert len(str(raised.value)) < 600


@pytest.mark.slow
def test_a_checkpoint_keeps_what_was_found_before_a_function_raised(small, tmp_path):
    def objectives(x):
        is_on_the_front = (abs(x - x[0]) < 1e-3).all() & (abs(x[0]) < 0.5)
        return two_bowls(eqx.error_if(x, is_on_the_front, "gave up"))

    problem, path = mocsa.Problem(objectives, -3, [3] * 4), tmp_path / "run.npz"
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"^a function raised.*gave up"):
        mocsa.minimize(problem, small, checkpoint=path)
    assert np.isfinite(np.load(path)["state.bank.members.scores"]).all()


def test_losses_with_aux_are_shown_the_form_with_extras():
    with pytest.raises(TypeError, match=r"return \{'objectives': losses, 'extras'"):
        mocsa.Problem(lambda x: (two_bowls(x), {"accuracy": x[0]}), 0, [1, 1])


def test_args_that_float32_rounds_to_zero_get_a_warning():
    problem = mocsa.Problem(lambda x, tiny: x * tiny, 0, [1, 1], args=1e-50)
    with pytest.warns(UserWarning, match="args is too small for float32"):
        problem.evaluate([1, 1])
    assert problem.with_args(np.array([1e-50, 1])).evaluate([1, 1])[0].tolist() == [[0, 1]]


def since(times, x):
    return x * (jnp.asarray(times) - 5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: since(TIMES, x),
        lambda x: x * TIMES,
        lambda x, data={"t": TIMES}: since(data["t"][1:], x),
        functools.partial(since, TIMES),
        jax.jit(lambda x: since(TIMES, x)),
    ],
)
def test_wide_integers_in_a_closure_get_a_warning(function):
    with pytest.warns(UserWarning, match="objectives closes over .* 1700000000000, beyond int32"):
        mocsa.Problem(function, 0, [1, 1])


def test_wide_integers_that_numpy_shifts_first_get_none():
    problem = mocsa.Problem(lambda x: x * (TIMES - TIMES[0]), 0, [1, 1])
    assert problem.evaluate([1, 1])[0].tolist() == [[0, 500]]


@pytest.mark.parametrize("generations", [0, 1])
@pytest.mark.slow
def test_a_short_run_gets_no_warning_about_float32(generations):
    def of_network(w):
        return fits(jnp.tanh(INPUTS * w[None, :40] + w[None, 40:80]) @ w[80:, None])

    for problem in (mocsa.problems.get("zdt4"), mocsa.Problem(of_network, -3, [3] * 120)):
        for seed in range(8):
            result = mocsa.minimize(problem, mocsa.Config(generations=generations), seed=seed)
            assert result.generations == generations
