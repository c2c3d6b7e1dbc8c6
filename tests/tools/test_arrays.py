"""The reductions that read floats as integers."""

import jax
import numpy as np
import pytest

from mocsa_jax.tools import arrays


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_integer_reductions_agree_with_numpy(dtype):
    rng = np.random.default_rng(0)
    values = np.array([-np.inf, -1e30, -2, -1e-30, 0, 1e-30, 0.5, 3, 1e30, np.inf], dtype)
    for rows in (1, 2, 7, 700):
        matrix = rng.choice(values, (rows, 300))
        first = matrix.argmin(axis=0)
        np.testing.assert_array_equal(arrays.least(matrix), matrix.min(axis=0))
        np.testing.assert_array_equal(arrays.row_of_least(matrix), first)
        second = np.sort(np.vstack([matrix, np.full(300, np.inf)]), axis=0)[1]
        np.testing.assert_array_equal(arrays.least_without(matrix, first), second)
