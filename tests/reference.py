"""Algorithms 2 to 4 of the paper, transcribed line by line in plain Python and NumPy.

The bank and the reserve are lists of slots, with None for an empty one. Where the paper leaves a
tie open, the earlier slot is taken.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np


class Solution(NamedTuple):
    x: tuple
    f: tuple
    penalty: float


def dominates(a, b):
    if a.penalty != b.penalty:
        return a.penalty < b.penalty
    return all(i <= j for i, j in zip(a.f, b.f, strict=True)) and a.f != b.f


def distance(a, b):
    return float(np.sqrt(sum((i - j) ** 2 for i, j in zip(a, b, strict=True))))


def filled(slots):
    return [i for i, solution in enumerate(slots) if solution is not None]


def fitness(i, population):
    others = [population[j] for j in filled(population) if j != i]
    n = sum(dominates(other, population[i]) for other in others)
    m = sum(dominates(population[i], other) for other in others)
    lengths = sorted(distance(population[i].f, other.f) for other in others) + [np.inf] * 2
    return n, m, lengths[0] + lengths[1]


def compare(i, j, population):
    """Algorithm 2: the better of i and j."""
    (n_i, m_i, d_i), (n_j, m_j, d_j) = fitness(i, population), fitness(j, population)
    if n_i != n_j:
        return i if n_i < n_j else j
    if m_i != m_j:
        return i if m_i > m_j else j
    return i if d_i > d_j else j


def worst(bank):
    found, *others = filled(bank)
    for i in others:
        if compare(found, i, bank) == found:
            found = i
    return found


def dominated_slots(bank):
    return [i for i in filled(bank) if fitness(i, bank)[0] > 0]


def update(bank, trials, reserve, cutoff, seen=None):
    """Algorithm 3, in place. `seen` counts the branches taken."""
    seen = Counter() if seen is None else seen
    for t in filter(None, trials):
        w = min(dominated_slots(bank) or filled(bank), key=lambda i: distance(t.x, bank[i].x))
        far = distance(t.x, bank[w].x) > cutoff
        x = worst(bank) if far else w
        seen["far" if far else "near"] += 1
        if dominates(t, bank[x]):
            seen["dominates"] += 1
            bank[x] = t
        elif dominates(bank[x], t):
            seen["dominated"] += 1
        elif compare(len(bank), x, [*bank, t]) == x:
            seen["less fit"] += 1
        else:
            select(t, x, bank, reserve, seen)


def select(t, x, bank, reserve, seen):
    """Algorithm 4."""
    dominated = dominated_slots(bank)
    if len(filled(bank)) - len(dominated) < len(filled(bank)) / 2 or x in dominated:
        seen["plain replacement"] += 1
        bank[x] = t
        return
    leaving, better = bank[x], [i for i in filled(reserve) if dominates(reserve[i], t)]
    if better:
        seen["recall"] += 1
        u = min(better, key=lambda i: distance(t.f, reserve[i].f))
        bank[x], reserve[u] = reserve[u], None
    else:
        seen["through the reserve"] += 1
        bank[x] = t
    for i in filled(reserve):
        if dominates(leaving, reserve[i]):
            reserve[i] = None
    if any(dominates(reserve[i], leaving) for i in filled(reserve)):
        return
    if None in reserve:
        reserve[reserve.index(None)] = leaving
    else:
        seen["full reserve"] += 1
        reserve[min(filled(reserve), key=lambda i: distance(leaving.f, reserve[i].f))] = leaving
