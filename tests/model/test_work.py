"""The work of an evaluation, and evaluating a large function in blocks."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mocsa_jax as mocsa
from mocsa_jax import problems
from mocsa_jax.local.curvature import LimitedMemory, WholeMatrix
from mocsa_jax.model.problem import model_of
from mocsa_jax.model.work import CHEAP_WORK, FOREIGN_CALL, PASSES_OF_A_WHILE, work_of


def work(function, shape=(100,)):
    return work_of(jax.make_jaxpr(function)(jnp.ones(shape)))


def test_a_loop_counts_for_each_pass_and_a_call_for_its_body():
    assert work(jnp.sin) == work(jax.jit(jnp.sin)) == work(jax.checkpoint(jnp.sin)) == 100
    assert work(lambda x: lax.scan(lambda x, _: (jnp.sin(x), None), x, length=30)[0]) == 3000
    solver = work(lambda x: lax.while_loop(lambda x: x[0] > 0, jnp.sin, x))
    assert solver == pytest.approx(100 * PASSES_OF_A_WHILE, rel=0.05)
    either = work(lambda x: lax.cond(x[0] > 0, jnp.sin, lambda x: jnp.sin(jnp.sin(x)), x))
    assert either == pytest.approx(200, rel=0.05)


@pytest.mark.parametrize(
    "function", [lambda a: a @ a, jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.eigh]
)
def test_linear_algebra_grows_with_the_cube(function):
    assert 7 < work(function, (2000, 2000)) / work(function, (1000, 1000)) <= 8


def test_what_does_not_depend_on_the_point_is_free():
    assert work(lambda x: x * jnp.sin(jnp.arange(10.0**6))[0]) == 100


def test_code_outside_jax_is_costly():
    assert work(lambda x: jax.pure_callback(np.sin, x, x)) == FOREIGN_CALL > CHEAP_WORK


def test_the_test_problems_are_cheap():
    assert all(0 < model_of(each).work < CHEAP_WORK for each in problems.paper_suite())


def test_the_work_follows_the_data():
    few = mocsa.Problem(lambda x, a: jnp.sin(a[:, None] * x).sum(0), 0, [1, 1], args=np.ones(100))
    many = few.with_args(np.ones(100_000))
    assert model_of(many).work == pytest.approx(1000 * model_of(few).work, rel=0.05)


def waves(n, frequencies):
    """Its work is about 3 n for each frequency."""

    def objectives(x, data):
        return [jnp.sin(data[:, None] * x[None]).sum(), x @ x]

    return mocsa.Problem(objectives, -1, [1] * n, args=np.linspace(0, 1, frequencies))


def first_state(problem):
    return jax.eval_shape(mocsa.init, problem, mocsa.Config(), jax.random.key(0))


@pytest.mark.parametrize(
    ("n", "frequencies", "kind"),
    [(30, 10, LimitedMemory), (30, 40, WholeMatrix), (10, 40, LimitedMemory)],
)
def test_the_hessian_is_whole_where_a_jacobian_costs_more(n, frequencies, kind):
    assert isinstance(first_state(waves(n, frequencies)).own.scouts.memory.curvature, kind)


def test_a_state_keeps_its_kind_of_hessian_under_other_data():
    state = first_state(waves(30, 10))
    after, _ = jax.eval_shape(mocsa.step, waves(30, 40), mocsa.Config(), state)
    assert isinstance(after.own.scouts.memory.curvature, LimitedMemory)


@pytest.mark.parametrize("constraints_are_cheap", [True, False])
def test_cheap_constraints_are_differentiated_apart_with_the_same_jacobian(constraints_are_cheap):
    def outputs(x):
        field = jnp.sin(np.arange(2000)[:, None] / 1000 * x[None]).mean(axis=0)
        bounded = x if constraints_are_cheap else field
        return {
            "objectives": [field.sum(), x @ x],
            "inequalities": bounded[1:] * bounded[:-1],
            "equalities": x[0] ** 3,
        }

    model = model_of(mocsa.Problem(outputs, -1, [1] * 20))
    assert [each.has_cheap_constraints for each in model.functions] == [constraints_are_cheap]
    x = jnp.linspace(-1, 1, 20)
    values, jacobian = model.functions[0].linearize(x, None)
    whole = functools.partial(model.functions[0], args=None)
    np.testing.assert_allclose(values, whole(x), atol=1e-6)
    np.testing.assert_allclose(jacobian, jax.jacfwd(whole)(x), atol=1e-5)


@pytest.mark.parametrize("at_once", [1, 4, 10, 11, 50])
def test_blocks_give_what_one_call_gives(bowls, at_once):
    model = dataclasses.replace(model_of(bowls), points_that_fit=at_once)
    x = np.random.default_rng(0).normal(size=(11, 4)).astype("f")
    expected = np.column_stack([((x - 1) ** 2).sum(axis=1), ((x + 1) ** 2).sum(axis=1)])
    np.testing.assert_allclose(model.evaluate(x, None), expected, rtol=1e-6)
