import jax
import numpy as np
import pytest

from mocsa_jax.state.solutions import Solutions, without_duplicates


@pytest.mark.parametrize("seed", range(5))
def test_dropping_duplicates_agrees_with_a_set(seed):
    rng = np.random.default_rng(seed)
    x, present = rng.integers(3, size=(70, 3)).astype("f4"), rng.random(70) < 0.7
    scores = np.where(present[:, None], np.zeros((70, 4), "f4"), np.inf)
    seen, plain = set(), []
    for row, here in zip(map(tuple, x), present, strict=True):
        plain.append(here and row not in seen)
        seen |= {row} if here else set()
    found = jax.jit(without_duplicates)(
        Solutions(x[10:], scores[10:]), Solutions(x[:10], scores[:10])
    )
    assert found.present.tolist() == plain[10:]
