"""`refine`: exact solutions, their prices, and what it says where it cannot be exact."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from shared import ROOT, STORED, two_bowls

import mocsa_jax as mocsa
from mocsa_jax.drivers.refining.programs import Programs
from mocsa_jax.model.problem import model_of
from mocsa_jax.results.front import Rows, Schema, best_of
from mocsa_jax.results.picking import CONVERGED


def front_at(problem, x):
    """The front of these points, as a run would return it. No search needs compiling for it."""
    model, (f, *constraints) = model_of(problem), problem.evaluate(x)
    values = np.hstack([f, *constraints])
    flat = model.space.rows("x", x).astype(f.dtype)
    violation = dataclasses.replace(model, has_limits=False).excess(values, 1e-4).sum(axis=1)
    known = np.hstack(constraints) if model.constraints else None
    return best_of(Rows(Schema.of(model, None), flat, f, violation, flat_constraints=known))


def design(x, radius):
    """Cost and gain within an ellipse, beside a variable that only costs and an idle limit."""
    cost, gain = 1000 * (x[0] + (x[2] - 0.5) ** 2), -x[1] / 100
    return {
        "objectives": {"cost": cost, "gain": gain},
        "inequalities": {"room": x[0] ** 2 + x[1] ** 2 - radius**2, "idle": x[2:] - 2},
        "extras": {"twice": 2 * x[0]},
    }


@pytest.fixture(scope="module")
def disc():
    return mocsa.Problem(design, -3, [3] * 3, args=1.0, maximize=[False, True])


@pytest.fixture
def rough(disc):
    """Twelve feasible solutions, none of them optimal."""
    angle = np.linspace(0.1, 1.45, 12)
    return front_at(
        disc, np.column_stack([-0.9 * np.cos(angle), -0.9 * np.sin(angle), 0.6 + 0 * angle])
    )


@pytest.fixture
def refined(disc, rough):
    return mocsa.refine(disc, rough)


def test_every_solution_converges_and_none_gets_worse(disc, rough, refined):
    assert (refined.f[:, 0] <= rough.f[:, 0]).all() and (refined.f[:, 1] >= rough.f[:, 1]).all()
    np.testing.assert_allclose(np.hypot(*refined.x.T[:2]), 1, atol=1e-5)
    f, inequalities, _ = disc.evaluate(refined.x)
    np.testing.assert_allclose(refined.f, f, rtol=1e-6, atol=1e-4)
    assert refined.feasible and (inequalities <= 0).all() and refined.optimality.max() < 2e-3
    np.testing.assert_array_equal(refined.extras["twice"], 2 * refined.x[:, 0])
    assert rough.tradeoffs is rough.multipliers is rough.optimality is None


def test_the_prices_are_in_the_users_units(refined):
    weights = -refined.x[:, :2] * [1 / 1000, 100]
    total = weights.sum(axis=1)
    np.testing.assert_allclose(refined.tradeoffs, weights / total[:, None], rtol=1e-3)
    np.testing.assert_allclose(refined.multipliers["room"], 0.5 / total, rtol=1e-3)
    assert refined.multipliers["idle"].shape == (12, 1) and not refined.multipliers["idle"].any()


def test_a_multiplier_tells_what_loosening_gains(disc, rough):
    tight = mocsa.refine(disc, rough, limits={"cost": -600})
    picked, wider = tight.pick(weights={"gain": 1}), disc.with_args(1.001)
    loose = mocsa.refine(wider, front_at(wider, rough.x), limits={"cost": -600})
    price = tight.multipliers["room"][picked.row] / tight.tradeoffs[picked.row, 1]
    gained = loose.f[:, 1].max() - picked.f[1]
    assert gained == pytest.approx(price * (1.001**2 - 1), rel=0.01)


def test_limits_give_those_inside_and_one_on_each_with_nothing_compiled(disc, rough, refined):
    with jax.no_tracing():
        both = mocsa.refine(disc, rough, limits={"cost": -280, "gain": 0.006})
        one = mocsa.refine(disc, rough, limits=[None, 0.006])
    np.testing.assert_allclose(both.f[[0, -1]], [[-800, 0.006], [-280, 0.0096]], rtol=2e-5)
    assert both.f[:, 0].max() <= -280 and both.f[:, 1].min() >= 0.006
    inside = refined.f[refined.f[:, 1] >= 0.006]
    np.testing.assert_array_equal(one.f, [both.f[0], *inside])
    assert len(mocsa.refine(disc, one, limits=[None, 0.006])) == len(one)


def test_limits_beyond_the_front_as_it_was_found(disc, rough):
    middle = front_at(disc, np.linspace([-0.7, -0.6, 0.5], [-0.6, -0.7, 0.5], 12))
    assert mocsa.refine(disc, middle, limits={"cost": -960}).f[-1] == pytest.approx(
        [-960, 0.0028], rel=1e-4
    )
    with pytest.raises(
        ValueError, match=r"meets cost <= -1100; .* reached is -(1000|999.99\d) for"
    ):
        mocsa.refine(disc, middle, limits={"cost": -1100})
    with pytest.raises(ValueError, match=r"gain >= 0.009; .* for gain, but not together"):
        mocsa.refine(disc, rough, limits={"cost": -900, "gain": 0.009})


def test_the_problems_own_limits_hold(disc, rough, refined):
    limited = mocsa.refine(disc.with_limits({"cost": -500}), rough)
    np.testing.assert_array_equal(limited.f, refined.f[refined.f[:, 0] <= -500])


def test_tables_files_and_subsets_keep_the_prices(refined, tmp_path):
    refined.save(tmp_path / "refined.npz")
    loaded, table = mocsa.Result.load(tmp_path / "refined.npz"), refined.to_dataframe()
    pandas.testing.assert_frame_equal(loaded.to_dataframe(), table)
    assert list(table)[-5:] == [
        *["cost tradeoff", "gain tradeoff", "room multiplier", "idle[0] multiplier", "optimality"]
    ]
    np.testing.assert_array_equal(table["room multiplier"], loaded.multipliers["room"])
    np.testing.assert_array_equal(loaded.subset(2).tradeoffs, refined.tradeoffs[[0, -1]])
    np.testing.assert_array_equal(loaded.archive.optimality, refined.optimality)
    assert loaded.stop_reason == "refined" and "refined to an optimality" in repr(loaded)


def test_a_stored_refined_result_opens_whole(refined):
    stored = mocsa.Result.load(STORED / "refined.result-1.npz")
    np.testing.assert_allclose(stored.tradeoffs, refined.tradeoffs, rtol=1e-3)
    np.testing.assert_allclose(stored.multipliers["room"], refined.multipliers["room"], rtol=1e-3)
    assert stored.optimality.shape == (12,) and "room: " in str(stored.pick())


def test_a_picked_design_prints_its_active_constraints_and_their_prices(disc, rough, refined):
    text = str(mocsa.refine(disc, rough, limits={"cost": -600}).pick(weights={"gain": 1}))
    assert "gain (maximized): 0.00" in text and "idle" not in text
    assert "would gain 833.3 in cost or 0.00625 in gain" in text and "It has converged" in text
    assert "Each unit of gain trades for 1.333e+05 of cost" in text
    assert "No constraint is active" in str(rough.pick())


def test_an_infeasible_front_is_made_feasible_or_says_so(disc):
    outside = front_at(disc, np.array([[-2, -2, 0.5]]))
    mended = mocsa.refine(disc, outside)
    assert mended.feasible and not outside.feasible and mended.optimality.max() < CONVERGED
    hopeless = mocsa.Problem(two_bowls, -3, [3] * 4, inequalities=lambda x: 1 + x[0] ** 2)
    with pytest.warns(UserWarning, match="no feasible solution; the least violation is 1"):
        assert mocsa.refine(hopeless, front_at(hopeless, np.zeros(4))).optimality == np.inf


def test_a_front_of_another_problem_is_refused(disc, rough, bowls):
    for other, message in [
        (disc.with_args(1.01), "row 0 has -0.19 for room, not -0.2101"),
        (bowls, "it has 3 variables, and this one has 4"),
        (mocsa.Problem(design, -3, [3] * 3, args=1.0), r"it has maximize=\[False, True\]"),
        (
            mocsa.Problem(design, 0, [3] * 3, args=1.0, maximize=[False, True]),
            "its x1 lies outside",
        ),
        (mocsa.Problem(lambda x: x[:2], -3, [3] * 3), "it has 2 constraints, and this one has 0"),
    ]:
        with pytest.raises(ValueError, match=f"front is of another problem: {message}"):
            mocsa.refine(other, rough)


def test_an_early_file_with_no_values_of_constraints(disc, rough, refined):
    early = dataclasses.replace(rough, flat_constraints=None)
    np.testing.assert_allclose(mocsa.refine(disc, early).f, refined.f, rtol=1e-4)
    with pytest.raises(ValueError, match="another problem: row 0 has 0 for room"):
        mocsa.refine(disc.with_args(0.5), early)


def test_what_has_no_exact_gradients_is_refused(rough):
    for problem, cause in [
        (mocsa.Problem.from_numpy(lambda x: x, 0, [1, 1]), "a black box"),
        (mocsa.Problem(lambda x, key: x, 0, [1, 1], noisy=True), "a noisy problem"),
        (mocsa.Problem(lambda x: x, 0, [1, 1], gradients="none"), "gradients='none'"),
        (mocsa.Problem(lambda x: 1.0 * x, variables=mocsa.Binary(2)), "no real variables"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*search again with limits"):
            mocsa.refine(problem, rough)


def test_other_bad_input_is_refused(disc, rough):
    with pytest.raises(TypeError, match=r"got Batch; pass batch.merge\(\)"):
        mocsa.refine(disc, mocsa.Batch([]))
    with pytest.raises(TypeError, match="front must be a result"):
        mocsa.refine(disc, rough.x)
    with pytest.raises(ValueError, match="Did you mean 'cost'"):
        mocsa.refine(disc, rough, limits={"cots": 1})
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: mocsa.refine(disc, rough).f)()


def test_it_takes_any_front_of_runs(bowls, small, tmp_path):
    batch = mocsa.minimize_batch(bowls, small, seeds=[0, 1])
    batch[1].save(tmp_path / "result")
    for front in (batch[0].subset(1), batch.merge(), mocsa.Result.load(tmp_path / "result")):
        refined = mocsa.refine(bowls, front)
        assert (refined.f[None] <= front.f[:, None]).all(axis=2).any(axis=1).all()
        np.testing.assert_allclose(np.sqrt(refined.f).sum(axis=1), 4, rtol=1e-5)
        assert refined.multipliers == {}
    assert (refined.seed, refined.generations) == (1, 40)
    assert refined.evaluations > batch[1].evaluations and batch[1].optimality is None


def test_a_run_prints_the_constraints_that_it_ends_on_whatever_their_units(small):
    def limits(x):
        return {"stress": 1e8 * (2 - x[0]), "sag": 1e-6 * (x[1] - 2)}

    text = str(
        mocsa.minimize(mocsa.Problem(two_bowls, -3, [3] * 4, inequalities=limits), small).pick()
    )
    assert "Active constraints:\n    stress: " in text and "sag" not in text


def test_optimality_tells_however_many_variables_share_the_slope():
    start, x = np.full(400, 0.01), np.full((2, 400), 0.5) + np.array([[0], [0.2]])
    problem = mocsa.Problem(lambda x: two_bowls(x) / 400, variables=mocsa.Unbounded(start))
    programs, units = Programs(model_of(problem), None, 2), np.full((2, 2), 4.0)
    assert programs.assess(x, units).residual.max() < 1e-4
    # Each objective could fall by a hundredth of its range.
    assert programs.assess(x + 0.2 * (-1) ** np.arange(400), units).residual.min() > CONVERGED


def test_a_kink_and_constraints_that_repeat_are_told():
    def kinked(x):
        return [x[0] + abs(x[1] - 0.3), 1 - x[0] + 2 * abs(x[1] - 0.3)]

    problem, starts = mocsa.Problem(kinked, 0, [1, 1]), np.linspace([0.2, 0.4], [0.8, 0.4], 3)
    with pytest.warns(UserWarning, match="3 of 3 solutions have an optimality above 0.01.* kink"):
        refined = mocsa.refine(problem, front_at(problem, starts))
    assert abs(refined.x[:, 1] - 0.3).max() < 1e-3 and "not converged" in str(refined.pick())

    def twice(x):
        return {"line": 1 - x.sum(), "same line": 2 - 2 * x.sum()}

    problem = mocsa.Problem(lambda x: x, 0, [2, 2], inequalities=twice)
    with pytest.warns(UserWarning, match="at 1 solution.* not unique, since (same )?line"):
        refined = mocsa.refine(problem, front_at(problem, np.ones(2) * 0.7))
    shared = refined.multipliers["line"] + 2 * refined.multipliers["same line"]
    assert shared == pytest.approx(0.5, rel=1e-3)


def test_a_limit_in_a_gap_gives_both_edges():
    zdt3 = mocsa.problems.get("zdt3", n_variables=3)
    front = front_at(zdt3, np.outer([0.02, 0.06, 0.2, 0.24, 0.43], [1, 0, 0]) + np.eye(3)[1] / 100)
    with pytest.warns(UserWarning, match=r"f1 <= 0.13 falls in a gap .* from 0.08\d+ to 0.1822"):
        refined = mocsa.refine(zdt3, front, limits={"f1": 0.13})
    assert refined.f[-2:, 0] == pytest.approx([0.0830015, 0.1822287], abs=1e-4)
    assert refined.pick(weights={"f2": 1}).row == len(refined) - 2


def test_discrete_variables_stay_and_equalities_hold():
    def power(x):
        rates = jnp.array([[1.0, 4.0], [4.0, 1.0]]) * x["plants"]
        return {"objectives": rates @ x["power"] ** 2, "equalities": x["power"].sum() - x["plants"]}

    kinds = {"plants": mocsa.Integer(1, 3), "power": mocsa.Real(0, 3, shape=2)}
    problem = mocsa.Problem(power, variables=kinds)
    front = front_at(problem, {"plants": [2, 2], "power": [[0.1, 1.9], [1.2, 0.79995]]})
    refined = mocsa.refine(problem, front, limits={"f1": 12})
    assert (refined.x["plants"] == 2).all() and refined.x["power"][-1] == pytest.approx(
        [1.6 - 0.56**0.5, 0.4 + 0.56**0.5], abs=1e-4
    )
    assert abs(refined.constraints["equalities"]).max() <= 1e-4
    # Both objectives grow as the square of the demand.
    weighted_sums = (refined.tradeoffs * refined.f).sum(axis=1)
    np.testing.assert_allclose(refined.multipliers["equalities"][:, 0], -weighted_sums, rtol=1e-3)


@pytest.mark.slow
def test_a_surface_is_cut_along_a_limit_and_its_weak_edges_are_mended():
    sphere = mocsa.problems.get("dtlz2", n_variables=4)
    angles = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), axis=-1).reshape(-1, 2)
    front = front_at(sphere, np.pad(angles, ((0, 0), (0, 2)), constant_values=0.6))
    assert np.linalg.norm(mocsa.refine(sphere, front).f, axis=1) == pytest.approx(1, abs=1e-5)
    cut = mocsa.refine(sphere, front, limits={"f1": 0.5})
    on_limit = cut.f[cut.f[:, 0] > 0.5 - 1e-5]
    assert cut.f[:, 0].max() <= 0.5 and len(on_limit) >= 4 and np.ptp(on_limit[:, 1]) > 0.5


@pytest.mark.slow
def test_a_front_in_float32_is_refined_in_float64(rough, refined, strict):
    with jax.enable_x64():
        disc = mocsa.Problem(design, -3, [3] * 3, args=1.0, maximize=[False, True])
        exact = mocsa.refine(disc, refined, limits={"cost": -600})
    assert exact.f.dtype == float and exact.f[-1] == pytest.approx([-600, 0.008], rel=1e-8)
    assert len(exact) == 1 + (refined.f[:, 0] <= -600).sum() and exact.optimality.max() < 1e-5


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("x64", "accuracy"), [(False, 1e-4), (True, 1e-8)])
@pytest.mark.parametrize("name", ["valleys", "welded_beam", "carside"])
def test_it_agrees_with_slsqp(name, x64, accuracy, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    import decisions

    with jax.enable_x64(x64):
        *errors, not_unique = decisions.accuracy(decisions.SUITE[name], seeds=1)
    assert (np.array(errors) < [accuracy, 0.01, 0.01]).all() and not not_unique
