"""Models with many local minima, and fronts behind infeasible bands."""

import sys

import jax
import numpy as np
import pytest
from comparing import assert_identical
from shared import ROOT, slow

import mocsa_jax as mocsa
from mocsa_jax import Config, Stop

sys.path.append(str(ROOT / "scripts" / "benchmarks"))
import cec2009
import restarts
import rugged
import rugged_models
from rugged_models import BANDS, LEAST_ENERGIES

LOCAL_PHASE = 32 * 17  # The evaluations of one in a full search.


def local_phases(result):
    """Those before each generation after the first."""
    return np.diff(result.history["gradient_evaluations"]) // LOCAL_PHASE


def share_locally_optimal(build, result):
    """(2,) where SLSQP gains under 0.2% of the front's range, for each objective."""
    with jax.enable_x64():
        solver = restarts.Slsqp(build())
        gains = [solver.gain_from(x, np.ptp(result.f, axis=0)) for x in result.x]
    return np.mean(np.array(gains) < 0.002, axis=0)


@pytest.fixture(scope="module")
def chain():
    return rugged_models.protein().problem()


def test_an_easy_problem_never_hops_and_skips_many_local_phases(bowls):
    for result in mocsa.minimize_batch(bowls, Config(generations=100), seeds=range(8)):
        assert set(np.flatnonzero(local_phases(result)) % 5) == {4}
        assert local_phases(result).sum() <= 12  # Of 19.


@pytest.mark.optimized
def test_a_rugged_one_hops_alike_in_a_batch_and_after_a_checkpoint(chain, tmp_path):
    whole = mocsa.minimize(chain, Config(generations=60), seed=1)
    assert local_phases(whole)[:29].sum() <= 6 and local_phases(whole)[29:].sum() >= 10
    assert_identical(whole, mocsa.minimize_batch(chain, Config(generations=60), seeds=[0, 1])[1])
    for generations in (30, 43, 60):
        config = Config(generations=generations)
        resumed = mocsa.minimize(chain, config, seed=1, checkpoint=tmp_path / "run")
    assert_identical(whole, resumed)


@pytest.mark.optimized
def test_a_chain_folds_although_its_first_front_is_one_point_beside_a_wall(chain):
    """The straight chain is the longest, and dominates all that overlap with energies of 1e30."""
    for result in mocsa.minimize_batch(chain, Config(generations=60), seeds=range(4)):
        assert (result.history["non_dominated"][40:] > 20).all() and result.f[:, 0].min() < -1.5


@pytest.mark.slow
@pytest.mark.optimized
def test_a_checkpoint_with_a_limited_memory_goes_on_with_a_whole_hessian(
    chain, tmp_path, monkeypatch
):
    """Stored checkpoints may be from a release that had no other kind."""
    monkeypatch.setattr("mocsa_jax.model.work.HESSIAN_SIZES", ())
    earlier = rugged_models.protein().problem()
    begun = mocsa.minimize(earlier, Config(generations=12), checkpoint=tmp_path / "run")
    resumed = mocsa.minimize(chain, Config(generations=60), checkpoint=tmp_path / "run")
    for name, column in begun.history.items():
        np.testing.assert_array_equal(resumed.history[name][:12], column)
    assert resumed.f[:, 0].min() < min(begun.f[:, 0].min(), -1.5)


@pytest.mark.slow
@pytest.mark.optimized
def test_hopping_yields_to_a_given_interval(chain):
    result = mocsa.minimize(chain, Config(generations=80, minimize_every=4), seed=1)
    assert set(np.flatnonzero(local_phases(result)) % 4) == {3}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("budget", [30_000, 230_000])
def test_hopping_keeps_to_a_budget(chain, budget):
    for result in mocsa.minimize_batch(chain, seeds=range(2), stop=Stop(evaluations=budget)):
        assert 0.99 * budget < result.evaluations <= budget
        assert result.gradient_evaluations > 0.2 * budget


@pytest.mark.slow
@pytest.mark.optimized
def test_a_run_does_not_hop_where_leaps_find_the_lower_basins():
    """UF10 has many local minima, but in each variable apart."""
    problem, config = mocsa.problems.get("uf10"), Config(generations=80)
    for result in mocsa.minimize_batch(problem, config, seeds=range(4)):
        assert set(np.flatnonzero(local_phases(result)) % 5) == {4}


@pytest.mark.slow
@pytest.mark.optimized
def test_explorers_with_no_minimizer_keep_their_missions():
    """With a new mission in every local phase, UF8's front collapses to a curve."""
    assert cec2009.scores(8, range(2), gradients=False).max() < 1.5 * cec2009.RECORDS[7]


@pytest.mark.slow
@pytest.mark.optimized
def test_38_atoms_reach_their_least_energy():
    batch = mocsa.minimize_batch(rugged_models.cluster(38).problem(), seeds=range(4))
    assert sum(result.f[:, 0].min() < LEAST_ENERGIES[38] + 0.01 for result in batch) >= 3


@pytest.mark.slow
@pytest.mark.optimized
def test_searches_that_crawl_behind_the_front_earn_hops_and_a_flat_valley_is_followed():
    """All random pulses miss their aim, so the first missions have a tiny unit for that share."""
    for result in mocsa.minimize_batch(rugged_models.pulse().problem(), seeds=range(2)):
        assert local_phases(result)[30:100].sum() > 50
        assert share_locally_optimal(rugged_models.pulse, result).min() >= 0.9


@pytest.mark.slow
@pytest.mark.optimized
def test_the_coating_is_as_good_as_200_restarts_and_locally_optimal():
    result = mocsa.minimize(rugged_models.coating().problem())
    for thickness, of_restarts in {10: 1.628, 20: 0.857, 27: 0.697, 34: 0.663}.items():
        known = result.archive.f
        assert known[known[:, 1] <= thickness, 0].min() < 1.15 * of_restarts
    assert share_locally_optimal(rugged_models.coating, result)[0] >= 0.9


@pytest.mark.slow
@pytest.mark.optimized
def test_a_wide_run_finds_the_coatings_basins_as_a_narrow_one_does():
    """The basins differ by under a thousandth of the front's range. A narrow run scores 134.5."""
    model = rugged_models.coating()
    batch = mocsa.minimize_batch(model.problem(), Config(width=256), seeds=range(4))
    assert np.mean([rugged.hypervolume(model, result.f) for result in batch]) > 134.35


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("kind", "budget"),
    [("gradients", None), slow("gradients", 5000), slow("none", None), slow("black box", 10_000)],
)
def test_a_front_behind_an_infeasible_band_is_found(kind, budget):
    seeds = range(2 if kind == "black box" else 10)
    for result in mocsa.minimize_batch(BANDS[kind](), seeds=seeds, stop=Stop(evaluations=budget)):
        assert result.feasible and len(result) > 40
        assert np.linalg.norm(result.f, axis=1).max() < 1.05 and result.f.min(axis=0).max() < 0.02
