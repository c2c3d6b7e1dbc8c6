"""Whole default runs on problems that each hold one of the algorithm's traps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shared import slow

import mocsa_jax as mocsa
from mocsa_jax import indicators, problems
from mocsa_jax.cli import benchmark


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "n"), [slow("zdt2", 30), ("zdt3", 30), slow("dtlz1", 10)])
def test_the_papers_row_is_matched(name, n):
    problem = problems.get(name, n_variables=n)
    # As many as in the table: one seed in fifteen misses GD on DTLZ1.
    batch = mocsa.minimize_batch(problem, seeds=range(10))
    assert benchmark.cells_met(
        name, np.array([benchmark.measure(problem, r.f) for r in batch])
    ).all()


def test_a_cell_is_met_only_to_the_last_printed_digit():
    assert benchmark.cells_met("zdt1", np.array([[0.04036, 0.00554, 0.00004, 0]])).all()
    assert not benchmark.cells_met("zdt1", np.array([[0.04034, 0.00556, 0.00006, 0.02]])).any()


@pytest.mark.optimized
def test_the_published_algorithm_converges():
    problem = problems.get("zdt4")
    result = mocsa.minimize(problem, mocsa.Config.paper(max_bank_size=50))
    assert len(result) == 50 and indicators.error_ratio(result.f, problem) == 0


@pytest.mark.slow
def test_rounding_errors_do_not_keep_far_points_alive():
    def dtlz3(x):
        g = 100 * ((x[2:] - 0.5) ** 2 + 1 - jnp.cos(20 * jnp.pi * (x[2:] - 0.5))).sum()
        cos, sin = jnp.cos(x[:2] * jnp.pi / 2), jnp.sin(x[:2] * jnp.pi / 2)
        return (1 + g) * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])

    result = mocsa.minimize(mocsa.Problem(dtlz3, 0, np.ones(10)))
    assert np.linalg.norm(result.f, axis=1).max() < 1.02
    assert indicators.igd_plus(result.f, problems.get("dtlz3").true_front()) < 0.04


@pytest.mark.parametrize(("name", "m", "most"), [("dtlz4", 3, 0.04), ("dtlz2", 5, 0.13)])
@pytest.mark.slow
def test_biased_and_many_objective_fronts_are_covered(name, m, most):
    problem = problems.get(name, n_objectives=m)
    assert indicators.igd_plus(mocsa.minimize(problem).f, problem.true_front()) < most


@pytest.mark.optimized
@pytest.mark.parametrize("width", [6, 5e6, 5e9])
@pytest.mark.slow
def test_no_seed_collapses_in_a_wide_box(width):
    problem = mocsa.Problem(
        lambda x: [x[0], -x[0] - x[1] / 2 - x[2] / 2],
        0,
        [width, 3, 3],
        inequalities=lambda x: x.sum() - 6,
    )
    for result in mocsa.minimize_batch(problem, seeds=range(50 if width == 5e6 else 10)):
        edges = np.sort(np.append(result.x[:, 0], [0, 6]))
        assert np.diff(edges).max() < 0.3 and result.x[:, 0].max() > 5.99, result.seed


@pytest.mark.optimized
@pytest.mark.parametrize("width", [5e9, 5e14])
@pytest.mark.slow
def test_no_seed_collapses_among_wide_integers(width):
    targets = np.array([3_000_000_001, 3_000_000_011])
    with jax.enable_x64():
        problem = mocsa.Problem(lambda n: abs(n - targets), 0, [width], integer=True)
        for result in mocsa.minimize_batch(problem, seeds=range(12)):
            assert (result.x[:, 0] - targets[0]).tolist() == list(range(11)), result.seed


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "most"), [("zdt1", 0.0062), ("zdt3", 0.0032), ("zdt4", 0.0061)])
@pytest.mark.slow
def test_a_front_is_full_within_25_generations(name, most):
    """`most` is 1.1 times the IGD+ with which pygmo's NSGA-II ends."""
    problem = problems.get(name)
    batch = mocsa.minimize_batch(problem, mocsa.Config(generations=25), seeds=range(20))
    truth = problem.true_front(3000)
    assert np.median([indicators.igd_plus(each.f, truth, scaled=True) for each in batch]) < most
