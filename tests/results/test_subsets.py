"""`front.subset`, against trying every subset."""

import itertools

import numpy as np
import pytest

from mocsa_jax import indicators
from mocsa_jax.model.space import Space
from mocsa_jax.results import subsets
from mocsa_jax.results.front import Rows, Schema, best_of


def front(count, m, seed=0, maximize=False):
    f = abs(np.random.default_rng(seed).normal(size=(count, m)))
    f *= np.geomspace(1, 1e4, m) / np.linalg.norm(f, axis=1, keepdims=True) * (-1) ** maximize
    return as_front(f, maximize)


def as_front(f, maximize=False):
    count, m = f.shape
    schema = Schema(
        Space(0, [1] * m).packing, tuple("abcd"[:m]), tuple("fghi"[:m]), (maximize,) * m
    )
    return best_of(Rows(schema, 2 * f, f, np.zeros(count)))


@pytest.mark.parametrize("m", [2, 3])
def test_igd_plus_is_near_the_least_possible(m):
    for seed in range(8):
        whole = front(12, m, seed)
        unit = np.ptp(whole.f, axis=0)
        extents = subsets.extents(whole.f / unit)

        def loss(chosen, whole=whole, unit=unit, extents=extents):
            lags = [indicators.igd_plus(np.array(chosen) / unit, [f]) for f in whole.f / unit]
            return extents @ lags

        every = itertools.combinations(whole.f, 4)
        assert loss(whole.subset(4, by="igd_plus").f) <= 1.1 * min(map(loss, every))


def evenly_along(curve, count):
    lengths = np.append(0, np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum())
    return curve[lengths.searchsorted(np.linspace(0, lengths[-1], count))]


@pytest.mark.parametrize("m", [2, 3])
def test_a_thinly_covered_tail_gets_its_share(m):
    t = np.linspace(0, 1, 10**5)
    curve = np.column_stack([t, (1 - t) ** 4, (1 - t) ** 4][:m])
    truth, in_tail = evenly_along(curve, 2000), lambda f: f[:, 0] > 0.4
    archive = np.vstack([truth[~in_tail(truth)][::2], truth[in_tail(truth)][::40], truth[-1]])
    ours, fair = (as_front(f).subset(20, by="igd_plus").f for f in (archive, truth))
    assert in_tail(ours).sum() >= in_tail(fair).sum() - 1 >= 3
    assert indicators.igd_plus(ours, truth) < 1.05 * indicators.igd_plus(fair, truth)


def test_a_point_stands_for_the_length_or_area_around_it_but_not_for_a_break():
    t = np.concatenate([np.linspace(0, 0.2, 41), np.linspace(0.8, 1, 21)])
    extents = subsets.extents(np.column_stack([t, 1 - t]))
    assert extents[:41].sum() == pytest.approx(extents[41:].sum(), rel=0.1)
    assert extents.max() < 2 * extents[50]

    def square(count, shift):
        a, b = (each.ravel() for each in np.meshgrid(*[np.arange(count) / count + shift] * 2))
        return np.column_stack([a, b, -a - b])

    extents = subsets.extents(np.vstack([square(30, 0), square(15, 2)]))
    assert extents[:900].sum() == pytest.approx(extents[900:].sum(), rel=0.1)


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
