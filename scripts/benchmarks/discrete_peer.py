"""pymoo's NSGA-II on the fourth suite, with its own operators for each kind of variable."""

import math
import time
from typing import Any

import jax
import numpy as np
from discrete_models import Model
from peers import OFFSPRING, POPULATION
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.core.sampling import Sampling
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.mutation.pm import PM

import mocsa_jax as mocsa
from mocsa_jax.model.space import Space


class Redraw(Mutation):
    """pymoo's mutation of choices, for indices in an array."""

    def _do(self, problem: Problem, x: np.ndarray, random_state: Any = None, **_: Any) -> Any:
        anew = random_state.random(x.shape) < 1 / problem.n_var
        return np.where(anew, random_state.integers(problem.xu + 1, size=x.shape), x)


OPERATORS = {
    mocsa.Real: (float, SBX, PM),
    mocsa.Integer: (float, lambda: SBX(eta=3), lambda: PM(eta=3)),
    mocsa.Binary: (bool, TwoPointCrossover, BitflipMutation),
    mocsa.Choice: (int, UX, Redraw),
    mocsa.Permutation: (int, OrderCrossover, InversionMutation),
}


class Coded(Problem):
    """The model on rows of codes, evaluated by JAX a whole generation at a time."""

    def __init__(self, model: Model) -> None:
        self.space = space = Space(None, None, variables=model.variables)
        self.problem = problem = mocsa.Problem(model.function, variables=model.variables)
        sizes = {"n_ieq_constr": problem.n_inequalities, "n_eq_constr": problem.n_equalities}
        super().__init__(n_var=space.size, n_obj=2, xl=space.lower, xu=space.upper, **sizes)
        self.function = jax.jit(jax.vmap(lambda row: model.function(space.packing.unflatten(row))))
        ends = np.cumsum([math.prod(shape) for shape in space.packing.shapes])
        self.parts = []
        for kind, own in zip(
            space.packing.kinds, np.split(np.arange(space.size), ends), strict=False
        ):
            dtype, crossover, mutation = OPERATORS[type(kind)]
            part = Problem(n_var=len(own), xl=space.lower[own], xu=space.upper[own])
            self.parts.append((own, part, dtype, crossover(), mutation()))

    def _evaluate(self, x: np.ndarray, out: dict, *args: Any, **kwargs: Any) -> None:
        found = jax.device_get(self.function(np.resize(x, (max(len(x), OFFSPRING), self.n_var))))
        for name, key in zip(("objectives", "inequalities", "equalities"), "FGH", strict=True):
            if name in found:
                out[key] = np.column_stack(jax.tree.leaves(found[name]))[: len(x)].astype(float)


class Anywhere(Sampling):
    def _do(self, problem: Coded, count: int, random_state: Any = None, **_: Any) -> np.ndarray:
        margin, shape = 0.499 * problem.space.integer, (count, problem.n_var)
        x = random_state.uniform(problem.xl - margin, problem.xu + margin, shape)
        return problem.space.moves.nearest(x)


class CrossEach(Crossover):
    def __init__(self) -> None:
        super().__init__(2, 2)

    def _do(self, problem: Coded, x: np.ndarray, *args: Any, **options: Any) -> np.ndarray:
        parts = [
            crossover._do(part, x[..., own].astype(dtype), **options)
            for own, part, dtype, crossover, _ in problem.parts
        ]
        return np.concatenate(parts, axis=2).astype(float)


class MutateEach(Mutation):
    def _do(self, problem: Coded, x: np.ndarray, *args: Any, **options: Any) -> np.ndarray:
        x, rng = x.copy(), options["random_state"]
        for own, part, dtype, _, mutation in problem.parts:
            mutated = mutation._do(part, x[:, own].astype(dtype), **options)
            # About one mutation for each child, as with a single kind.
            chosen = rng.random((len(x), 1)) < len(own) / problem.n_var
            x[:, own] = np.where(chosen, mutated, x[:, own])
        return np.where(problem.space.integer, x.round(), x)


def run(
    model: Model, seed: int, trials: int, offspring: int = OFFSPRING
) -> tuple[np.ndarray, float]:
    """The feasible part of the final population, and the seconds after the first generation."""
    operators = {"sampling": Anywhere(), "crossover": CrossEach(), "mutation": MutateEach()}
    solver = NSGA2(POPULATION, n_offsprings=offspring, **operators)
    solver.setup(Coded(model), termination=("n_eval", POPULATION + trials), seed=seed)
    solver.next()
    start = time.perf_counter()
    while solver.has_next():
        solver.next()
    f, feasible = solver.pop.get("F", "feas")
    return f[feasible], time.perf_counter() - start
