"""A constrained design: a gas tank that is light and roomy, rolled from stock plate."""

import argparse

import jax.numpy as jnp

import mocsa_jax as mocsa

PRESSURE, ALLOWED_STRESS, DENSITY = 2.5e6, 138e6, 7850  # Pa, Pa, kg/m^3


def objectives(tank):
    radius, length = tank["radius"], tank["length"]
    shell, heads = tank["shell_mm"] / 1000, tank["head_mm"] / 1000
    steel = 2 * jnp.pi * radius * length * shell + 4 * jnp.pi * radius**2 * heads
    return [DENSITY * steel, jnp.pi * radius**2 * (length + 4 / 3 * radius)]


def inequalities(tank):
    hoop = PRESSURE * tank["radius"] * 1000
    return [
        hoop / tank["shell_mm"] - ALLOWED_STRESS,
        hoop / (2 * tank["head_mm"]) - ALLOWED_STRESS,
        tank["length"] + 2 * tank["radius"] - 6,  # It must fit on a truck.
    ]


problem = mocsa.Problem(
    objectives,
    lower={"radius": 0.2, "length": 1, "shell_mm": 3, "head_mm": 3},
    upper={"radius": 1.2, "length": 6, "shell_mm": 30, "head_mm": 30},
    inequalities=inequalities,
    integer={"radius": False, "length": False, "shell_mm": True, "head_mm": True},
    maximize=[False, True],
    objective_names=["mass (kg)", "volume (m³)"],
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--plot", default="pressure_vessel.png")
    options = parser.parse_args()

    result = mocsa.minimize(problem, mocsa.Config(generations=options.generations))
    choice = result.pick(limits={"mass (kg)": 2000}, weights={"volume (m³)": 1})
    print(result)
    print("The roomiest under 2 t:", {name: round(float(v), 3) for name, v in choice.x.items()})
    result.plot().figure.savefig(options.plot)
