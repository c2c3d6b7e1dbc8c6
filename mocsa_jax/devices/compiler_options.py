"""XLA's options for our own programs. No setting of the user's is changed."""

import jax

# XLA's defaults split our many small kernels across threads, into trees of partial sums and into
# library calls, all of which cost more than they save at this size.
_THREADING_PASS = "cpu-parallel-task-assigner"
_SKIPPED_PASSES = ["tree_reduction_rewriter"]
if jax.__version_info__ < (0, 11):
    # This version drops the barriers of `fusion.materialized` before it fuses. Keeping them rules
    # out turning a tiny loop into one kernel, whose emitter aborts the process on a barrier.
    _SKIPPED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]
CPU_OPTIONS: dict[str, str | bool] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


def compile_for(
    platform: str, lowered: jax.stages.Lowered, is_costly: bool = False
) -> jax.stages.Compiled:
    """Compile with those of the options that this version of XLA knows."""
    options = _cpu_options(is_costly) if platform == "cpu" else {}
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[refused[0]]


def _cpu_options(is_costly: bool) -> dict[str, str | bool]:
    """Only a user's function that `is_costly` may have kernels large enough for threads."""
    skipped = _SKIPPED_PASSES if is_costly else [*_SKIPPED_PASSES, _THREADING_PASS]
    return CPU_OPTIONS | {"xla_disable_hlo_passes": ",".join(skipped)}
