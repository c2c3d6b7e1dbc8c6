"""Dense linear algebra, for use under `vmap`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

RIDGE = 4  # In roundings of the diagonal. It lets constraints repeat each other.
# Above so many operations, jaxlib 0.10 spreads a batch over XLA's threads and waits in one of
# them. Once every thread holds such a call, as with a seed to each core, all wait for ever.
MOST_WORK = 200_000
# From so many entries on the right, OpenBLAS starts threads, which crawl on a busy machine.
MOST_ENTRIES = 1000

Solver = Callable[[Array, Array], Array]


def product(a: Array, b: Array) -> Array:
    """`a @ b` with all its digits, whatever precision the user has chosen for their own."""
    return jnp.matmul(a, b, precision="highest")


def _in_pieces(solve: Solver) -> Solver:
    """On a CPU, cut a batch into pieces of at most MOST_WORK. `solve` takes any leading axes."""

    @jax.custom_batching.custom_vmap
    def whole(matrix: Array, right: Array) -> Array:
        *batch, j, i = right.shape
        count, most = math.prod(batch), max(int(MOST_WORK / (j * j * max(j / 3, i))), 1)
        if count <= most:
            return solve(matrix, right)
        size = max(size for size in range(1, most + 1) if count % size == 0)

        def by_piece(matrix: Array, right: Array) -> Array:
            pieces = matrix.reshape(-1, size, j, j), right.reshape(-1, size, j, i)
            return lax.map(lambda piece: solve(*piece), pieces).reshape(right.shape)

        return lax.platform_dependent(matrix, right, cpu=by_piece, default=solve)

    @whole.def_vmap
    def batched(size: int, has_axis: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, has_axis, strict=True)
        return whole(*(a if has else lax.broadcast(a, (size,)) for a, has in pairs)), True

    return whole


_substitute = functools.partial(lax.linalg.triangular_solve, left_side=True)
_by_substitution = _in_pieces(functools.partial(_substitute, lower=False))


def invert_upper(matrix: Array) -> Array:
    """For a small (j, j), of which only the upper triangle is read."""
    return _by_substitution(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@_in_pieces
def _by_cholesky(matrix: Array, right: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return _substitute(factor, _substitute(factor, right, lower=True), lower=True, transpose_a=True)


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix (j, j), positive up to rounding, into right (j, i)."""
    diagonal = jnp.eye(len(matrix), dtype=bool)
    ridge = RIDGE * jnp.finfo(matrix.dtype).eps * len(matrix) ** 0.5
    return _by_cholesky(
        jnp.where(diagonal, jnp.where(matrix > 0, matrix * (1 + ridge), 1), matrix), right
    )


def invert_positive(matrix: Array) -> Array:
    """(j, j), a few columns at a time unless it is large enough for threads to pay."""
    j = len(matrix)
    blocks = math.ceil(j / (MOST_ENTRIES // j)) if j < 128 else 1
    identity = jnp.eye(j, blocks * math.ceil(j / blocks), dtype=matrix.dtype).reshape(j, blocks, -1)
    columns = jax.vmap(solve_positive, in_axes=(None, 1), out_axes=1)(matrix, identity)
    return columns.reshape(j, -1)[:, :j]
