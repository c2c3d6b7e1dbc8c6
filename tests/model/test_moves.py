"""The moves of each kind of variable."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax import Binary, Choice, Integer, Permutation, Real
from mocsa_jax.model.kinds.numeric import CROSSED_HOPS
from mocsa_jax.model.space import Space
from mocsa_jax.tools.randomness import RandomStreams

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
        moves, rng = space.moves, [RandomStreams.of(key, jnp.int32(i)) for i in range(5)]
        a, b, c = (moves.into_space(moves.sample(count, own), own) for own in rng[:3])
        changed = moves.crossover(a, b, c, rng[3]), moves.mutation(a, rng[4])
        anew = moves.basin_hop(a, b, rng[3])
        return a, *(moves.into_space(x, rng[4]) for x in (*changed, anew))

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


def test_a_basin_hop_changes_one_stretch_of_numbers_and_may_take_it_from_the_mate():
    x, rng = jnp.full((3000, 12), 0.5), RandomStreams.of(jnp.uint32([1, 2]), jnp.int32(0))
    hopped = np.asarray(space_of(Real(0, 1, shape=12)).moves.basin_hop(x, x / 2, rng))
    changed = hopped != 0.5
    assert ((changed != np.roll(changed, 1, axis=1)).sum(axis=1) <= 2).all()
    assert set(changed.sum(axis=1)) == set(range(1, 13))
    assert (hopped == 0.25).any(axis=1).mean() == pytest.approx(CROSSED_HOPS, abs=0.03)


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
    rng = RandomStreams.of(jnp.array([1, 2], jnp.uint32), jnp.int32(0))
    found = set(map(tuple, np.asarray(mutation(np.tile(np.arange(n, dtype="f4"), (9000, 1)), rng))))
    assert kinds["reversal"] | kinds["swap"] <= found
    assert found == set.union(*kinds.values()) - {tuple(range(n))}


def test_bits_flip_and_swap_even_where_ones_are_rare():
    x = np.tile(np.arange(500) < 2, (2000, 1)).astype("f4")
    rng = RandomStreams.of(jnp.array([1, 2], jnp.uint32), jnp.int32(0))
    child = np.asarray(jax.jit(space_of(Binary(500)).moves.mutation)(x, rng))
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
