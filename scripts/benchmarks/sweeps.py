"""What a user with a differentiable model would do instead: fifty single-objective solves."""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from models import Model
from scipy import optimize

from mocsa_jax import pareto

POINTS, ADAM_STEPS = 50, 2000


class Sweep(NamedTuple):
    """`seconds` leaves out compiling."""

    f: np.ndarray
    seconds: float


def sweep(model: Model) -> Sweep:
    if model.start.ndim == 2:
        f, seconds = with_adam(model)
    else:
        with jax.enable_x64():
            f, seconds = with_slsqp(model)
    return Sweep(f[pareto.non_dominated(f)], seconds)


def flat(function: Callable[..., Any] | None) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.zeros(0) if function is None else jnp.hstack(jax.tree.leaves(function(x)))


def remembering(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """SciPy asks for the objective and each constraint apart, at the same point."""
    last: dict[bytes, Any] = {}

    def call(x: np.ndarray) -> Any:
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = np.asarray(function(x))
        return last[x.tobytes()]

    return call


def with_slsqp(model: Model) -> Sweep:
    """The ends first. Then each solve starts from the one before: under even limits on the second
    objective, or with three objectives for even weights. All is scaled to about 1."""
    parts = [flat(each) for each in (model.objectives, model.inequalities, model.equalities)]
    m, p, q = (len(part(model.start)) for part in parts)
    # Small boxes are left as they are, since SLSQP's first guess of the Hessian is 1.
    units = np.maximum((model.upper - model.lower) / 20, 1)

    def everything(u: jax.Array) -> jax.Array:
        return jnp.concatenate([part(u * units) for part in parts])

    differentiate = jax.jacrev if m + p + q < len(units) else jax.jacfwd
    values, slopes = (remembering(jax.jit(f)) for f in (everything, differentiate(everything)))
    bounds, u = optimize.Bounds(model.lower / units, model.upper / units), model.start / units
    values(u)
    linear = np.array_equal(slopes(u), slopes(u + 0.1))

    def rows(kind: str, which: slice, shift: float = 0, unit: float = 1) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda u: (shift - values(u)[which]) / unit,
            "jac": lambda u: -slopes(u)[which] / unit,
        }

    fixed = [rows("ineq", slice(m, m + p))] * bool(p) + [rows("eq", slice(m + p, None))] * bool(q)

    def solve(u: np.ndarray, weights: np.ndarray, *limits: Any) -> np.ndarray:
        # With no curvature to learn from, SLSQP steps by the gradient, which must be long enough.
        reach = 0.1 * np.linalg.norm(bounds.ub - bounds.lb)
        size = reach / np.linalg.norm(weights @ slopes(u)[:m]) if linear else 1
        weights = size * weights
        return optimize.minimize(
            lambda u: weights @ values(u)[:m],
            u,
            jac=lambda u: weights @ slopes(u)[:m],
            method="SLSQP",
            bounds=bounds,
            constraints=[*fixed, *limits],
            options={"maxiter": 500, "ftol": 1e-7 * size},
        ).x

    began = time.perf_counter()
    rough = 1 / np.linalg.norm(slopes(u + 0.1 * (bounds.ub - u))[:m], axis=1)
    found = [solve(u, 10 * rough * (row + 1e-4)) for row in np.eye(m)]
    ends = np.array([values(each)[:m] for each in found])
    unit, u = np.ptp(ends, axis=0), found[0]
    if m == 2:
        for limit in np.linspace(*ends[:, 1], POINTS)[1:-1]:
            u = solve(u, np.array([1 / unit[0], 0]), rows("ineq", slice(1, 2), limit, unit[1]))
            found.append(u)
    else:
        for a, b in itertools.combinations_with_replacement(range(10), 2):
            b = b if a % 2 else 9 + a - b  # Back and forth, so that each start is near.
            u = solve(u, (np.array([9 - b, b - a, a]) / 9 + 1e-4) / unit)
            found.append(u)
    seconds = time.perf_counter() - began
    table = np.array([values(each) for each in found])
    feasible = (table[:, m : m + p] <= 1e-4).all(1) & (abs(table[:, m + p :]) <= 1e-4).all(1)
    return Sweep(table[feasible, :m], seconds)


def with_adam(model: Model) -> Sweep:
    """Even weights on two objectives, under `vmap`, with a cosine schedule."""
    objectives = flat(model.objectives)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, ADAM_STEPS))

    def train(x: jax.Array, share: jax.Array) -> jax.Array:
        def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            slope = jax.grad(lambda x: objectives(x) @ jnp.stack([share, 1 - share]))(carry[0])
            change, memory = optimizer.update(slope, carry[1])
            return jnp.clip(carry[0] + change, model.lower, model.upper), memory

        return objectives(jax.lax.fori_loop(0, ADAM_STEPS, step, (x, optimizer.init(x)))[0])

    arrays = jnp.asarray(model.start), jnp.linspace(0, 1, len(model.start))
    program = jax.jit(jax.vmap(train)).lower(*arrays).compile()
    began = time.perf_counter()
    f = np.asarray(program(*arrays), float)
    return Sweep(f, time.perf_counter() - began)
