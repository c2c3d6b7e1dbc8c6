"""The fourth suite: bits, choices and orders. Every objective is minimized."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mocsa_jax import Binary, Choice, Integer, Permutation, Real
from mocsa_jax.tools import pareto


class Model(NamedTuple):
    """`exact()` gives points (k, 2) of the true front, and all of them if it is `complete`."""

    variables: Any
    function: Callable[[Any], Any]
    exact: Callable[[], np.ndarray] | None = None
    complete: bool = True


def front_of(points: np.ndarray) -> np.ndarray:
    return points[pareto.non_dominated(points)].astype(float)


def best_loads(weights: np.ndarray, worth: np.ndarray, capacity: int, values: np.ndarray) -> Any:
    """For each capacity from 0, the summed `values` (n, j) of the load of the greatest `worth`."""
    table = np.zeros((capacity + 1, 1 + values.shape[1]))
    for weight, item in zip(weights, np.column_stack([worth, values]), strict=True):
        added = table[:-weight] + item
        table[weight:] = np.where(added[:, :1] > table[weight:, :1], added, table[weight:])
    return table[:, 1:]


def knapsack(n: int = 250, share: float = 0.5) -> Model:
    weights, values = np.random.default_rng(1).integers(10, 101, (2, n))
    capacity = int(share * weights.sum())

    def function(x: Any) -> Any:
        load = x @ weights.astype("f4")
        return {"objectives": [load, -(x @ values.astype("f4"))], "inequalities": load - capacity}

    def exact() -> np.ndarray:
        best = best_loads(weights, values, capacity, values[:, None])
        return front_of(np.column_stack([np.arange(capacity + 1), -best]))

    return Model(Binary(n), function, exact)


def two_values(n: int = 250) -> Model:
    weights, *values = np.random.default_rng(2).integers(10, 101, (3, n))
    table, capacity = np.column_stack(values), weights.sum() // 2

    def function(x: Any) -> Any:
        load = x @ weights.astype("f4")
        return {"objectives": -(x @ table.astype("f4")), "inequalities": load - capacity}

    def exact() -> np.ndarray:
        worths = (table @ [share, 1 - share] for share in np.linspace(1e-4, 1 - 1e-4, 200))
        return front_of(-np.array([best_loads(weights, w, capacity, table)[-1] for w in worths]))

    return Model(Binary(n), function, exact, complete=False)


def facilities() -> Model:
    rng = np.random.default_rng(3)
    sites, customers, costs = rng.random((40, 1, 2)), rng.random((80, 2)), rng.uniform(1, 3, 40)
    distances = np.linalg.norm(sites - customers, axis=2)

    def function(x: Any) -> Any:
        travel = jnp.where(x[:, None], distances, 2).min(axis=0).sum()
        return {"objectives": [x @ costs, travel], "inequalities": 2 - x.sum()}

    return Model(Binary(40), function)


def assignment() -> Model:
    costs = np.random.default_rng(4).integers(1, 101, (20, 5, 2))

    def function(x: Any) -> Any:
        return {
            "objectives": x.ravel() @ costs.reshape(-1, 2).astype("f4"),
            "equalities": x.sum(1) - 1,
        }

    def exact() -> np.ndarray:
        front = np.zeros((1, 2))
        for row in costs:
            front = front_of((front[:, None] + row).reshape(-1, 2))
        return front

    return Model(Binary((20, 5)), function, exact)


def chain() -> Model:
    """Forty stages with eight options each, and costs for each pair of adjacent options."""
    costs = np.random.default_rng(5).integers(1, 101, (39, 8, 8, 2))

    def exact() -> np.ndarray:
        fronts = [np.zeros((1, 2))] * 8
        for link in costs:
            ways = (np.vstack([f + link[a, b] for a, f in enumerate(fronts)]) for b in range(8))
            fronts = list(map(front_of, ways))
        return front_of(np.vstack(fronts))

    def function(x: Any) -> Any:
        return {"objectives": jnp.asarray(costs)[np.arange(39), x[:-1], x[1:]].sum(axis=0)}

    return Model(Choice(range(8), shape=40), function, exact)


def tour(n: int = 50) -> Model:
    maps = np.random.default_rng(6).random((2, n, 2))
    lengths = np.linalg.norm(maps[:, :, None] - maps[:, None], axis=3).transpose(1, 2, 0)

    def function(x: Any) -> Any:
        return {"objectives": jnp.asarray(lengths)[x, jnp.roll(x, 1)].sum(axis=0)}

    return Model(Permutation(n), function)


def flow_shop() -> Model:
    """Twenty jobs through five machines: the makespan and the total tardiness."""
    rng = np.random.default_rng(7)
    times, due = rng.integers(1, 100, (5, 20)).astype("f4"), rng.uniform(300, 1200, 20).round()

    def function(x: Any) -> Any:
        ends = [0.0] * 21
        for machine in jnp.asarray(times)[:, x]:
            for job in range(20):
                ends[job + 1] = jnp.maximum(ends[job], ends[job + 1]) + machine[job]
        late = jnp.maximum(jnp.stack(ends[1:]) - jnp.asarray(due)[x], 0)
        return {"objectives": [ends[-1], late.sum()]}

    return Model(Permutation(20), function)


def girder() -> Model:
    """Cantilevers of six boxed segments under a shared load: cost against deflection."""
    # Young's modulus in GPa, strength in MPa, and the cost of a litre.
    materials = [[210, 235, 7.0], [70, 240, 9.5], [210, 460, 11.0], [110, 830, 90], [140, 600, 48]]
    arm = np.arange(6.0, 0, -1) * 500

    def function(x: Any) -> Any:
        (modulus, strength, price), height, wall = x["material"].T, x["height"], x["wall"]
        force, inertia = 6e4 / x["girders"], 5 / 12 * wall * height**3
        stress = force * arm * height / 2 / inertia
        buckling = 3600 * modulus * (wall / height) ** 2 * (1 + 3 * x["stiffened"])
        cost = (1.5 * wall * height / 1000 * price + 6 * x["stiffened"] + 4).sum() * x["girders"]
        sag = (force * (arm**3 - (arm - 500) ** 3) / (3000 * modulus * inertia)).sum()
        limits = [
            stress / strength * 1.5 - 1,
            stress / buckling * 2 - 1,
            sag / 60 - 1,
            cost / 900 - 1,
        ]
        return {"objectives": [cost, sag], "inequalities": limits}

    variables = {
        "material": Choice(materials, shape=6),
        "stiffened": Binary(6),
        "girders": Integer(1, 5),
        "height": Real(60, 400, shape=6),
        "wall": Real(0.5, 20, shape=6, log=True),
    }
    return Model(variables, function)


MODELS = (knapsack, two_values, facilities, assignment, chain, tour, flow_shop, girder)
SUITE: dict[str, Callable[[], Model]] = {model.__name__: model for model in MODELS}
