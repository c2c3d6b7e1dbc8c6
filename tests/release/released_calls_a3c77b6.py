"""The calls that wrote `stored/release-a3c77b6/`. Neither they nor the files may change.

Each of CALLS ran for its LENGTH with `checkpoint=NAME.checkpoint.npz`, and saved its results as
`NAME.result-PLACE.npz`. Two more were left unfinished, each with a journal:

- `killed` is `notes` with a budget of 120, whose process was killed in evaluation KILLED_IN;
- `search` was told its first generation. Of its second it gave out two points and then
  GIVEN_OUT - 2 more, and was told the points TOLD of those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import mocsa_jax as mocsa

KILLED_IN = 62
GIVEN_OUT = 5
TOLD = [3, 0]


def bowls(x):
    return jnp.stack([(x**2).sum(), ((x - 1) ** 2).sum()])


def costly(generations, **more):
    def outputs(x):
        field = jnp.full(10_000, lax.stop_gradient(x[0]))
        solved = lax.while_loop(lambda field: field[0] > 99, jnp.sin, field)[0]
        return {"objectives": bowls(x) + 0 * solved, "inequalities": x[0] - 0.8}

    problem, config = mocsa.Problem(outputs, -2, [2] * 3), mocsa.Config(generations=generations)
    return list(mocsa.minimize_batch(problem, config, seeds=[3, 9], **more))


def trained(generations, **more):
    def losses(layers):
        weights = jnp.append(layers["matrix"], layers["bias"])
        return {"objectives": bowls(weights) / len(weights), "inequalities": weights.mean() - 0.8}

    start = {"matrix": np.full((10, 10), 0.3, np.float32), "bias": np.zeros(10, np.float32)}
    problem = mocsa.Problem(losses, variables=mocsa.Unbounded(start, scale=1))
    config = mocsa.Config(generations=generations, bank_size=12)
    return [mocsa.minimize(problem, config, seed=1, **more)]


def noisy_trained(generations, **more):
    def shaken(x, key):
        return bowls(x + 0.05 * jax.random.normal(key, x.shape))

    problem = mocsa.Problem(shaken, -2, [2] * 3, noisy=True)
    return [mocsa.minimize(problem, mocsa.Config(generations=generations), seed=2, **more)]


def noisy_sampled(evaluations, **more):
    def measured(x, key):
        return bowls(x) + 0.01 * jax.random.normal(key, (2,))

    problem = mocsa.Problem(measured, -2, [2] * 3, noisy=True)
    return [mocsa.minimize(problem, seed=7, stop=mocsa.Stop(evaluations=evaluations), **more)]


def pump(v):
    if v["x"][0] < -1.5:
        raise ArithmeticError("it ran dry")
    if v["x"][0] < -1:
        return {"objectives": None, "extras": {"log": "=no flow"}}
    shift = {None: 1.0, (2, "brass"): 0.5}[v["liner"]]
    return {
        "objectives": [np.sum(v["x"] ** 2) + 1 - shift, np.sum((v["x"] - shift) ** 2)],
        "inequalities": v["x"][1] - 0.8,
        "extras": {"job": 2**60 + int(100 * abs(v["x"][0])), "log": f"é {v['x'][0]:.2f}"},
    }


def notes(evaluations, function=pump, **more):
    variables = {"x": mocsa.Real(-2, 2, shape=2), "liner": mocsa.Choice([None, (2, "brass")])}
    problem = mocsa.Problem.from_numpy(function, variables=variables, on_error="skip")
    return [mocsa.minimize(problem, seed=3, stop=mocsa.Stop(evaluations=evaluations), **more)]


def search(checkpoint):
    earlier = {"f1": [0.75], "f2": [0.75], "x1": [0.5], "x2": [0.5], "x3": [0.5]}
    call = {"n_objectives": 2, "evaluations": 80, "evaluated": earlier}
    return mocsa.Search(-2, [2] * 3, **call, seed=4, checkpoint=checkpoint)


def tell(search, x):
    search.tell(x, np.column_stack([(x**2).sum(axis=1), ((x - 1) ** 2).sum(axis=1)]))


CALLS = {call.__name__: call for call in (costly, trained, noisy_trained, noisy_sampled, notes)}
LENGTH = {"costly": 24, "trained": 12, "noisy_trained": 12, "noisy_sampled": 9000, "notes": 90}
