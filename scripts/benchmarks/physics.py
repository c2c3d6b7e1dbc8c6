"""Physics-informed networks, beside one run of Adam on the sum of their three losses."""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from learning import CHOOSING_SEED, with_worst
from measuring import machine, timed, warm_up
from policy_models import Layers, initial_layers, respond

import mocsa_jax as mocsa
from mocsa_jax.storage import tables

WIDTHS = (2, 24, 24, 1)
ADAM_STEPS = 5000
RATES = (0.001, 0.003, 0.01)

# Points are (x, t), both scaled to lie between -1 and 1.
INSIDE = np.random.default_rng(0).uniform(-1, 1, (160, 2)).astype(np.float32)
EDGE, ONE = np.linspace(-1, 1, 24, dtype=np.float32), np.ones(24, np.float32)
FIRST, LEFT, RIGHT = np.c_[EDGE, -ONE], np.c_[-ONE, EDGE], np.c_[ONE, EDGE]

Field = Callable[[Array], Array]


def field_of(layers: Layers) -> Field:
    return lambda points: respond(layers, points)[:, 0]


def derivative(u: Field, *direction: float) -> Field:
    return lambda points: jax.jvp(
        u, (points,), (np.tile(np.float32(direction), (len(points), 1)),)
    )[1]


def mean_squares(*residuals: Array) -> Array:
    return jnp.stack([(each**2).mean() for each in residuals])


def convection(layers: Layers) -> Array:
    """u_t + 5 u_x = 0 from a sine wave, for x from 0 to 2 pi and t from 0 to 1. It is periodic."""
    u = field_of(layers)
    equation = derivative(u, 5 / np.pi, 2)(INSIDE)
    return mean_squares(equation, u(FIRST) - np.sin(np.pi * EDGE), u(LEFT) - u(RIGHT))


def burgers(layers: Layers) -> Array:
    """u_t + u u_x = 0.1 u_xx from a sine wave, for t from 0 to 1. It is 0 at both walls."""
    u = field_of(layers)
    u_t, u_x = derivative(u, 0, 2), derivative(u, 1, 0)
    equation = u_t(INSIDE) + u(INSIDE) * u_x(INSIDE) - 0.1 * derivative(u_x, 1, 0)(INSIDE)
    return mean_squares(equation, u(FIRST) + np.sin(np.pi * EDGE), u(np.vstack([LEFT, RIGHT])))


MODELS = {"convection": convection, "burgers": burgers}


@functools.partial(jax.jit, static_argnums=0)
def with_adam(losses: Callable[[Layers], Array], start: Layers, rate: float) -> Array:
    """(3,) the losses after one run with a cosine schedule."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, ADAM_STEPS))

    def step(_: Array, now: tuple) -> tuple:
        layers, memory = now
        change, memory = optimizer.update(jax.grad(lambda x: losses(x).sum())(layers), memory)
        return optax.apply_updates(layers, change), memory

    return losses(jax.lax.fori_loop(0, ADAM_STEPS, step, (start, optimizer.init(start)))[0])


def compare(losses: Callable[[Layers], Array], seeds: range) -> dict[str, object]:
    def adam(seed: int, rate: float) -> np.ndarray:
        return np.asarray(with_adam(losses, initial_layers(WIDTHS, seed), rate))

    rate, rows = min(RATES, key=lambda rate: adam(CHOOSING_SEED, rate).sum()), []
    for seed in seeds:
        problem = mocsa.Problem(losses, variables=mocsa.Unbounded(initial_layers(WIDTHS, seed)))
        run = functools.partial(mocsa.minimize, problem, seed=seed, progress=False)
        warm_up(run)
        (own_seconds, result), (seconds, theirs) = timed(run), timed(adam, seed, rate)
        dominated = (theirs <= result.f).all(axis=1).sum()
        least = result.f.sum(axis=1).min()
        rows.append([theirs.sum(), least / theirs.sum(), dominated, own_seconds / seconds])
    names = ["Adam's sum", "our least sum over it", "our points that it dominates", "time over its"]
    columns = (with_worst(list(column)) for column in zip(*rows, strict=True))
    return {"its rate": rate} | dict(zip(names, columns, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=MODELS, metavar="MODEL")
    options = parser.parse_args()
    print(machine())
    seeds = range(100, 100 + options.seeds)
    rows = [{"model": name} | compare(MODELS[name], seeds) for name in options.only or MODELS]
    print(tables.markdown([list(rows[0]), *(list(row.values()) for row in rows)]))


if __name__ == "__main__":
    main()
