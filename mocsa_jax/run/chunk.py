"""A chunk of generations, as one program or in stages. The host acts between chunks."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.core.effort import Effort
from mocsa_jax.core.generation import absorb, breed, calibrate, evaluate, propose
from mocsa_jax.core.improvement import minimize, repair, scout
from mocsa_jax.core.state import Info, State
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


class Shared(NamedTuple):
    """What all seeds have in common.

    Attributes:
        given: (T, n) start points and NaN, or None.
        count: the generations to run.
    """

    args: Any
    given: Any
    count: Any


class Work(NamedTuple):
    """One seed's part of a chunk. `rows` is Info with LONGEST rows; see `row_of`."""

    state: State
    trials: Any
    rows: Info


Program = Callable[[Shared, Work], Work]


def row_of(generation: Any) -> Any:
    """No chunk runs past the last row."""
    return (generation - 1) % LONGEST


def in_loops(model: Model, config: Config) -> dict[str, Program]:
    """The generations between two outings as one loop. The two programs compile side by side."""

    def looping(shared: Shared, work: Work) -> Work:
        def generation(_: Array, work: Work) -> Work:
            return _closed(work, *breed(model, shared.args, config, work.state, shared.given))

        return lax.fori_loop(0, shared.count, generation, work)

    return {"loop": looping} | _scouting(model, config, due=np.True_)


def _scouting(model: Model, config: Config, due: Any) -> dict[str, Program]:
    def scouting(shared: Shared, work: Work) -> Work:
        return work._replace(state=scout(model, shared.args, config, work.state, due))

    return {"scout": scouting} if Effort(model, config).scouts else {}


def in_stages(model: Model, config: Config) -> dict[str, Program]:
    """`mocsa` cut where it would branch, since a GPU asks the host at each branch it meets."""

    def opening(shared: Shared, work: Work) -> Work:
        state, trials = propose(model, config, work.state, shared.given)
        return Work(state, evaluate(model, shared.args, trials), work.rows)

    def calibrating(shared: Shared, work: Work) -> Work:
        return work._replace(state=calibrate(model, work.state, work.trials))

    def repairing(shared: Shared, work: Work) -> Work:
        return work._replace(trials=repair(model, shared.args, config, work.state, work.trials))

    def minimizing(shared: Shared, work: Work) -> Work:
        trials = work.trials._replace(due=True)
        trials = minimize(model, shared.args, config, work.state, trials)
        return work._replace(trials=trials._replace(due=work.trials.due))

    def closing(shared: Shared, work: Work) -> Work:
        return _closed(work, *absorb(model, config, work.state, work.trials))

    programs: dict[str, Program] = {"propose": opening, "absorb": closing, "calibrate": calibrating}
    if Effort(model, config).repairs:
        programs["repair"] = repairing
    if Effort(model, config).on_every_trial:
        programs["minimize"] = minimizing
    return _scouting(model, config, due=True) | programs


def schedule(
    names: Collection[str], config: Config, first: int, count: int, starting: bool
) -> Iterator[tuple[str, int]]:
    """The programs that run `count` generations from `first` on, each with its own count."""
    every, end = config.minimize_every, first + count
    while first < end:
        if "scout" in names and first > 0 and (first - 1) % every == 0:
            yield "scout", 0
        if "loop" in names:
            count = min(end - first, 1 + -first % every if "scout" in names else count)
            yield "loop", count
        else:
            count, due = 1, first % every == 0
            wanted = "propose", "calibrate" * starting, "repair", "minimize" * due, "absorb"
            yield from ((name, 1) for name in wanted if name in names)
        first += count


def _closed(work: Work, state: State, info: Info) -> Work:
    def written(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, row_of(state.generation), 0)

    return Work(state, work.trials, jax.tree.map(written, work.rows, info))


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
