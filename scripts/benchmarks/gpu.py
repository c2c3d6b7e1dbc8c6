"""Compile for an A100, with no GPU, and count what a run would launch. This measures no speed.

`programs` needs JAX 0.12 and its CUDA plugin; see docs/benchmarks.md. `host` needs
nothing, and times the host's share of a large batch with the device's work left out.
"""

import argparse
import contextlib
import dataclasses
import os
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

os.environ.setdefault("JAX_PLATFORMS", "cpu")

import hlo
import jax
import jax.numpy as jnp
import numpy as np
from measuring import machine, timed

import mocsa_jax as mocsa
from mocsa_jax.drivers import tracking
from mocsa_jax.drivers.compiled import engine
from mocsa_jax.drivers.compiled import run as device_run
from mocsa_jax.drivers.compiled.engine import Compiled, Engine, compile_to_fit
from mocsa_jax.drivers.compiled.placement import Placement, Processes, placement_for
from mocsa_jax.drivers.compiled.programs import Phase, programs_for
from mocsa_jax.model.problem import model_of, traced_args
from mocsa_jax.solvers import planner, widths
from mocsa_jax.storage import tables
from mocsa_jax.tools import control_flow

COUNTED_SEEDS = 5  # The one that launches most is reported.
MEMORY = 0.75 * 85_100_068_864  # JAX takes three quarters of a GPU's memory.
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "cuda_compute_capability": "{ major: 8 }",
}


def absent_gpu() -> list[Any]:
    from jax.experimental import topologies

    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    return topologies.get_topology_desc(
        platform="cuda", target_config=text, topology="1x1x1"
    ).devices


def cases() -> dict[str, tuple[mocsa.Problem, int]]:
    """Problems, each with its number of seeds."""
    rng = np.random.default_rng(0)
    rows, plane, data = (rng.normal(size=s).astype("f") for s in [(100, 30), (8, 60), (2**18, 4)])

    def bowls(x: jax.Array) -> list[jax.Array]:
        return [(x**2).sum(), ((x - 1) ** 2).sum()]

    def limits(x: jax.Array) -> jax.Array:
        return jnp.tanh(rows @ x / 10) - 0.9

    def fit(x: jax.Array, data: jax.Array) -> list[jax.Array]:
        return [jnp.tanh(data @ x).sum(), (x**2).sum()]

    zdt1 = mocsa.problems.get("zdt1")
    return {
        "zdt1": (zdt1, 1),
        "zdt1, 1,024 seeds": (zdt1, 1024),
        "100 inequalities": (mocsa.Problem(bowls, -2, [2] * 30, inequalities=limits), 1),
        "8 equalities": (mocsa.Problem(bowls, -2, [2] * 60, equalities=lambda x: plane @ x - 1), 1),
        "4 MB of data, 256 seeds": (mocsa.Problem(fit, -1, [1] * 4, args=data), 256),
    }


@contextlib.contextmanager
def as_on_a_gpu(seeds_at_once: int, **replaced: Any) -> Iterator[None]:
    """Runs on the CPU take groups of so many seeds, at their full length of chunks."""

    def in_groups(*call: Any) -> Placement:
        return dataclasses.replace(placement_for(*call), seeds_at_once=seeds_at_once)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(device_run, "placement_for", in_groups))
        stack.enter_context(mock.patch.object(tracking, "CHUNK_SECONDS", np.inf))
        for name, stand_in in replaced.items():
            stack.enter_context(mock.patch.object(device_run, name, stand_in))
        yield


def counting(calls: Counter, method: Callable[..., Any], name: Callable[..., Phase | str]) -> Any:
    def counted(self: Any, *args: Any) -> Any:
        calls[name(*args)] += 1
        return method(self, *args)

    return counted


PASSES: Counter = Counter()  # Of each loop of unknown length, in the last run.


@contextlib.contextmanager
def naming_loops(counts_passes: bool) -> Iterator[None]:
    """Each loop that is traced gets a scope named after its line, and may add to PASSES."""

    def named(loop: Callable[..., Any]) -> Callable[..., Any]:
        def in_scope(limit: Any, body: Callable[..., Any], start: Any) -> Any:
            if isinstance(limit, int):
                return loop(limit, body, start)
            callers = reversed(traceback.extract_stack()[:-1])
            caller = next(each for each in callers if each.filename != control_flow.__file__)
            name = f"loop_{caller.name}_{caller.lineno}"
            PASSES[name] += 0

            def counted(*carry: Any) -> Any:
                jax.debug.callback(lambda: PASSES.update([name]))
                return body(*carry)

            with jax.named_scope(name):
                return loop(limit, counted if counts_passes else body, start)

        return in_scope

    loops = {name: named(getattr(control_flow, name)) for name in ("fori_loop", "while_loop")}
    with mock.patch.multiple(control_flow, **loops):
        yield


def calls_of_a_run(problem: mocsa.Problem, width: int, seed: int) -> Counter:
    """How often the engine calls each program and fetches results, for one seed of this width."""
    calls: Counter = Counter()
    PASSES.subtract(PASSES.copy())
    run = counting(calls, Engine.call, lambda name, *_: name)
    collect = counting(calls, Processes.collect, lambda *_: "fetch")
    with (
        as_on_a_gpu(1),
        naming_loops(counts_passes=True),
        mock.patch.object(Engine, "call", run),
        mock.patch.object(Processes, "collect", collect),
        mock.patch.object(widths, "usual", return_value=width),
    ):
        mocsa.minimize(problem, seed=seed, progress=False)
    return calls


@contextlib.contextmanager
def noting_command_buffers() -> Iterator[dict[Phase, set[str]]]:
    """For each program that is compiled inside, `hlo.in_command_buffers`."""
    buffered = {}

    def dumping(placement: Placement, phase: Phase, lowered: jax.stages.Lowered) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            compiled = lowered.compile({"xla_dump_to": folder})
            endings = "thunk_sequence_after_thunk_passes.txt", "thunk_metadata.txt"
            dumps = (next(Path(folder).glob(f"*.{each}")).read_text() for each in endings)
            buffered[phase] = hlo.in_command_buffers(*dumps)
        return compiled

    with mock.patch.object(engine, "_compile_phase", dumping):
        yield buffered


def compiled_programs(only: list[str] | None) -> None:
    devices, defaults = absent_gpu(), mocsa.Config()
    header = [
        "run",
        "width",
        "groups",
        "kernels a group",
        "buffered",
        "waits a group",
        "open loops",
        "GB",
    ]
    rows: list[list[Any]] = [[*header, "TF32 products"]]
    for name, (problem, seeds) in cases().items():
        if only and name not in only:
            continue
        width = widths.usual(model_of(problem), devices[0].platform, seeds)
        solver = planner.plan(model_of(problem), defaults, mocsa.Stop(), usual_width=width)
        widest = placement_for(solver, traced_args(problem), seeds, False, devices)
        with naming_loops(counts_passes=False), noting_command_buffers() as buffered:
            fitted, found = compile_to_fit(widest, MEMORY, Processes(devices))
        texts = {phase: compiled.as_text() for phase, compiled in found.programs.items()}
        totals = []
        for seed in range(COUNTED_SEEDS):
            calls = calls_of_a_run(problem, width, seed)
            parts = (
                hlo.launches(texts[each], calls[each], PASSES, buffered[each]) for each in texts
            )
            totals.append(sum(parts, Counter(waits=calls["fetch"])))
        total = max(totals, key=lambda each: each["kernels"])
        rounded = sum(map(hlo.rounded_products, texts.values()))
        counts = [total[key] for key in ("kernels", "buffered", "waits", "open loops")]
        groups = -(-seeds // fitted.seeds_at_once)
        rows.append([name, solver.model.width, groups, *counts, found.need / 1e9, rounded])
    print(tables.markdown(rows))


def host_seconds(name: str, seeds: int, generations: int, stop: mocsa.Stop | None) -> float:
    """Each program is replaced by one that returns at once, with a finished run's arrays."""
    problem, config, works = mocsa.problems.get(name), mocsa.Config(generations=generations), []
    run = Engine.call

    def keeping(*call: Any) -> Any:
        works[:] = [run(*call)]
        return works[0]

    with as_on_a_gpu(1), mock.patch.object(Engine, "call", keeping):
        mocsa.minimize(problem, config, progress=False)
    done = jax.tree.map(lambda a: jnp.repeat(a, seeds, axis=0), works[0])
    dispatch = jax.jit(lambda shared, work: shared.generations, keep_unused=True)

    def instant(shared: Any, work: Any) -> Any:
        dispatch(shared, work)
        return done

    def fitted(wide: Placement, *_: Any) -> Any:
        return wide, Compiled(dict.fromkeys(programs_for(wide.solver), instant), 1)

    with as_on_a_gpu(seeds, compile_to_fit=fitted):
        call = {"seeds": range(seeds), "stop": stop, "progress": False}
        mocsa.minimize_batch(problem, config, **call)
        return min(timed(mocsa.minimize_batch, problem, config, **call)[0] for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["programs", "host"])
    parser.add_argument("--only", nargs="+", metavar="RUN", help="rows of `programs`")
    parser.add_argument("--seeds", type=int, default=1024, help="for `host`")
    options = parser.parse_args()
    print(machine())
    if options.part == "programs":
        compiled_programs(options.only)
        return
    rows: list[list[Any]] = [["problem", "300 generations s", "30 with a tolerance s"]]
    for name in ("zdt1", "dtlz2"):
        runs = (300, None), (30, mocsa.Stop(tolerance=0.01))
        rows.append([name, *(host_seconds(name, options.seeds, *run) for run in runs)])
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
