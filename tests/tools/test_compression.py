"""Which objectives count as steep, and the scale that they get."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax.tools import compression
from mocsa_jax.tools.arrays import column_of_least, rough_geometric_mean, rough_log
from mocsa_jax.tools.compression import Compression, Survey

T = np.linspace(0, 1, 50)


def found(*columns, logarithmic=(), xp=np):
    f = xp.asarray(np.column_stack(columns).astype(np.float32))
    return compression.of_front(f, xp.ones(len(f), bool), logarithmic)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("steep", "flat_at"),
    [
        (np.exp(30 * T), 1),
        (-np.exp(30 * (1 - T)), -1),
        (np.exp(30 * T) - 1000, -999),
        (np.sinh(40 * (T - 0.5)), 0),
        (T + 1e9 * np.maximum(T - 0.6, 0), 0.3),
    ],
)
def test_a_steep_objective_is_compressed_around_its_flat_stretch(steep, flat_at, xp):
    scales = found(steep, -T, xp=xp)
    assert scales.inverse_width[0] > 0.1 and scales.applies.tolist() == [True, False]
    assert abs(scales.origin[0] - flat_at) < 0.4 + 1 / scales.inverse_width[0]


@pytest.mark.parametrize(
    "columns",
    [
        (T, 1 - np.sqrt(T)),
        (T**2, (1 - T) ** 2),
        (T, 1 / (T + 0.01)),
        (T, (1 - T) ** 4, (1 - T) ** 4),
        (np.where(T < 0.5, T, T + 5), np.where(T < 0.5, -T, 1e-2 - T)),  # A wide break.
        (np.ones(50), np.ones(50)),
    ],
)
def test_an_ordinary_front_keeps_its_units(columns):
    assert not found(*columns).applies.any()


@pytest.mark.parametrize("m", [3, 5, 8])
def test_so_does_a_sphere_whose_points_lie_on_its_edges(m):
    rng = np.random.default_rng(m)
    f = rng.random((50, m)) * np.where(rng.random((50, m)) < 0.5, 1e-7, 1)
    f[np.arange(50), np.arange(50) % m] += 0.1
    assert not found(*(f / np.linalg.norm(f, axis=1, keepdims=True)).T).applies.any()


def test_two_walls_that_rise_together_are_both_found():
    assert found(np.exp(30 * T), np.exp(20 * T), -T).applies.tolist() == [True, True, False]


@pytest.mark.parametrize("shift", [0, 1])
def test_rounding_errors_that_random_points_do_not_show_are_no_evidence(shift):
    """As on DTLZ3: a quarter circle, and points that gain 4e-8 for each unit that they stray."""
    angles, far = np.linspace(0, np.pi / 2, 25), np.geomspace(2, 1000, 25)
    f = np.column_stack([np.append(np.cos(angles), -4e-8 * far), np.append(np.sin(angles), far)])
    f = jnp.float32(f + shift)
    random = jnp.float32(np.random.default_rng(0).uniform(0, 1000, (700, 2)) + shift)
    evidence, resolution = Survey.of(random).believed(f, jnp.full(2, 250.0))
    vote = functools.partial(compression.of_steep_objectives, among=jnp.ones(50, bool), scaled=f)
    against = Survey.of(random).weights_against(0)
    assert not vote(evidence, resolution=resolution, against=against).applies.any()
    assert vote(f, resolution=0 * resolution, against=against).applies.any()


@pytest.mark.parametrize(
    ("shows_a_wall", "generation", "is_steep"),
    [(True, 2, True), (True, 30, False), (False, 2, False)],
)
def test_one_free_trade_is_enough_only_early_and_if_random_points_show_a_wall(
    shows_a_wall, generation, is_steep
):
    t = np.append([-2, -1], np.linspace(0.1, 1, 12))
    f = jnp.float32(np.column_stack([t + 1e9 * np.maximum(t, 0), -t]))
    survey = Survey(spans_decades=jnp.array([shows_a_wall, False]), best=-jnp.ones(2))
    against, scaled = survey.weights_against(generation), f / np.ptp(f, axis=0)
    scales = compression.of_steep_objectives(f, jnp.ones(14, bool), scaled, jnp.zeros(2), against)
    assert scales.applies.tolist() == [is_steep, False]


def test_random_points_show_a_wall_of_either_sign():
    x = np.random.default_rng(0).random(100)
    f = np.column_stack([np.exp(30 * x), -np.exp(30 * x), x - 0.5, np.round(x), x])
    f[::7] = np.nan
    survey = Survey.of(jnp.float32(f))
    assert survey.spans_decades.tolist() == [True, True, False, False, False]
    assert (survey.best < 0).tolist() == [False, True, True, False, False]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rough_logarithm_rises_smoothly_beside_the_true_one(dtype):
    with jax.enable_x64(dtype is np.float64):
        x = np.geomspace(1, 1e30, 20_000).astype(dtype)
        logarithm, in_true_slopes = map(np.asarray, rough_log(jnp.asarray(x)))
    assert logarithm[0] == 0 and (np.diff(logarithm) > 0).all()
    assert abs(logarithm - np.log(x)).max() < 0.01 and abs(in_true_slopes - 1).max() < 0.08
    measured = np.diff(logarithm) / np.diff(np.log(x.astype(float)))
    np.testing.assert_allclose(measured, in_true_slopes[1:], atol=0.01)


def test_a_program_and_the_host_compress_alike_and_the_host_can_undo_it():
    scales = Compression(np.float32([2, 0]), np.float32([10, 0]))
    f = np.column_stack([2 + np.sinh(np.linspace(-40, 40, 99))] * 2).astype(np.float32)
    np.testing.assert_allclose(scales.of(jnp.asarray(f)), scales.of(f), atol=0.01)
    np.testing.assert_allclose(scales.slope(jnp.asarray(f)), scales.slope(f), rtol=0.08)
    np.testing.assert_allclose(scales.undone(scales.of(f)), f, rtol=1e-4)
    np.testing.assert_array_equal(scales.of(f)[:, 1], f[:, 1])


def test_the_rough_geometric_mean_and_the_exact_argmin_agree_with_numpy():
    rng = np.random.default_rng(0)
    x, counts = np.float32(np.exp(rng.normal(0, 20, (50, 9)))), rng.random((50, 9)) < 0.7
    true = np.exp(np.log(x).mean(axis=0, where=counts))
    np.testing.assert_allclose(rough_geometric_mean(jnp.asarray(x), counts), true, rtol=0.07)
    near = np.float32(1 + 1e-7 * rng.integers(-5, 5, (9, 700))) * rng.choice([-1, 1], (9, 1))
    near = near.astype(np.float32)
    np.testing.assert_array_equal(column_of_least(jnp.asarray(near)), near.argmin(axis=1))
