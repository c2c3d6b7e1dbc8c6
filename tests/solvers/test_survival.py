"""The parallel update and its refinements against a plain statement of their rules."""

import functools

import cases
import jax
import numpy as np
import pytest
from reference import distance as euclidean
from reference import filled

from mocsa_jax import Config
from mocsa_jax.solvers.mocsa import survival
from mocsa_jax.solvers.mocsa.scouts import THOROUGH
from mocsa_jax.solvers.mocsa.survival import (
    CROWDED,
    FAR_LEAD,
    LAG_COST,
    LAG_COST_IN_SPACING,
    LEAD_REWARD,
    NEAR_MISS,
    NEW_RECORD,
    OWN_PLACE,
    SECOND_PLACE,
)
from mocsa_jax.solvers.scaled_space import even_spacing
from mocsa_jax.tools.pareto import TRADEOFF_BOUND

CONFIG = Config(bank_size=cases.SLOTS, reserve_size=cases.RESERVE + 7)
FEW_WORST = 3


@functools.cache
def order(s):
    return np.array(s.f) + TRADEOFF_BOUND * np.clip(s.f, -1, 2).sum()


@functools.cache
def dominates(a, b):
    if a.penalty != b.penalty:
        return a.penalty < b.penalty
    return (order(a) <= order(b)).all() and (order(a) < order(b)).any()


@functools.cache
def apart(a, b):
    return abs(np.subtract(a.f, b.f)).sum()


def extremes(bank, keys):
    """The non-dominated member that is best in each objective."""
    front = [i for i in keys if keys[i][0] == 0]
    return [min(front, key=lambda i: order(bank[i])[j]) for j in range(cases.M) if front]


def standing(bank, reserve):
    """For each member: its fitness as a key (lower is better), nearest distances and spacing."""
    keys, nearest = {}, {}
    for i in filled(bank):
        others = [bank[j] for j in filled(bank) if j != i]
        nearest[i] = [*sorted(apart(bank[i], other) for other in others), np.inf][:2]
        by_reserve = any(dominates(kept, bank[i]) for kept in reserve if kept)
        n = sum(dominates(other, bank[i]) for other in others) + by_reserve
        keys[i] = n, -sum(dominates(bank[i], other) for other in others), -sum(nearest[i]), -i
    ends, spacing = extremes(bank, keys), {}
    for i in keys:
        better = [j for j in keys if (keys[j] < keys[i] or j in ends) and i not in ends]
        spacing[i] = min((apart(bank[i], bank[j]) for j in better), default=np.inf)
    weak = sorted((i for i in keys if keys[i][0]), key=keys.get, reverse=True)
    return (
        keys,
        nearest,
        spacing,
        weak + sorted((i for i in keys if i not in weak), key=spacing.get),
    )


def few_worst(bank, reserve):
    """The dominated and the crowded members, or else a few of the worst."""
    keys, nearest, rooms, worst_first = standing(bank, reserve)
    usual_room = sum(min(nearest[i][1], 1) for i in keys if keys[i][0] == 0) / len(bank)
    spare = sum(keys[i][0] > 0 or rooms[i] < CROWDED * usual_room for i in keys)
    return worst_first[: max(FEW_WORST, spare)]


def challenge(t, index, bank, reserve, cutoff):
    """(rival, merit, clearance) of a winning trial, or None."""
    keys, nearest, rooms, _ = standing(bank, reserve)
    neighbor, runner_up = sorted(keys, key=lambda i: apart(t, bank[i]))[:2]
    candidates = few_worst(bank, reserve)
    worst = candidates[(neighbor + SECOND_PLACE * (index % 2)) % len(candidates)]
    dominant = dominates(t, bank[neighbor])
    slope = 0 if dominant or min(t.f) < 0 else NEAR_MISS
    leads = [order(t) - order(kept) for kept in reserve if kept and kept.penalty == 0]
    by_reserve = any(
        d.max() > 0 and -d.min() <= slope * np.clip(d.max() - FAR_LEAD, 0, 1) for d in leads
    )
    n = sum(dominates(bank[i], t) for i in keys) + by_reserve
    m = sum(dominates(t, bank[i]) for i in keys)
    lag = {i: sum(t.f) - sum(bank[i].f) for i in keys}
    spacing = min(apart(t, bank[i]) - LAG_COST_IN_SPACING * max(lag[i], 0) for i in keys)
    claim = (
        apart(t, bank[runner_up]) - (LAG_COST if lag[neighbor] > 0 else LEAD_REWARD) * lag[neighbor]
    )

    closest = min([i for i in keys if keys[i][0]] or keys, key=lambda i: euclidean(t.x, bank[i].x))
    own_place = OWN_PLACE * even_spacing(cases.M, CONFIG)
    adds = n == 0 and spacing > own_place
    rival = worst if adds or euclidean(t.x, bank[closest].x) > cutoff else closest
    isolation = nearest[rival][0] + min(nearest[rival][1], apart(t, bank[rival]))
    ours = n, -m, -apart(t, bank[neighbor]) - apart(t, bank[runner_up])
    fitter = ours < (*keys[rival][:2], -isolation) and not dominates(bank[rival], t)
    verdict = None
    if keys[rival][0] and (dominates(t, bank[rival]) or fitter):
        space = max(spacing, claim) if rival == neighbor else spacing
        verdict = rival, (m + min(space, 1)) / (len(bank) + 1) - n, own_place / 2 if adds else 0
    elif (
        n == 0
        and keys[worst][0] == 0
        and spacing > (enough := THOROUGH.enough_to_cross * rooms[worst])
    ):
        verdict = worst, spacing - enough, enough
    gain = min(claim - nearest[neighbor][0], 1)
    if n == 0 and keys[neighbor][0] == 0 and (dominant or (gain > 0 and verdict is None)):
        verdict = neighbor, gain, 0 if dominant else nearest[neighbor][0]
    gains = [(order(bank[i]) - order(t))[j] for j, i in enumerate(extremes(bank, keys))]
    if verdict is None and n == 0 and max(gains, default=0) > NEW_RECORD:
        verdict = neighbor, max(gains), 0
    if verdict and t.penalty == 0 == bank[verdict[0]].penalty:
        held = [
            gain for gain, i in zip(gains, extremes(bank, keys), strict=True) if i == verdict[0]
        ]
        return verdict if min(held, default=0) >= 0 else None
    return verdict


def plain_update(bank, trials, reserve, cutoff):
    challengers = {}
    for member in bank:
        better = [kept for kept in reserve if kept and member and dominates(kept, member)]
        trials = [*trials, min(better, key=lambda kept: apart(kept, member), default=None)]
    for index in filled(trials):
        verdict = challenge(trials[index], index, bank, reserve, cutoff)
        if verdict and (verdict[0] not in challengers or verdict[1] > challengers[verdict[0]][1]):
            challengers[verdict[0]] = trials[index], *verdict[1:]
    after = list(bank)
    for slot, (trial, merit, clearance) in challengers.items():
        ahead = [c[0] for other, c in challengers.items() if (c[1], -other) > (merit, -slot)]
        if all(apart(trial, other) >= clearance for other in ahead):
            after[slot] = trial
    return after


@pytest.fixture(scope="module")
def outcomes():
    found = []
    with jax.enable_x64(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(survival, "MEMBERS_PER_WORST", cases.SLOTS // FEW_WORST)
        compiled = jax.jit(lambda sets, cutoff: cases.survival(CONFIG, cutoff).run(*sets))
        for seed in range(60):
            bank, trials, reserve, cutoff = cases.case(seed, grid=2**20)
            trials, reserve = trials[:-2], reserve + [None] * 7
            if len(filled(bank)) >= FEW_WORST:
                after = compiled(list(map(cases.arrays, (bank, trials, reserve))), cutoff)
                found.append(((bank, trials, reserve, cutoff), after))
    return found


def test_the_bank_agrees_with_the_plain_rules(outcomes):
    for given, after in outcomes:
        assert cases.lists(after.bank) == plain_update(*given)
    assert sum(int(after.accepted) for _, after in outcomes) > 2 * len(outcomes)


def test_the_reserve_holds_known_solutions_that_no_member_dominates(outcomes):
    grown = 0
    for (bank, trials, reserve, *_), after in outcomes:
        kept, members = (
            [s for s in cases.lists(each) if s] for each in (after.reserve, after.bank)
        )
        assert set(kept) <= {*bank, *trials, *reserve}
        assert not any(dominates(member, solution) for member in members for solution in kept)
        grown += len(kept) > len(filled(reserve))
    assert grown > len(outcomes) / 2
