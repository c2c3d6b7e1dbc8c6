"""Black boxes that tests share, so that each is compiled once in a process."""

import functools
import sys

import cloudpickle
import numpy as np

import mocsa_jax as mocsa

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Workers then import no JAX.


def bowls(x):
    return [(x**2).sum(), ((x - 1) ** 2).sum()]


def outputs(x):
    return {"objectives": bowls(x), "inequalities": x[0] - 0.8, "extras": {"=double": 2 * x}}


@functools.cache
def box(**stated):
    """The function is its `args`."""
    return mocsa.Problem.from_numpy(lambda x, f: f(x), -2, [2] * 3, args=outputs, **stated)


def run(function, evaluations, *, stated=None, seconds=None, **call):
    stop = mocsa.Stop(evaluations=evaluations, seconds=seconds)
    return mocsa.minimize(box(**stated or {}).with_args(function), stop=stop, **call)


def noting(calls, function=outputs):
    return lambda x: calls.append(tuple(x)) or function(x)


def shortfall(result):
    t = np.linspace(0, 1, 300)[:, None]
    truth = np.array(list(map(bowls, np.minimum(t, [0.8, 1, 1]))))
    return mocsa.indicators.igd_plus(result.f, truth, scaled=True)
