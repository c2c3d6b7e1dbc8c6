"""Models with a solver inside, whose evaluations take far longer than the optimizer's own work.

Each has two objectives and bounds alone. All data is synthetic and seeded.
"""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from models import Model, box


def compliance(stiffness: Array, load: np.ndarray) -> Array:
    """The work of the load on a structure."""
    return load @ jax.scipy.linalg.solve(stiffness, load, assume_a="pos")


def lattice(columns: int = 13, rows: int = 5) -> Model:
    """A cantilever truss of 273 bars with a load at its tip: volume against compliance."""
    nodes = np.array([[i, j] for i in range(columns + 1) for j in range(rows + 1)], float)
    bars = np.array(
        [
            (a, b)
            for b in range(rows + 1, len(nodes))
            for a in range(b)
            if abs(nodes[a] - nodes[b]).max() == 1
        ]
    )
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    strain = np.zeros((len(bars), len(nodes), 2))
    for end, sign in ((0, -1), (1, 1)):
        strain[np.arange(len(bars)), bars[:, end]] = sign * spans / lengths[:, None] ** 2
    strain = strain[:, rows + 1 :].reshape(len(bars), -1)  # The first column is held.
    load = np.zeros(strain.shape[1])
    load[-2 * rows - 1] = -1

    def objectives(areas: Array) -> list[Array]:
        stiffness = strain.T @ ((areas * lengths)[:, None] * strain)
        return [areas @ lengths / lengths.sum(), compliance(stiffness, load)]

    lower, upper = box((len(bars), 0.01, 1))
    return Model(objectives, lower, upper, (lower + upper) / 2)


def square_cell(poisson: float = 0.3) -> np.ndarray:
    """(8, 8) the stiffness of a bilinear square in plane stress, by Gauss's rule."""
    elasticity = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]])
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    total = np.zeros((8, 8))
    for point in corners / 3**0.5:
        by_x, by_y = (corners * (1 + corners * point)[:, ::-1] / 4).T
        strain = np.zeros((3, 4, 2))
        strain[0, :, 0], strain[1, :, 1], strain[2] = by_x, by_y, np.column_stack([by_y, by_x])
        total += strain.reshape(3, 8).T @ elasticity @ strain.reshape(3, 8)
    return total / (1 - poisson**2)


def topology(columns: int = 20, rows: int = 10) -> Model:
    """A cantilever of 200 filtered densities, with stiffness as their cube (SIMP): volume against
    the logarithm of compliance."""
    cells = np.array([[i, j] for i in range(columns) for j in range(rows)])
    corners = (cells @ [rows + 1, 1])[:, None] + [0, rows + 1, rows + 2, 1]
    freedoms = (2 * corners[:, :, None] + [0, 1]).reshape(len(cells), 8)
    size, held = 2 * (columns + 1) * (rows + 1), 2 * (rows + 1)
    load = np.zeros(size - held)
    load[-rows - 1] = -1
    blur = np.maximum(1.5 - np.linalg.norm(cells[:, None] - cells[None], axis=2), 0)
    blur /= blur.sum(axis=1, keepdims=True)
    cell = square_cell()

    def objectives(x: Array) -> list[Array]:
        density = blur @ x
        entries = freedoms[:, :, None], freedoms[:, None, :]
        stiffness = jnp.zeros((size, size)).at[entries].add(density[:, None, None] ** 3 * cell)
        return [density.mean(), jnp.log(compliance(stiffness[held:, held:], load))]

    lower, upper = box((len(cells), 0.1, 1))
    return Model(objectives, lower, upper, (lower + upper) / 2)


def integrate(rates: Callable[[Array, Array], Array], start: Array, times: np.ndarray) -> Array:
    """The states at these times, by an adaptive Runge-Kutta method; not finite if that fails."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, _: rates(t, state)),
        diffrax.Tsit5(),
        t0=0,
        t1=times[-1],
        dt0=0.01,
        y0=start,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
        max_steps=1024,
        throw=False,
    ).ys


def controller() -> Model:
    """Five gains move a crane's trolley, whose motor saturates: error and swing against effort."""

    def objectives(gains: Array) -> list[Array]:
        def rates(t: Array, state: Array) -> Array:
            error, speed, angle, turning = state[:4]
            push = 2 * jnp.tanh(-gains @ state[:5] / 2)
            swing = -4 * jnp.sin(angle) - push * jnp.cos(angle) - 0.05 * turning
            costs = [error**2 + 4 * angle**2, push**2]
            return jnp.stack([speed, push - 0.2 * speed + 0.1, turning, swing, error, *costs])

        start = jnp.zeros(7).at[0].set(-2)
        return list(integrate(rates, start, np.array([15.0]))[0, 5:])

    lower, upper = np.array([0.2, 0.5, -8, -3, 0]), np.array([8, 8, 0, 0, 0.5])
    return Model(objectives, lower, upper, (lower + upper) / 2)


def predators() -> Model:
    """One model of prey and predators, fitted to the counts of two valleys that differ.

    The six variables are the logarithms of four rates, a carrying capacity and a handling time.
    """
    times, starts = np.linspace(0.5, 12, 24), np.array([[1.0, 0.5], [2.0, 1.5]])

    def log_counts(x: Array, start: np.ndarray) -> Array:
        birth, attack, death, conversion, capacity, handling = jnp.exp(x)

        def rates(t: Array, state: Array) -> Array:
            prey, hunters = jnp.exp(state)
            caught = attack / (1 + handling * prey)
            growth = birth * (1 - prey / capacity) - caught * hunters
            return jnp.stack([growth, conversion * caught * prey - death])

        return integrate(rates, jnp.log(start), times)

    rng, guess = np.random.default_rng(0), np.log([1, 1, 0.6, 0.6, 8, 0.15])
    truths = guess + rng.normal(0, 0.25, (2, 6))
    data = [
        np.asarray(log_counts(truth, start)) + rng.normal(0, 0.05, (len(times), 2))
        for truth, start in zip(truths, starts, strict=True)
    ]

    def objectives(x: Array) -> list[Array]:
        pairs = zip(starts, data, strict=True)
        return [((log_counts(x, start) - seen) ** 2).mean() for start, seen in pairs]

    return Model(objectives, guess - 1, guess + 1, guess)


def radiator(segments: int = 40) -> Model:
    """The thicknesses along a fin that radiates a given heat: mass against its root's temperature.

    Newton's method finds the steady temperatures.
    """
    length = 1 / segments

    def imbalance(temperature: Array, thickness: Array) -> Array:
        between = 2 / (1 / thickness[1:] + 1 / thickness[:-1])
        flow = jnp.concatenate(
            [jnp.ones(1), -between * jnp.diff(temperature) / length, jnp.zeros(1)]
        )
        return -jnp.diff(flow) - length * (temperature**4 + 0.5 * temperature)

    def objectives(thickness: Array) -> list[Array]:
        newton = optimistix.Newton(rtol=1e-4, atol=1e-4)
        steady = optimistix.root_find(
            imbalance, newton, jnp.ones(segments), thickness, max_steps=64, throw=False
        )
        return [thickness.mean(), steady.value[0]]

    lower, upper = box((segments, 0.02, 1))
    return Model(objectives, lower, upper, (lower + upper) / 2)


COSTLY = {build.__name__: build for build in (lattice, topology, controller, predators, radiator)}
