"""XLA's options for our own programs. No setting of the user's is changed."""

import jax

# XLA's defaults split our many small kernels across threads, into trees of partial sums and into
# library calls, all of which cost more than they save at this size.
_SKIPPED_PASSES = ["tree_reduction_rewriter", "cpu-parallel-task-assigner"]
if jax.__version_info__ < (0, 11):
    # This version drops the barriers of `fusion.materialized` before it fuses. Keeping them rules
    # out turning a tiny loop into one kernel, whose emitter aborts the process on a barrier.
    _SKIPPED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]
CPU_OPTIONS: dict[str, str | bool] = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


def compile_for(platform: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile with those of the options that this version of XLA knows."""
    options = dict(CPU_OPTIONS) if platform == "cpu" else {}
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[refused[0]]
