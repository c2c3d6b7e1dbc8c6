"""What commit fb394ea, the first release, promised: its interface, and the files it wrote."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_calls_fb394ea as released
from matplotlib import pyplot
from matplotlib.axes import Axes
from pymoo.problems import get_problem
from released_calls_fb394ea import CALLS, GENERATIONS
from shared import STORED

import mocsa_jax as mocsa
from mocsa_jax import indicators, plots, problems

FILES = STORED / "release-0.1.0"
SETTINGS = {
    "generations": 20,
    "bank_size": 10,
    "max_bank_size": 12,
    "parents": 5,
    "crossovers": 8,
    "mutations": 2,
    "reserve_size": 30,
    "cutoff_start": 0.4,
    "cutoff_end": 0.1,
    "cutoff_decay": 0.9,
    "minimizer": "descent",
    "minimize_every": 2,
    "minimizer_steps": 3,
    "equality_tolerance": 1e-3,
    "keep_fronts": True,
}
SWITCHES = (
    "parallel_update neighbor_duels cross_gaps strict_reserve scaled_objectives bounded_tradeoffs "
    "absolute_distances cutoff_from_box wide_start nearby_mates polish_members"
)
CONFIG = mocsa.Config(**SETTINGS)
STATEMENT = {
    "objectives": lambda x, a: [x[..., 0] + x[..., 2], a * x[..., 1]],
    "lower": [0, 0, 0],
    "upper": [1, 1, 3],
    "inequalities": lambda x, a: x[..., 1] - x[..., 0],
    "equalities": lambda x, a: x[..., 2] - 1,
    "integer": [False, False, True],
    "maximize": [False, True],
    "args": 1.0,
    "objective_names": ["cost", "gain"],
    "variable_names": ["a", "b", "n"],
}
HISTORY = (
    "generation cutoff accepted bank_size non_dominated feasible evaluations "
    "gradient_evaluations best front"
)


@pytest.fixture(scope="module")
def problem():
    return mocsa.Problem(**STATEMENT, gradients="auto")


@pytest.mark.parametrize(
    "state",
    [
        *(
            lambda mode=mode: mocsa.Problem(**STATEMENT, gradients=mode)
            for mode in ("auto", "forward", "reverse", "none")
        ),
        lambda: mocsa.Problem.from_numpy(**STATEMENT, vectorized=False),
        lambda: mocsa.Problem.from_numpy(**STATEMENT, vectorized=True),
    ],
)
def test_stating_a_problem(state):
    first = state()
    stated = first.with_args(args=2.0)
    assert isinstance(stated, mocsa.Problem) and (first.args, stated.args) == (1, 2)
    assert (stated.lower.tolist(), stated.upper.tolist()) == ([0, 0, 0], [1, 1, 3])
    assert (stated.n_variables, stated.n_objectives) == (3, 2)
    assert (stated.n_inequalities, stated.n_equalities) == (1, 1)
    values = stated.evaluate(x=[0.5, 0.25, 3])
    assert [part.tolist() for part in values] == [[[3.5, 0.5]], [[-0.25]], [[2]]]


def test_other_problems():
    assert mocsa.Problem.from_pymoo(problem=get_problem("bnh")).n_inequalities == 2
    known = problems.get(name="dtlz2", n_variables=6, n_objectives=4)
    assert isinstance(known, problems.KnownProblem) and isinstance(known, mocsa.Problem)
    assert known.name == "dtlz2" and known.true_front().shape[1] == 4
    assert known.distance_to_front(f=known.true_front(n_points=50)).max() < 1e-6
    assert problems.get("carside").true_front() is None
    assert (len(problems.paper_suite()), len(problems.second_suite())) == (12, 19)
    assert isinstance(problems.names(), list) and {"zdt1", "uf2"} <= set(problems.names())


def test_settings():
    assert {name: getattr(CONFIG, name) for name in SETTINGS} == SETTINGS
    for name in SWITCHES.split():
        assert getattr(mocsa.Config(), name) and not getattr(mocsa.Config.paper(), name)
        assert not getattr(mocsa.Config(**{name: False}), name)
    assert mocsa.Config.paper(bank_size=7).max_bank_size == 21
    assert dataclasses.replace(CONFIG, minimizer=None).minimizer is None
    assert mocsa.Stop().patience == 30 and isinstance(mocsa.__version__, str)


def check_front(front, path):
    assert front.feasible is True and not front.violation.any() and len(front) >= 5
    assert front.x.shape == (len(front), 3) and front.f.shape == (len(front), 2)
    assert (front.objective_names, front.variable_names) == (("cost", "gain"), ("a", "b", "n"))
    picked = front.pick(weights=[1, 2], limits={"cost": 1.5})
    assert picked.f[0] <= 1.5 and (picked.x == front.x[picked.row]).all()
    assert isinstance(front.plot(ax=None, true_front=front.f), Axes)
    front.to_csv(path=path, overwrite=True)
    assert path.read_text().splitlines()[0] == "cost,gain,a,b,n"
    pyplot.close("all")


def test_running_and_reading(problem, tmp_path):
    seen = []
    call = {
        "problem": problem,
        "config": CONFIG,
        "initial": [0.5, 0.5, 1],
        "stop": mocsa.Stop(seconds=600, evaluations=10**9, tolerance=1e-9, patience=50),
        "callback": seen.append,
        "progress": False,
    }
    result = mocsa.minimize(**call, seed=3, checkpoint=tmp_path / "one")
    assert isinstance(result, mocsa.Result) and isinstance(seen[-1], mocsa.Result)
    result.save(path=tmp_path / "saved", overwrite=False)
    for each in (result, mocsa.Result.load(path=tmp_path / "saved")):
        assert (each.seed, each.generations, each.stop_reason) == (3, 20, "generations")
        assert each.evaluations > each.gradient_evaluations > 0
        assert all(len(each.history[name]) == 20 for name in HISTORY.split())
        check_front(each, tmp_path / "front.csv")
        check_front(each.archive, tmp_path / "front.csv")

    batch = mocsa.minimize_batch(**call, seeds=[3, 1], checkpoint=str(tmp_path / "two"))
    assert isinstance(batch, mocsa.Batch) and isinstance(seen[-1], mocsa.Batch)
    assert [each.seed for each in batch] == batch.summary()["seed"].tolist() == [3, 1]
    assert len(batch) == 2 and isinstance(batch.plot(ax=None, true_front=result.f), Axes)
    for draw in (plots.fronts, plots.convergence):
        assert isinstance(
            draw(results=batch, ax=None, labels=["a", "b"], true_front=result.f), Axes
        )
    check_front(batch.merge(), tmp_path / "front.csv")


@pytest.mark.slow
def test_a_loop_of_ones_own(problem):
    state = mocsa.init(problem=problem, config=CONFIG, key=jax.random.key(0))
    state, info = mocsa.step(problem=problem, config=CONFIG, state=state)
    assert state.generation == 1 and (state.x.shape, state.f.shape) == ((12, 3), (12, 2))
    assert state.violation.shape == (12,) and state.mask.sum() == info.bank_size == 10
    assert all(getattr(info, name) is not None for name in HISTORY.split()[1:])


@pytest.mark.slow
def test_the_args_of_a_black_box_can_be_mapped_over():
    box = mocsa.Problem.from_numpy(lambda x, shift: x + shift, 0, [1], args=0.0)

    def least(shifted):
        return mocsa.init(shifted, CONFIG, jax.random.key(0)).f.min()

    shifts = np.array([10.1, 20.1])
    inside = jax.vmap(lambda shift: least(box.with_args(shift)))(jnp.asarray(shifts))
    np.testing.assert_allclose(inside, shifts, atol=0.2)
    np.testing.assert_allclose(jax.vmap(least)(box.with_args(shifts)), inside)


def test_measures():
    f, front = np.array([[0, 2.0], [1, 0]]), np.array([[0, 1.0], [1, 0]])
    assert (indicators.average_distance(f=f), indicators.spacing(f=f)) == (3, 0)
    assert indicators.generational_distance(f=f, front=front) == 0.5
    assert indicators.error_ratio(f=f, front=front, tolerance=0.01) == 0.5
    assert indicators.error_ratio(f, problems.get("zdt1")) == 0.5
    assert indicators.hypervolume(f=f, reference=[2, 3]) == 4
    assert indicators.igd(f=f, front=front, scaled=False) == 0.5
    assert indicators.igd_plus(f=f, front=front, scaled=True) == 0.5


def assert_holds(result, path):
    """Against the arrays of the file, read without the library."""
    stored = np.load(path)
    np.testing.assert_array_equal(result.f, stored["f"])
    np.testing.assert_array_equal(result.violation, stored["violation"])
    columns = [leaf.reshape(len(result), -1) for leaf in jax.tree.leaves(result.x)]
    np.testing.assert_array_equal(np.hstack(columns), stored["x"])
    for name in stored:
        if name.startswith("history."):
            np.testing.assert_array_equal(result.history[name[8:]], stored[name])
    signs = np.where(np.array(result.objective_names) == "gain", -1, 1)
    kept = np.vstack([stored["f"], stored["reserve.f"][stored["reserve.violation"] == 0]])
    front = {
        tuple(a) for a in kept if ((kept * signs <= a * signs).all(1) <= (kept == a).all(1)).all()
    }
    assert set(map(tuple, result.archive.f)) == front


@pytest.mark.parametrize("name", CALLS)
def test_its_results_open_whole(name):
    paths = sorted(FILES.glob(f"{name}.result-*"))
    assert len(paths) == (3 if name == "batch" else 1)
    for path in paths:
        result = mocsa.Result.load(path)
        assert result.generations == GENERATIONS
        assert_holds(result, path)


@pytest.mark.parametrize("name", CALLS)
def test_its_checkpoints_open_whole(name, tmp_path):
    path = shutil.copy(FILES / f"{name}.checkpoint.npz", tmp_path)
    opened = CALLS[name](GENERATIONS, checkpoint=path)
    for place, result in enumerate(opened):
        assert_holds(result, FILES / f"{name}.result-{place}.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_its_checkpoints_resume(name, tmp_path):
    path = shutil.copy(FILES / f"{name}.checkpoint.npz", tmp_path)
    opened = CALLS[name](GENERATIONS, checkpoint=path)
    CALLS[name](GENERATIONS + 4, checkpoint=path)
    for before, after in zip(opened, CALLS[name](GENERATIONS + 4, checkpoint=path), strict=True):
        assert after.generations == GENERATIONS + 4 and after.feasible
        assert after.evaluations > before.evaluations
        for column, rows in before.history.items():
            np.testing.assert_array_equal(after.history[column][:GENERATIONS], rows)
        signs = np.where(np.array(after.objective_names) == "gain", -1, 1)
        assert indicators.igd_plus(after.f * signs, before.f * signs, scaled=True) < 0.06


def test_its_checkpoint_is_still_refused_for_another_call(tmp_path):
    path = shutil.copy(FILES / "defaults.checkpoint.npz", tmp_path)
    problem = mocsa.Problem(released.bowls, -2, [2, 2])
    with pytest.raises(ValueError, match="its minimizer_steps"):
        mocsa.minimize(problem, mocsa.Config(minimizer_steps=7), checkpoint=path)
