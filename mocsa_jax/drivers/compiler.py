"""Compiling our own programs, with XLA's options for them. No setting of the user's is changed."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax

from mocsa_jax.tools.jax_modes import on_cpu

KEPT_RUNS = 32  # Whose programs stay in memory, for a loop over a suite of problems.

Options = tuple[tuple[str, str | bool], ...]

# XLA's defaults split our many small kernels across threads, into trees of partial sums and into
# library calls, all of which cost more than they save at this size.
_THREADING_PASS = "cpu-parallel-task-assigner"
_SKIPPED_PASSES = ["tree_reduction_rewriter"]
if jax.__version_info__ < (0, 11):
    # This version drops the barriers of `materialized` before it fuses. Keeping them rules
    # out turning a tiny loop into one kernel, whose emitter aborts the process on a barrier.
    _SKIPPED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]
# XLA compiles a program in parts, side by side. Each has a cost of its own, so few cores get few.
_MOST_PARTS, _PARTS_PER_CORE = 32, 4
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": min(
        _PARTS_PER_CORE * (os.cpu_count() or 1), _MOST_PARTS
    ),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}
# This level compiles in three quarters of the time. A local phase then runs a sixth longer, but a
# generation half as long again. The cast is for JAX's type of options, which lacks integers.
LIGHTER_OPTIMIZATION = cast(dict[str, str | bool], {"xla_backend_optimization_level": 2})


def compile_for(
    platform: str, lowered: jax.stages.Lowered, is_costly: bool = False, runs_briefly: bool = False
) -> jax.stages.Compiled:
    """Compile with the `options_for` that platform, and more lightly what `runs_briefly`."""
    options = options_for(platform, is_costly)
    if runs_briefly and platform == "cpu":
        options = LIGHTER_OPTIMIZATION | options
    return lowered.compile(options or None)


@functools.cache
def jitted(program: Callable[..., Any], options: Options, static: int) -> Callable[..., Any]:
    """Its one `jit` with these options. So many of its first arguments are `static`."""
    return jax.jit(program, static_argnums=range(static), compiler_options=dict(options))


def options_for(platform: str, is_costly: bool) -> dict[str, str | bool]:
    """Those of our options that this version of XLA knows."""
    return dict(_known(tuple(_cpu_options(is_costly).items()))) if platform == "cpu" else {}


@functools.cache
def _known(options: Options) -> Options:
    with jax.core.eval_context(), jax.set_mesh(None), jax.disable_jit(False), on_cpu():
        lowered = jax.jit(lambda: None).lower()
    try:
        lowered.compile(dict(options) or None)
    except jax.errors.JaxRuntimeError as error:
        others = tuple(option for option in options if option[0] not in str(error))
        if others == options:
            raise
        return _known(others)
    return options


def _cpu_options(is_costly: bool) -> dict[str, str | bool]:
    """Only a user's function that `is_costly` may have kernels large enough for threads."""
    skipped = _SKIPPED_PASSES if is_costly else [*_SKIPPED_PASSES, _THREADING_PASS]
    return CPU_OPTIONS | {
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_multi_thread_eigen": is_costly,  # That is, for products of matrices.
    }


@contextlib.contextmanager
def without_collecting_garbage() -> Iterator[None]:
    """Tracing makes many objects that live on, and Python would search them for cycles in vain."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
