"""Paths and functions that tests of several folders use."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mocsa_jax import indicators
from mocsa_jax.config import Stop
from mocsa_jax.drivers.compiled.placement import placement_for
from mocsa_jax.model.problem import model_of, traced_args
from mocsa_jax.solvers import planner

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "stored"
HAS_CHOICE_OF_EMITTERS = jax.__version_info__ < (0, 11)


def users_jit(function):
    """With XLA's own emitters, which the tests otherwise turn off."""
    emitters = {"xla_cpu_use_fusion_emitters": True} if HAS_CHOICE_OF_EMITTERS else {}
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0} | emitters)


def from_flax(name):
    """Flax uses private parts of JAX, so after a release of that it may not import for a while."""
    return pytest.importorskip(f"flax.{name}", exc_type=ImportError)


def slow(*values):
    """A case of a parametrized test that is left to the slow tests."""
    return pytest.param(*values, marks=pytest.mark.slow)


def two_bowls(x):
    return jnp.stack([((x - 1) ** 2).sum(), ((x + 1) ** 2).sum()])


def shifted_bowls(x, centre):
    return jnp.stack([((x - centre) ** 2).sum(), ((x + 1) ** 2).sum()])


def costly_bowls(x):
    """It counts as costly and takes no time, since its solver never has to take a step."""
    field = jnp.full(10_000, lax.stop_gradient(x[0]))
    return two_bowls(x) + 0 * lax.while_loop(lambda field: field[0] > 99, jnp.sin, field)[0]


def shortfall(result):
    """The scaled IGD+ of a front of either function, in four variables."""
    t = np.linspace(-1, 1, 500)[:, None]
    return indicators.igd_plus(result.f, 4 * (t - [1, -1]) ** 2, scaled=True)


def placed(problem, config, takes_start_points=False, **changes):
    """The placement of one seed's run on one device."""
    solver = planner.plan(model_of(problem), config, Stop())
    placement = placement_for(
        solver, traced_args(problem), 1, takes_start_points, jax.devices()[:1]
    )
    return dataclasses.replace(placement, **changes)
