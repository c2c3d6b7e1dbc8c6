"""Names that JAX and XLA do not promise. If one changed, our code would go on and be wrong."""

import mmap
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback, pallas

from mocsa_jax.drivers import compiler, memory
from mocsa_jax.model import work
from mocsa_jax.tools.jax_modes import constants, on_cpu
from mocsa_jax.workers.shipping import JAX_DEFAULTS

LIKE = jax.ShapeDtypeStruct((8, 8), np.float32)
linalg = lax.linalg
# A function of a matrix for each primitive that `work.py` names.
MAKERS = {
    "pure_callback": lambda a: jax.pure_callback(np.sin, LIKE, a),
    "io_callback": lambda a: io_callback(np.sin, LIKE, a),
    "ffi_call": lambda a: jax.ffi.ffi_call("any", LIKE)(a),
    "pallas_call": lambda a: pallas.pallas_call(lambda _, __: None, LIKE)(a),
    "lu": linalg.lu,
    "cholesky": linalg.cholesky,
    "qr": linalg.qr,
    "geqrf": lambda a: jnp.linalg.qr(a, mode="raw"),
    "geqp3": lambda a: jax._src.lax.linalg.geqp3(a, jnp.zeros(8, jnp.int32)),
    "householder_product": lambda a: linalg.householder_product(a, a[0]),
    "eig": linalg.eig,
    "eigh": linalg.eigh,
    "svd": linalg.svd,
    "schur": linalg.schur,
    "hessenberg": linalg.hessenberg,
    "ormqr": lambda a: linalg.ormqr(a, a[0], a),
    "tridiagonal": linalg.tridiagonal,
    "triangular_solve": lambda a: linalg.triangular_solve(a, a),
    "tridiagonal_solve": lambda a: linalg.tridiagonal_solve(a[0], a[1], a[2], a),
    "gather": lambda a: a[np.array([3, 1])],
    "slice": lambda a: lax.slice(a, (0, 0), (2, 2)),
    "dynamic_slice": lambda a: lax.dynamic_slice(a, (0, 0), (2, 2)),
    "dynamic_update_slice": lambda a: lax.dynamic_update_slice(a, a[:2], (0, 0)),
}


def jaxpr_of(function):
    return jax.make_jaxpr(function)(LIKE)


def test_each_primitive_that_work_names_is_made_below():
    named = work._FOREIGN | work._LAPACK | work._READS_A_PART | work._WRITES_A_PART
    assert named == MAKERS.keys()


@pytest.mark.parametrize("name", MAKERS)
def test_a_primitive_has_its_name(name):
    assert work._calls_any(jaxpr_of(MAKERS[name]), {name})


def test_products_and_loops_have_their_names_and_parameters():
    def convolved(a):
        return lax.conv(a[None, None], jnp.ones((1, 1, 4, 4)), (1, 1), "VALID")

    def scanned(a):
        return lax.scan(lambda a, _: (jnp.sin(a), None), a, length=5)[0]

    assert work.work_of(jaxpr_of(lambda a: a @ a)) == 8**3 / work.PRODUCTS_PER_OPERATION + 64
    assert work.work_of(jaxpr_of(convolved)) == 64 + 25 * 16 / work.PRODUCTS_PER_OPERATION + 25
    assert work.work_of(jaxpr_of(scanned)) == 5 * 64
    looped = jaxpr_of(lambda a: lax.while_loop(lambda a: False, jnp.sin, a))
    assert work.work_of(looped) == work.PASSES_OF_A_WHILE * 64


def test_what_a_function_closes_over_is_found_at_any_depth():
    table = np.arange(64, dtype=np.float32).reshape(8, 8)
    nested = jax.jit(lambda a: lax.fori_loop(0, 2, lambda _, b: b + table, a))
    assert any(np.array_equal(each, table) for each in constants(jaxpr_of(nested)))


def test_a_compiled_program_accounts_for_its_memory():
    account = jax.jit(jnp.sin).lower(LIKE).compile().memory_analysis()
    assert account.argument_size_in_bytes == account.output_size_in_bytes == 256
    assert account.temp_size_in_bytes + account.generated_code_size_in_bytes >= 0


def test_running_out_of_memory_is_recognized():
    def too_large(x):  # More bytes than a process has addresses.
        return jnp.sort(jnp.full(2**24, x)[:, None] * jnp.arange(2.0**24), axis=0)[1, 1]

    with on_cpu(), pytest.raises(Exception, match="memory") as raised:
        jax.jit(too_large)(1.0).block_until_ready()
    assert memory.is_exhausted(raised.value)


def test_xla_knows_our_options():
    gone = set(compiler._cpu_options(False)) - set(compiler.options_for("cpu", False))
    assert gone == (set() if jax.__version_info__ < (0, 11) else {"xla_cpu_use_fusion_emitters"})


def test_xla_has_the_passes_that_we_skip():
    """It takes any name without a word, so this looks into the library."""
    files = Path(jaxlib.__file__).parent.rglob("*.*")
    with max(files, key=lambda file: file.stat().st_size).open("rb") as file:
        library = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    names = [compiler._THREADING_PASS, *compiler._SKIPPED_PASSES]
    assert [name for name in names if library.find(name.encode()) < 0] == []


@pytest.mark.parametrize("flag", JAX_DEFAULTS)
def test_a_flag_that_workers_are_sent_has_its_default_and_its_context(flag):
    assert jax.config.values[flag] == JAX_DEFAULTS[flag]
    assert callable(getattr(jax, flag.removeprefix("jax_")))


def test_importing_the_package_touches_nothing_that_is_deprecated():
    """Other packages are imported first, since their own deprecations are not ours to mend."""
    strictly = "import warnings; warnings.simplefilter('error'); import mocsa_jax"
    subprocess.run([sys.executable, "-c", f"import jax, optax; {strictly}"], check=True)
