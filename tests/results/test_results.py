"""Picking, CSV files, saved results and plots."""

import collections
import csv
import dataclasses
import pickle

import jax
import numpy as np
import pytest
from comparing import assert_identical
from matplotlib import pyplot
from shared import STORED

import mocsa_jax as mocsa
from mocsa_jax import plots
from mocsa_jax.model.packing import Packing
from mocsa_jax.model.space import Space
from mocsa_jax.results.front import Evaluated, Rows, Schema, best_of
from mocsa_jax.tools import pareto

T = np.linspace(0, 1, 101)


def front(*columns, names=None, maximize=None):
    m, space = len(columns), Space(0, [1], names=["-x"])
    names = names or tuple(f"f{i + 1}" for i in range(m))
    labels = Schema(space.packing, space.names, names, maximize or (False,) * m)
    return best_of(Rows(labels, T[:, None], np.stack(columns, axis=1), np.zeros(len(T))))


@pytest.fixture(scope="module")
def batch(bowls):
    return mocsa.minimize_batch(bowls, mocsa.Config(generations=30), seeds=[4, 2])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_knee():
    assert front(1e6 * T, np.interp(T, [0, 0.2, 1], [1, 0.3, 0])).pick().x == pytest.approx([0.2])
    assert front(T, np.sqrt(1 - T**2)).pick().x == pytest.approx([0.71])
    assert front(T, 1 - T).pick().row == 50


def test_scales_stand_in_for_the_ranges():
    curve = front(T, 1 - np.sqrt(T))
    assert curve.pick(scales=[1, None]).row == curve.pick().row == 25
    assert curve.pick(scales={"f1": 2, "f2": 4}).f[0] == pytest.approx(0.06)
    assert curve.pick(scales=[3, 1], weights=[3, 1]).row == curve.pick(weights=[1, 1]).row
    for scales in ([0, 1], [1, -1], [np.inf, 1]):
        with pytest.raises(ValueError, match="scales must be positive and finite"):
            curve.pick(scales=scales)


def test_with_scales_no_objective_is_given_up_for_the_others():
    # Errors in units of their tolerances. One solution is just within all, and has no small sum.
    f = np.random.default_rng(0).permuted(np.tile([0, 0, 0, 0.1, 0.2, 3], (len(T), 1)), axis=1)
    f[:6], f[6] = np.diag([900, 700, 50, 9, 8, 7]) + 0.01 * (1 - np.eye(6)) - 0.02, 1
    errors = front(*f.T)
    assert errors.pick().f.max() >= 3 and errors.pick(scales=[1] * 6).f.max() == 1


def test_an_objective_with_no_range_is_measured_by_its_size():
    far = front(1e7 + T, 1 - T)
    for dtype, units in [(np.float64, [1, 1]), (np.float32, [1e7, 1])]:
        f = far.f.astype(dtype)
        assert far.schema.units_of(f)(f[0]) == pytest.approx(units)


def test_a_picked_solution_is_still_three_fields(batch):
    picked = batch[0].pick()
    x, f, row = picked
    assert picked._fields == ("x", "f", "row") and (x == batch[0].x[row]).all()
    assert (
        f"f2: {f[1]:.6g}\n  x: x1 = {x[0]:.6g}, x2"
        in str(picked)
        == str(pickle.loads(pickle.dumps(picked)))
    )
    assert "row=0" in repr(picked._replace(row=0))


def test_picking_by_weights_and_limits_in_the_users_signs():
    line = front(T, 10 * T, names=("cost", "gain"), maximize=(False, True))
    assert line.pick(weights=[3, 1]).f == pytest.approx([0.25, 2.5])
    assert line.pick(weights={"gain": 1}).f == pytest.approx([1, 10])
    assert line.pick(limits={"gain": 7.95}).f == pytest.approx([0.8, 8])
    assert line.pick(limits=[0.305, None], weights=[0, 1]).f == pytest.approx([0.3, 3])
    for call, message in [
        ({"limits": [0.1, 5]}, "no solution meets limits.*cost: 0 to 1"),
        ({"limits": {"Cots": 1}}, "Did you mean 'cost'"),
        ({"weights": [1]}, "weights must have an entry for each"),
        ({"weights": [-1, 2]}, "weights must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            line.pick(**call)


def test_csv_keeps_text_and_every_digit(tmp_path):
    thirds, path = front(T / 3, -T, names=("=cost", 'µ, "a"')), tmp_path / "new" / "front.csv"
    thirds.to_csv(path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=cost", 'µ, "a"', "'-x"]
    np.testing.assert_array_equal(np.array(rows, float), np.hstack([thirds.f, thirds.x]))


@pytest.mark.parametrize("method", ["to_csv", "save"])
def test_files_are_not_overwritten_unasked(batch, tmp_path, method):
    path = tmp_path / "mine"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        getattr(batch[0], method)(path)
    assert path.read_text() == "precious"
    getattr(batch[0], method)(path, overwrite=True)
    assert path.stat().st_size > 1000


def test_saving_and_loading(batch, tmp_path):
    batch[0].save(tmp_path / "result.npz")
    loaded = mocsa.Result.load(tmp_path / "result.npz")
    assert_identical(loaded, batch[0])
    assert repr(loaded) == repr(batch[0]) and "50 solutions after 30 generations" in repr(loaded)


def test_a_result_of_format_1_opens_whole():
    result = mocsa.Result.load(STORED / "result-1.npz")
    assert (result.seed, result.generations, result.stop_reason) == (3, 10, "generations")
    assert result.objective_names == ("cost", "gain") and result.variable_names == (
        "n",
        "w[0]",
        "w[1]",
    )
    assert result.x["n"].tolist() == [0, 1, 2, 3] and result.x["w"].shape == (4, 2)
    np.testing.assert_allclose(result.f, [[0, 0], [1, 2], [2, 4], [3, 6]], atol=1e-3)
    assert result.history["front"].shape == (10, 8, 2) and len(result.archive) == 4
    assert result.pick(weights={"gain": 1}).x["n"] == 3


def test_any_pytree_keeps_its_values_through_a_file():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weights: object
        bias: object

    pair = collections.namedtuple("Pair", "z a")
    packing = Space({2: pair(0, np.zeros(2)), 1: (Layer(np.zeros((1, 2)), 0),)}, 1).packing
    x = Packing.from_json(packing.to_json()).unflatten(np.arange(6))
    assert x[1][0]["weights"].tolist() == [[0, 1]] and (x[1][0]["bias"], x[2]["z"]) == (2, 3)
    assert x[2]["a"].tolist() == [4, 5]


def test_keys_that_are_not_text_keep_their_arrays():
    packing = Space({2.0: 0, 10.0: np.zeros(2)}, 1).packing
    x = Packing.from_json(packing.to_json()).unflatten(np.arange(3))
    assert x["2.0"] == 0 and x["10.0"].tolist() == [1, 2]


def test_the_archive_and_the_merged_batch(batch):
    for many in (batch[0].archive, batch.merge()):
        assert len(many) > 60 and len(pareto.non_dominated(many.f)) == len(many)
        np.testing.assert_allclose(many.f[:, 0], ((many.x - 1) ** 2).sum(axis=1), rtol=1e-5)
    summary = batch.summary()
    assert summary["seed"].tolist() == [4, 2] and (summary["igd_plus"] > 0).all()
    assert batch[1:][0].seed == 2 and "Batch of 2" in repr(batch)


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_plots_keep_the_users_text(m):
    names = tuple(f"cost in $ per \\bad{i} $" for i in range(m))
    points = front(*[T, 1 - T, T**2, T, -T][:m], names=names)
    ax = plots.fronts([points, points.f + 1], labels=["_a", "$\\b$"], true_front=points.f)
    ax.figure.canvas.draw()  # Fails if any of the text is read as mathematics.
    shown = [ax.get_xlabel()] if m in (2, 3) else [tick.get_text() for tick in ax.get_xticklabels()]
    assert shown[0] == names[0] and (ax.name == "3d") == (m == 3)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "_a",
        "$\\b$",
        "true front",
    ]


def test_plots_draw_on_the_axes_given(batch):
    _, axes = pyplot.subplots(1, 3)
    assert batch[0].plot(axes[0]) is axes[0] and batch.plot(axes[1]) is axes[1]
    np.testing.assert_array_equal(axes[0].lines[0].get_xydata(), batch[0].f)
    assert len(axes[1].lines) == len(plots.convergence(batch, axes[2]).lines) == 2
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("as_table", [False, True])
def test_a_log_is_drawn_without_its_failed_points_and_with_the_infeasible_marked(m, as_table):
    best = front(*[T, 1 - T, T**2, T][:m], names=("mass", "drag", "cost", "heat")[:m])
    f = np.array([[2.0] * m, [3.0] * m, [np.nan] * m, [np.inf] * m, [0.0] * m])
    log = Evaluated(best.schema, np.zeros((5, 1)), f, np.array([0, 0.5, np.nan, 0, np.nan]))
    ax = plots.fronts([log.to_dataframe() if as_table else log, best])
    infeasible, feasible, _ = (
        line.get_data_3d() if m == 3 else line.get_data() for line in ax.lines
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["infeasible"]
    if m == 4:
        assert ax.get_xticklabels()[0].get_text() == "mass"
        assert [*infeasible[1][:4], *feasible[1][:4]] == pytest.approx([1] * 4 + [2 / 3] * 4)
    else:
        assert ax.get_xlabel() == "mass"
        assert np.ravel([infeasible, feasible]).tolist() == [3] * m + [2] * m


def test_plots_read_tables_by_name():
    curve = front(T, 1 - T**2, names=("mass", "drag"))
    table = curve.to_dataframe()
    ax = plots.fronts([table[["-x", "drag", "mass"]], curve], true_front=table[["drag", "mass"]])
    for line in ax.lines:
        np.testing.assert_array_equal(line.get_xydata(), curve.f)
    alone = plots.fronts(table[["drag", "mass"]])
    assert (alone.get_xlabel(), alone.lines[0].get_xdata()[0]) == ("drag", 1)
    renamed = table[["drag", "mass"]].rename(columns={"mass": "violation"})
    assert plots.fronts(renamed).lines[0].get_xydata().shape == curve.f.shape
    with pytest.raises(ValueError, match="results has no column named 'drag'"):
        plots.fronts([curve, table[["mass", "-x"]]])
    with pytest.raises(TypeError, match="select the objectives' columns"):
        plots.fronts(table.assign(alloy="steel"))


def test_progress_by_hypervolume(batch):
    curve = front(T, 10 * T, maximize=(False, True))
    fronts = np.full((3, len(T), 2), np.nan)
    fronts[1, 0], fronts[2] = curve.f[50], curve.f
    history = {"generation": np.arange(3), "front": fronts}
    result = dataclasses.replace(batch[0], **vars(curve), history=history, reserve=curve)
    ax = plots.convergence(result, by="hypervolume")
    assert ax.lines[0].get_ydata() == pytest.approx([0, 0.6**2 / (1.1**2 - 0.505), 1])
    assert "hypervolume" in ax.get_ylabel()
    with pytest.raises(ValueError, match=r"by='hypervolume' needs .*keep_fronts=True"):
        plots.convergence(batch, by="hypervolume")
    with pytest.raises(ValueError, match="by must be"):
        plots.convergence(result, by="volume")
    with pytest.raises(TypeError, match="only those have a history"):
        plots.convergence(curve)
