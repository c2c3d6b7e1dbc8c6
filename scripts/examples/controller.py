"""A small network steers a pendulum: error against effort, differentiated through the ODE solve."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import mocsa_jax as mocsa

TIME_STEP, STEPS, HIDDEN = 0.1, 30, 3


def losses(network):
    def advance(state, _):
        torque = jnp.tanh(state @ network["hidden"]) @ network["output"]
        speed = state[1] + TIME_STEP * (torque - 4 * jnp.sin(state[0]))
        angle = state[0] + TIME_STEP * speed
        return jnp.stack([angle, speed]), jnp.stack([angle, torque]) ** 2

    return jax.lax.scan(advance, jnp.array([1.0, 0.0]), length=STEPS)[1].mean(axis=0)


problem = mocsa.Problem(
    losses,
    lower=-3,
    upper={"hidden": np.full((2, HIDDEN), 3), "output": np.full(HIDDEN, 3)},
    objective_names=["mean squared angle", "mean squared torque"],
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=100)
    parser.add_argument("--plot", default="controller.png")
    options = parser.parse_args()

    result = mocsa.minimize(problem, mocsa.Config(generations=options.generations))
    print(result)
    print("Output weights at the knee:", result.pick().x["output"])
    result.plot().figure.savefig(options.plot)
