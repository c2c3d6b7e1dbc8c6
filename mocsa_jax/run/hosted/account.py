"""A campaign as a `Result`, drawn from everything that it has evaluated."""

import dataclasses

import numpy as np

from mocsa_jax import pareto
from mocsa_jax.core.dominance import TRADEOFF_BOUND
from mocsa_jax.model import outputs
from mocsa_jax.results.front import Front, merged, part_of
from mocsa_jax.results.result import Result
from mocsa_jax.results.rows import Evaluated, Schema
from mocsa_jax.run.hosted.campaign import Campaign

SETTLED = 150  # With the evaluations of so many full generations, the bank is the most even.


def result(campaign: Campaign, otherwise: str) -> Result:
    model, config = campaign.terms.model, campaign.terms.config

    def extras_at(x: np.ndarray) -> dict[str, np.ndarray]:
        return outputs.named(model.extras, campaign.log.readings(x)[:, sum(model.sizes) :])

    found = campaign.settled().result(model, 0, campaign.reason or otherwise, extras_at)
    evaluated = _evaluated(campaign, found.schema)
    changes = {"evaluated": evaluated, "evaluations": campaign.spent}
    if campaign.told.any() or (config.scouts and 0 < len(evaluated) < SETTLED * config.trials):
        best = merged([found, found.reserve, evaluated])
        changes |= vars(_without_stragglers(best, campaign).subset(config.bank_size))
        changes["reserve"] = part_of(
            best, np.arange(0, len(best), 1 + len(best) // config.reserve_size)
        )
    return dataclasses.replace(found, **changes)  # type: ignore[arg-type]


def _evaluated(campaign: Campaign, schema: Schema) -> Evaluated:
    model, rows = campaign.terms.model, campaign.log.rows
    if campaign.told.any():
        rows = np.vstack([rows, campaign.pending[campaign.told]])
    (m, p, q), (x, readings) = model.sizes, np.hsplit(rows, [campaign.n])
    values, tolerance = model.as_values(readings, np), campaign.terms.config.equality_tolerance
    excess = np.hstack([values[:, m : m + p], abs(values[:, m + p :]) - tolerance]).clip(0)
    violation = np.where(np.isfinite(values).all(axis=1), excess.sum(axis=1), np.nan)
    extras = outputs.named(model.extras, readings[:, m + p + q :])
    return Evaluated(schema, x, readings[:, :m], violation, extras=extras)


def _without_stragglers(front: Front, campaign: Campaign) -> Front:
    """As in the bank, a far point must not survive on a gain that is next to nothing."""
    if len(front) <= campaign.terms.config.bank_size:
        return front
    scaled = front.schema.minimized(front.f) / np.asarray(campaign.state.frame.unit)
    order = scaled + TRADEOFF_BOUND * scaled.sum(axis=1, keepdims=True)
    return part_of(front, np.sort(pareto.non_dominated(order)))
