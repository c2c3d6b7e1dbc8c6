"""Objectives that span many decades, and the promise that a front loses no end."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from shared import ROOT, slow

import mocsa_jax as mocsa
from mocsa_jax import indicators, problems
from mocsa_jax.model.problem import model_of

sys.path.append(str(ROOT / "scripts" / "benchmarks"))
import steep_models

SHORT = mocsa.Config(generations=40)
TEN = range(10)


@pytest.fixture(scope="module")
def pair():
    """As `steep_models.pair`, with the lower bound as its `args`."""

    def objectives(x, lower):
        distance = lower + x[0] * (3 - lower)
        return {"energy": steep_models.lennard_jones(distance**2), "distance": distance}

    return mocsa.Problem(objectives, [0], [1], args=0.1)


@pytest.mark.parametrize("lower", [0.8, 0.5, 0.3, 0.1, 0.01])
def test_two_atoms_keep_their_well_beside_any_wall(pair, lower):
    for result in mocsa.minimize_batch(pair.with_args(lower), SHORT, seeds=range(3)):
        np.testing.assert_allclose(result.f.min(axis=0), [-1, lower], atol=1e-3)
        # A wall of four decades may count as ordinary, and its tail is then covered thinly.
        assert len(result) == 50 and (lower == 0.5 or np.diff(result.f[::-1, 1]).max() < 0.1)
        assert result.history["best"][-1, 0] == pytest.approx(result.f[0, 0], abs=1e-5)


def test_the_knee_the_subsets_and_the_stop_rule_see_the_decades(pair):
    result = mocsa.minimize(pair, stop=mocsa.Stop(tolerance=0.01))
    assert result.stop_reason == "converged" and result.f[0, 0] < -0.999
    assert 1e3 < result.pick().f[0] < 1e8  # On a linear scale it would be above 1e10.
    assert (result.subset(10).f[:, 0] < 1e6).sum() >= 5


@pytest.mark.parametrize("xp", [slow(jnp), np])
def test_a_wall_of_either_sign_under_a_small_budget(xp):
    for model in (steep_models.pair(0.01), steep_models.well()):
        problem = model.problem() if xp is jnp else model.black_box()
        result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=3000))
        assert model.errors(result.f).max() < 0.01 and len(result) == 50


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", steep_models.WALLS)
def test_both_ends_beside_other_walls_on_every_seed(name):
    model = steep_models.WALLS[name]()
    for result in mocsa.minimize_batch(model.problem(), seeds=TEN):
        assert model.errors(result.f).max() < 0.01


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("xp", "seeds"), [(jnp, 40), (np, 10)])
def test_the_stretch_behind_a_kink_keeps_its_share(xp, seeds):
    model = steep_models.fined()
    if xp is jnp:
        batch = mocsa.minimize_batch(model.problem(), SHORT, seeds=range(seeds))
    else:
        stop = mocsa.Stop(evaluations=3000)
        batch = mocsa.minimize_batch(model.black_box(), seeds=range(seeds), stop=stop)
    for result in batch:
        assert model.errors(result.f).max() < 0.01 and (result.f[:, 0] < 1e3).sum() >= 10


@pytest.mark.slow
@pytest.mark.optimized
def test_thirteen_atoms_find_their_icosahedron():
    batch = mocsa.minimize_batch(steep_models.cluster(13, 1.5), seeds=TEN)
    assert sum(result.f[:, 0].min() < -44.3 for result in batch) >= 9


@pytest.mark.slow
def test_an_optax_minimizer_descends_a_wall():
    model = steep_models.diode()
    config = mocsa.Config(generations=60, minimizer=optax.adam(0.01))
    assert model.errors(mocsa.minimize(model.problem(), config).f).max() < 0.01


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["dtlz1", "dtlz3", "dtlz6"])
def test_no_far_point_comes_back_where_a_cosine_rounds_below_zero(name):
    def as_published(x, shift):
        y, z = x[:2], x[2:]
        g = 100 * (len(z) + ((z - 0.5) ** 2 - jnp.cos(20 * jnp.pi * (z - 0.5))).sum())
        if name == "dtlz1":
            return shift + (1 + g) / 2 * jnp.stack([y[0] * y[1], y[0] * (1 - y[1]), 1 - y[0]])
        a, b = y * jnp.pi / 2
        if name == "dtlz6":
            g = (z**0.1).sum()
            b = jnp.pi / (4 * (1 + g)) * (1 + 2 * g * y[1])
        parts = [jnp.cos(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), jnp.sin(a)]
        return shift + (1 + g) * jnp.stack(parts)

    problem, known = mocsa.Problem(as_published, 0, [1] * 10, args=0.0), problems.get(name)
    shifts = [0.0] * 7 + [1.0] * 3
    for shift, result in zip(shifts, mocsa.minimize_batch(problem, args=shifts), strict=True):
        assert known.distance_to_front(result.f - shift).max() < 0.1


@pytest.mark.slow
@pytest.mark.optimized
def test_each_of_twenty_bowls_gets_its_end():
    problem = mocsa.Problem(lambda x: ((x - np.eye(20)) ** 2).sum(axis=1), -2, [2] * 20)
    for result in mocsa.minimize_batch(problem, seeds=range(3)):
        assert result.f.min(axis=0).max() < 1e-3


# --- The promise, over random rising functions of the test problems' objectives.


def rising(f, shape, xp):
    """Of f (m,): a wall up or down, a kink or a plain change of units, then a shift."""
    kind, rate, factor, shift = shape
    t = f / (1 + abs(f))
    up, down = xp.exp(rate * t), -xp.exp(-rate * t)
    kinked = t + 10 ** (rate / 5) * xp.maximum(t - 0.4, 0)
    return factor * (xp.select([kind == 0, kind == 1, kind == 2], [up, down, kinked], f) + shift)


def random_shape(seed, m):
    rng = np.random.default_rng(seed)
    kind, rate, factor = rng.integers(4, size=m), rng.uniform(2, 45, m), rng.uniform(-6, 6, m)
    return np.array([kind, rate, 10**factor, rng.choice([0, 0, -3, 5], m)])


def assert_keeps_the_promise(result, seen):
    """`seen` (k, m) are all feasible values. The allowance is the manual's."""
    f, best = result.f.astype(float), seen.min(axis=0)
    allowed = 2e-6 * (abs(best) + np.ptp(f, axis=0))
    assert (f.min(axis=0) <= best + allowed).all()
    archive = result.archive.f
    no_worse = (archive[:, None] <= result.f[None]).all(axis=2)
    assert not (no_worse & (archive[:, None] < result.f[None]).any(axis=2)).any()


@pytest.mark.filterwarnings("ignore:.*float32")  # A shift may hide a whole front.
@pytest.mark.parametrize("name", ["zdt1", slow("zdt3"), slow("dtlz2"), slow("tnk"), slow("zdt6")])
def test_the_promise_holds_for_every_point_that_a_function_was_called_at(name):
    known, seen = problems.get(name), []
    functions, m = model_of(known).functions, known.n_objectives

    def note(f, constraints):
        f, feasible = np.asarray(f), (np.asarray(constraints) <= 0).all(axis=-1)
        seen.append(f[feasible & np.isfinite(f).all(axis=-1)].reshape(-1, m))
        return np.zeros(f.shape, f.dtype)

    def model(x, shape):
        values = jnp.concatenate([function(x, None) for function in functions])
        f, constraints = rising(values[:m], shape, jnp), values[m:]
        fixed = jax.lax.stop_gradient((f, constraints))
        zeros = jax.pure_callback(note, fixed[0], *fixed, vmap_method="broadcast_all")
        return {"objectives": f + zeros, "inequalities": constraints}

    problem = mocsa.Problem(model, known.lower, known.upper, args=random_shape(0, m))
    for seed in range(12):
        seen.clear()
        # With `parents` given the search is the full one, although a callback counts as costly.
        config = mocsa.Config(generations=3 + 2 * seed, parents=20)
        result = mocsa.minimize(problem.with_args(random_shape(seed, m)), config, seed=seed)
        assert_keeps_the_promise(result, np.vstack(seen))


@pytest.mark.parametrize("m", [2, slow(3)])
def test_the_promise_holds_for_a_black_box(m):
    def objectives(x, shape):
        return rising(((x - np.eye(4)[:m]) ** 2).sum(axis=1), shape, np)

    problem = mocsa.Problem.from_numpy(objectives, -1, [2] * 4, args=random_shape(0, m))
    for seed in range(12):
        stop = mocsa.Stop(evaluations=100 + 100 * seed)
        result = mocsa.minimize(problem.with_args(random_shape(seed, m)), seed=seed, stop=stop)
        assert_keeps_the_promise(result, result.evaluated.f)


# --- log_objectives


@pytest.mark.parametrize(
    "name", ["a bowl", *map(slow, list(steep_models.ERRORS)[::2]), slow("a square")]
)
@pytest.mark.optimized
def test_each_of_ten_decades_gets_its_points(name):
    objectives, lower, upper = steep_models.ERRORS[name]
    problem = mocsa.Problem(objectives, lower, upper, log_objectives=["f1"])
    for result in mocsa.minimize_batch(problem, seeds=range(3)):
        assert steep_models.per_decade(result.f[:, 0]).min() >= 3


def error_and_cost(x, offset):
    return {"error": 10 ** (-10 * x[0]) - offset, "cost": x[0]}


@pytest.fixture(scope="module")
def error():
    return mocsa.Problem(error_and_cost, [0], [1], args=0.0, log_objectives="error")


def test_results_plots_and_files_keep_the_scale(error, tmp_path):
    mocsa.minimize(error, SHORT).save(tmp_path / "error.npz")
    result = mocsa.Result.load(tmp_path / "error.npz")
    assert indicators.spacing(np.log10(result.f[:, :1])) < 0.05 and result.f.max() <= 1
    assert np.log10(result.pick().f[0]) == pytest.approx(-5, abs=0.3)
    np.testing.assert_allclose(np.log10(result.subset(3).f[:, 0]), [-10, -5, 0], atol=0.3)
    ax = result.plot(Figure().add_subplot())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_value_that_rounding_takes_below_zero_stays_with_one_warning(error, is_black_box):
    problem, stop = error.with_args(1e-9), None
    if is_black_box:
        problem = mocsa.Problem.from_numpy(error_and_cost, [0], [1], args=1e-9, log_objectives=[0])
        stop = mocsa.Stop(evaluations=500)
    with pytest.warns(UserWarning, match="error reaches -9e-10, which has no log") as caught:
        result = mocsa.minimize(problem, SHORT, stop=stop)
    assert len(caught) == 1 and result.f[0, 0] == pytest.approx(-9e-10, rel=1e-3)
    assert result.plot(Figure().add_subplot()).get_xscale() == "symlog"


def test_a_plainly_negative_objective_is_refused_by_name(error):
    refusal = pytest.raises(ValueError, match=r"error is in log_objectives.* reaches -0\.")
    with refusal:
        mocsa.minimize(error.with_args(0.5), SHORT)
    with refusal:
        mocsa.minimize(
            mocsa.Problem.from_numpy(error_and_cost, [0], [1], args=0.5, log_objectives=[0])
        )
    names = ["error", "cost"]
    search = mocsa.Search([0], [1], n_objectives=2, objective_names=names, log_objectives=[0])
    x = search.ask()
    search.tell(x, error_and_cost(x.T, 0.5))
    with refusal:
        search.ask()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["f3"], "names no objective 'f3'; there are f1, f2"),
        ([2], "an index in log_objectives"),
        ([True, False], "names or indices"),
        ([0.5], "names or indices"),
    ],
)
def test_bad_log_objectives_are_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mocsa.Problem(lambda x: x, 0, [1, 1], log_objectives=given)


@pytest.mark.slow
def test_a_maximized_objective_and_the_papers_settings():
    problem = mocsa.Problem(
        lambda x: [10 ** (10 * x[0]), x[0]], [0], [1], maximize=[True, False], log_objectives=[0]
    )
    for config in (SHORT, mocsa.Config.paper(generations=20)):
        assert steep_models.per_decade(1 / mocsa.minimize(problem, config).f[:, 0]).min() >= 3


@pytest.mark.slow
def test_a_network_spreads_over_the_decades():
    def losses(w):
        return [jnp.exp(-10 * jnp.tanh(w.mean())), (w**2).mean()]

    problem = mocsa.Problem(losses, variables=mocsa.Unbounded(np.zeros(100)), log_objectives=[0])
    errors = np.log10(mocsa.minimize(problem, mocsa.Config(generations=60)).f[:, 0])
    assert errors.min() < -3.5 and np.histogram(errors, np.arange(-4, 1))[0].min() >= 4


@pytest.mark.slow
@pytest.mark.parametrize("log_objectives", [None, [0]])
def test_solve_and_its_derivative_on_a_wall(log_objectives):
    def objectives(x, depth):
        return [depth * (2 + steep_models.lennard_jones(x[0] ** 2)), x[0]]

    problem = mocsa.Problem(objectives, [0.1], [3], args=1.0, log_objectives=log_objectives)

    def least(depth):
        return mocsa.solve(problem.with_args(depth), SHORT, jax.random.key(0)).f[:, 0].min()

    value, slope = jax.value_and_grad(least)(2.0)
    assert (value, slope) == pytest.approx((2, 1), rel=1e-3)
