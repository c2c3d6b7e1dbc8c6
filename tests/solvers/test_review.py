"""Progress is judged on the front's present scales, whichever a mission was set in."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

from mocsa_jax.local.minimizer import Scalarization
from mocsa_jax.solvers.mocsa.review import _cost_of_a_spread
from mocsa_jax.state.state import Normalization
from mocsa_jax.tools.compression import Compression

SCOUTS, OBJECTIVES = 20, 3


def test_the_cost_of_a_spread_is_what_a_small_share_of_it_saves():
    rng, share = np.random.default_rng(0), 1e-6
    f, weights, logarithms, is_compressed = rng.random((4, SCOUTS, OBJECTIVES))
    unit, spread = 1e-3**logarithms, np.array([0.5, 2, 30])
    then = Compression(np.zeros_like(f), 50.0 * (is_compressed < 0.5))
    now = Compression(np.zeros(OBJECTIVES), np.array([0.0, 0, 10]))

    better = np.where(now.applies, now.undone(now.of(f) - share * spread), f - share * spread)
    saved = (weights * (then.of(f) - then.of(better)) / unit).sum(axis=1)

    scalarization = Scalarization(None, unit, weights, None, then)
    scouts = SimpleNamespace(best=SimpleNamespace(f=jnp.asarray(f)), scalarization=scalarization)
    found = _cost_of_a_spread(Normalization(None, spread, now), scouts)
    np.testing.assert_allclose(found, saved / share, rtol=0.1)  # JAX has a `rough_log`.
