"""The rules that share out the evaluations of an adaptive run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mocsa_jax import Config, Stop
from mocsa_jax.model.problem import model_of
from mocsa_jax.solvers import planner
from mocsa_jax.solvers.mocsa.allocation import NO_BUDGET, ROUND, Allocator, Source, gains_by_source
from mocsa_jax.solvers.protocol import LONGEST_CHUNK
from mocsa_jax.state.solutions import Solutions
from mocsa_jax.state.state import Normalization
from mocsa_jax.tools.compression import Compression


@pytest.fixture(scope="module")
def solver(costly):
    model = model_of(costly)
    return planner.plan(model, Config(), Stop())


next_round = jax.jit(Allocator.next_round, static_argnums=0)


def spending(solver, yields, left=NO_BUDGET, hopping_runs=0):
    """(rounds, 4) the evaluations of sources that gain `yields` (rounds, 4) for each."""
    now, spent = solver.start().own.allocation._replace(left=jnp.int32(left)), []
    for number, row in enumerate(np.float32(yields)):
        generation = jnp.int32(ROUND * number)
        now = next_round(
            solver.allocator, generation, jnp.array(True), jnp.int32(hopping_runs), now
        )
        spent.append(np.asarray(now.units) * solver.allocator.unit_costs)
        now = now.after_generation(np.float32(row * spent[-1]), jnp.int32(spent[-1].sum()))
    return np.array(spent)


@pytest.mark.parametrize("source", Source)
def test_the_source_that_gains_gets_its_most_and_the_others_little(solver, source):
    late = spending(solver, np.tile(1e-3 * np.eye(4)[source], (25, 1)))[-10:].mean(axis=0)
    assert late[source] == (solver.allocator.most_units * solver.allocator.unit_costs)[source]
    others = set(Source) - {source} - ({Source.INTERPOLATION} if source == Source.SCOUTS else set())
    assert all(late[each] < 25 for each in others)


def test_rounds_become_nearly_free_and_grow_again(solver):
    spent = spending(solver, [[0] * 4] * 15 + [[1e-3] * 4] * 30).sum(axis=1)
    assert spent[0] > 200 and spent[5:15].mean() < 25 and spent[-1] > 6000


def test_hops_are_made_whatever_the_scouts_have_earned(solver):
    spent = spending(solver, np.zeros((12, 4)), hopping_runs=25)[:, Source.SCOUTS]
    assert (spent == 25 * solver.scouting.cost.evaluations).all()


@pytest.mark.parametrize("hopping_runs", [0, 25])
def test_no_round_passes_what_is_left_of_a_budget(solver, hopping_runs):
    rng = np.random.default_rng(0)
    for left in rng.integers(0, 3000, 8):
        spent = spending(solver, 1e-3 * rng.random((12, 4)), left, hopping_runs).sum()
        assert left - solver.block_cost < spent <= left


def test_a_round_makes_its_units_and_ends_with_a_chunk(solver):
    assert ROUND == LONGEST_CHUNK
    rng, generations = np.random.default_rng(0), np.arange(1, ROUND + 1) + 3 * ROUND
    allocator = solver.allocator
    for units in rng.integers(0, allocator.most_units + np.array([1, 1, 1, 30]), (60, 4)):
        each = np.array([allocator.blocks_in(units, number) for number in generations])
        assert (each.sum(axis=0) == units[:3]).all() and (np.ptp(each, axis=0) <= 1).all()
        assert each.sum(axis=1).max() <= 700 // solver.block
        runs = sum(allocator.runs_before(units, number) for number in generations)
        assert runs == units[3]


def test_the_queue_holds_the_start_points_and_then_each_sources_share(solver):
    start, trials = solver.start(), np.arange(700)
    allocation = start.own.allocation._replace(units=jnp.array([30, 20, 10, 0]))
    queue = jax.jit(solver.queue)

    def first_in_queue(count, generation, given=0):
        own = start.own._replace(allocation=allocation)
        state = start._replace(generation=jnp.int32(generation), own=own)
        return set(queue(state, trials < given)[:count].tolist())

    perturbed = set(trials[solver.trials_of[Source.PERTURBATIONS]])
    interpolated = trials[solver.trials_of[Source.INTERPOLATION]]
    chosen = [first_in_queue(60, generation) for generation in range(1, 9)]
    for each in chosen:
        assert (len(each), len(each & perturbed)) == (60, 20) and set(interpolated[:10]) <= each
    assert len(set.union(*chosen)) > 200
    assert set(range(95)) == first_in_queue(95, 1, given=95)


def bank(f):
    f = jnp.array(f, jnp.float32)
    return Solutions(f, jnp.pad(f, ((0, 0), (0, 2))))


def gained(before, after, **offered):
    offered = {Source[name]: bank(f) for name, f in offered.items()}
    unit = Normalization(np.zeros(2, "f"), np.ones(2, "f"), Compression.none(2))
    return np.asarray(gains_by_source(bank(before), bank(after), unit, offered))


def test_a_gain_goes_to_its_source_and_a_move_along_the_front_is_none():
    before = [[0, 1], [0.4, 0.6], [0.6, 0.4], [1, 0]]
    after = [[0, 1], [0.3, 0.5], [0.6, 0.4], [1, 0]]
    assert (gained(before, before) == 0).all()
    assert gained(before, after, PERTURBATIONS=[[0.3, 0.5]]).nonzero()[0].tolist() == [
        Source.PERTURBATIONS
    ]
    assert gained(before, after, PERTURBATIONS=[[9, 9]]).nonzero()[0].tolist() == [Source.TRIALS]
    moved = [[0, 1], [0.35, 0.65], [0.6, 0.4], [1, 0]]
    assert gained(before, after).sum() > 0.05 and abs(gained(before, moved).sum()) < 1e-6
