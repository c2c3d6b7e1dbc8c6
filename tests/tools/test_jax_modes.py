"""What JAX users do by habit: transformations, debugging modes and guards."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from comparing import assert_identical
from shared import slow, two_bowls

import mocsa_jax as mocsa
from mocsa_jax.model.problem import model_of

KEY = jax.random.key(0)


def test_minimize_under_a_transformation_names_solve(bowls, shifted):
    for call in (
        lambda: jax.jit(mocsa.minimize)(bowls),
        lambda: jax.vmap(lambda seed: mocsa.minimize(bowls, seed=seed))(jnp.arange(2)),
        lambda: jax.grad(lambda a: mocsa.minimize(shifted.with_args(a)).f.min())(1.0),
        lambda: jax.jit(lambda: mocsa.minimize_batch(bowls, seeds=[0]))(),
    ):
        with pytest.raises(TypeError, match=r"mocsa_jax\.solve\(problem, config, key\)"):
            call()


def test_with_jit_disabled_a_run_is_refused_and_evaluate_shows_numbers():
    seen = []
    problem = mocsa.Problem(lambda x: seen.append(x) or 2 * x, 0, [1, 1])
    with jax.disable_jit():
        for call in (mocsa.minimize, lambda p: mocsa.solve(p, mocsa.Config(), KEY)):
            with pytest.raises(RuntimeError, match=r"problem\.evaluate\(x\)"):
                call(problem)
        objectives, _, _ = problem.evaluate([[0.5, 0.25], [1, 0]])
    assert seen[-2].tolist() == [0.5, 0.25] and objectives.tolist() == [[1, 0.5], [2, 0]]


MODES = {
    "debug_infs": jax.debug_infs,
    "debug_nans": jax.debug_nans,
    "transfer_guard": lambda _: jax.transfer_guard("disallow"),
    "disable_jit": jax.disable_jit,
}


def checks_in_force():
    return {name: on for name, on in jax.config.values.items() if re.search("debug|guard", name)}


@pytest.fixture(scope="module")
def box():
    return mocsa.Problem.from_numpy(lambda x: [x[0], 1 - x[0] + x[1]], 0, [1, 1])


@pytest.mark.parametrize("mode", MODES)
def test_a_black_box_runs_in_any_mode(mode, box, small):
    stop = mocsa.Stop(evaluations=60)
    with MODES[mode](True):
        result = mocsa.minimize(box, small, stop=stop)
    assert_identical(result, mocsa.minimize(box, small, stop=stop))


@pytest.mark.parametrize("mode", ["debug_infs", "transfer_guard", slow("debug_nans")])
def test_a_finite_function_runs_and_its_callback_has_the_users_mode(mode, shifted, small, tmp_path):
    seen = []
    with MODES[mode](True):
        settings = checks_in_force()
        batch = mocsa.minimize_batch(
            shifted,
            small,
            args=[1.0, 2.0],
            checkpoint=tmp_path / "run.npz",
            callback=lambda _: seen.append(checks_in_force()),
        )
        values = shifted.evaluate(batch[0].x)[0]
    assert seen and all(each == settings for each in seen)
    np.testing.assert_allclose(batch[0].f, values, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["debug_infs", "debug_nans", "transfer_guard"])
def test_the_pure_functions_run_in_any_mode(mode, shifted, small):
    def least(centre):
        return mocsa.solve(shifted.with_args(centre), small, KEY).f.sum()

    centre, gradient = jnp.array(1.0), jax.grad(least)
    with MODES[mode](True):
        state, _ = mocsa.step(shifted, small, mocsa.init(shifted, small, KEY, initial=[1] * 4))
        x = mocsa.front_of(shifted, state).x, mocsa.solve(shifted, small, KEY).x
        slope = (jax.jit(gradient) if mode == "transfer_guard" else gradient)(centre)
    assert np.isfinite(x).all() and slope > 0


@pytest.mark.slow
def test_a_network_under_a_transfer_guard():
    start = {"w": jnp.ones(100)}
    with jax.transfer_guard("disallow"):
        problem = mocsa.Problem(lambda x: two_bowls(x["w"]), variables=mocsa.Unbounded(start))
        result = mocsa.minimize(problem, mocsa.Config(generations=3))
        assert problem.evaluate(result.pick().x)[0].shape == (1, 2)


@pytest.mark.slow
def test_debug_nans_shows_the_first_point(small):
    def objectives(x):
        return [jnp.sqrt(x["a"]), x["b"] - x["a"]]

    problem = mocsa.Problem(objectives, {"a": -1, "b": 0}, {"a": 1, "b": 1})
    with jax.debug_nans(True):
        with pytest.warns(UserWarning, match="returned NaN, first at") as caught:
            result = mocsa.minimize(problem, small, initial={"a": [0.5, -0.125], "b": [1, 0.75]})
        assert re.findall(r"array\((\S+),", str(caught[0].message)) == ["-0.125", "0.75"]
        assert len(caught) == 1 and len(result) == 12
        with pytest.raises(FloatingPointError, match="sqrt"):
            problem.evaluate({"a": -0.125, "b": 0.75})


def test_lapack_is_recognized_by_its_primitives():
    def sines(x):
        for _ in range(400):
            x = jnp.sin(x)
        return x

    def solved(x):
        return jax.lax.fori_loop(0, 2, lambda _, y: jnp.linalg.solve(jnp.diag(y), x), x)

    assert re.search(r"\blu\b", str(jax.make_jaxpr(sines)(1.0)))
    problems = [mocsa.Problem(each, 1, [2, 2], gradients="none") for each in (sines, solved)]
    assert [model_of(each).functions[0].uses_lapack for each in problems] == [False, True]
