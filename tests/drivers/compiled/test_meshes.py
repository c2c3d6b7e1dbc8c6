"""Runs inside the user's own mesh, and functions of arrays that live on one."""

import subprocess
import sys

import pytest

JOB = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import mocsa_jax as mocsa

config = mocsa.Config(generations=10, bank_size=6, parents=3, crossovers=4, reserve_size=6)
data = np.arange(8, dtype=np.float32).reshape(4, 2) / 28

def check(result):
    assert result.feasible and len(result) == 6 and result.gradient_evaluations
    np.testing.assert_allclose(result.f[:, 0], (result.x @ data.T).sum(axis=1), atol=1e-5)

def state(inner, **more):
    objectives = lambda x, *a: [inner(x, *a).sum(), ((x - 1) ** 2).sum()]
    return mocsa.Problem(objectives, 0, [1, 1], inequalities=lambda *a: inner(*a) - 0.4, **more)

mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))
sharded = jax.device_put(data, NamedSharding(mesh, P("rows")))
closing = state(jax.jit(lambda x: sharded @ x))
for result in mocsa.minimize_batch(closing, config, seeds=[0, 1]):
    check(result)
check(mocsa.minimize(state(lambda x, a: a @ x, args=sharded), config, checkpoint="run"))
given = state(lambda x, a: a @ x, args=sharded)
check(mocsa.minimize_batch(given, config, args=[sharded / 2, data])[1])
least = lambda a: mocsa.solve(given.with_args(a), config, jax.random.key(0)).f[:, 1].min()
assert least(3 * sharded) > 0.5
with jax.set_mesh(mesh):
    slopes = np.asarray(jax.jit(jax.grad(least))(3 * sharded))
assert abs(slopes[:3]).max() < 1e-3 and slopes[3].max() > 0.1
found = mocsa.step(closing, config, mocsa.init(closing, config, jax.random.key(0)))[0]
np.testing.assert_allclose(found.f, closing.evaluate(np.asarray(found.x))[0], atol=1e-5)

with jax.set_mesh(mesh):
    meshes = []
    note = lambda _: meshes.append(jax.sharding.get_mesh())
    plain = state(lambda x: data @ x)
    for result in mocsa.minimize_batch(plain, config, seeds=[0, 1], callback=note):
        check(result)
    assert set(meshes) == {mesh}
    check(mocsa.minimize(state(lambda x: jax.sharding.reshard(data @ x, P("rows"))), config))

loose = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
spread = jax.device_put(data, NamedSharding(loose, P("rows")))
with jax.set_mesh(loose):
    check(mocsa.minimize(state(lambda x, a: (a + spread) @ x / 2, args=spread), config))
"""


@pytest.mark.slow
def test_meshes(environment, tmp_path):
    subprocess.run([sys.executable, "-c", JOB], env=environment, cwd=tmp_path, check=True)
