"""A truss of 273 bars, with a stiffness solve in each evaluation: material against deflection."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from matplotlib.collections import LineCollection

import mocsa_jax as mocsa

COLUMNS, ROWS = 13, 5
HELD = ROWS + 1  # The first nodes, which are fixed to the wall.

nodes = np.array([[i, j] for i in range(COLUMNS + 1) for j in range(ROWS + 1)], float)
pairs = ((a, b) for b in range(HELD, len(nodes)) for a in range(b))
bars = np.array([(a, b) for a, b in pairs if abs(nodes[a] - nodes[b]).max() == 1])
spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
lengths = np.linalg.norm(spans, axis=1)

# A row for each bar: its strain, from the displacements of the free nodes.
incidence = np.eye(len(nodes))[bars[:, 1]] - np.eye(len(nodes))[bars[:, 0]]
strain = incidence[:, HELD:, None] * (spans / lengths[:, None] ** 2)[:, None]
strain = strain.reshape(len(bars), -1)
load = np.zeros((len(nodes) - HELD, 2))
load[-HELD] = [0, -1]  # At the lower tip.
load = load.ravel()


def objectives(areas):
    stiffness = strain.T @ ((areas * lengths)[:, None] * strain)
    deflection = load @ jax.scipy.linalg.solve(stiffness, load, assume_a="pos")
    return [areas @ lengths / lengths.sum(), jnp.log10(deflection)]


problem = mocsa.Problem(
    objectives,
    lower=0.01,
    upper=np.ones(len(bars)),
    objective_names=["share of material", "log10 of deflection"],
)


def draw(result):
    """The front, and four designs along it."""
    figure, axes = pyplot.subplot_mosaic("fab;fcd", figsize=(11, 3.4), layout="constrained")
    result.plot(axes["f"])
    for name, limit in zip("abcd", (0.04, 0.12, 0.3, 0.6), strict=True):
        row = abs(result.f[:, 0] - limit).argmin()
        axes["f"].annotate(name, result.f[row], xytext=(5, 5), textcoords="offset points")
        drawn = LineCollection(nodes[bars], linewidths=4 * result.x[row], capstyle="round")
        axes[name].add_collection(drawn)
        axes[name].set(title=f"{name}: {result.f[row, 0]:.0%} of the material", aspect="equal")
        axes[name].autoscale()
        axes[name].set_axis_off()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--plot", default="cantilever.png")
    options = parser.parse_args()

    result = mocsa.minimize(problem, mocsa.Config(generations=options.generations))
    print(result)
    draw(result).savefig(options.plot, dpi=80)
