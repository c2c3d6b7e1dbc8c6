"""A chunk of generations, as one program or in stages. The host acts between chunks."""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from mocsa_jax.config import Config
from mocsa_jax.core.generation import absorb, calibrate, evaluate, mocsa, propose
from mocsa_jax.core.improvement import minimize, stages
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
        number: the generations of a whole chunk; for a stage, its generation's row of Info.
    """

    args: Any
    given: Any
    number: Any


class Work(NamedTuple):
    """One seed's part of a chunk. `rows` is Info with LONGEST rows."""

    state: State
    trials: Any
    rows: Info


Program = Callable[[Shared, Work], Work]


def whole_chunk(model: Model, config: Config) -> dict[str, Program]:
    def chunk(shared: Shared, work: Work) -> Work:
        def generation(index: Array, work: Work) -> Work:
            state, info = mocsa(model, shared.args, config, work.state, shared.given)
            return Work(state, None, _with_row(work.rows, info, index))

        return lax.fori_loop(0, shared.number, generation, work)

    return {"chunk": chunk}


def in_stages(model: Model, config: Config) -> dict[str, Program]:
    """`mocsa` cut where it would branch, since a GPU asks the host at each branch it meets."""

    def opening(shared: Shared, work: Work) -> Work:
        state, trials = propose(model, config, work.state, shared.given)
        if model.on_host is None:
            trials = evaluate(model, shared.args, trials)
        return Work(state, trials, work.rows)

    def calibrating(shared: Shared, work: Work) -> Work:
        return work._replace(state=calibrate(model, work.state, work.trials))

    def minimizing(due: bool, shared: Shared, work: Work) -> Work:
        trials = minimize(model, shared.args, config, work.state, work.trials._replace(due=due))
        return work._replace(trials=trials._replace(due=work.trials.due))

    def closing(shared: Shared, work: Work) -> Work:
        state, info = absorb(model, config, work.state, work.trials)
        return Work(state, work.trials, _with_row(work.rows, info, shared.number))

    programs: dict[str, Program] = {"propose": opening, "calibrate": calibrating}
    if stages(model, config):
        programs["minimize"] = functools.partial(minimizing, True)
    if any(otherwise for _, _, otherwise in stages(model, config)):
        programs["repair"] = functools.partial(minimizing, False)
    return programs | {"absorb": closing}


def schedule(
    names: Collection[str], config: Config, first: int, count: int, starting: bool
) -> Iterator[tuple[str, int]]:
    """The programs that run `count` generations from `first` on, each with its `number`."""
    if "chunk" in names:
        yield "chunk", count
        return
    for row in range(count):
        due = (first + row) % config.minimize_every == 0
        wanted = "propose", "calibrate" * starting, "minimize" if due else "repair", "absorb"
        yield from ((name, row) for name in wanted if name in names)


def _with_row(rows: Info, info: Info, index: Array) -> Info:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, info)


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
