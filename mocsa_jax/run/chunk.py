"""A chunk of generations as one compiled program. The host acts between chunks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.core.generation import mocsa
from mocsa_jax.core.state import Info, State, blank_info
from mocsa_jax.model.evaluation import Model

LONGEST = 10

# For this program only. XLA's defaults split its many small kernels across threads, into trees of
# partial sums and into library calls, all of which cost more than they save at this size.
_SKIPPED_PASSES = ["tree_reduction_rewriter", "cpu-parallel-task-assigner"]
if jax.__version_info__ < (0, 11):
    # This version drops the barriers of `fusion.stored` before it fuses. Keeping them rules out
    # turning a tiny loop into one kernel, whose emitter aborts the process on a barrier.
    _SKIPPED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


def run_chunk(
    model: Model, config: Config, args: Any, state: State, given: Array | None, count: Array
) -> tuple[State, Info]:
    """Run `count` generations, at most LONGEST; the Info has LONGEST rows."""

    def generation(index: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, info = mocsa(model, args, config, carry[0], given)
        return state, jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), carry[1], info
        )

    rows = jax.tree.map(jnp.asarray, blank_info(model, config, LONGEST))
    return lax.fori_loop(0, count, generation, (state, rows))


def compile_for(platform: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile with those tuning options that this version of XLA knows."""
    options = dict(_CPU_OPTIONS) if platform == "cpu" else {}
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[refused[0]]
