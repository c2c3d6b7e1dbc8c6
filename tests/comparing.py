import jax
import numpy as np


def assert_identical(first, second):
    """Two results agree to the bit, in everything a user can read."""

    def readable(result):
        counts = result.seed, result.generations, result.evaluations, result.gradient_evaluations
        fronts = [
            (each.x, each.f, each.violation, each.standard_error)
            for each in (result, result.archive)
        ]
        return jax.tree.flatten((fronts, result.history, counts, result.stop_reason))

    (ours, structure), (theirs, other_structure) = readable(first), readable(second)
    assert structure == other_structure
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
