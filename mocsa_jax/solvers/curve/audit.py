"""Finding the values whose gradients a trained run cannot use.

An *audit* takes a short step from some members in a random direction. By the mean value theorem, a
value's true change lies between those that its slopes at the two ends predict, unless it bends both
ways on the way. That holds at an optimum and across a kink. A jump breaks it, and so do the huge
slopes of a chaotic rollout. What lies outside is *unexplained*.
"""

import enum
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from mocsa_jax.model.blame import without_finite_gradient
from mocsa_jax.model.evaluation import Cost, Model
from mocsa_jax.model.noise import Keyed
from mocsa_jax.solvers.curve.curve import ROUNDINGS, Evidence, Setup, Training
from mocsa_jax.solvers.curve.steps import on_curve, shifted, weighted_gradient
from mocsa_jax.solvers.protocol import LONGEST_CHUNK
from mocsa_jax.tools.arrays import AnyArray, PyTree, indices, take
from mocsa_jax.tools.randomness import RandomStreams

AUDITED_STEPS = 12  # In one audit. They take turns among the values, so this suits 2, 3, 4 or 6.
AUDIT_COST = Cost(2 * AUDITED_STEPS, 2 * AUDITED_STEPS)
# So many first generations each have one, so that little is spent on a wrong gradient. Later there
# is one in each longest chunk, which adds a hundredth to its gradients.
FIRST_AUDITS = 3

# In scales. Over a short step even a network of fast sines bends one way. But that may not leave a
# stair of a count, so some steps are long. What those find counts only if neither end has a slope.
SHORT, LONG = 0.005, 0.2
LONG_EVERY = 3  # Of a value's steps.

FORGETTING = 0.5  # Of the evidence at each audit of its value, since the curve moves on.
# The share of a value's change that may be unexplained, or of its slopes that may be NaN. Networks
# with good gradients stay under a fifth of it.
BEARABLE = 0.1


class Fault(enum.IntEnum):
    """What is wrong with the gradient of a value."""

    NONE = 0
    ZERO = 1
    NOT_FINITE = 2
    MISLEADING = 3


def is_due(generation: AnyArray) -> AnyArray:
    """Whether this generation has an audit, whose verdict holds from the next one on."""
    return (generation < FIRST_AUDITS) | (generation % LONGEST_CHUNK == 0)


def audited(
    setup: Setup, args: PyTree, rng: RandomStreams, knots: Array, old: Evidence
) -> Evidence:
    """The evidence with that of one more audit, of the curve with these `knots` (K, n)."""
    model, r = setup.model, setup.model.sizes.total
    turns = old.audits * AUDITED_STEPS + indices(AUDITED_STEPS)
    is_tested = (turns % r)[:, None] == indices(r)[None]
    members = np.linspace(0, setup.config.capacity - 1, AUDITED_STEPS).round().astype(int)
    starts = on_curve(setup, setup.curve.basis[members], knots)
    is_long = turns // r % LONG_EVERY == LONG_EVERY - 1
    lengths = jnp.where(is_long, LONG, SHORT)[:, None]
    ends = shifted(setup, starts, lengths * rng.standardized("audit", *starts.shape))

    def value_and_slope(x: Array, along: Array, tested: Array, key: Array) -> tuple[Array, Array]:
        keyed = Keyed(args, key) if model.noisy else args
        values, gradient = weighted_gradient(model, keyed, x, lambda _: tested.astype(x.dtype))
        return jnp.where(tested, values, 0).sum(), (gradient * along).sum()

    shared = (ends - starts, is_tested, rng.bits("audited draws", AUDITED_STEPS, 2))
    twice = take(shared, np.tile(np.arange(AUDITED_STEPS), 2))
    found = model.map_points(value_and_slope, jnp.vstack([starts, ends]), *twice)
    values, slopes = (each.reshape(2, AUDITED_STEPS) for each in found)

    counts = is_tested & jnp.isfinite(values).all(axis=0)[:, None]
    sums = jnp.where(counts[None], _findings(values, slopes, is_long)[:, :, None], 0).sum(axis=1)
    kept = jnp.where(counts.any(axis=0)[None], FORGETTING * old.sums, old.sums)
    return Evidence(old.audits + 1, kept + sums)


def _findings(values: Array, slopes: Array, is_long: Array) -> Array:
    """(5, k) the terms of `Evidence.sums`, from the values and slopes (2, k) at k steps' ends."""
    is_finite = jnp.isfinite(slopes).all(axis=0)
    slopes = jnp.where(is_finite[None], slopes, 0)
    change = values[1] - values[0]
    rounding = ROUNDINGS * jnp.finfo(values.dtype).eps * abs(values).max(axis=0)
    outside = abs(change - jnp.clip(change, slopes.min(axis=0), slopes.max(axis=0)))
    unexplained = jnp.maximum(outside - rounding, 0)
    is_sloping = (slopes != 0).any(axis=0)
    flags = jnp.stack([jnp.ones_like(is_finite), ~is_finite, is_sloping])
    sizes = jnp.stack([jnp.maximum(abs(change), unexplained), unexplained])
    sizes = jnp.where((is_long & is_sloping)[None], 0, sizes)
    return jnp.vstack([flags.astype(values.dtype), sizes])


def with_verdicts(setup: Setup, training: Training) -> Training:
    """With the values to estimate, by the evidence so far."""
    if not setup.model.differentiable:
        return training._replace(is_estimated=jnp.ones_like(training.is_estimated))
    steps, not_finite, sloping, change, unexplained = training.evidence.sums
    # Short steps seldom meet a jump, so a gradient that has once misled is not trusted again.
    misleads = (unexplained > BEARABLE * change) | (training.faults == Fault.MISLEADING)
    # A constraint may well be flat where it holds, but an objective must show the way.
    is_flat = (sloping == 0) & (misleads | (setup.model.is_objective & (steps > 0)))
    found = {
        Fault.NOT_FINITE: not_finite > BEARABLE * steps,
        Fault.ZERO: is_flat,
        Fault.MISLEADING: misleads & (not setup.model.has_chosen_gradients),
    }
    faults = jnp.select(list(found.values()), [np.int32(each) for each in found], np.int32(0))
    return training._replace(
        is_estimated=faults > 0, faults=jnp.where(faults > 0, faults, training.faults)
    )


# --- Telling the user.

_CAUSES = {
    Fault.ZERO: "was zero, as with a count, an argmax or a rounded value",
    Fault.NOT_FINITE: (
        "was NaN or infinite. The usual cause is a NaN that jnp.where or jnp.nanmean hides from "
        "the value alone, as with missing labels: replace it before it is used"
    ),
    Fault.MISLEADING: (
        "did not predict how the value changed, as with jumps, contacts or a long rollout. If it "
        "is a stand-in on purpose, keep it with gradients='reverse'"
    ),
}


def warning(model: Model, args: PyTree, faults: np.ndarray, x: np.ndarray) -> str | None:
    """About the `faults` (r,) of a run that has come to the point x (n,), if it has any."""
    m = model.sizes.objectives
    faults = np.append(faults[:m], model.stated_constraints(faults[None]))
    is_nan = faults == Fault.NOT_FINITE
    if is_nan[:m].any() and model.has_reverse_mode:
        to_blame = without_finite_gradient(model.functions[0], args, x)
        if to_blame.any():
            faults = np.where(is_nan & ~np.pad(to_blame, (0, len(faults) - m)), Fault.NONE, faults)

    of_constraints = (name for name, shape in model.constraints for _ in range(math.prod(shape)))
    names = np.array([*model.objective_names, *of_constraints])
    findings = [
        f"the gradient of {' and '.join(dict.fromkeys(names[faults == fault]))} {cause}"
        for fault, cause in _CAUSES.items()
        if fault in faults
    ]
    if not findings:
        return None
    return (
        f"{'; '.join(findings)}. Evolution strategies were used instead, which take more "
        "evaluations. Pass gradients='none' to use them from the start, and to silence this."
    )
