"""The calls that wrote `stored/release-0.1.0/`. Neither they nor the files may change.

Each ran for GENERATIONS with `checkpoint=NAME.checkpoint.npz`, and saved its results as
`NAME.result-PLACE.npz`.
"""

import jax.numpy as jnp
import numpy as np
import optax

import mocsa_jax as mocsa

GENERATIONS = 12
SMALL = {"bank_size": 10, "parents": 5, "crossovers": 6, "reserve_size": 30}


def design(v, data):
    return [v["n"] + ((v["w"] - data["centre"]) ** 2).sum(), v["n"] * v["w"].sum()]


def bowls(x):
    return jnp.stack([(x**2).sum(), ((x - 1) ** 2).sum()])


def simulator(x, data):
    return np.sum(x**2), np.sum((x - data["shift"]) ** 2) if x[0] > -0.5 else np.nan


def jax_problem(generations, **more):
    problem = mocsa.Problem(
        design,
        {"n": 0, "w": [0, 0, 0]},
        {"n": 5, "w": 2},
        inequalities=lambda v, data: v["w"][0] - data["limit"],
        equalities=lambda v, data: v["w"][1] - v["w"][2],
        integer={"n": True, "w": False},
        maximize=[False, True],
        args={"centre": np.array([0.1, 0.7, 0.7]), "limit": 1},
        objective_names=["cost", "gain"],
    )
    config = mocsa.Config(generations=generations, keep_fronts=True, **SMALL)
    return [mocsa.minimize(problem, config, seed=7, initial={"n": 1, "w": [1, 1, 1]}, **more)]


def defaults(generations, **more):
    problem = mocsa.Problem(bowls, -2, [2, 2])
    return [mocsa.minimize(problem, mocsa.Config(generations=generations), **more)]


def black_box(generations, **more):
    problem = mocsa.Problem.from_numpy(
        simulator,
        [-1.1, -1.1],
        [2.2, 2.2],
        inequalities=lambda x, data: x[1] - 0.9,
        args={"shift": 1.1, "label": "pump"},
    )
    config = mocsa.Config(generations=generations, **SMALL)
    return [mocsa.minimize(problem, config, initial=[[0.1, -1.1], [2.2, 0.3]], **more)]


def batch(generations, **more):
    config, stop = mocsa.Config(generations=generations, **SMALL), mocsa.Stop(tolerance=1e-9)
    problem = mocsa.problems.get("tnk")
    return list(mocsa.minimize_batch(problem, config, seeds=[4, 0, 9], stop=stop, **more))


def paper(generations, **more):
    config = mocsa.Config.paper(generations=generations, **SMALL)
    return [mocsa.minimize(mocsa.Problem(bowls, -2, [2, 2]), config, **more)]


def adam(generations, **more):
    config = mocsa.Config(generations=generations, minimizer=optax.adam(0.02), **SMALL)
    return [mocsa.minimize(mocsa.Problem(bowls, -2, [2, 2]), config, **more)]


CALLS = {call.__name__: call for call in (jax_problem, defaults, black_box, batch, paper, adam)}
