"""A cluster of 38 Lennard-Jones atoms, with very many local minima: energy against size."""

import argparse

import numpy as np
from matplotlib import pyplot

import mocsa_jax as mocsa

ATOMS = 38
BOND = 1.3  # Neighbours lie about 1.1 apart, and the next ones 1.6.
first, second = np.triu_indices(ATOMS, 1)


def objectives(places):
    squares = ((places[first] - places[second]) ** 2).sum(axis=1)
    return {
        "energy": 4 * (squares**-6 - squares**-3).sum(),
        "squared radius": squares.sum() / ATOMS**2,
    }


# Without the limit, most of the front would be atoms that are crushed into each other.
problem = mocsa.Problem(
    objectives, variables=mocsa.Real(-2.2, 2.2, shape=(ATOMS, 3)), limits={"energy": 0}
)


def draw_atoms(axes, places):
    """Seen along the line from the centre to the farthest atom, with the nearer atoms lighter."""
    places = places - places.mean(axis=0)
    farthest = places[np.linalg.norm(places, axis=1).argmax()]
    depth, right, up = np.linalg.svd(farthest[None])[2] @ places.T
    is_bond = np.linalg.norm(places[first] - places[second], axis=1) < BOND
    bonds = np.array([first[is_bond], second[is_bond]])
    axes.plot(right[bonds], up[bonds], color="0.75", linewidth=0.6, zorder=0)
    order = depth.argsort()
    axes.scatter(right[order], up[order], 110, depth[order], cmap="Blues_r", edgecolors="0.2")
    axes.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal")
    axes.set_axis_off()


def draw(result):
    """The front, and four structures along it."""
    figure, axes = pyplot.subplot_mosaic("ffabcd", figsize=(12, 3.2), layout="constrained")
    result.plot(axes["f"])
    by_energy = result.f[:, 0].argsort()
    for name, share in zip("abcd", (0, 0.1, 0.5, 1), strict=True):
        row = by_energy[round(share * (len(result) - 1))]
        axes["f"].annotate(name, result.f[row], xytext=(7, -2), textcoords="offset points")
        draw_atoms(axes[name], result.x[row])
        axes[name].set_title(f"{name}: energy {result.f[row, 0]:z.2f}")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--plot", default="cluster.png")
    options = parser.parse_args()

    result = mocsa.minimize(problem, mocsa.Config(generations=options.generations))
    print(result)
    draw(result).savefig(options.plot, dpi=80)
