"""The calls that wrote `stored/release-19cc6cb/`. Neither they nor the files may change.

Each of CALLS ran for its BUDGET with `checkpoint=NAME.checkpoint.npz`, and saved its results as
`NAME.result-PLACE.npz`. Two more were left unfinished, each with a journal:

- `killed` is `simulator` with a budget of 120, whose process was killed in evaluation KILLED_IN;
- `search` was told its first generation, and then the points TOLD of its second.
"""

import jax.numpy as jnp
import numpy as np
import optax

import mocsa_jax as mocsa

KILLED_IN = 62
TOLD = [4, 1, 2]


def bowls(x):
    return jnp.stack([(x**2).sum(), ((x - 1) ** 2).sum()])


def scouts(budget, **more):
    def outputs(x):
        return {"objectives": bowls(x), "inequalities": x[0] - 0.8, "extras": {"sum": x.sum()}}

    problem = mocsa.Problem(outputs, -2, [2] * 3)
    return [mocsa.minimize(problem, seed=5, stop=mocsa.Stop(evaluations=budget), **more)]


def adam(budget, **more):
    config, stop = mocsa.Config(minimizer=optax.adam(0.02)), mocsa.Stop(evaluations=budget)
    return [mocsa.minimize(mocsa.Problem(bowls, -2, [2, 2]), config, stop=stop, **more)]


def kinds(budget, **more):
    def design(v):
        strength, price = v["material"]
        cost = price * v["wall"] + v["ribs"].sum() + v["order"] @ jnp.arange(4) + v["bolts"]
        return [cost, strength * jnp.sqrt(v["wall"]) * (v["bolts"] + v["ribs"].sum())]

    variables = {
        "material": mocsa.Choice([[2, 1.0], [4, 2.5]]),
        "wall": mocsa.Real(0.1, 10, log=True),
        "bolts": mocsa.Integer(1, 6),
        "ribs": mocsa.Binary((2, 2)),
        "order": mocsa.Permutation(4),
    }
    problem = mocsa.Problem(
        design, variables=variables, maximize=[False, True], objective_names=["cost", "gain"]
    )
    stop = mocsa.Stop(evaluations=budget)
    return list(mocsa.minimize_batch(problem, seeds=[2, 8], stop=stop, **more))


def pump(v):
    if v["x"][0] < -1:
        return None
    shift = {"steel": 1.0, "=brass": 0.5}[v["alloy"]]
    return {
        "objectives": [np.sum(v["x"] ** 2) + 1 - shift, np.sum((v["x"] - shift) ** 2)],
        "inequalities": v["x"][1] - 0.8,
        "extras": {"peak": abs(v["x"]).max()},
    }


def simulator(budget, function=pump, seeds=(3,), **more):
    variables = {"x": mocsa.Real(-2, 2, shape=2), "alloy": mocsa.Choice(["steel", "=brass"])}
    problem = mocsa.Problem.from_numpy(function, variables=variables, on_error="skip")
    stop = mocsa.Stop(evaluations=budget)
    return list(mocsa.minimize_batch(problem, seeds=seeds, stop=stop, **more))


def simulators(budget, **more):
    return simulator(budget, seeds=[1, 6], initial={"x": [0.5, 0.5], "alloy": "steel"}, **more)


def search(checkpoint):
    sizes = {"n_objectives": 2, "n_inequalities": 1, "evaluations": 80}
    return mocsa.Search(-2, [2] * 3, **sizes, seed=4, checkpoint=checkpoint)


def tell(search, x):
    f = np.column_stack([(x**2).sum(axis=1), ((x - 1) ** 2).sum(axis=1)])
    search.tell(x, f, inequalities=x[:, 0] - 0.8)


CALLS = {call.__name__: call for call in (scouts, adam, kinds, simulators)}
BUDGET = {"scouts": 1500, "adam": 600, "kinds": 2500, "simulators": 90}
