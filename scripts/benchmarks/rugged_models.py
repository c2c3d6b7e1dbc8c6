"""Models with many local minima, and one whose front lies behind an infeasible band."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from steep_models import lennard_jones

import mocsa_jax as mocsa

# Of Lennard-Jones clusters, by the number of atoms (Wales and Doye, 1997).
LEAST_ENERGIES = {13: -44.326801, 38: -173.928427, 55: -279.248470}
REACHES = {13: 1.5, 38: 2.2, 55: 2.5}  # Half the side of a box that holds so many.


class Rugged(NamedTuple):
    """Two objectives, of which a rival improves the first under limits on the second.

    Attributes:
        function: returns the objectives and the inequalities, of which there may be none.
        span: the tightest and the loosest limit. Fronts are judged between the two.
        worst: the value of the first objective beyond which a solution is of no use.
        limits: those that a user would give us.
    """

    function: Callable
    variables: mocsa.Real
    span: tuple[float, float]
    worst: float
    maximize: tuple[bool, bool] = (False, False)
    limits: list | None = None

    @property
    def signs(self):
        """(2,) the factors that make both objectives ones to minimize."""
        return np.where(self.maximize, -1, 1)

    def problem(self):
        def outputs(x):
            objectives, inequalities = self.function(x)
            return {"objectives": objectives, "inequalities": inequalities or None}

        return mocsa.Problem(
            outputs, variables=self.variables, maximize=self.maximize, limits=self.limits
        )


def coating():
    """Twenty layers against infrared reflection from germanium.

    The reflectance in percent, against the optical thickness in µm.
    """
    wavelengths = np.linspace(7.7, 12.3, 47)
    indices = np.array([4.2, 2.2] * 10)  # From the substrate, whose index is 4, outwards.

    def through_layer(fields, layer):
        (electric, magnetic), (thickness, index) = fields, layer
        phase = 2 * np.pi * thickness / wavelengths
        sine, cosine = jnp.sin(phase), jnp.cos(phase)
        after = (
            cosine * electric + 1j * sine * magnetic / index,
            1j * sine * index * electric + cosine * magnetic,
        )
        return after, None

    def function(thicknesses):
        in_substrate = jnp.ones(47, complex), jnp.full(47, 4 + 0j)
        (electric, magnetic), _ = jax.lax.scan(through_layer, in_substrate, (thicknesses, indices))
        reflected = (electric - magnetic) / (electric + magnetic)
        reflectance = reflected.real**2 + reflected.imag**2
        return [100 * jnp.sqrt((reflectance**2).mean()), thicknesses.sum()], []

    return Rugged(function, mocsa.Real(0, 5, shape=20), span=(5, 40), worst=5)


def cluster(atoms):
    """The energy of Lennard-Jones atoms, which must be negative, against their squared radius."""
    first, second = np.triu_indices(atoms, 1)
    reach = REACHES[atoms]

    def function(places):
        squares = ((places[first] - places[second]) ** 2).sum(axis=1)
        return [lennard_jones(squares).sum(), squares.sum() / atoms**2], []

    size = atoms ** (2 / 3)  # The squared radius goes as this.
    places = mocsa.Real(-reach, reach, shape=(atoms, 3))
    return Rugged(function, places, span=(0.17 * size, 0.24 * size), worst=0, limits=[0, None])


def wind_farm():
    """Sixteen turbines of IEA Wind Task 37, case 1: energy in GWh a year against cable in km.

    The case's example layout gives 366.94 GWh, and its best published one 418.9.
    """
    frequencies = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22])
    angles = np.radians(270 - 22.5 * np.arange(16))
    diameter, first, second = 0.13, *np.triu_indices(16, 1)

    def energy(offsets):
        downwind = offsets @ np.array([np.cos(angles), np.sin(angles)])
        across = offsets @ np.array([-np.sin(angles), np.cos(angles)])
        width = 0.0324555 * jnp.maximum(downwind, 0) + diameter / 8**0.5
        at_centre = 1 - jnp.sqrt(1 - diameter**2 / (9 * width**2))
        deficit = jnp.where(downwind > 1e-9, at_centre * jnp.exp(-0.5 * (across / width) ** 2), 0)
        speed = 9.8 * (1 - jnp.sqrt((deficit**2).sum(axis=1) + 1e-30))
        power = 3.35 * (jnp.maximum(speed - 4, 0) / 5.8) ** 3
        return 8.76 * power.sum(axis=0) @ (frequencies / 1000)

    def spanning_tree(distances):
        def connect_nearest(tree, _):
            nearest, connected = tree
            new = jnp.argmin(jnp.where(connected, jnp.inf, nearest))
            return (jnp.minimum(nearest, distances[new]), connected.at[new].set(True)), nearest[new]

        start = distances[0], jnp.arange(16) == 0
        return jax.lax.scan(connect_nearest, start, length=15)[1].sum()

    def function(places):
        offsets = places[:, None] - places[None]
        distances = jnp.sqrt((offsets**2).sum(axis=-1) + 1e-18)
        too_near = 2 * diameter - distances[first, second]
        outside = (places**2).sum(axis=1) - 1.3**2
        return [energy(offsets), spanning_tree(distances)], [too_near, outside]

    places = mocsa.Real(-1.3, 1.3, shape=(16, 2))
    return Rugged(function, places, span=(4, 10), worst=300, maximize=(True, False))


def protein():
    """A chain of 21 residues in a plane, by the AB model of Stillinger and others (1993).

    Its energy against the distance to which its ends are pulled apart. The variables are its bends.
    """
    is_hydrophobic = np.array([residue == "A" for residue in "BABABBABABBABBABABBAB"])
    first, second = np.triu_indices(len(is_hydrophobic), 2)
    alike = is_hydrophobic[first] == is_hydrophobic[second]
    attraction = np.where(alike, np.where(is_hydrophobic[first], 1, 0.5), -0.5)

    def function(bends):
        headings = jnp.cumsum(jnp.pad(bends, (1, 0)))
        bonds = jnp.column_stack([jnp.cos(headings), jnp.sin(headings)])
        places = jnp.cumsum(jnp.pad(bonds, ((1, 0), (0, 0))), axis=0)
        squares = ((places[first] - places[second]) ** 2).sum(axis=1)
        contacts = 4 * (squares**-6 - attraction * squares**-3)
        energy = (1 - jnp.cos(bends)).sum() / 4 + contacts.sum()
        return [energy, jnp.sqrt((places[-1] ** 2).sum())], []

    bends = mocsa.Real(-np.pi, np.pi, shape=len(is_hydrophobic) - 2)
    return Rugged(function, bends, span=(19, 1), worst=0, maximize=(False, True))


def packing():
    """Twelve discs, with areas as 1 to 12, in a rectangle: its length against its width."""
    radii = np.sqrt(np.arange(1, 13))
    first, second = np.triu_indices(len(radii), 1)

    def function(x):
        sides, shares = x[:2], x[2:].reshape(-1, 2)
        centres = radii[:, None] + shares * (sides[None] - 2 * radii[:, None])
        distances = jnp.sqrt(((centres[first] - centres[second]) ** 2).sum(axis=1) + 1e-12)
        return [sides[0], sides[1]], [radii[first] + radii[second] - distances]

    lower, upper = [7, 7] + [0] * 2 * len(radii), [60, 18] + [1] * 2 * len(radii)
    return Rugged(function, mocsa.Real(lower, upper), span=(7, 18), worst=60)


def antenna():
    """A sparse line of 24 equal elements: its side lobes in dB against its length in wavelengths.

    The variables are the spacings. A norm of order 16 stands in for the highest side lobe.
    """
    sines = np.linspace(0.06, 1, 240)  # Of the angles outside the main lobe.

    def function(spacings):
        phases = 2 * np.pi * sines[:, None] * jnp.cumsum(jnp.pad(spacings, (1, 0)))[None]
        power = jnp.cos(phases).mean(axis=1) ** 2 + jnp.sin(phases).mean(axis=1) ** 2
        return [10 * jnp.log10((power**8).sum()) / 8, spacings.sum()], []

    spacings = mocsa.Real(0.5, 3, shape=23)
    return Rugged(function, spacings, span=(50, 15), worst=-5, maximize=(False, True))


def pulse():
    """Sixteen kicks that should bring a rotor from rest into its fifth state of momentum.

    The share that ends elsewhere, against the whole duration. A kick has a fixed strength, and the
    variables are its phase and the wait after it.
    """
    momenta = np.arange(-8, 9)
    values, vectors = np.linalg.eigh(np.eye(17, k=1) + np.eye(17, k=-1))
    kick = vectors @ np.diag(np.exp(-0.25j * values)) @ vectors.T

    def kick_and_wait(state, step):
        phase, wait = step
        turned = jnp.exp(1j * phase * momenta)
        return jnp.exp(-1j * wait * momenta**2) * turned * (kick @ (state / turned)), None

    def function(steps):
        at_rest = jnp.asarray(momenta == 0, complex)
        state, _ = jax.lax.scan(kick_and_wait, at_rest, steps)
        arrived = state[momenta == 5][0]
        return [1 - arrived.real**2 - arrived.imag**2, steps[:, 1].sum()], []

    steps = mocsa.Real([-np.pi, 0], [np.pi, 1], shape=(16, 2))
    return Rugged(function, steps, span=(0.5, 8), worst=1)


def spin_glass():
    """Planar spins on a periodic grid of 8 by 8, with random couplings between neighbours.

    The energy against the magnetization along one axis. The variables are the spins' angles.
    """
    couplings = np.random.default_rng(0).normal(size=(2, 8, 8))

    def function(angles):
        neighbours = jnp.stack([jnp.roll(angles, 1, axis) for axis in (0, 1)])
        energy = -(couplings * jnp.cos(angles[None] - neighbours)).sum()
        return [energy, jnp.cos(angles).sum()], []

    angles = mocsa.Real(-np.pi, np.pi, shape=(8, 8))
    return Rugged(function, angles, span=(60, 4), worst=0, maximize=(False, True))


FURTHER = {each.__name__: each for each in (protein, packing, pulse)}
# No choice of ours was made on these.
HELD_OUT = {each.__name__: each for each in (antenna, spin_glass)}


def forbidden_band(x, xp=jnp):
    """For 30 variables from 0 to 1. The front is a quarter circle of radius 1.

    Radii from 1.5 to 4 are infeasible, and random points lie beyond them.
    """
    radius, angle = 1 + 8 * ((x[1:] - 0.5) ** 2).sum(), x[0] * np.pi / 2
    return {
        "objectives": radius * xp.stack([xp.cos(angle), xp.sin(angle)]),
        "inequalities": (radius - 1.5) * (4 - radius),
    }


BANDS = {
    "gradients": lambda: mocsa.Problem(forbidden_band, 0, np.ones(30)),
    "none": lambda: mocsa.Problem(forbidden_band, 0, np.ones(30), gradients="none"),
    "black box": lambda: mocsa.Problem.from_numpy(
        functools.partial(forbidden_band, xp=np), 0, np.ones(30)
    ),
}
