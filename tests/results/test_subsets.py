"""`front.subset`, against trying every subset."""

import itertools

import numpy as np
import pytest

from mocsa_jax import indicators
from mocsa_jax.model.space import Space
from mocsa_jax.results.front import best_of
from mocsa_jax.results.rows import Rows, Schema


def front(count, m, seed=0, maximize=False):
    f = abs(np.random.default_rng(seed).normal(size=(count, m)))
    f *= np.geomspace(1, 1e4, m) / np.linalg.norm(f, axis=1, keepdims=True) * (-1) ** maximize
    schema = Schema(
        Space(0, [1] * m).packing, tuple("abcd"[:m]), tuple("fghi"[:m]), (maximize,) * m
    )
    return best_of(Rows(schema, 2 * f, f, np.zeros(count)))


@pytest.mark.parametrize("m", [2, 3])
def test_igd_plus_is_near_the_least_possible(m):
    for seed in range(8):
        f = front(12, m, seed).f
        ours = indicators.igd_plus(front(12, m, seed).subset(4, by="igd_plus").f, f, scaled=True)
        every = itertools.combinations(f, 4)
        assert ours <= 1.1 * min(indicators.igd_plus(np.array(s), f, scaled=True) for s in every)


def test_along_a_curve_the_least_gap_is_the_greatest_possible():
    for seed in range(8):
        whole = front(12, 2, seed)

        def gap(f, whole=whole):
            return (abs(np.diff(f, axis=0)) / np.ptp(whole.f, axis=0)).sum(axis=1).min()

        assert gap(whole.subset(5).f) == pytest.approx(
            max(map(gap, itertools.combinations(whole.f, 5)))
        )


@pytest.mark.parametrize("by", ["spread", "igd_plus"])
@pytest.mark.parametrize(
    ("count", "m", "k"), [(1, 2, 3), (9, 3, 1), (9, 2, 1), (9, 4, 2), (3000, 3, 50)]
)
def test_a_subset_is_a_front_of_distinct_members(count, m, k, by):
    whole = front(count, m, maximize=True)
    part = whole.subset(k, by=by)
    assert len(np.unique(part.f, axis=0)) == len(part) == min(k, count)
    assert (part.x == 2 * part.f).all() and (np.diff(part.f[:, 0]) > 0).all()
    np.testing.assert_array_equal(part.f, -front(count, m).subset(k, by=by).f[::-1])
    if k == 50 and by == "spread":
        assert (part.f.max(axis=0) == whole.f.max(axis=0)).all()
        unit = np.ptp(whole.f, axis=0)
        assert indicators.spacing(part.f / unit) < 0.3 * indicators.spacing(whole.f[::60] / unit)


@pytest.mark.parametrize(
    ("k", "by", "message"),
    [(0, "spread", "k must be at least 1"), (2.5, "spread", "whole"), (9, "igd", "by must be one")],
)
def test_bad_arguments_are_refused(k, by, message):
    with pytest.raises((TypeError, ValueError), match=message):
        front(5, 2).subset(k, by=by)
