"""Nearly all of the tests' time is tracing and compiling, so they share what they can of both.

A test that takes the same `Problem` object and `Config` as another traces nothing. One that builds
an equal problem, in any process or run, traces but finds its compiled programs on disk.
"""

import dataclasses
import gc
import os
from unittest import mock

import jax
import pytest
from shared import HAS_CHOICE_OF_EMITTERS, ROOT, costly_bowls, shifted_bowls, two_bowls

import mocsa_jax as mocsa
from mocsa_jax.drivers.ask_tell import bank, search
from mocsa_jax.drivers.compiled import stored_programs
from mocsa_jax.drivers.compiled.placement import placement_for
from mocsa_jax.drivers.compiler import CPU_OPTIONS
from mocsa_jax.solvers import widths

os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.

PROGRAM_CACHE = {
    "jax_compilation_cache_dir": str(ROOT / ".programs_cache"),
    "jax_compilation_cache_max_size": 10**9,  # With a limit, JAX also locks the folder.
    "jax_persistent_cache_min_compile_time_secs": 0.2,
}


# The package's own programs do without these emitters, but `init`, `step` and anything under a
# test's `jit` would take longer to compile. A few tests keep them through `users_jit`.
QUICK_EMITTERS = "--xla_cpu_use_fusion_emitters=false" if HAS_CHOICE_OF_EMITTERS else ""
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {QUICK_EMITTERS}".strip()


@pytest.fixture(scope="session", autouse=True)
def shared_programs():
    jax.config.update("jax_traceback_in_locations_limit", 0)  # Lowering would walk pytest's stack.
    for name, value in PROGRAM_CACHE.items():
        jax.config.update(name, value)


@pytest.fixture(scope="session", autouse=True)
def shared_banks():
    """The programs of a black box never call its functions, so alike ones can share them."""
    kept = {}

    def once(solver):
        model = solver.model
        key = (
            repr(
                [
                    *stored_programs.layout_of(model.space),
                    model.sizes,
                    model.maximize,
                    model.has_limits,
                    model.logarithmic,
                ]
            ),
            solver.config,
        )
        return kept[key] if key in kept else kept.setdefault(key, bank.compiled(solver))

    with mock.patch.object(search, "compiled", once):
        yield


@pytest.fixture(autouse=True)
def traced_anew(monkeypatch):
    """Tests patch the package, which the key of a stored program cannot see."""
    monkeypatch.setattr(stored_programs, "folder", lambda: None)


@pytest.fixture(autouse=True)
def planned_as_on_a_cpu(monkeypatch):
    """So that the tests also hold on a GPU. Those of wide runs name their width."""
    monkeypatch.setattr(widths, "WIDEST_USUAL", 1)


@pytest.fixture
def in_groups(monkeypatch):
    """Call it to run so many seeds at once under `vmap`, as an accelerator does."""

    def use(seeds_at_once, **changes):
        def as_on_a_gpu(*call):
            return dataclasses.replace(placement_for(*call), seeds_at_once=seeds_at_once, **changes)

        monkeypatch.setattr("mocsa_jax.drivers.compiled.run.placement_for", as_on_a_gpu)

    return use


@pytest.fixture
def strict():
    """Fail on any silent promotion of rank or dtype."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True)
def quick_compile(request, monkeypatch):
    """Skip machine-code optimization, which is most of the time of a short run."""
    quick = request.node.get_closest_marker("optimized") is None
    if quick:
        monkeypatch.setitem(CPU_OPTIONS, "xla_backend_optimization_level", 0)
    monkeypatch.setitem(CPU_OPTIONS, "xla_cpu_parallel_codegen_split_count", 1)
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(scope="session")
def bowls():
    return mocsa.Problem(two_bowls, [-3] * 4, [3] * 4)


@pytest.fixture(scope="session")
def shifted():
    """As `bowls`, but the first centre is its `args`."""
    return mocsa.Problem(shifted_bowls, [-3] * 4, [3] * 4, args=1.0)


@pytest.fixture(scope="session")
def costly():
    """As `bowls`, but its runs are adaptive."""
    return mocsa.Problem(costly_bowls, [-3] * 4, [3] * 4)


@pytest.fixture(scope="session")
def small():
    """Settings for tests of the machinery around a run."""
    return mocsa.Config(generations=40, bank_size=12, parents=6, crossovers=8, reserve_size=40)


@pytest.fixture(scope="session")
def environment():
    """For child processes, which compile quickly and use the same cache."""
    cache = {name.upper(): str(value) for name, value in PROGRAM_CACHE.items()}
    # A process that a test kills may leave half an entry, which is then compiled anew.
    cache["PYTHONWARNINGS"] = "ignore:Error reading persistent compilation cache"
    return (
        os.environ | cache | {"XLA_FLAGS": f"--xla_backend_optimization_level=0 {QUICK_EMITTERS}"}
    )
