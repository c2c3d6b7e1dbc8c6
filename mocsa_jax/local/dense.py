"""Dense linear algebra, for use under `vmap`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.tools.arrays import with_batch_axis

RIDGE = 4  # In roundings of the diagonal. It lets constraints repeat each other.
# Above so many operations, jaxlib 0.10 spreads a batch over XLA's threads and waits in one of
# them. Once every thread holds such a call, as with a seed to each core, all wait for ever.
MOST_WORK = 200_000
# From so many entries on the right, OpenBLAS starts threads, which crawl on a busy machine.
MOST_ENTRIES = 1000
THREADS_PAY_FROM = 128  # Rows. A matrix so large is solved whole all the same.
FEW_ROWS = 3  # So small a system is solved in less time than it takes to call LAPACK.
# A GPU's library multiplies in tiles, which are mostly padding where two of a product's three sizes
# are so small. Plain sums also fuse with their neighbours.
THIN = 16

# Takes a matrix (..., j, j) and right sides (..., j, i).
Solver = Callable[[Array, Array], Array]


def product(a: Array, b: Array) -> Array:
    """`a @ b` with all its digits, whatever precision the user has chosen for their own."""
    by_library = functools.partial(jnp.matmul, precision="highest")
    if not _is_thin(a, b):
        return by_library(a, b)
    return lax.platform_dependent(a, b, cpu=by_library, default=_summed_products)


def _is_thin(a: Array, b: Array) -> bool:
    """Whether they are matrices (i, j) and (j, k), with at most one of i, j and k above THIN."""
    return a.ndim == b.ndim == 2 and sum(size > THIN for size in (*a.shape, b.shape[1])) <= 1


def _summed_products(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None]).sum(axis=1)


def _in_pieces(solve: Solver) -> Solver:
    """The same solver, which on a CPU cuts a batch into pieces of at most MOST_WORK."""

    @jax.custom_batching.custom_vmap
    def solve_batch(matrix: Array, right: Array) -> Array:
        *batch, j, i = right.shape
        count = math.prod(batch)
        work_each = j * j * max(j / 3, i)  # Of the factorization, or of the substitution.
        most = max(int(MOST_WORK / work_each), 1)
        if count <= most:
            return solve(matrix, right)
        size = max(size for size in range(1, most + 1) if count % size == 0)

        def piece_by_piece(matrix: Array, right: Array) -> Array:
            pieces = matrix.reshape(-1, size, j, j), right.reshape(-1, size, j, i)
            return lax.map(lambda piece: solve(*piece), pieces).reshape(right.shape)

        return lax.platform_dependent(matrix, right, cpu=piece_by_piece, default=solve)

    @solve_batch.def_vmap
    def add_axis(size: int, has_axis: list[bool], *arrays: Array) -> tuple[Array, bool]:
        # Each `vmap` becomes a leading axis, so that the solver sees the size of the whole batch.
        return solve_batch(*with_batch_axis(list(arrays), has_axis, size)), True

    return solve_batch


_substitute = functools.partial(lax.linalg.triangular_solve, left_side=True)
solve_lower = _in_pieces(functools.partial(_substitute, lower=True))
solve_transposed = _in_pieces(functools.partial(_substitute, lower=True, transpose_a=True))
_factorize = _in_pieces(lambda matrix, _: lax.linalg.cholesky(matrix, symmetrize_input=False))


def _with_ridge(matrix: Array) -> Array:
    ridge = RIDGE * jnp.finfo(matrix.dtype).eps * len(matrix) ** 0.5
    pivots = jnp.where(matrix > 0, matrix * (1 + ridge), 1)
    return jnp.where(np.eye(len(matrix), dtype=bool), pivots, matrix)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix (j, j) that is positive definite up to rounding."""
    return _factorize(_with_ridge(matrix), matrix)  # The second gives the result's shape.


def invert_upper(matrix: Array) -> Array:
    """The inverse of a small (j, j), of which only the upper triangle is read."""
    # LAPACK stores by columns, so for it the transposes need no copy.
    return solve_lower(matrix.T, jnp.asarray(np.eye(len(matrix)), matrix.dtype)).T


@_in_pieces
def _solve_by_cholesky(matrix: Array, right: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    halfway = _substitute(factor, right, lower=True)
    return _substitute(factor, halfway, lower=True, transpose_a=True)


def _solve_by_elimination(matrix: Array, right: Array) -> Array:
    """After Gauss and Jordan. A pivot that is not positive gives NaN, as with Cholesky."""
    j = len(matrix)
    table = jnp.hstack([matrix, right])
    for row in range(j):
        pivot = table[row, row]
        scaled = table[row : row + 1] / jnp.where(pivot > 0, pivot, jnp.nan)
        is_this_row = np.arange(j)[:, None] == row
        table = jnp.where(is_this_row, scaled, table - table[:, row : row + 1] * scaled)
    return table[:, j:]


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a matrix (j, j) that is positive definite up to rounding, for `right` (j, i)."""
    solve = _solve_by_elimination if len(matrix) <= FEW_ROWS else _solve_by_cholesky
    return solve(_with_ridge(matrix), right)


def invert_positive(matrix: Array) -> Array:
    """The inverse of a positive definite (j, j), in blocks of columns of at most MOST_ENTRIES."""
    j = len(matrix)
    blocks = math.ceil(j / (MOST_ENTRIES // j)) if j < THREADS_PAY_FROM else 1
    padded_width = blocks * math.ceil(j / blocks)
    identity = jnp.eye(j, padded_width, dtype=matrix.dtype).reshape(j, blocks, -1)
    columns = jax.vmap(solve_positive, in_axes=(None, 1), out_axes=1)(matrix, identity)
    return columns.reshape(j, -1)[:, :j]
