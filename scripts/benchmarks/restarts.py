"""What a user of SciPy would do on a rugged model: SLSQP under a limit on the second objective.

It gets JAX's derivatives, compiled, and starts from random points or under basin hopping.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

LIMITS = 20  # Evenly spaced over a model's span.
MOST_ITERATIONS = 300
FEASIBLE = 1e-6  # SLSQP ends on its constraints only to about this.
FIRST_HOP = 0.1  # Of each variable's range. SciPy adapts it.
TEMPERATURE = 0.01  # Of the first objective's distance from its worst, at the first minimum.


class Slsqp:
    """Works in the unit box, on objectives that are all to be minimized."""

    def __init__(self, model):
        kind = model.variables.checked("x")
        self.lower = np.broadcast_to(kind.lower, kind.shape).ravel()
        self.widths = np.broadcast_to(kind.upper, kind.shape).ravel() - self.lower

        def values(u):
            x = (self.lower + u * self.widths).reshape(kind.shape)
            objectives, inequalities = model.function(x)
            return jnp.concatenate([jnp.stack(objectives) * model.signs, *inequalities])

        rows = len(jax.eval_shape(values, self.lower))
        jacobian = jax.jacrev if rows < len(self.lower) else jax.jacfwd
        self.values = _keeping_the_last(jax.jit(values))
        self.jacobian = _keeping_the_last(jax.jit(jacobian(values)))
        self.values(self.in_unit_box(self.lower)), self.jacobian(self.in_unit_box(self.lower))

    def in_unit_box(self, x):
        return (np.ravel(x) - self.lower) / self.widths

    def settings(self, limit, lowered=0):
        """For `optimize.minimize`: one objective is `lowered`, with the other at most `limit`."""

        def room(u):
            values = self.values(u)
            return np.append(limit - values[1 - lowered], -values[2:])

        def room_jacobian(u):
            return -np.delete(self.jacobian(u), lowered, axis=0)

        return {
            "method": "SLSQP",
            "jac": lambda u: self.jacobian(u)[lowered].copy(),
            "bounds": optimize.Bounds(0, 1),
            "constraints": {"type": "ineq", "fun": room, "jac": room_jacobian},
            "options": {"maxiter": MOST_ITERATIONS},
        }

    def solve(self, start, limit, lowered=0):
        """The objectives (2,) where it ends; infinite if that is not feasible."""
        settings = self.settings(limit, lowered)
        found = optimize.minimize(lambda u: self.values(u)[lowered], start, **settings)
        return self.objectives(found.x)

    def gain_from(self, x, ranges):
        """(2,) how far it lowers each objective from x with the other no worse, in `ranges`."""
        start = self.in_unit_box(x)
        before = self.values(start)[:2]
        ends = (self.solve(start, before[1 - lowered], lowered) for lowered in range(2))
        gains = [(before - after) / ranges for after in ends]
        return np.where(np.min(gains, axis=1) > -FEASIBLE, np.diag(gains), 0)

    def objectives(self, u):
        values = self.values(np.clip(u, 0, 1))
        is_usable = np.isfinite(values).all() and (values[2:] <= FEASIBLE).all()
        return values[:2] if is_usable else np.full(2, np.inf)


def _keeping_the_last(function):
    """SciPy asks for the objective and the constraints apart, at the same point."""
    last = [None, None]

    def kept(u):
        if last[0] != u.tobytes():
            last[:] = u.tobytes(), np.asarray(function(u))
        return last[1]

    return kept


def limits_of(model):
    return np.linspace(*model.span, LIMITS) * model.signs[1]


def restarted(model, solver, seconds, seed):
    """(k, 2) the ends of all solves from random starts, under one limit after another."""
    rng, found, end = np.random.default_rng(seed), [], time.perf_counter() + seconds
    for limit in itertools.cycle(rng.permutation(limits_of(model))):
        found.append(solver.solve(rng.uniform(size=len(solver.lower)), limit))
        if time.perf_counter() > end:
            return np.array(found)


def hopped(model, solver, seconds, seed):
    """(k, 2) all minima of basin hopping. Each limit in turn starts from the last's best."""
    rng, found, began = np.random.default_rng(seed), [], time.perf_counter()
    start = rng.uniform(size=len(solver.lower))
    first = solver.solve(start, limits_of(model)[-1])[0]
    height = abs(model.worst * model.signs[0] - first)
    temperature = TEMPERATURE * height if np.isfinite(height) else 1
    for turn, limit in enumerate(limits_of(model)[::-1], 1):

        def is_over(u, value, accepted, end=began + seconds * turn / LIMITS):
            found.append(solver.objectives(u))
            return time.perf_counter() > end

        start = optimize.basinhopping(
            lambda u: solver.values(u)[0],
            start,
            niter=10**9,
            T=temperature,
            stepsize=FIRST_HOP,
            minimizer_kwargs=solver.settings(limit),
            callback=is_over,
            rng=rng,
        ).x
        if time.perf_counter() > began + seconds:
            break
    return np.array(found)
