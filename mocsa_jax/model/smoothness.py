"""Whether gradient steps alone can solve a problem, judged by its slopes at a few points."""

import jax
import numpy as np

from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.tools.arrays import PyTree, working_dtype
from mocsa_jax.tools.jax_modes import is_traced, tracing

POINTS = 4  # Enough that a hinge is seldom flat at all of them.
LIKENESS = 1e-4  # Numbers that differ by no more than this share are the same.


def suits_training(model: Model, args: PyTree) -> bool:
    """Whether it is a network, or noisy with gradients that tell all that a search must know."""
    space, sizes = model.space, model.sizes
    if not (space.is_network or model.noisy) or space.has_discrete:
        return False
    if not model.differentiable:
        return space.is_network and not sizes.equalities
    has_no_values = is_traced(args) or any(each.closes_over_tracers for each in model.functions)
    if has_no_values or (space.is_network and not sizes.equalities):
        return not sizes.equalities

    values, slopes = _linearized(model, args)
    rows = sizes.equality_rows
    are_linear = _agree(slopes[:, :, rows], slopes[:1, :1, rows])
    if not (are_linear and _agree(values[0, :, rows], values[1, :, rows])):
        return False  # A curve cannot follow equalities that are curved or noisy.
    # A value that only counts events has no slope. Noise that is only added to the objectives
    # cancels in the full search, which also finds other basins.
    all_have_slopes = bool(slopes.any(axis=(0, 1, 3)).all())
    noise_cancels = not sizes.inequalities and _agree(slopes[0], slopes[1])
    return space.is_network or (all_have_slopes and not noise_cancels)


def _linearized(model: Model, args: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """The values (2, POINTS, r) and Jacobians (2, POINTS, r, n) at fixed points, for two keys."""
    space = model.space
    x = np.random.default_rng(0).uniform(space.lower, space.upper, (POINTS, space.size))
    rows = np.tile(x.astype(working_dtype()), (2, 1))
    keys = np.arange(2 * len(rows), dtype=np.uint32).reshape(-1, 2)

    @jax.jit
    def linearize(row: jax.Array, key: jax.Array, args: PyTree) -> tuple[jax.Array, jax.Array]:
        return model.linearize(row, Keyed(args, key) if model.noisy else args)

    with tracing(model.mesh(args)), jax.core.eval_context():  # It may be built under a `jit`.
        found = [linearize(row, key, args) for row, key in zip(rows, keys, strict=True)]
    values, slopes = (np.nan_to_num(np.array(part)) for part in zip(*found, strict=True))
    return values.reshape(2, POINTS, -1), slopes.reshape(2, POINTS, -1, space.size)


def _agree(numbers: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.allclose(numbers, others, rtol=LIKENESS, atol=0))
