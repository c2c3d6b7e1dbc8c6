import gc
import os

import jax
import jax.numpy as jnp
import pytest

import mocsa_jax as mocsa
from mocsa_jax.run import chunk

os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Many tests compile the same program."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("programs")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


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
        monkeypatch.setitem(chunk._CPU_OPTIONS, "xla_backend_optimization_level", 0)
    monkeypatch.setitem(chunk._CPU_OPTIONS, "xla_cpu_parallel_codegen_split_count", 1)
    jax.config.update("jax_disable_most_optimizations", quick)


def two_bowls(x):
    return jnp.stack([((x - 1) ** 2).sum(), ((x + 1) ** 2).sum()])


@pytest.fixture(scope="session")
def bowls():
    return mocsa.Problem(two_bowls, [-3] * 4, [3] * 4)


@pytest.fixture(scope="session")
def small():
    """Settings for tests of the machinery around a run."""
    return mocsa.Config(generations=40, bank_size=12, parents=6, crossovers=8, reserve_size=40)


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For child processes, which compile quickly and share a cache of their own."""
    return os.environ | {
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }
