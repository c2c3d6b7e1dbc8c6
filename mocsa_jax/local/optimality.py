"""The optimality (KKT) conditions at one point: its active constraints, and their multipliers.

With J the slopes of the objectives and A those of the constraints, a Pareto-optimal point has
weights w >= 0 of sum 1 and multipliers y >= 0 for which

    J' w + A' y = 0    and    slack * y = 0.

No point meets these exactly, so w and y are those that make both sides least in their squares. A
constraint thus takes a force only as far as it is near, and no tolerance has to say what near is.
The bounds are constraints too, whose multipliers follow from the others'. What is left of the two
sides is the *residual*.

Objectives are measured in the front's ranges. A step of length 1 changes one of them by about a
whole range, so neither the user's units nor generous bounds matter.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mocsa_jax.local.dense import cholesky, product, solve_positive
from mocsa_jax.local.interior import STEEPEST
from mocsa_jax.model.evaluation import Model
from mocsa_jax.model.space import Space
from mocsa_jax.tools import control_flow
from mocsa_jax.tools.arrays import AnyArray, array_module, select, take

# Ends often lie just where a root or a norm has no derivative. So each real variable is moved by so
# many roundings, or at 0 by this share of its range.
NUDGE_ROUNDINGS = 4
LEAST_NUDGE = 1e-12

# The unit of the distances to constraints and bounds. One that is so far off takes half its force.
# With a longer unit, float32 could not tell a near bound from an active one.
REACH = 0.1
TOUCHING = 1e-4  # A hundred roundings of float32. So near a constraint is active with no force too.
FARTHEST = 1e3  # A constraint so far off takes no force, and its square still fits float32.
ROUNDINGS = 8  # No distance counts as less, which bounds the force of one that can hardly move x.
MOST_ROUNDS = 20  # Of choosing the forces that are positive. A converged point needs two or three.
STEADY = 0.01  # A round that changes the residual by a smaller share, or by roundings, is the last.
# A normal repeats others if so little of its length is its own. Float32 resolves a tenth of that.
LEAST_OWN_SHARE = 0.01


class Surroundings(NamedTuple):
    """Of a point with m objectives, c constraints and n variables, in the units above.

    Attributes:
        slopes: (m, n) of the objectives.
        normals: (c, n) those of the constraints, divided by their `lengths` (c,).
        distances: (c,) to each, in REACH; 0 for an equality, and infinite if it plays no part.
        is_equality: (c,).
        room: (2, n) the same to the lower and the upper bounds; 0 if a variable cannot move.
        steps: (n,) the unit of each variable, in the user's own.
        has_slopes: they are finite in every real variable.
    """

    slopes: Array
    normals: Array
    lengths: Array
    distances: Array
    is_equality: Array
    room: Array
    steps: Array
    has_slopes: Array


class Balance(NamedTuple):
    """The forces on a point, in the units of its `Surroundings`.

    Attributes:
        weights: (m,) of sum 1.
        multipliers: (c,) of the constraints in the user's units; 0 for those that are not active.
        is_active: (c,) the constraint is nearer than its force is large, or it touches.
        is_pressed: (n,) a variable's bound is nearer than the force on it is large.
        is_held: (n,) the variable is pressed, touches a bound, or cannot move at all.
    """

    weights: Array
    multipliers: Array
    is_active: Array
    is_pressed: Array
    is_held: Array
    residual: Array


def nudged(model: Model, x: AnyArray) -> AnyArray:
    """x (k, n), a few roundings nearer to the centre."""
    xp = array_module(x)
    widths, centre = model.space.real_widths()[None], model.space.centre.astype(x.dtype)[None]
    step = xp.maximum(NUDGE_ROUNDINGS * xp.finfo(x.dtype).eps * abs(x), LEAST_NUDGE * widths)
    step = xp.minimum(step, widths / 2)
    return xp.where(x <= centre, x + step, x - step)


def surroundings(
    model: Model, x: Array, slopes: Array, normals: Array, slack: Array
) -> Surroundings:
    """Of x (n,). A variable in which any slope is not finite cannot move.

    Args:
        slopes, normals: (m, n) of the objectives in ranges, and (c, n) of the constraints.
        slack: (c,) how far each inequality is below its limit; infinite to leave any one out.
    """
    m, widths = model.sizes.objectives, model.space.real_widths()
    is_finite = (abs(jnp.vstack([slopes, normals])) * widths[None] < STEEPEST).all(axis=0)
    moves = is_finite & (widths > 0)
    slopes, normals = (jnp.where(moves[None], rows, 0) for rows in (slopes, normals))
    steps = jnp.where(moves, _steps(model.space, x, slopes), 1)

    normals *= steps[None]
    lengths = jnp.linalg.norm(normals, axis=1)
    takes_part = (lengths > 0) & (slack < jnp.inf)
    lengths, is_equality = jnp.where(takes_part, lengths, 1), jnp.asarray(model.is_equality[m:])
    distances = jnp.where(is_equality, 0, jnp.maximum(slack, 0) / lengths / REACH)

    lower, upper = model.space.box()
    room = jnp.stack([x - lower, upper - x]) / steps[None] / REACH
    return Surroundings(
        slopes=slopes * steps[None],
        normals=normals / lengths[:, None],
        lengths=lengths,
        distances=jnp.where(takes_part, distances, jnp.inf),
        is_equality=is_equality,
        room=jnp.where(moves[None], jnp.clip(room, 0, FARTHEST), 0),
        steps=steps,
        has_slopes=(is_finite | (widths == 0)).all(),
    )


def _steps(space: Space, x: Array, slopes: Array) -> Array:
    """(n,) the units of the variables at x (n,), where the objectives have `slopes` (m, n).

    Each is the variable's range, or the shorter step that changes an objective by a whole range.
    Where many variables each do little, all grow until they do that together. But they do not pass
    the longest way there is: the box's diagonal, and with no bounds also the way from the start.
    """
    widths = space.real_widths()
    steps = widths / jnp.maximum(abs(slopes).max(axis=0) * widths, 1)
    from_start = (x - space.centre.astype(x.dtype)) * space.inverse_widths()
    longest = space.size**0.5 + jnp.linalg.norm(jnp.where(space.unbounded, from_start, 0))
    return steps * jnp.clip(1 / jnp.linalg.norm(slopes * steps[None], axis=1).max(), 1, longest)


# --- Finding the forces: least squares with signs, by guessing which of them are positive.
#
# The forces are w and y in one vector. A last term (sum(w) - 1)**2 keeps them from 0, and since all
# other terms are homogeneous, dividing by sum(w) afterwards is exact.


class _Terms(NamedTuple):
    """The j forces act along the `rows` (j, n). The other fields are (j,), and `room` (2, n)."""

    rows: Array
    distances: Array
    is_weight: Array
    has_sign: Array
    room: Array

    def pull(self, forces: Array) -> Array:
        """(n,) J' w + A' y."""
        return (forces[:, None] * self.rows).sum(axis=0)

    def room_ahead(self, forces: Array) -> Array:
        """(n,) to the bound that each variable is pulled towards."""
        return jnp.where(self.pull(forces) > 0, self.room[0], self.room[1])

    def gradient(self, forces: Array, mobility: Array) -> Array:
        """(j,) of half the summed squares."""
        of_pull = (self.rows * (mobility * self.pull(forces))[None]).sum(axis=1)
        of_sum = self.is_weight * ((self.is_weight * forces).sum() - 1)
        return of_pull + self.distances**2 * forces + of_sum

    def residual(self, forces: Array) -> Array:
        of_pull = (_mobility(self.room_ahead(forces)) * self.pull(forces) ** 2).sum()
        squares = of_pull + ((self.distances * forces) ** 2).sum()
        return jnp.sqrt(squares) / (self.is_weight * forces).sum()


class _Guess(NamedTuple):
    """The `forces` (j,), which of them are `in_play` (j,), and each variable's `mobility` (n,).

    Attributes:
        residual: that of the forces, once any negative ones are left out.
        best: (j,) the forces that have had the `least_residual` so far.
    """

    forces: Array
    in_play: Array
    mobility: Array
    residual: Array
    rounds_left: Array
    best: Array
    least_residual: Array


def _roundings(dtype: np.dtype) -> float:
    """A distance or a change of the residual that may be 0 in truth."""
    return ROUNDINGS * float(np.finfo(dtype).eps)


def _mobility(room: Array) -> Array:
    """The share of a pull's square that is left once a bound so far ahead has taken its part."""
    return room**2 / (1 + room**2)


def _next_guess(terms: _Terms, guess: _Guess) -> _Guess:
    """A Newton step in the forces that are in play. Those that come out negative then leave."""
    in_play, forces = guess.in_play, jnp.where(guess.in_play, guess.forces, 0)
    matrix = product(terms.rows * guess.mobility[None], terms.rows.T)
    matrix += jnp.diag(terms.distances**2) + terms.is_weight[:, None] * terms.is_weight[None]
    matrix = jnp.where(in_play[:, None] & in_play[None], matrix, 0)
    right = jnp.where(in_play, terms.gradient(forces, guess.mobility), 0)
    forces -= solve_positive(matrix, right[:, None])[:, 0]

    mobility = _mobility(terms.room_ahead(forces))
    would_gain = terms.gradient(forces, mobility) < 0
    in_play = jnp.where(in_play, forces > 0, would_gain) | ~terms.has_sign
    allowed = jnp.where(terms.has_sign, jnp.maximum(forces, 0), forces)
    residual = terms.residual(allowed)
    is_best = residual < guess.least_residual
    best = select(is_best, (allowed, residual), (guess.best, guess.least_residual))
    changes = abs(residual - guess.residual) > STEADY * residual + _roundings(forces.dtype)
    rounds_left = jnp.where(changes, guess.rounds_left - 1, 0)
    return _Guess(forces, in_play, mobility, residual, rounds_left, *best)


def balance(around: Surroundings) -> Balance:
    """The forces that leave the least residual."""
    (m, _), c, dtype = around.slopes.shape, len(around.normals), around.slopes.dtype
    near = _nearest(around)
    distances = jnp.clip(take(around.distances, near), _roundings(dtype), FARTHEST)
    terms = _Terms(
        rows=jnp.vstack([around.slopes, take(around.normals, near)]),
        distances=jnp.pad(distances, (m, 0)),
        is_weight=jnp.asarray(np.arange(m + len(near)) < m, dtype),
        has_sign=~jnp.pad(take(around.is_equality, near), (m, 0)),
        room=around.room,
    )
    even = terms.is_weight / m
    first = _Guess(
        forces=even,
        in_play=jnp.ones(len(even), bool),
        mobility=_mobility(around.room.min(axis=0)),
        residual=jnp.asarray(np.inf, dtype),
        rounds_left=jnp.int32(MOST_ROUNDS),
        best=even,
        least_residual=terms.residual(even),
    )
    guess = control_flow.while_loop(
        lambda now: now.rounds_left > 0, functools.partial(_next_guess, terms), first
    )

    forces = guess.best / guess.best[:m].sum()
    of_constraints = jnp.zeros(c, dtype).at[near].set(forces[m:])
    is_active = around.distances < jnp.maximum(abs(of_constraints), TOUCHING)
    is_pressed = terms.room_ahead(forces) < abs(terms.pull(forces))
    return Balance(
        weights=forces[:m],
        multipliers=jnp.where(is_active, of_constraints / around.lengths, 0),
        is_active=is_active,
        is_pressed=is_pressed,
        is_held=is_pressed | (around.room.min(axis=0) < TOUCHING),
        residual=guess.least_residual,
    )


def _nearest(around: Surroundings) -> Array:
    """At most two constraints for each variable, since over n are active only by repeating."""
    count, n = around.normals.shape
    return lax.top_k(-around.distances, min(count, 2 * n))[1]


# --- The active constraints, on the variables that no bound holds.


class ActiveSet(NamedTuple):
    """The j nearest constraints.

    Attributes:
        rows: (j,) their places among all constraints.
        normals: (j, n), with 0 for a constraint that is not active and for a held variable.
        gram: (j, j) the products of those.
    """

    rows: Array
    normals: Array
    gram: Array

    @classmethod
    def of(cls, around: Surroundings, found: Balance) -> "ActiveSet":
        rows = _nearest(around)
        counts = take(found.is_active, rows)[:, None] & ~found.is_held[None]
        normals = jnp.where(counts, take(around.normals, rows), 0)
        return cls(rows, normals, product(normals, normals.T))


def repeats(around: Surroundings, found: Balance) -> Array:
    """(c,) the active constraints that others or bounds could stand in for.

    Those share a force, and any split of it is as true as another.
    """
    if not len(around.normals):
        return found.is_active
    active = ActiveSet.of(around, found)
    lengths = jnp.sqrt(active.gram.diagonal())
    has_own_part = (lengths > 0) & (cholesky(active.gram).diagonal() > LEAST_OWN_SHARE * lengths)
    return found.is_active & ~jnp.zeros_like(found.is_active).at[active.rows].set(has_own_part)
