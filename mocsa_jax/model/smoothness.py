"""Whether gradient steps alone can solve a problem, judged by its slopes at a few points."""

import jax
import numpy as np

from mocsa_jax.arrays import PyTree, working_dtype
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.model.tracing import tracing

POINTS = 4  # Enough that a hinge is seldom flat at all of them.
LIKENESS = 1e-4  # Slopes that differ by no more than this share are the same.


def suits_training(model: Model, args: PyTree) -> bool:
    """Whether it is a network or noisy, and gradients tell all that a search must know.

    They do not if a value only counts events, and so has no slope. A curve cannot follow curved
    equalities. And noise that leaves all slopes alone does not hinder the full search.
    """
    space = model.space
    if not (space.is_network or model.noisy) or not model.differentiable or space.has_discrete:
        return False
    has_equalities = model.sizes.equalities > 0
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
    if (space.is_network and not has_equalities) or is_traced:
        return not has_equalities

    slopes = _slopes(model, args)
    of_equalities = slopes[:, :, model.sizes.equality_rows]
    if not _agree(of_equalities, of_equalities[:1, :1]):
        return False
    has_slopes = slopes.any(axis=(0, 1, 3)).all()
    return space.is_network or bool(has_slopes and not _agree(slopes[0], slopes[1]))


def _slopes(model: Model, args: PyTree) -> np.ndarray:
    """(2, POINTS, r, n) the Jacobians at fixed points, for two keys."""
    space = model.space
    x = np.random.default_rng(0).uniform(space.lower, space.upper, (POINTS, space.size))

    @jax.jit
    def jacobian(row: jax.Array, args: PyTree, key: jax.Array) -> jax.Array:
        return model.linearize(row, Keyed(args, key) if model.noisy else args)[1]

    keys = np.arange(2 * POINTS * 2, dtype=np.uint32).reshape(2, POINTS, 2)
    rows = x.astype(working_dtype())
    with tracing(model.mesh(args)), jax.core.eval_context():  # It may be built under a `jit`.
        found = [
            [jacobian(row, args, key) for row, key in zip(rows, own, strict=True)] for own in keys
        ]
    return np.nan_to_num(np.array(found))


def _agree(slopes: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.allclose(slopes, others, rtol=LIKENESS, atol=0))
