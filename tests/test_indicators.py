import numpy as np
import pandas
import pytest

from mocsa_jax import indicators, problems
from mocsa_jax.tools import pareto

F = [[0, 1], [0.25, 0.75], [1, 0.25]]
FRONT = [[0, 1], [0.25, 0.5], [1, 0]]


def test_the_papers_measures_by_hand():
    assert indicators.average_distance(F) == pytest.approx(0.75)
    assert indicators.spacing(F) == pytest.approx(np.std([0.5, 0.5, 1.25]))
    assert indicators.generational_distance(F, FRONT) == pytest.approx(0.125**0.5 / 3)
    assert indicators.error_ratio(F, FRONT) == pytest.approx(2 / 3)


def test_the_measures_from_moocore_by_hand():
    assert indicators.hypervolume(F, [2, 2]) == pytest.approx(0.25 + 0.75 * 1.25 + 1.75)
    assert indicators.igd([[0, 0]], [[3, 4]]) == 5 and indicators.igd_plus([[0, 0]], [[3, 4]]) == 0
    stretched = (np.multiply(points, [1, 1e6]) for points in (F, FRONT))
    assert indicators.igd_plus(*stretched, scaled=True) == pytest.approx(1 / 6)


@pytest.mark.parametrize("f", [[], [1, 2], [[1, 2, 3]], [[np.nan, 1]]])
def test_bad_fronts_are_refused(f):
    with pytest.raises(ValueError, match="must"):
        indicators.igd_plus(f, FRONT)


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_the_pareto_filter_agrees_with_the_definition(m):
    for seed in range(20):
        f = np.random.default_rng(seed).integers(0, 5, (40, m)).astype(float)
        expected = {tuple(a) for a in f if not any((b <= a).all() and (b < a).any() for b in f)}
        assert list(map(tuple, f[pareto.non_dominated(f)])) == sorted(expected)


@pytest.mark.parametrize("m", [1, 2, 3, 5, 40])
def test_pareto_filtering_agrees_with_the_definition(m):
    rng = np.random.default_rng(m)
    for count in (0, 1, 2, 200):
        f = rng.integers(0, 4, (count, m)).astype(np.float32)
        f[:, 6:] = 0
        best = {tuple(a) for a in f if not ((f <= a).all(axis=1) & (f < a).any(axis=1)).any()}
        assert list(map(tuple, f[pareto.non_dominated(f)])) == sorted(best)


def test_rows_of_nan_are_skipped():
    with_gaps = [[np.nan, np.nan], *F, [0, np.nan]]
    assert indicators.hypervolume(with_gaps, [2, 2]) == indicators.hypervolume(F, [2, 2])
    assert indicators.spacing(with_gaps) == indicators.spacing(F)
    assert indicators.igd(with_gaps, [*FRONT, [np.nan] * 2]) == indicators.igd(F, FRONT)
    with pytest.raises(ValueError, match="must be finite"):
        indicators.hypervolume([[-np.inf, 0]], [2, 2])


@pytest.mark.parametrize(("f", "cause"), [(F, r"are \[0.0, 0.25\]"), ([[np.nan] * 2], "all rows")])
def test_a_hypervolume_with_no_point_inside_warns(f, cause):
    with pytest.warns(UserWarning, match=f"no point is below the reference .*{cause}"):
        assert indicators.hypervolume(f, [0.25, 0.75]) == 0


def test_tables_are_read_by_name():
    table = pandas.DataFrame(F, columns=["f1", "f2"]).assign(alloy="steel")[["alloy", "f2", "f1"]]
    truth, zdt1 = pandas.DataFrame(FRONT, columns=["f1", "f2"]), problems.get("zdt1")
    for measure in (indicators.igd, indicators.igd_plus, indicators.generational_distance):
        assert measure(table, truth) == measure(F, FRONT)
    assert indicators.error_ratio(table, zdt1) == indicators.error_ratio(F, zdt1) == 2 / 3
    for reference in ({"f1": 2, "f2": 3}, pandas.Series({"f1": 2, "f2": 3})):
        assert indicators.hypervolume(table, reference) == indicators.hypervolume(F, [2, 3])
    assert indicators.igd(truth.rename(columns=str.upper).add_suffix("s"), truth) == 0
    with pytest.raises(TypeError, match=r"columns \['alloy', 'f2', 'f1'\], select the objectives"):
        indicators.hypervolume(table, [2, 3])
    with pytest.raises(ValueError, match="no column named 'f3'"):
        indicators.igd(table, truth.rename(columns={"f2": "f3"}))
