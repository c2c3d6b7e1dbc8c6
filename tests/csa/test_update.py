"""The compiled update against the plain transcription of the paper."""

from collections import Counter

import cases
import jax
import pytest
import reference


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@jax.jit
def compiled(bank, trials, reserve, cutoff):
    return cases.papers_update(cutoff).run(bank, trials, reserve)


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
