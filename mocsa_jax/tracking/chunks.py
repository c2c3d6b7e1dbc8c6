"""A run advances in *chunks* of generations. Between them it reports, saves and may stop.

Where chunks begin and end has no effect on the result.
"""

from typing import NamedTuple

LONGEST_CHUNK = 10  # In generations. A chunk also ends at every multiple of it.
CHUNK_SECONDS = 1.0  # A slow problem gets shorter chunks, so that the run stays responsive.


class Extent(NamedTuple):
    """How far a run has come, of the most that it can go, in generations or in evaluations."""

    done: int
    total: int
    unit: str
