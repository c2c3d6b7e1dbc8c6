"""The quadratic models of a black box, and the steps on them."""

from unittest import mock

import numpy as np

from mocsa_jax.drivers.ask_tell import surrogate


def test_a_surrogate_recovers_a_quadratic():
    rng = np.random.default_rng(0)
    root, slope, u = rng.normal(size=(4, 4)), rng.normal(size=4), rng.random((60, 4))
    values = (((u @ root) ** 2).sum(axis=1) + u @ slope)[:, None]
    model = surrogate.fit(u[:40], values[:40], roughness=1e-9)
    np.testing.assert_allclose(model(u[40:]), values[40:], atol=1e-4)
    hessian = model.hessian(0, np.arange(4)) / np.outer(model.unit, model.unit)
    np.testing.assert_allclose(hessian, 2 * root @ root.T, atol=1e-3)
    np.testing.assert_allclose(model.slopes[0] / model.unit, slope + hessian @ u[0], atol=1e-3)


def test_a_step_on_a_model_with_no_slope_stays_put():
    """Its curvature is singular, and dwarfs the damping."""
    points, unit = np.array([[1.0, 1], [-1, -1]]), np.ones(2)
    model = surrogate.Surrogate(unit / 2, np.zeros(1), unit, points, np.full((2, 1), 1e9))
    aims = surrogate.Aims(np.ones((1, 1)), np.full((1, 1), np.inf), np.ones(1))
    with mock.patch.object(surrogate, "SEPARATE", 0):
        found = surrogate.steps_on(model, aims, np.zeros(1, bool), np.arange(2))
    assert found.tolist() == [[0.5, 0.5]]


def test_a_point_without_objectives_counts_for_the_constraints_alone():
    u = np.random.default_rng(0).random((30, 3))
    values = np.column_stack([np.sin(3 * u).sum(axis=1), np.cos(3 * u).sum(axis=1)])
    gappy = values.copy()
    gappy[9:, 0] = np.nan
    model = surrogate.fit(u, gappy)
    np.testing.assert_allclose(model(u)[:, 1], surrogate.fit(u, values)(u)[:, 1])
    exact = surrogate.fit(u, gappy, roughness=1e-9)
    np.testing.assert_allclose(exact(u[:9])[:, 0], values[:9, 0], atol=1e-4)
    assert not exact.weights[8:, 0].any()
