"""Bad input is refused by name, before anything compiles."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mocsa_jax as mocsa
from mocsa_jax import Config, Problem, Stop, minimize, minimize_batch
from mocsa_jax.drivers.compiled import engine
from mocsa_jax.model.problem import model_of


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    monkeypatch.setattr(engine, "compile_for", lambda *_: pytest.fail("compiled"))


def problem(objectives=lambda x: x, lower=(0, 0), upper=(1, 1), **options):
    return Problem(objectives, lower, upper, **options)


def assigns_into_numpy(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


TRACING = "objectives cannot be traced.*jnp.where.*Problem.from_numpy"
REFUSED = [
    (lambda: problem(lower=[0, None]), ValueError, "lower must be finite.*x2"),
    (lambda: problem(lower=None), ValueError, "lower must be finite.*x1"),
    (lambda: problem(upper=[np.nan, 1]), ValueError, "upper must be finite.*x1"),
    (lambda: problem(upper=[1, np.inf], variable_names=["a", "b"]), ValueError, "upper.* b "),
    (lambda: problem(lower=[0, 2]), ValueError, "lower must not exceed upper.*x2"),
    (lambda: problem(lower=[0] * 3), ValueError, r"lower and upper.*\(3,\) and \(2,\)"),
    (lambda: problem(lower=[], upper=[]), ValueError, "lower and upper are empty"),
    (lambda: problem(lower=["0", "0"]), TypeError, "lower must hold real numbers"),
    (lambda: problem(lower={"a": 0}, upper={"b": 1}), ValueError, "upper must have the structure"),
    (lambda: problem(lower=0.2, upper=[0.8] * 2, integer=True), ValueError, "no whole number"),
    (lambda: minimize(problem(upper=[1, 1e300])), ValueError, "x2.*jax_enable_x64"),
    (lambda: minimize(problem(upper=[1, 1e9], integer=True)), ValueError, "x2.*jax_enable_x64"),
    (lambda: problem(integer=[0, 1]), TypeError, "integer must hold True or False"),
    (lambda: problem(maximize=[True]), ValueError, r"maximize must have shape \(2,\)"),
    (lambda: problem(objective_names=["a"]), ValueError, "objective_names must have 2"),
    (lambda: problem(variable_names="ab"), TypeError, "variable_names must be a list"),
    (lambda: problem(variable_names=["a", "a"]), ValueError, "variable_names must not repeat"),
    (lambda: problem(gradients="backward"), ValueError, "gradients must be one of"),
    (lambda: problem([jnp.sum, jnp.prod]), TypeError, "objectives must be one function"),
    (lambda: problem(lambda x: None), TypeError, "objectives must return a vector"),
    (lambda: problem(lambda x: []), ValueError, "objectives must return at least one"),
    (lambda: problem(lambda x: jnp.outer(x, x)), ValueError, r"objectives.*\(2, 2\)"),
    (lambda: problem(inequalities=lambda x: x[0] < 1), TypeError, "inequalities.*a - b"),
    (lambda: problem(lambda x: np.sin(x)), TypeError, TRACING),
    (lambda: problem(lambda x: math.sin(x[0])), TypeError, TRACING),
    (lambda: problem(lambda x: x if x[0] > 0 else -x), TypeError, TRACING),
    (lambda: problem(lambda x: x[x > 0].sum()), TypeError, TRACING),
    (lambda: problem(assigns_into_numpy), TypeError, TRACING),
    (lambda: problem(args=1.0), TypeError, r"objectives must be callable as f\(x, args\)"),
    (lambda: problem(lambda x, a: x), TypeError, r"objectives must be callable as f\(x\)"),
    (lambda: problem(lambda x, a: x, args={"name": "a"}), TypeError, "args must be a pytree"),
    (lambda: problem().with_args(1), ValueError, "with_args needs args"),
    (lambda: problem(lambda x, a: a, args=np.ones(2)).with_args(np.ones(3)), ValueError, "args"),
    (lambda: Problem.from_pymoo("zdt1"), TypeError, "problem must be a pymoo Problem"),
    (lambda: Config(bank_size=10**8), ValueError, "bank_size must be from 3 to 10,000"),
    (lambda: Config(bank_size=50.5), TypeError, "bank_size must be a whole number"),
    (lambda: Config(generations=-1), ValueError, "generations"),
    (lambda: Config(max_bank_size=10), ValueError, "max_bank_size"),
    (lambda: Config(crossovers=0, mutations=0), ValueError, "crossovers"),
    (lambda: Config(cutoff_decay=np.nan), ValueError, "cutoff_decay"),
    (lambda: Config(cross_gaps="no"), TypeError, "cross_gaps must be True or False"),
    (lambda: Config(minimizer="adam"), ValueError, "minimizer must be"),
    (lambda: Config(minimizer=optax.adam), TypeError, "minimizer must be"),
    (lambda: Config.paper(generation=3), TypeError, "generation"),
    (lambda: Stop(seconds=-1), ValueError, "seconds"),
    (lambda: Stop(evaluations=0.5), TypeError, "evaluations"),
    (lambda: minimize(lambda x: x), TypeError, "problem must be a mocsa_jax.Problem"),
    (lambda: minimize(problem(), {"generations": 3}), TypeError, "config must be"),
    (lambda: minimize(problem(), seed=-1), ValueError, "seed"),
    (lambda: minimize(problem(), stop=10), TypeError, "stop must be a mocsa_jax.Stop"),
    (lambda: minimize(problem(), callback=True), TypeError, "callback"),
    (lambda: minimize(problem(), checkpoint="."), ValueError, "checkpoint must name a file"),
    (lambda: minimize_batch(problem(), seeds=8), TypeError, r"seeds.*range\(8\)"),
    (lambda: minimize_batch(problem(), seeds=[]), ValueError, "number of seeds"),
    (lambda: mocsa.init(problem(), Config(), 0), TypeError, "key must be a JAX key"),
    (lambda: mocsa.step(problem(), Config(), None), TypeError, "state must come from init"),
    (
        lambda: minimize(problem(jnp.sum, 0, np.ones(10**5)), Config(parents=25_000)),
        ValueError,
        "needs about .* GB.*lower parents",
    ),
]


@pytest.mark.parametrize(("call", "error", "message"), REFUSED, ids=[row[2] for row in REFUSED])
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_error_in_the_users_function_is_left_alone():
    with pytest.raises(ZeroDivisionError):
        problem(lambda x: 1 / 0)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ((0, 0), (2, 2)),
        (np.zeros(2, int), jnp.array([2, 2])),
        (0, [2, 2]),
        ([0, jnp.array(0)], 2.0),
    ],
)
def test_loose_bounds_become_float_vectors(lower, upper):
    loose = problem(lower=lower, upper=upper)
    np.testing.assert_array_equal(loose.lower, np.zeros(2), strict=True)
    np.testing.assert_array_equal(loose.upper, np.full(2, 2.0), strict=True)


@pytest.mark.parametrize("function", [list, tuple, lambda x: [x[:1], x[1]]])
def test_loose_outputs_make_the_same_values(function):
    np.testing.assert_array_equal(problem(function).evaluate([0.25, 0.5])[0], [[0.25, 0.5]])


def test_float32_bounds_are_rounded_into_the_box():
    lower, upper = model_of(problem(lower=[0.7, -0.1], upper=[1.1, 0.1])).space.box()
    assert (lower.astype(float) >= [0.7, -0.1]).all() and (upper.astype(float) <= [1.1, 0.1]).all()


def test_a_function_with_no_derivative_gets_a_warning():
    def opaque(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    with pytest.warns(UserWarning, match="cannot differentiate objectives") as caught:
        assert not model_of(problem(opaque)).differentiable
    assert caught[0].filename == __file__


def test_the_two_configurations():
    paper, default = Config.paper(), Config()
    assert (default.capacity, paper.capacity, Config.paper(max_bank_size=50).capacity) == (
        50,
        150,
        50,
    )
    switches = [name for name, value in vars(default).items() if value is True]
    assert switches and not any(getattr(paper, name) for name in switches)
    with pytest.raises(dataclasses.FrozenInstanceError):
        default.generations = 3
