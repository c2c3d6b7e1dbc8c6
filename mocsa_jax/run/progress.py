"""The progress bar."""

import sys
from typing import TYPE_CHECKING

from mocsa_jax.tracking.chunks import Extent

if TYPE_CHECKING:
    from tqdm import tqdm

LONG_RUN = 1.0  # Seconds before a bar that nobody asked for appears.


def _is_watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


def _new_bar(extent: Extent, delay: float) -> "tqdm | None":
    from tqdm import tqdm

    bar = tqdm(total=extent.total, initial=extent.done, unit=extent.unit, leave=False, delay=delay)
    return None if bar.disable else bar  # By TQDM_DISABLE. Such a bar lacks most attributes.


class Progress:
    """With `wanted=None` it shows in a terminal or notebook only."""

    def __init__(self, wanted: bool | None, extent: Extent) -> None:
        self.bar: tqdm | None = None
        if wanted or (wanted is None and _is_watched()):
            self.bar = _new_bar(extent, delay=0 if wanted else LONG_RUN)

    def compiling(self) -> None:
        """Show the bar at once, since nothing else will happen for seconds."""
        if self.bar is not None:
            self.bar.delay = 0
            self.bar.set_description("compiling")

    def running(self) -> None:
        """Mark the start of the generations."""
        if self.bar is not None:
            self.bar.set_description("optimizing", refresh=not self.bar.delay)
            self.bar.unpause()  # Keeps the time spent compiling out of the rate.

    def reach(self, count: int) -> None:
        """Move on to `count`, and never back."""
        if self.bar is not None:
            self.bar.update(max(count - self.bar.n, 0))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
