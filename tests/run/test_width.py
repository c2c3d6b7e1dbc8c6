"""Runs that are planned for a device on which many points take the time of one."""

import dataclasses
import shutil

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from comparing import assert_identical
from shared import STORED, costly_bowls, shortfall, slow, two_bowls

import mocsa_jax as mocsa
from mocsa_jax import Config, Stop, indicators
from mocsa_jax.drivers import memory, tracking
from mocsa_jax.drivers.compiled import run as device_run
from mocsa_jax.model.evaluation import report_at
from mocsa_jax.model.problem import model_of
from mocsa_jax.solvers import planner, widths
from mocsa_jax.solvers.widths import WIDEST_USUAL

WIDE = Config(width=256)


class Watched:
    """A function that notes how many points each of its calls has."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, x):
        def note(x):
            self.calls.append(x[..., 0].size)
            return np.zeros_like(x)

        plain = jax.lax.stop_gradient(x)
        return self.function(x + jax.pure_callback(note, x, plain, vmap_method="expand_dims"))


def with_work(problem, work):
    return dataclasses.replace(model_of(problem), work=work)


def test_the_usual_width_follows_the_device_the_work_and_the_seeds(bowls, monkeypatch):
    monkeypatch.setattr(widths, "WIDEST_USUAL", WIDEST_USUAL)
    cheap, dear, dearest = (with_work(bowls, work) for work in (100, 5e6, 1e9))
    assert widths.usual(cheap, "cpu", 1) == 1
    assert [widths.usual(cheap, "gpu", seeds) for seeds in (1, 8, 1024)] == [4096, 512, 4]
    assert [widths.usual(model, "gpu", 1) for model in (dear, dearest)] == [409, 28]


def test_a_callback_keeps_a_run_narrow_unless_it_only_raises_errors(watched, monkeypatch):
    monkeypatch.setattr(widths, "WIDEST_USUAL", WIDEST_USUAL)
    checked = mocsa.Problem(lambda x: two_bowls(equinox.error_if(x, x[0] > 9, "far")), -3, [3] * 4)
    assert widths.usual(model_of(watched[1]), "gpu", 1) == 1
    assert widths.usual(model_of(checked), "gpu", 1) > 128


def test_a_batch_shares_the_usual_width_and_a_given_one_is_each_seeds(bowls, monkeypatch):
    monkeypatch.setattr(widths, "usual", lambda model, platform, seeds: 4096 // seeds)

    def width_of(config, seeds):
        def note(placement, *_):
            raise InterruptedError(placement.model.width)

        monkeypatch.setattr(device_run, "compile_to_fit", note)
        with pytest.raises(InterruptedError) as raised:
            mocsa.minimize_batch(bowls, config, seeds=range(seeds))
        return raised.value.args[0]

    assert [width_of(Config(), seeds) for seeds in (1, 8, 64)] == [4096, 512, 1]
    assert width_of(WIDE, 64) == 256


def test_a_narrow_width_and_the_papers_algorithm_keep_the_plan_of_a_cpu(bowls, costly):
    for problem in (bowls, costly):
        usual = planner.plan(model_of(problem), Config(), Stop())
        assert planner.plan(model_of(problem), Config(), Stop(), usual_width=100) == usual
    paper = planner.plan(model_of(bowls), Config.paper(), Stop(), usual_width=4096)
    assert (paper.name, paper.config.trials, paper.scouting) == ("mocsa", 700, None)


def test_the_users_sizes_are_kept(bowls):
    solver = planner.plan(model_of(bowls), Config(width=4096, parents=6), Stop())
    assert (solver.name, solver.config.trials, solver.scouts) == ("wide", 210, 70)


@pytest.mark.parametrize("n", [1, 10, 3000, 100_000])
def test_no_width_takes_more_than_a_few_gigabytes_for_our_own_arrays(n):
    model = model_of(mocsa.Problem(two_bowls, -3, np.full(n, 3)))
    solver = planner.plan(model, Config(width=10**9), Stop())
    assert sum(memory.working_memory(solver).values()) < 3 * memory.GB


@pytest.fixture(scope="module")
def watched():
    function = Watched(costly_bowls)
    return function, mocsa.Problem(function, -3, [3] * 4)


def calls_to_reach_the_front(watched, config):
    function, problem = watched
    function.calls.clear()
    result = mocsa.minimize(problem, config, callback=lambda result: shortfall(result) < 0.004)
    assert result.stop_reason == "callback" and sum(function.calls) == result.evaluations
    return list(function.calls)


def test_a_wide_run_fills_its_calls_and_needs_far_fewer(watched, monkeypatch):
    monkeypatch.setattr(tracking, "CHUNK_SECONDS", 0)
    usual, wide = (calls_to_reach_the_front(watched, each) for each in (Config(), WIDE))
    assert 240 < min(wide) <= max(wide) <= 256 and 2 * len(wide) < len(usual)


@pytest.mark.slow
def test_no_call_passes_a_narrow_width(watched):
    assert max(calls_to_reach_the_front(watched, Config(width=2))) == 2


def test_a_wide_run_ends_once_it_has_converged_unless_it_is_given_a_length(bowls):
    result = mocsa.minimize(bowls, WIDE)
    assert result.stop_reason == "converged" and result.generations < 150
    assert len(result) == 50 == len(np.unique(result.f, axis=0)) and shortfall(result) < 0.004
    assert mocsa.minimize(bowls, Config(width=256, generations=160)).generations == 160


@pytest.mark.parametrize("budget", [256_000, slow(130_001), slow(3000)])
def test_a_budget_is_spent_and_never_passed(bowls, budget):
    result = mocsa.minimize(bowls, WIDE, stop=Stop(evaluations=budget))
    assert 0.95 * budget < result.evaluations <= budget and shortfall(result) < 0.004


def test_a_run_resumes_with_the_width_that_its_device_gave_it(bowls, tmp_path, monkeypatch):
    path, brief, whole = tmp_path / "run.npz", Config(generations=7), Config(generations=40)
    with monkeypatch.context() as on_a_gpu:
        on_a_gpu.setattr(widths, "usual", lambda *_: 256)
        unbroken = mocsa.minimize(bowls, whole)
        mocsa.minimize(bowls, brief, checkpoint=path)
    assert_identical(mocsa.minimize(bowls, whole, checkpoint=path), unbroken)
    assert np.load(path)["format_version"] == 6
    with pytest.raises(ValueError, match="its width was None, and is now 256"):
        mocsa.minimize(bowls, WIDE, checkpoint=path)


def test_a_checkpoint_of_format_6_resumes_whole(bowls, tmp_path):
    path = shutil.copy(STORED / "wide.checkpoint-6.npz", tmp_path)
    stored = dict(np.load(path))
    opened = mocsa.minimize(bowls, Config(width=256, generations=3), checkpoint=path)
    assert {*map(bytes, stored["state.bank.members.x"][0])} & {*map(bytes, opened.x)}
    resumed = mocsa.minimize(bowls, WIDE, checkpoint=path)
    assert (resumed.history["best"][:3] == opened.history["best"]).all()
    assert resumed.stop_reason == "converged" and shortfall(resumed) < 0.004


@pytest.mark.slow
def test_a_wide_seed_fares_the_same_in_any_group(bowls, in_groups):
    in_groups(2)
    first, second = (mocsa.minimize_batch(bowls, WIDE, seeds=[7, other]) for other in (1, 2))
    assert_identical(first[0], second[0])
    assert max(map(shortfall, first)) < 0.004


@pytest.mark.slow
def test_solve_and_step_take_a_width(bowls, strict):
    config, key = Config(width=256, generations=3), jax.random.key(0)
    front = mocsa.solve(bowls, config, key)
    state, info = mocsa.step(bowls, config, mocsa.init(bowls, config, key))
    assert front.mask.all() and shortfall(front) < 0.005
    assert info.gradient_evaluations == 256 * 4 and state.mask.all()


def count_and_cost(x):
    return [
        x["on"].sum() + x["level"] ** 2,
        (np.arange(12) * ~x["on"]).sum() + (x["level"] - 1) ** 2,
    ]


MIXED = {"on": mocsa.Binary(12), "level": mocsa.Real(-2, 2)}
OF_EVERY_KIND = {
    "inequalities": (lambda: mocsa.problems.get("osy"), {}),
    "an equality": (
        lambda: mocsa.Problem(lambda x: x[:2], -2, [2] * 3, equalities=lambda x: x @ x - 1),
        {},
    ),
    "many local fronts": (lambda: mocsa.problems.get("dtlz1"), {}),
    "no gradients": (lambda: mocsa.Problem(two_bowls, -3, [3] * 4, gradients="none"), {}),
    "optax": (lambda: mocsa.Problem(two_bowls, -3, [3] * 4), {"minimizer": optax.adam(0.02)}),
    "bits and a real": (lambda: mocsa.Problem(count_and_cost, variables=MIXED), {}),
    "an order": (
        lambda: mocsa.Problem(
            lambda x: [abs(jnp.diff(x)).sum(), abs(jnp.diff(x * 5 % 12)).sum()],
            variables=mocsa.Permutation(12),
        ),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("kind", OF_EVERY_KIND)
def test_a_wide_front_is_as_good_as_a_narrow_one(kind):
    make, settings = OF_EVERY_KIND[kind]
    problem = make()
    narrow, wide = (mocsa.minimize(problem, Config(width=w, **settings)) for w in (None, 1024))
    corner = narrow.f.max(axis=0) + 0.1 * np.ptp(narrow.f, axis=0)
    volume, to_beat = (indicators.hypervolume(each.f, corner) for each in (wide, narrow))
    assert wide.feasible and volume > 0.995 * to_beat


N = 120
FRONT = (np.linspace(0, 1, 300)[:, None] - [0, 1]) ** 2


def far_bowls(x):
    return jnp.stack([(x**2).mean(), ((x - 1) ** 2).mean()])


def noisy_bowls(x, key):
    return far_bowls(x + 3 * jax.random.normal(key, x.shape))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:the front is not resolved")
@pytest.mark.parametrize(
    ("function", "options"), [(far_bowls, {"gradients": "none"}), (noisy_bowls, {"noisy": True})]
)
def test_larger_samples_get_further_in_as_many_steps(function, options):
    problem = mocsa.Problem(function, variables=mocsa.Unbounded(np.full(N, 2.0)), **options)
    narrow, wide = (mocsa.minimize(problem, Config(width=w, generations=5)) for w in (None, 1024))
    own, theirs = (
        indicators.igd_plus(np.asarray(jax.vmap(far_bowls)(each.x)), FRONT)
        for each in (wide, narrow)
    )
    assert own < theirs / 2 and wide.evaluations > 4 * narrow.evaluations


def test_a_wide_estimate_takes_the_same_draws_in_fewer_calls():
    function, x = Watched(two_bowls), np.linspace(0, 1, 12, dtype="f").reshape(4, 3)

    def sometimes_nan(x, key):
        shift = jax.random.uniform(key)
        return jnp.where(shift < 0.02, np.nan, function(x + shift))

    narrow = model_of(mocsa.Problem(sometimes_nan, 0, [1] * 3, noisy=True))
    one_by_one = report_at(narrow, None, x, seed=0, generation=5, draws=100)
    function.calls.clear()
    wide = report_at(dataclasses.replace(narrow, width=128), None, x, 0, 5, 100)
    assert function.calls == [128] * 4 and wide.left_out.any()
    for found, expected in zip(*map(jax.tree.leaves, (wide, one_by_one)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)
