"""The moves of each kind of variable, and the fast paths of discrete search."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax import Binary, Choice, Integer, Permutation, Real
from mocsa_jax.core import climbing
from mocsa_jax.core.solutions import Solutions, unlike
from mocsa_jax.local.goal import Goal
from mocsa_jax.model.space import Space
from mocsa_jax.randomness import Dice

SPACES = {
    "bits": Binary(30),
    "table": Binary((4, 5)),
    "choices": [Choice([1, 2, 5], shape=4), Choice([7]), Choice(range(9))],
    "order": Permutation(9),
    "tiny": [Permutation(1), Permutation(2), Binary(), Choice([3]), Integer(2, 2)],
    "mixed": [Real(1e-3, 1e3, log=True), Integer(-3, 3, shape=2), Permutation(5), Binary(3)],
}


def space_of(variables):
    return Space(None, None, variables=variables)


def family(space, count=2000):
    """Random parents, their children, and their mutants."""

    def make(key):
        moves, dice = space.moves, [Dice.of(key, jnp.int32(i)) for i in range(5)]
        a, b, c = (moves.settled(moves.sample(count, own), own) for own in dice[:3])
        changed = moves.crossover(a, b, c, dice[3]), moves.mutation(a, dice[4])
        anew = moves.redrawn(a, jnp.linspace(0, 2, count), dice[3])
        return a, *(moves.settled(x, dice[4]) for x in (*changed, anew))

    return jax.device_get(jax.jit(make)(jnp.array([1, 2], jnp.uint32)))


@pytest.mark.parametrize("name", SPACES)
def test_every_move_stays_in_the_space(name, strict):
    space = space_of(SPACES[name])
    parents, *moved = family(space)
    for x in (parents, *moved):
        assert (space.lower <= x).all() and (x <= space.upper).all()
        codes = space.rows("x", space.packing.unflatten(x))  # Refuses what is no value.
        np.testing.assert_allclose(codes, x, atol=1e-5)
    for x in moved:
        assert (x != parents).any(axis=1).mean() > 0.1
        assert ((x != parents).any(axis=0) == (space.upper > space.lower)).all()


def test_all_orders_are_drawn_equally_often():
    counts = np.unique(family(space_of(Permutation(4)), 12_000)[0], axis=0, return_counts=True)[1]
    assert len(counts) == 24 and abs(counts - 500).max() < 90


def test_orders_mutate_by_reversals_insertions_and_swaps_alone():
    n, kinds = 7, {"reversal": set(), "insertion": set(), "swap": set()}
    for i, j in itertools.combinations(range(n), 2):
        head, part, tail = list(range(i)), list(range(i, j + 1)), list(range(j + 1, n))
        kinds["reversal"].add((*head, *part[::-1], *tail))
        kinds["swap"].add((*head, j, *part[1:-1], i, *tail))
        for many in (1, 2, 3, -1, -2, -3):
            kinds["insertion"].add((*head, *part[many:], *part[:many], *tail))
    mutation = jax.jit(space_of(Permutation(n)).moves.mutation)
    dice = Dice.of(jnp.array([1, 2], jnp.uint32), jnp.int32(0))
    found = set(
        map(tuple, np.asarray(mutation(np.tile(np.arange(n, dtype="f4"), (9000, 1)), dice)))
    )
    assert kinds["reversal"] | kinds["swap"] <= found
    assert found == set.union(*kinds.values()) - {tuple(range(n))}


def test_bits_flip_and_swap_even_where_ones_are_rare():
    x = np.tile(np.arange(500) < 2, (2000, 1)).astype("f4")
    dice = Dice.of(jnp.array([1, 2], jnp.uint32), jnp.int32(0))
    child = np.asarray(jax.jit(space_of(Binary(500)).moves.mutation)(x, dice))
    assert (child != x).any(axis=1).all()
    assert all((child.sum(axis=1) == count).mean() > 0.2 for count in (1, 2, 3))


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.slow
def test_the_distance_counts_differences_and_scales_numbers(n):
    space = space_of([Choice(range(5), shape=n), Permutation(n), Real(0, 10, shape=2)])
    x = family(space, 300)[0]
    found = jax.jit(space.moves.squared_distances)(x[:20], x)
    for a, row in zip(x, found, strict=False):
        plain = (a != x)[:, :-2].sum(axis=1) + (((a - x)[:, -2:] / 10) ** 2).sum(axis=1)
        np.testing.assert_allclose(row, plain, rtol=1e-5)
    assert found.mean() == pytest.approx(space.moves.mean_square, rel=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_dropping_twins_agrees_with_a_set(seed):
    rng = np.random.default_rng(seed)
    x, present = rng.integers(3, size=(70, 3)).astype("f4"), rng.random(70) < 0.7
    scores = np.where(present[:, None], np.zeros((70, 4), "f4"), np.inf)
    seen, plain = set(), []
    for row, here in zip(map(tuple, x), present, strict=True):
        plain.append(here and row not in seen)
        seen |= {row} if here else set()
    found = jax.jit(unlike)(Solutions(x[:10], scores[:10]), Solutions(x[10:], scores[10:]))
    assert found.present.tolist() == plain[10:]


def test_the_predicted_pair_is_the_best_one_of_a_linear_function():
    rng, scouts, count, half = np.random.default_rng(0), 5, 2, 6
    costs, here = rng.normal(size=(12, 2)).astype("f4"), rng.integers(2, size=(scouts, 12))
    near = abs(here[None] - np.eye(13, 12)[:, None]).astype("f4")
    weights, ones = rng.random((scouts, 2)).astype("f4"), np.ones((scouts, 2), "f4")
    goal = Goal(anchor=0 * ones, unit=ones, weights=weights, stiffness=0 * ones[:, 0])

    def rated(x, values):
        return Solutions(x, jnp.concatenate([values, 0 * values], axis=2))

    pairs = jax.jit(lambda *a: climbing._pairs(rated, SimpleNamespace(goal=goal), *a, count))
    found = np.asarray(pairs(near, near @ costs))
    for group, scout in itertools.product(range(count), range(scouts)):
        options = [
            near[i, scout] + near[j, scout] - here[scout]
            for i in range(group, half, count)
            for j in range(half, 2 * half)
        ]
        best = min(options, key=lambda x: x @ costs @ weights[scout])
        np.testing.assert_array_equal(found[group, scout], best)
