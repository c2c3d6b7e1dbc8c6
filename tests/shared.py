"""Paths and functions that tests of several folders use."""

from pathlib import Path

import jax.numpy as jnp

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "stored"


def two_bowls(x):
    return jnp.stack([((x - 1) ** 2).sum(), ((x + 1) ** 2).sum()])
