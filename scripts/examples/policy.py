"""A policy with three discrete actions rocks a weak car out of a valley: time against fuel."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import mocsa_jax as mocsa

STEPS, HIDDEN, GOAL = 300, 64, 0.5


def rollout(network):
    """At each step: the car's place, whether its motor runs, and whether it is still on its way."""

    def advance(state, _):
        place, speed = state
        seen = jnp.stack([place + 0.5, 20 * speed])
        hidden = jnp.tanh(seen @ network["input"] + network["bias"])
        throttle = (hidden @ network["output"]).argmax() - 1  # Back, off or forward.
        is_on_its_way = place < GOAL
        speed += 0.001 * throttle - 0.0025 * jnp.cos(3 * place)
        speed = jnp.where(is_on_its_way & (place + speed > -1.2), speed, 0)  # A wall is behind it.
        return (place + speed, speed), (place, (throttle != 0) & is_on_its_way, is_on_its_way)

    return jax.lax.scan(advance, (jnp.array(-0.5), jnp.array(0.0)), length=STEPS)[1]


def outcome(network):
    places, motor_runs, is_on_its_way = rollout(network)
    return {
        "objectives": {"time": is_on_its_way.sum(), "fuel": motor_runs.sum()},
        "inequalities": {"short of the goal": GOAL - places.max()},
    }


rng = np.random.default_rng(0)
start = {
    "input": rng.normal(size=(2, HIDDEN)),
    "bias": np.zeros(HIDDEN),
    "output": rng.normal(size=(HIDDEN, 3)) / HIDDEN**0.5,
}
# Counts and an argmax have no gradient. Without "none" the run finds that out, and warns of it.
problem = mocsa.Problem(outcome, variables=mocsa.Unbounded(start), gradients="none")


def draw(result):
    """The front, and what the car does at each of its ends."""
    figure, (of_front, *of_ends) = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    result.plot(ax=of_front)
    for axes, name in zip(of_ends, result.objective_names, strict=True):
        places, motor_runs, is_on_its_way = map(np.array, rollout(result.pick(weights={name: 1}).x))
        axes.plot(places[is_on_its_way], color="silver", label="coasting")
        axes.plot(np.where(motor_runs, places, np.nan), ".", markersize=3, label="motor on")
        axes.set(title=f"The least {name}", xlabel="time", ylabel="place")
        axes.set(xlim=(0, STEPS), ylim=(-1.3, 0.6))
    of_ends[0].legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=100)
    parser.add_argument("--plot", default="policy.png")
    options = parser.parse_args()

    result = mocsa.minimize(problem, mocsa.Config(generations=options.generations))
    print(result)
    draw(result).savefig(options.plot)
