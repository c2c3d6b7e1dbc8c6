"""The progress bar."""

import sys
from typing import Any

LONG_RUN = 1.0  # Seconds before a bar that nobody asked for appears.


def _watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


class Progress:
    """With `wanted=None` it shows in a terminal or notebook only."""

    def __init__(self, wanted: bool | None, total: int, done: int, unit: str = "gen") -> None:
        self.bar: Any = None
        if wanted or (wanted is None and _watched()):
            from tqdm import tqdm

            delay = 0 if wanted else LONG_RUN
            self.bar = tqdm(total=total, initial=done, unit=unit, leave=False, delay=delay)
            if self.bar.disable:  # By TQDM_DISABLE. Such a bar lacks most attributes.
                self.bar = None

    def compiling(self) -> None:
        if self.bar is not None:
            self.bar.delay = 0
            self.bar.set_description("compiling")

    def running(self) -> None:
        if self.bar is not None:
            self.bar.set_description("optimizing", refresh=not self.bar.delay)
            self.bar.unpause()  # Keeps the time spent compiling out of the rate.

    def reach(self, count: int) -> None:
        if self.bar is not None:
            self.bar.update(max(count - self.bar.n, 0))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
