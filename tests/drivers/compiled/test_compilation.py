"""Tracing, purity, and what can be checked of the GPU path without a GPU."""

import dataclasses
import gc
import re
import subprocess
import sys

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from comparing import assert_identical
from jax.extend.mlir import ir
from shared import placed, slow, users_jit

import mocsa_jax as mocsa
from mocsa_jax.config import REFINEMENTS
from mocsa_jax.drivers.compiled import engine

CONSTRAINED = mocsa.Problem(
    lambda x: [(x**2).sum(), x[0]],
    0,
    [3, 3, 3],
    inequalities=lambda x: x[0] - 2,
    equalities=lambda x: x[1] - x[2],
    integer=[True, False, False],
    maximize=[False, True],
)
VARIANTS = {
    "default": mocsa.Config(keep_fronts=True),
    "paper": mocsa.Config.paper(),
    "sequential": mocsa.Config(parallel_update=False, minimizer=None),
    "plain parallel": mocsa.Config.paper(parallel_update=True, minimizer=None),
    "optax": mocsa.Config(minimizer=optax.sgd(0.1)),
}


def test_new_seeds_generations_and_data_do_not_trace_again(small):
    traces = []

    def objectives(x, centre):
        traces.append(1)
        return [(x**2).sum(), ((x - centre) ** 2).sum()]

    problem = mocsa.Problem(objectives, -3, [3, 3], args=1.0)
    first = mocsa.minimize(problem, small, seed=5)
    moved = problem.with_args(jnp.float32(-2))
    traced, compiled = len(traces), engine._kept_for.cache_info().misses
    assert_identical(first, mocsa.minimize(problem, small, seed=5))
    assert_identical(first, mocsa.minimize_batch(problem, small, seeds=[1, 5, 2])[1])
    other = mocsa.minimize(problem, dataclasses.replace(small, generations=45), seed=6)
    assert mocsa.minimize(moved, small).x.mean() < -0.5 < 0.3 < other.x.mean()
    assert (len(traces), engine._kept_for.cache_info().misses) == (traced, compiled)
    assert not np.array_equal(first.x, other.x)


@pytest.mark.slow
def test_init_and_step_under_jit_vmap_and_scan(small):
    def objectives(x, centre):
        return [(x**2).sum(), ((x - centre) ** 2).sum()]

    problem = mocsa.Problem(objectives, -3, [3, 3], args=1.0)

    def solve(problem, config, key):
        state = mocsa.init(problem, config, key)
        return jax.lax.scan(lambda s, _: mocsa.step(problem, config, s), state, length=30)

    centres, keys = jnp.array([1.0, -2.0]), jax.random.split(jax.random.PRNGKey(0))
    both = jax.vmap(lambda centre, key: solve(problem.with_args(centre), small, key))
    states, infos = users_jit(both)(centres, keys)
    assert states.generation.tolist() == [30, 30] and infos.accepted.shape == (2, 30)
    np.testing.assert_allclose(infos.best[:, -1], 0, atol=1e-3)
    np.testing.assert_allclose(states.x.mean(axis=(1, 2)), centres / 2, atol=0.2)
    with pytest.raises(ValueError, match=r"needs jax\.vmap"):
        mocsa.step(problem, small, states)


def traced(config, **changes):
    return dict(engine.trace_programs(placed(CONSTRAINED, config, True, **changes))).values()


@pytest.mark.parametrize("seeds_at_once", [1, 3])
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_every_variant_lowers_for_cuda_cleanly(name, seeds_at_once):
    config = VARIANTS[name]
    programs = traced(config, seeds_at_once=seeds_at_once)
    text = "".join(each.lower(lowering_platforms=("cuda",)).as_text() for each in programs)
    assert "stablehlo.reduce" in text and not re.search(r"python\w*callback|f64", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot" in line)
    # Writing the perturbed scouts among the trials under vmap is the only scatter.
    assert all(
        "unique_indices = true" in line
        for line in text.splitlines()
        if 'stablehlo.scatter"' in line
    )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ["default", "paper", "optax"])
@pytest.mark.slow
def test_no_silent_promotion(name, x64, strict):
    with jax.enable_x64(x64):
        state = jax.eval_shape(mocsa.init, CONSTRAINED, VARIANTS[name], jax.random.key(0))
    floats = {leaf.dtype for leaf in jax.tree.leaves(state) if leaf.dtype.kind == "f"}
    assert floats == {np.dtype(np.float64 if x64 else np.float32)}


def branches(traced, platform):
    """How many there are. A choice between platforms leaves some that are decided already."""
    found = []

    def note(operation):
        if operation.name in ("stablehlo.case", "stablehlo.if") and len(operation.regions) > 1:
            found.append("stablehlo.constant" not in str(operation.operands[0]))
        return ir.WalkResult.ADVANCE

    traced.lower(lowering_platforms=(platform,)).compiler_ir().operation.walk(note)
    return sum(found)


@pytest.mark.parametrize("name", ["default", slow("optax")])
def test_a_gpu_meets_few_loops_and_branches(name):
    """At each of them it waits for the host, unless its length is fixed."""
    generations, local_phase = traced(VARIANTS[name])
    for program in (generations, local_phase):  # The generations, and whether scouts go.
        assert len(re.findall(r"\bwhile\[", str(program.jaxpr))) == 1
    assert branches(generations, "cuda") == 1  # Whether it is the first bank.
    assert branches(local_phase, "cuda") == 0


def test_on_a_gpu_the_parallel_update_has_no_loop_or_branch():
    bank, trials, reserve, cutoff = cases.case(0)
    config = mocsa.Config(bank_size=cases.SLOTS, reserve_size=cases.RESERVE)
    update = jax.jit(lambda *sets: cases.survival(config, cutoff).run(*sets))
    traced = update.trace(*map(cases.arrays, (bank, trials, reserve)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.reduce" in text and not re.search(r"stablehlo\.(while|scatter)", text)
    assert (branches(traced, "cuda"), branches(traced, "cpu")) == (0, 1)


@pytest.mark.slow
def test_every_refinement_changes_the_program():
    def program(**settings):
        return str([each.jaxpr for each in traced(mocsa.Config(**settings))])

    texts = {program(**{name: False}) for name in REFINEMENTS} | {program()}
    assert len(texts) == len(REFINEMENTS) + 1


def test_importing_changes_no_setting_and_loads_no_plotting():
    code = """
import sys, jax
before = dict(jax.config.values)
import mocsa_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pymoo", "moocore"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("collecting", [False, True])
def test_a_failed_compilation_leaves_the_garbage_collector_as_it_was(collecting, monkeypatch):
    monkeypatch.setattr(engine, "trace_programs", lambda _: 1 / 0)
    gc.enable() if collecting else gc.disable()
    try:
        with pytest.raises(ZeroDivisionError):
            mocsa.minimize(mocsa.Problem(lambda x: x, 0, [1, 1]))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
