"""The compiled update against the plain transcription of the paper."""

from collections import Counter

import cases
import jax
import numpy as np
import pytest
import reference

from mocsa_jax import Config
from mocsa_jax.core import reductions
from mocsa_jax.core.update import update

CONFIG = Config.paper(bank_size=3, max_bank_size=cases.SLOTS, reserve_size=cases.RESERVE)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@jax.jit
def compiled(bank, trials, reserve, cutoff):
    return update(bank, trials, reserve, cases.rules(cutoff), CONFIG)


def run(bank, trials, reserve, cutoff):
    padded = trials + [None] * (cases.TRIALS - len(trials))
    outcome = compiled(*map(cases.arrays, (bank, padded, reserve)), cutoff)
    return cases.lists(outcome.bank), cases.lists(outcome.reserve)


@pytest.mark.optimized
def test_agrees_with_the_paper_after_every_trial():
    seen = Counter()
    for seed in range(90):
        bank, trials, reserve, cutoff = cases.case(seed)
        start = list(bank), list(reserve)
        for count, trial in enumerate(trials, 1):
            reference.update(bank, [trial], reserve, cutoff, seen)
            # From the start each time, so that every way of cutting the windows is tried.
            assert run(start[0], trials[:count], start[1], cutoff) == (bank, reserve), (seed, count)
    assert len(seen) == 9 and min(seen.values()) >= 20, seen


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_integer_reductions_agree_with_numpy(dtype):
    rng = np.random.default_rng(0)
    values = np.array([-np.inf, -1e30, -2, -1e-30, 0, 1e-30, 0.5, 3, 1e30, np.inf], dtype)
    for rows in (1, 2, 7, 700):
        matrix = rng.choice(values, (rows, 300))
        first = matrix.argmin(axis=0)
        np.testing.assert_array_equal(reductions.least(matrix), matrix.min(axis=0))
        np.testing.assert_array_equal(reductions.row_of_least(matrix), first)
        second = np.sort(np.vstack([matrix, np.full(300, np.inf)]), axis=0)[1]
        np.testing.assert_array_equal(reductions.least_without(matrix, first), second)
