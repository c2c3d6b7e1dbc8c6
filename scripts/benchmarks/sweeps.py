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

from mocsa_jax import indicators
from mocsa_jax.tools import pareto

POINTS = 50
MOST_SLSQP_STEPS = 500
# A front matches another within these scaled distances.
IGD_PLUS = {2: 0.006, 3: 0.04}  # By the number of objectives.
END = 0.002


class Sweep(NamedTuple):
    """`seconds` leaves out compiling. A point with its derivatives is one of the `evaluations`."""

    f: np.ndarray
    seconds: float
    evaluations: int


def shortfalls(f: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Scaled IGD+, and the worst end."""
    f = f[~np.isnan(f[:, 0])]
    if not len(f):
        return np.inf, np.inf
    ends = (f.min(axis=0) - reference.min(axis=0)) / pareto.ranges(reference)
    return indicators.igd_plus(f, reference, scaled=True), float(ends.max())


def matches(f: np.ndarray, reference: np.ndarray) -> bool:
    distance, end = shortfalls(f, reference)
    return distance < IGD_PLUS[reference.shape[1]] and end < END


def flat(function: Callable[..., Any] | None) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.zeros(0) if function is None else jnp.hstack(jax.tree.leaves(function(x)))


class Remembering:
    """SciPy asks for the objective and each constraint apart, at the same point."""

    def __init__(self, function: Callable[[jax.Array], jax.Array]) -> None:
        self.function = jax.jit(function)
        self.last: dict[bytes, np.ndarray] = {}
        self.calls = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() not in self.last:
            self.last = {x.tobytes(): np.asarray(self.function(x))}
            self.calls += 1
        return self.last[x.tobytes()]


class Slsqp(NamedTuple):
    """The ends first. Then each solve starts from the one before, and has at most `steps`: under
    even limits on the second objective, or with three objectives for even weights."""

    steps: int = MOST_SLSQP_STEPS

    def run(self, model: Model) -> Sweep:
        with jax.enable_x64():
            return _with_slsqp(model, self.steps)


class Adam(NamedTuple):
    """Even weights on two objectives under `vmap`, with a cosine schedule.

    With `ranges` (2,), objectives are in those units and variables in those of their bounds.
    """

    steps: int = 2000
    rate: float = 0.02
    ranges: tuple[float, float] | None = None

    def run(self, model: Model) -> Sweep:
        return self.compiled(model)()

    def compiled(self, model: Model) -> Callable[[], Sweep]:
        objectives, units = flat(model.objectives), np.array(self.ranges or (1, 1))
        widths = model.upper - model.lower if self.ranges else 1
        optimizer = optax.adam(optax.cosine_decay_schedule(self.rate, self.steps))

        def train(x: jax.Array, share: jax.Array) -> jax.Array:
            weights = jnp.stack([share, 1 - share]) / units

            def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                x, memory = carry
                change, memory = optimizer.update(
                    jax.grad(lambda x: objectives(x) @ weights)(x), memory
                )
                return jnp.clip(x + change * widths, model.lower, model.upper), memory

            return objectives(jax.lax.fori_loop(0, self.steps, step, (x, optimizer.init(x)))[0])

        starts = jnp.broadcast_to(model.start, (POINTS, len(model.lower)))
        shares = jnp.linspace(0, 1, POINTS)
        program = jax.jit(jax.vmap(train)).lower(starts, shares).compile()

        def run() -> Sweep:
            began = time.perf_counter()
            f = np.asarray(program(starts, shares), float)
            seconds = time.perf_counter() - began
            return Sweep(_front(f), seconds, POINTS * (self.steps + 1))

        return run


def _front(f: np.ndarray) -> np.ndarray:
    f = f[np.isfinite(f).all(axis=1)]
    return f[pareto.non_dominated(f)]


def _with_slsqp(model: Model, steps_between: int) -> Sweep:
    """All is scaled to about 1."""
    parts = [flat(each) for each in (model.objectives, model.inequalities, model.equalities)]
    m, p, q = (len(jax.eval_shape(part, model.start)) for part in parts)
    # Small boxes are left as they are, since SLSQP's first guess of the Hessian is 1.
    units = np.maximum((model.upper - model.lower) / 20, 1)

    def everything(u: jax.Array) -> jax.Array:
        return jnp.concatenate([part(u * units) for part in parts])

    differentiate = jax.jacrev if m + p + q < len(units) else jax.jacfwd
    values, slopes = Remembering(everything), Remembering(differentiate(everything))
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

    def solve(u: np.ndarray, weights: np.ndarray, steps: int, *limits: Any) -> np.ndarray:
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
            options={"maxiter": steps, "ftol": 1e-7 * size},
        ).x

    began = time.perf_counter()
    rough = 1 / np.linalg.norm(slopes(u + 0.1 * (bounds.ub - u))[:m], axis=1)
    found = [solve(u, 10 * rough * (row + 1e-4), MOST_SLSQP_STEPS) for row in np.eye(m)]
    ends = np.array([values(each)[:m] for each in found])
    unit, u = np.ptp(ends, axis=0), found[0]
    if m == 2:
        for limit in np.linspace(*ends[:, 1], POINTS)[1:-1]:
            below_limit = rows("ineq", slice(1, 2), limit, unit[1])
            u = solve(u, np.array([1 / unit[0], 0]), steps_between, below_limit)
            found.append(u)
    else:
        for a, b in itertools.combinations_with_replacement(range(10), 2):
            b = b if a % 2 else 9 + a - b  # Back and forth, so that each start is near.
            u = solve(u, (np.array([9 - b, b - a, a]) / 9 + 1e-4) / unit, steps_between)
            found.append(u)
    seconds, evaluations = time.perf_counter() - began, values.calls
    table = np.array([values(each) for each in found])
    feasible = (table[:, m : m + p] <= 1e-4).all(1) & (abs(table[:, m + p :]) <= 1e-4).all(1)
    return Sweep(_front(table[feasible, :m]), seconds, evaluations)
