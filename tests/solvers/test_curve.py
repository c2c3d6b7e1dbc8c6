"""The geometry of a trained run's curve."""

import numpy as np
import pytest

from mocsa_jax.solvers.curve.curve import curve_for

SIZES = [(m, members) for m in (1, 2, 3, 4, 8) for members in (3, 12, 50, 201) if members >= m]


@pytest.mark.parametrize("members", [3, 12, 50])
def test_with_two_objectives_it_is_plain_interpolation(members):
    curve = curve_for(2, members, np.dtype(float))
    knots = np.random.default_rng(0).normal(size=curve.basis.shape[1])
    plain = np.interp(np.linspace(0, 1, members), np.linspace(0, 1, len(knots)), knots)
    np.testing.assert_allclose(curve.basis @ knots, plain, atol=1e-12)


@pytest.mark.parametrize(("m", "members"), SIZES)
def test_members_are_mixtures_of_a_few_knots_and_all_get_turns(m, members):
    curve = curve_for(m, members, np.dtype(float))
    assert curve.positions.shape == (members, m) and (curve.basis >= 0).all()
    np.testing.assert_allclose(curve.basis.sum(axis=1), 1)
    assert ((curve.basis > 1e-9).sum(axis=1) <= m).all()
    assert set(curve.groups.ravel()) == set(range(members))
    assert (curve.basis.sum(axis=0) > 0).all()
    # Some places of the knots give every member its position.
    places = np.linalg.lstsq(curve.basis, curve.positions)[0]
    np.testing.assert_allclose(curve.basis @ places, curve.positions, atol=1e-9)
    if m > 1:
        assert len(np.unique(curve.positions.round(9), axis=0)) == members
