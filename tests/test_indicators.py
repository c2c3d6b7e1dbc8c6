import numpy as np
import pytest

from mocsa_jax import indicators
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
