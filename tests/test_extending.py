"""A toy solver, minimizer and source of points, each added as docs/layout.md says.

Nothing of the package is patched but the list that it joins.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from boxes import outputs, run
from comparing import assert_identical
from shared import shortfall, slow, two_bowls

import mocsa_jax as mocsa
from mocsa_jax import local
from mocsa_jax.drivers.ask_tell import sources
from mocsa_jax.local.minimizer import Minimizer
from mocsa_jax.solvers import planner
from mocsa_jax.solvers.protocol import Solver
from mocsa_jax.state.solutions import scored
from mocsa_jax.state.state import blank_state, report
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import count, filled, take, where
from mocsa_jax.tools.randomness import RandomStreams


@dataclasses.dataclass(frozen=True)
class RandomSearch(Solver):
    """Each member keeps the best random point for its own weighted sum."""

    draws_per_member: int = 1

    name = "random"

    @classmethod
    def planned(cls, model, config, stop):
        return cls(model, config, draws_per_member=7) if config.minimizer is None else None

    def start(self):
        least_costs = filled(self.config.capacity, np.inf)
        return blank_state(self.model, self.config, own=least_costs)

    def most_evaluations(self, generation):
        return self.draws_per_member * self.config.capacity

    def generation(self, args, state, given):
        model, config, moves = self.model, self.config, self.model.space.moves
        rng = RandomStreams.of(state.key, state.generation + 1)
        x = moves.into_space(moves.sample(self.most_evaluations(0), rng), rng)
        found = scored(model, config, x, model.evaluate(x, args), state.scales)
        share = jnp.linspace(0, 1, config.capacity)
        costs = found.f @ jnp.stack([share, 1 - share])
        improves = costs.min(axis=0) < state.own
        members = where(improves, take(found, costs.argmin(axis=0)), state.bank.members)
        state = state._replace(
            generation=state.generation + 1,
            bank=state.bank._replace(members=members, non_dominated=members.present),
            own=jnp.minimum(costs.min(axis=0), state.own),
        )
        cost = jnp.array([len(x), 0], jnp.int32)
        return state, report(model, config, state, jnp.zeros(()), count(improves), cost)


def test_a_solver_runs_under_every_driver(monkeypatch, tmp_path):
    monkeypatch.setattr(planner, "SOLVERS", [RandomSearch, *planner.SOLVERS])
    problem, key = mocsa.Problem(two_bowls, -3, [3, 3]), jax.random.key(4)
    config = mocsa.Config(generations=30, bank_size=10, minimizer=None)
    result = mocsa.minimize(problem, config, seed=4)
    assert result.evaluations == 31 * 70 and result.f.min(axis=0).max() < 0.05
    assert_identical(result, mocsa.minimize_batch(problem, config, seeds=[1, 4])[1])

    call = {"seed": 4, "checkpoint": tmp_path / "run"}
    first = mocsa.minimize(problem, config, stop=mocsa.Stop(evaluations=1000), **call)
    assert first.evaluations == 14 * 70
    assert_identical(result, mocsa.minimize(problem, config, **call))

    state = mocsa.init(problem, config, key)
    for _ in range(30):
        state, _ = mocsa.step(problem, config, state)
    for front in (mocsa.solve(problem, config, key), mocsa.front_of(problem, state)):
        np.testing.assert_allclose(front.x[front.mask], result.x, atol=1e-6)


class FixedSteps(Minimizer):
    """Steepest descent from the best point, whose only memory is the length of its steps."""

    def start(self, problem, x, first_step):
        return {"length": first_step}

    def advance(self, problem, scalarization, memory, best, iterations):
        def cost(x):
            values = problem.model.evaluate(x[None], problem.args)[0]
            return scalarization.cost(values[: problem.model.sizes.objectives]), values

        def iterate(_, now):
            x, length, best = now
            slope, values = jax.grad(cost, has_aux=True)(x)
            better = problem.better_of(scalarization, best, x, values)
            slope *= problem.widths
            step = length * problem.widths * slope / (jnp.linalg.norm(slope) + 1e-9)
            return jnp.clip(x - step, *problem.model.space.box()), 0.8 * length, better

        start = best.x, memory["length"], best
        _, length, best = control_flow.fori_loop(iterations, iterate, start)
        return {"length": length}, best

    def finished(self, memory, idle_calls):
        return idle_calls > 0


@pytest.mark.parametrize("stop", [None, slow(mocsa.Stop(evaluations=6000))])
def test_a_minimizer_runs_on_reals_beside_bits(stop, small, monkeypatch):
    monkeypatch.setitem(local.MINIMIZERS, "fixed", local.Variants(FixedSteps(), FixedSteps()))
    variables = {"x": mocsa.Real(-3, 3, shape=4), "bits": mocsa.Binary(3)}
    problem = mocsa.Problem(lambda v: two_bowls(v["x"]) + v["bits"].sum(), variables=variables)
    config = dataclasses.replace(mocsa.Config() if stop else small, minimizer="fixed")
    result = mocsa.minimize(problem, config, stop=stop)
    assert result.gradient_evaluations > 0 and not result.x["bits"].any()
    assert shortfall(result) < 0.03


class Diagonal(sources.PointSource):
    """Points whose variables are all equal, as those of the bowls' front are."""

    number = 6

    def __init__(self):
        super().__init__()
        self.proposed = np.zeros(())

    def propose(self, materials, count):
        self.proposed += count
        return materials.unit_box.points(materials.rng.uniform(0.5, 0.7, (count, 1)) * np.ones(3))

    def memory(self):
        return {"diagonal": self.proposed}


def test_a_source_gets_its_share_also_in_a_run_that_began_without_it(monkeypatch, tmp_path):
    call = {"checkpoint": tmp_path / "run"}
    run(outputs, 40, **call)
    monkeypatch.setattr(sources, "SOURCES", [*sources.SOURCES, Diagonal])
    run(outputs, 100, **call)
    log = run(outputs, 200, **call).evaluated
    on_diagonal = np.count_nonzero(np.ptp(log.x[40:], axis=1) == 0)
    proposed = np.load(call["checkpoint"])["campaign0.diagonal"]
    assert len(log) == 200 and on_diagonal >= proposed > sources.LEAST_SHARE * 160
