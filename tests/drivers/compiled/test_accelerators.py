"""The path that a batch takes on an accelerator, run on the CPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from comparing import assert_identical
from shared import costly_bowls, placed, shortfall, slow, two_bowls

import mocsa_jax as mocsa
from mocsa_jax.drivers import memory, tracking
from mocsa_jax.drivers.compiled.engine import compile_to_fit
from mocsa_jax.drivers.compiled.placement import Processes

SEEDS = [7, 1, 4, 9, 7, 2, 5, 3]  # So many that they do not all finish together by chance.


@pytest.mark.slow
def test_a_group_gives_what_a_lone_seed_gives(small, in_groups):
    problem = mocsa.Problem(lambda x: x[:2], -2, [2] * 3, equalities=lambda x: (x**2).sum() - 1)
    whole = mocsa.minimize(problem, small, initial=[1, 0, 0])
    in_groups(2)
    parts = mocsa.minimize_batch(problem, small, seeds=[0, 1], initial=[1, 0, 0])[0]
    # Later, rounding may decide otherwise whether the scouts back off.
    assert list(parts.history["evaluations"][:5]) == list(whole.history["evaluations"][:5])
    np.testing.assert_allclose(parts.history["best"][0], whole.history["best"][0], atol=1e-3)
    assert mocsa.indicators.igd_plus(parts.f, whole.f) < 0.04


def test_groups_are_padded_and_regrouped_as_seeds_finish(bowls, small, in_groups):
    in_groups(3)
    config = dataclasses.replace(small, generations=100)
    # Less patience stops some before they converge.
    stop = mocsa.Stop(tolerance=0.001, patience=10)
    batch = mocsa.minimize_batch(bowls, config, seeds=SEEDS, stop=stop)
    assert [result.seed for result in batch] == SEEDS
    assert len({result.generations for result in batch}) > 1
    assert len({result.f.tobytes() for result in batch}) == len(set(SEEDS))
    assert all(len(result) == 12 and shortfall(result) < 0.025 for result in batch)
    watched = mocsa.minimize_batch(bowls, config, seeds=SEEDS[::-1], stop=stop, callback=len)
    for first, second in zip(batch, watched[::-1], strict=True):
        assert_identical(first, second)


@pytest.mark.parametrize("is_costly", [False, slow(True)])
def test_states_stay_on_the_device_and_the_host_seldom_waits(
    is_costly, bowls, small, costly, in_groups, monkeypatch
):
    in_groups(3)
    problem, config = (costly, mocsa.Config()) if is_costly else (bowls, small)
    fetched_bytes, collect = [], Processes.collect

    def noting(processes, tree, sharding):
        fetched_bytes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return collect(processes, tree, sharding)

    monkeypatch.setattr(Processes, "collect", noting)
    monkeypatch.setattr(tracking, "CHUNK_SECONDS", np.inf)
    batch = mocsa.minimize_batch(
        problem, dataclasses.replace(config, generations=100), seeds=range(3)
    )
    *of_chunks, at_the_end = fetched_bytes
    history_of_a_chunk = sum(rows[:10].nbytes for run in batch for rows in run.history.values())
    assert len(of_chunks) == 11 and max(of_chunks) < history_of_a_chunk < at_the_end


def test_a_seed_whose_scouts_back_off_fares_the_same_in_any_group(bowls, small, in_groups):
    in_groups(3)
    config = dataclasses.replace(small, generations=100)
    alone = mocsa.minimize_batch(bowls, config, seeds=[7, 7, 7])[0]
    group = mocsa.minimize_batch(bowls, config, seeds=[1, 7, 4])
    assert_identical(alone, group[1])
    assert local_phases([alone]) < min(15, local_phases(group))


def local_phases(results):
    """How many any of the results had."""
    gradients = np.array([result.history["gradient_evaluations"] for result in results])
    return np.count_nonzero(np.diff(gradients, prepend=0).any(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("function", [two_bowls, costly_bowls])
def test_a_group_skips_the_work_that_none_of_its_seeds_needs(function, in_groups):
    calls = []

    def note(x):
        calls.append(1)
        return np.zeros_like(x)

    def noted(x):  # Once for all the points that are evaluated together.
        zeros = jax.pure_callback(note, x, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return function(x + zeros)

    config = mocsa.Config(generations=100, **{"parents": 6} if function is two_bowls else {})
    problem = mocsa.Problem(noted, -3, [3] * 4)
    alone = mocsa.minimize(problem, config, seed=7)
    calls_alone = len(calls)
    calls.clear()
    in_groups(2)
    group = mocsa.minimize_batch(problem, config, seeds=[7, 7])
    assert local_phases(group) < 15
    # Rounding may differ under `vmap`, and with it the work that the run asks for.
    assert len(calls) / group[0].evaluations < 1.2 * calls_alone / alone.evaluations


@pytest.mark.slow
def test_a_costly_seed_fares_the_same_in_any_group(costly, in_groups):
    in_groups(3)
    batch = mocsa.minimize_batch(costly, seeds=SEEDS)
    others = mocsa.minimize_batch(costly, seeds=[11, 12, SEEDS[2], 13, 14, 15])
    assert_identical(batch[2], others[2])
    assert len({result.evaluations for result in batch}) > 2
    assert all(result.evaluations < 5000 and shortfall(result) < 0.005 for result in batch)


@pytest.mark.slow
def test_under_a_budget_a_group_gives_what_a_lone_seed_gives(in_groups):
    problem = mocsa.Problem(lambda x: x[:2], -2, [2] * 3, equalities=lambda x: (x**2).sum() - 1)
    call = {"initial": [1, 0, 0], "stop": mocsa.Stop(evaluations=3000)}
    whole = mocsa.minimize(problem, **call)
    in_groups(2)
    parts = mocsa.minimize_batch(problem, seeds=[0, 1], **call)[0]
    assert list(parts.history["evaluations"][:20]) == list(whole.history["evaluations"][:20])
    np.testing.assert_allclose(parts.history["best"][0], whole.history["best"][0], atol=1e-3)
    angles = np.linspace(0, np.pi / 2, 500)
    arc = -np.column_stack([np.cos(angles), np.sin(angles)])
    for result in (whole, parts):
        assert result.feasible and result.evaluations <= 3000
        assert mocsa.indicators.igd_plus(result.f, arc) < 0.01


def random_rows(count):
    return np.random.default_rng(0).uniform(-1, 1, (count, 2)).astype(np.float32)


@pytest.fixture(scope="module")
def hungry():
    def objectives(x, data):
        hidden = jnp.tanh(data @ x)
        return [-(hidden * (hidden - hidden.mean())).mean(), (x**2).sum()]

    return mocsa.Problem(objectives, -1, [1, 1], args=random_rows(20_000))


@pytest.mark.slow
def test_groups_are_sized_by_the_compiled_programs(hungry, small):
    devices, available = jax.devices()[:1], 300e6
    widest = placed(hungry, small, seeds_at_once=64)
    assert 64 * sum(memory.working_memory(widest.solver).values()) < available / 2
    fitted, found = compile_to_fit(widest, available, Processes(devices))
    assert 1 < fitted.seeds_at_once < 32 and available / 5 < found.need <= available / 2


@pytest.mark.slow
@pytest.mark.parametrize("config", [mocsa.Config(parents=6), mocsa.Config()])
@pytest.mark.optimized
def test_a_seed_runs_wherever_a_few_evaluations_fit(hungry, config, monkeypatch):
    config = dataclasses.replace(config, generations=10)
    hungry = hungry.with_args(random_rows(200_000))
    needs = []

    def noting(*call):
        placement, compiled = compile_to_fit(*call)
        needs.append(compiled.need)
        return placement, compiled

    monkeypatch.setattr("mocsa_jax.drivers.compiled.run.compile_to_fit", noting)
    first_bank_only = dataclasses.replace(config, generations=0)
    roomy, roomy_start = (mocsa.minimize(hungry, each) for each in (config, first_bank_only))
    monkeypatch.setattr(memory, "device_memory", lambda devices: 0.55 * needs[0])
    tight, tight_start = (mocsa.minimize(hungry, each) for each in (config, first_bank_only))
    assert max(needs[2:]) < 0.55 * needs[0] and roomy.f.min() < -0.3
    # Between the first bank and the end, rounding may decide otherwise whether a step is taken.
    np.testing.assert_allclose(tight_start.f.min(axis=0), roomy_start.f.min(axis=0), atol=1e-3)
    np.testing.assert_allclose(tight.f.min(axis=0), roomy.f.min(axis=0), atol=1e-3)
    np.testing.assert_allclose(tight.f, hungry.evaluate(tight.x)[0], atol=1e-4)
    assert tight.history["evaluations"][0] == roomy.history["evaluations"][0]


@pytest.mark.slow
def test_a_seed_that_cannot_fit_is_refused(hungry, small, monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda devices: 3e5)
    with pytest.raises(ValueError, match=r"one seed needs .* one evaluation at a time"):
        mocsa.minimize(hungry, small)
