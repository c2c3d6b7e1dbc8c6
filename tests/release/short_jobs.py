"""A short job of each kind, with nothing but the package's own dependencies."""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mocsa_jax as mocsa
from mocsa_jax import cli, indicators

SHORT = mocsa.Config(generations=10, bank_size=8, parents=4, crossovers=4, reserve_size=10)


def job(function):
    function()
    print("passed", function.__name__)


def bowls(x):
    return [(x**2).sum(), ((x - 1) ** 2).sum()]


def is_near_the_front(f):
    return len(f) > 3 and np.median(np.sqrt(f).sum(axis=1)) < 1.2 * 2**0.5


@job
def jax_functions_with_a_constraint_and_files():
    problem = mocsa.Problem(bowls, -2, [2, 2], inequalities=lambda x: x[0] - 0.8)
    result = mocsa.minimize(problem, SHORT, checkpoint="jax.npz", progress=True)
    result.save("result.npz")
    result.plot().figure.savefig("front.png")
    assert is_near_the_front(mocsa.Result.load("result.npz").f)


@job
def an_adaptive_batch_of_mixed_variables():
    variables = {"x": mocsa.Real(-2, 2, shape=2), "order": mocsa.Permutation(3)}
    problem = mocsa.Problem(lambda v: jnp.stack(bowls(v["x"])) + v["order"][0], variables=variables)
    batch = mocsa.minimize_batch(problem, seeds=[0, 1], stop=mocsa.Stop(evaluations=1500))
    assert is_near_the_front(batch.merge().f)


@job
def training_under_noise():
    def noisy(x, key):
        return bowls(x + 0.01 * jax.random.normal(key, x.shape))

    problem = mocsa.Problem(noisy, variables=mocsa.Unbounded(np.zeros(2)), noisy=True)
    config = mocsa.Config(generations=20, bank_size=8, minimizer=optax.adam(0.05))
    assert is_near_the_front(mocsa.minimize(problem, config).f)


@job
def the_derivative_of_a_front():
    problem = mocsa.Problem(lambda x, a: jnp.stack(bowls(x)) + a, -2, [2, 2], args=0.0)

    def least_cost(a):
        return mocsa.solve(problem.with_args(a), SHORT, jax.random.key(0)).f[:, 0].min()

    assert abs(jax.grad(least_cost)(0.0) - 1) < 0.01


@job
def a_simulator_that_hangs_and_crashes():
    rng = np.random.default_rng(0)

    def simulate(x):
        time.sleep(600 * (x[0] == 2))
        return os._exit(1) if x[0] == -2 == x[1] else bowls(x + 1e-6 * rng.random())

    problem = mocsa.Problem.from_numpy(simulate, -2, [2, 2], timeout=1, on_error="skip")
    call = {"stop": mocsa.Stop(evaluations=80), "initial": [[2, 0], [-2, -2]], "workers": 2}
    with warnings.catch_warnings(action="ignore"):
        result = mocsa.minimize(problem, asynchronous=True, checkpoint="box.npz", **call)
    assert is_near_the_front(result.f) and {"timeout", "crash"} < set(result.evaluated.failure)
    result.evaluated.to_csv("log.csv")


@job
def a_shared_search_with_earlier_evaluations():
    call = {"n_objectives": 2, "evaluations": 20, "evaluated": "log.csv", "checkpoint": "search"}

    def work(search):
        while not search.done:
            x = search.ask(2)
            search.tell(x, list(map(bowls, x)))
        return len(search.result().evaluated)

    searches = [mocsa.Search(-2, [2, 2], **call) for _ in range(2)]
    assert list(ThreadPoolExecutor().map(work, searches)) == [100, 100]


@job
def indicators_of_any_number_of_objectives():
    for m in (1, 2, 3, 31, 32, 33):
        f = np.array([[0.5] * m, [0.75] * m])
        assert m > 31 or np.isclose(indicators.hypervolume(f, np.ones(m)), 0.5**m, atol=0)
        assert np.isclose(indicators.igd_plus(f[1:], f[:1]), 0.25 * m**0.5)
        assert np.isclose(indicators.igd(f[1:], f[:1]), 0.25 * m**0.5)


@job
def the_command():
    assert cli.main(["run", "zdt1", "--generations", "2", "--no-cache"]) == 0
    assert os.path.getsize("results/front.png")
