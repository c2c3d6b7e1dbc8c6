"""The test problems against pymoo's, and their true fronts."""

import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

from mocsa_jax import indicators, problems
from mocsa_jax.tools import pareto

NOT_IN_PYMOO = {"dtlz8", "dtlz9"} | {f"uf{number}" for number in range(1, 11)}
SIZED = [("dtlz1", 9, 5), ("dtlz2", 17, 8), ("dtlz5", 6, 4), ("dtlz7", 4, 2), ("wfg9", 20, 5)]
PAPER_SUITE = problems.paper_suite()


@pytest.fixture(scope="module")
def second_suite():
    return problems.second_suite()


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize(
    ("name", "n", "m"), [(n, None, None) for n in problems.names() if n not in NOT_IN_PYMOO] + SIZED
)
def test_values_agree_with_pymoo(name, n, m):
    ours = problems.get(name, n_variables=n, n_objectives=m)
    sizes = {"n_var": ours.n_variables, "n_obj": ours.n_objectives}
    theirs = get_problem(name, **(sizes if "dtlz" in name or "wfg" in name else {}))
    np.testing.assert_allclose([ours.lower, ours.upper], [theirs.xl, theirs.xu], atol=1e-20)
    x = np.random.default_rng(0).uniform(ours.lower, ours.upper, (100, ours.n_variables))
    (f, g, _), (their_f, their_g) = (
        ours.evaluate(x),
        theirs.evaluate(x, return_values_of=["F", "G"]),
    )
    np.testing.assert_allclose(f, their_f, rtol=1e-8, atol=1e-12)
    # pymoo rescales the constraints of the engineering problems; ours are in raw units.
    np.testing.assert_allclose(g / abs(g).sum(0), their_g / abs(their_g).sum(0), atol=1e-10)


def test_problems_that_pymoo_lacks_reach_their_fronts_at_the_published_optima():
    t, j = np.linspace(0, 1, 7)[:, None], np.arange(2, 31)
    angle = 6 * np.pi * t + j * np.pi / 30
    radius = 0.3 * t**2 * np.cos(24 * np.pi * t + 4 * j * np.pi / 30) + 0.6 * t
    spiral = radius * np.where(j % 2, np.cos(angle), np.sin(angle))
    for name, rest in (("uf1", np.sin(angle)), ("uf2", spiral)):
        f = problems.get(name).evaluate(np.hstack([t, rest]))[0]
        np.testing.assert_allclose(f, np.hstack([t, 1 - np.sqrt(t)]), atol=1e-12)
    grid = np.linspace(0, 1, 21)[:, None]
    a, b = np.random.default_rng(0).uniform(0, [[[0.25]], [[1]]], (2, 9, 1))
    optima = {3: np.hstack([grid, grid ** (0.5 + 1.5 * (j - 2) / 28)])}
    for number, u in {4: grid, 5: grid, 6: grid[5:11], 7: grid}.items():
        optima[number] = np.hstack([u, np.sin(6 * np.pi * u + j * np.pi / 30)])
    sheet = np.hstack([a, b, 2 * b * np.sin(2 * np.pi * a + j[1:] * np.pi / 30)])
    for number, x in (optima | dict.fromkeys((8, 9, 10), sheet)).items():
        problem = problems.get(f"uf{number}")
        assert problem.distance_to_front(problem.evaluate(x)[0]).max() < 0.01
    for name, to_x in (("dtlz8", lambda f: f), ("dtlz9", lambda f: (f / 10) ** 10)):
        problem = problems.get(name)
        front = problem.true_front(50)
        f, g, _ = problem.evaluate(np.repeat(to_x(front), 10, axis=1))
        np.testing.assert_allclose(f, front, atol=1e-12)
        np.testing.assert_allclose(g.max(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize("name", sorted(set(problems.names()) - {"welded_beam", "carside"}))
def test_no_feasible_point_beats_the_true_front(name):
    size = {"n_variables": 5} if name[:3] in ("zdt", "wfg", "mw3") else {}
    problem = problems.get(name, **size)
    front = problem.true_front(300)
    assert len(pareto.non_dominated(front)) > 0.95 * len(front) > (19 if name == "uf5" else 200)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (3000, problem.n_variables))
    f, g, _ = problem.evaluate(x)
    margin = 1e-3 * pareto.ranges(front)
    assert not (f[(g <= 0).all(axis=1), None] < front - margin).all(axis=2).any()


@pytest.mark.parametrize("problem", PAPER_SUITE, ids=lambda problem: problem.name)
def test_exact_distances_agree_with_a_dense_sample(problem):
    front, dense = problem.true_front(20), problem.true_front(200_000)
    assert problem.distance_to_front(front).max() < 1e-5
    f = front + np.random.default_rng(0).uniform(0.01, 0.05, front.shape)
    sampled = pareto.distances_to_sample(f, dense)
    np.testing.assert_allclose(problem.distance_to_front(f), sampled, atol=2e-3)


@pytest.mark.parametrize("name", ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "truss2d"])
def test_true_fronts_agree_with_pymoo(name):
    ours, theirs = problems.get(name).true_front(2000), get_problem(name).pareto_front()
    assert (
        max(indicators.igd(*pair, scaled=True) for pair in ((ours, theirs), (theirs, ours))) < 0.01
    )


def test_the_suites(second_suite):
    suite = problems.paper_suite()
    assert [problem.n_variables for problem in suite] == [30] * 3 + [10] * 9
    x = np.random.default_rng(0).random((5, 10))
    np.testing.assert_allclose(suite[8].evaluate(x)[0], get_problem("dtlz4", alpha=0.5).evaluate(x))
    assert len({problem.name for problem in second_suite}) == 19


def test_names_and_sizes_are_checked():
    assert problems.get("ZDT1", n_objectives=2).name == "zdt1"
    for call, message in [
        (lambda: problems.get("DTZL2"), "Did you mean 'dtlz2'"),
        (lambda: problems.get("zdt1", n_objectives=3), "n_objectives of zdt1 is fixed at 2"),
        (lambda: problems.get("dtlz2", n_variables=2), "n_variables of dtlz2 must be at least"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_every_name_that_is_printed_can_be_run(second_suite):
    for problem in PAPER_SUITE + second_suite:
        again = problems.get(problem.name.upper())
        assert (again.name, again.n_objectives) == (problem.name, problem.n_objectives)
    with pytest.raises(ValueError, match="n_objectives of dtlz2_m5 is fixed at 5, got 4"):
        problems.get("dtlz2_m5", n_objectives=4)


def test_a_built_in_problem_serves_both_precisions():
    """JAX 0.10 cannot use a closed-over NumPy array in both, and the benchmarks need both."""
    problem = problems.get("carside")
    wide = problem.evaluate(problem.lower)
    with jax.enable_x64(False):
        narrow = problem.evaluate(problem.lower)
    assert (wide[1].dtype, narrow[1].dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(narrow[1], wide[1], atol=1e-4)
