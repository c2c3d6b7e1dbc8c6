"""What a generation has gained, and which source of points that is due to.

A new member gains by how far it *leads* the old bank, less how far the member that it replaced
leads the new one. So moving along an even front is no gain. The unit is that of a scaled IGD+.
"""

import jax.numpy as jnp
from jax import Array

from mocsa_jax.core.dominance import Normalization
from mocsa_jax.core.pacing.sizes import Source
from mocsa_jax.core.reductions import least
from mocsa_jax.core.solutions import Solutions
from mocsa_jax.fusion import sum_over_objectives

LONGEST_LEAD = 1.0  # In spreads of the front, so that no outlier drowns all else.
SHARE_OF_AN_END = 0.3  # Ends must be exact: a better one counts as if so many members came as far.


def by_source(
    before: Solutions,
    after: Solutions,
    normalization: Normalization,
    offered: dict[Source, Solutions],
) -> Array:
    """(4,) the gains between two banks.

    A member is due to the first source that has `offered` it, and otherwise to the trials.
    """
    won = _worth(_leads(after, before, normalization))
    lost = _worth(_leads(before, after, normalization))
    gains = won - lost + SHARE_OF_AN_END * _records(before, after, normalization)

    totals = dict.fromkeys(Source, jnp.zeros((), gains.dtype))
    for source, solutions in offered.items():
        holds = (solutions.scores[:, None] == after.scores[None]).all(axis=2).any(axis=0)
        totals[source] = jnp.where(holds, gains, 0).sum()
        gains = jnp.where(holds, 0, gains)
    totals[Source.TRIALS] = gains.sum()
    return jnp.stack(list(totals.values()))


def _worth(leads: Array) -> Array:
    """(N,) a lead serves one member's share of the front, and a long one the stretch around it."""
    return leads * (1 / len(leads) + leads / 2)


def _leads(ours: Solutions, theirs: Solutions, normalization: Normalization) -> Array:
    """(N,) how far the nearest of `theirs` falls short of each of `ours`.

    Against a violation, that is the share of it that has been overcome.
    """
    behind = (theirs.f[:, None] - ours.f[None]) / normalization.spread[None, None]
    in_objectives = sum_over_objectives(jnp.maximum(behind, 0))
    our_penalty, their_penalty = ours.penalty[None], theirs.penalty[:, None]
    overcome = jnp.where(our_penalty < their_penalty, 1 - our_penalty / their_penalty, 0)
    shortfalls = jnp.where((our_penalty == 0) & (their_penalty == 0), in_objectives, overcome)
    shortfalls = jnp.where(theirs.present[:, None], shortfalls, jnp.inf)
    return jnp.where(ours.present, jnp.minimum(least(shortfalls), LONGEST_LEAD), 0)


def _records(before: Solutions, after: Solutions, normalization: Normalization) -> Array:
    """(N,) how far each feasible member has passed the best values from before."""
    best = jnp.where((before.penalty == 0)[:, None], before.f, jnp.inf).min(axis=0)
    passed = jnp.clip((best[None] - after.f) / normalization.spread[None], 0, LONGEST_LEAD)
    return jnp.where(after.penalty == 0, passed.sum(axis=1), 0)
