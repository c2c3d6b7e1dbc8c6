"""A choice, bits and reals: which masts to build, how tall, and with which radio."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import mocsa_jax as mocsa

RADIOS = [[1.0, 2.0], [1.5, 5.0], [2.2, 12.0]]  # Range in km from a mast of 1 m, and price.
SITES, HOMES = np.split(np.random.default_rng(0).uniform(0, 30, (216, 2)), [16])
DISTANCES = np.linalg.norm(SITES[:, None] - HOMES, axis=2)


def objectives(plan):
    (reach, price), built, height = plan["radio"], plan["built"], plan["height"]
    heard = built[:, None] * jax.nn.sigmoid(reach * jnp.sqrt(height)[:, None] - DISTANCES)
    return [built @ (4 + price + 0.02 * height**2), 1 - (1 - heard).prod(axis=0).mean()]


problem = mocsa.Problem(
    objectives,
    variables={
        "radio": mocsa.Choice(RADIOS),
        "built": mocsa.Binary(16),
        "height": mocsa.Real(2, 40, shape=16, log=True),
    },
    inequalities=lambda plan: plan["built"].sum() - 8,
    maximize=[False, True],
    objective_names=["cost", "share of homes reached"],
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--plot", default="sensor_network.png")
    options = parser.parse_args()

    result = mocsa.minimize(problem, mocsa.Config(generations=options.generations))
    knee = result.pick().x
    print(result)
    print("At the knee: radio", knee["radio"], "at sites", np.flatnonzero(knee["built"]))
    print("with heights", knee["height"][knee["built"]].round(1))
    result.plot().figure.savefig(options.plot)
