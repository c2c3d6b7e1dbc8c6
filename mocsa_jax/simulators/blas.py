"""Keeping NumPy's linear algebra to one thread while points are chosen.

The matrices are too small to gain from more, and OpenBLAS's other threads would go on spinning
afterwards, on the cores of the user's workers.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_ONE_AT_A_TIME = (
    threading.RLock()
)  # The limit is the whole process's, and must be put back rightly.


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Finding them takes milliseconds."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _ONE_AT_A_TIME, _libraries().limit(limits=1):
        yield
