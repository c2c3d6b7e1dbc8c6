"""Loops under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax.tools import control_flow


@pytest.mark.parametrize("batch", [(4,), (2, 4)])
def test_a_loop_whose_start_is_batched_alike_is_batched_once_for_each_vmap(batch):
    batchings = []

    @jax.custom_batching.custom_vmap
    def noted(x):
        return x

    @noted.def_vmap
    def note(size, has_axis, x):
        batchings.append(size)
        return noted(x), True

    def add(index, carry):
        x, total = carry
        return x, total + noted(x)

    def thrice(x):
        return control_flow.fori_loop(3, add, control_flow.batched_alike((x, jnp.zeros(()))))[1]

    for _ in batch:
        thrice = jax.vmap(thrice)
    x = np.random.default_rng(0).integers(9, size=batch).astype(np.float32)
    np.testing.assert_array_equal(thrice(x), 3 * x)
    assert batchings == list(reversed(batch))
