"""The loop of every run: advance by a chunk, save, report, and decide whether to stop."""

import contextlib
import enum
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

from mocsa_jax.call import Call
from mocsa_jax.drivers import diagnosis, tracking
from mocsa_jax.drivers.compiled.placement import Processes
from mocsa_jax.drivers.tracking import Extent
from mocsa_jax.results.result import Result
from mocsa_jax.storage.checkpoints import Checkpoint
from mocsa_jax.tools import checks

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


Callback = Callable[[list[Result]], bool]


class Run(Protocol):
    """All seeds of a call: a `DeviceRun` for a JAX problem, or a `SimulatorRun` for a black box.

    Attributes:
        processes: those that share the run. Each must call `prepare`, `advance` and `fetch` alike.
    """

    call: Call
    processes: Processes
    checkpoint: Checkpoint | None

    @property
    def is_finished(self) -> bool:
        """Whether each seed has come to its own end: generations, budget or convergence."""

    @property
    def has_fronts(self) -> bool:
        """Whether each seed has a solution to show."""

    @property
    def extent(self) -> Extent:
        """How far the run has come, for the progress bar."""

    def prepare(self, on_compile: Callable[[], None]) -> None:
        """Get the compiled programs, once before the first `advance`."""

    def advance(self, seconds_left: float) -> None:
        """Run one chunk: at least a generation, and if it can be helped no longer than is left."""

    def wind_down(self, waits: bool) -> None:
        """Take in the evaluations that have ended, and if it `waits` those that are running."""

    def fetch(self) -> None:
        """Bring the newest states to the host, as `save` and `results` need them."""

    def save(self) -> None:
        """Write the checkpoint, if there is one and anything is new."""

    def results(self, reason_if_unfinished: str) -> list[Result]:
        """The result of each seed so far."""

    def reported(self, results: list[Result]) -> list[Result]:
        """The last `results` as the user gets them: under noise, with values estimated anew."""


class Oversight(NamedTuple):
    """How the user watches a run, and may end it for all seeds at once.

    Attributes:
        deadline: by `time.monotonic`; infinite for none.
        callback: gets the results so far, and returns whether to stop.
        progress: as in `minimize`.
    """

    deadline: float
    callback: Callback | None
    progress: bool | None


class Halt(enum.IntEnum):
    """Why the loop stops all seeds. Of several causes, the largest is reported."""

    RUNNING = 0
    SECONDS = 1
    CALLBACK = 2
    INTERRUPTED = 3

    @property
    def stop_reason(self) -> str:
        return self.name.lower()


def run_to_end(run: Run, oversight: Oversight) -> list[Result]:
    """The results of the run. Its checkpoint is saved however this ends."""
    try:
        halt = Halt.RUNNING if run.is_finished else _advance_until_halt(run, oversight)
        run.wind_down(waits=True)
    except KeyboardInterrupt:
        # Other processes cannot be told of it in the middle of a chunk.
        if run.processes.several or not run.has_fronts:
            raise
        halt = Halt.INTERRUPTED
    finally:
        run.wind_down(waits=False)
        if run.checkpoint is not None and run.processes.in_step:
            _save_and_report(run, saves=run.processes.is_first, callback=None)

    if halt is Halt.INTERRUPTED:
        checks.warn("interrupted; returning the front found so far")
    run.fetch()
    results = run.reported(run.results(halt.stop_reason))
    diagnosis.check_results(run.call, results)
    return results


def _advance_until_halt(run: Run, oversight: Oversight) -> Halt:
    """Returns RUNNING if each seed came to its own end."""
    processes, checkpoint = run.processes, run.checkpoint
    with (
        _noting_ctrl_c(processes) as ctrl_c,
        contextlib.closing(Progress(oversight.progress, run.extent)) as bar,
    ):
        run.prepare(on_compile=bar.compiling)
        bar.running()
        while True:
            run.advance(seconds_left=oversight.deadline - time.monotonic())
            bar.reach(run.extent.done)
            saves = checkpoint is not None and checkpoint.is_due and processes.is_first
            has_had_enough = _save_and_report(run, saves, oversight.callback)

            halt = Halt.RUNNING
            if ctrl_c.pressed:
                halt = Halt.INTERRUPTED
            elif has_had_enough:
                halt = Halt.CALLBACK
            elif run.has_fronts and time.monotonic() >= oversight.deadline:
                halt = Halt.SECONDS
            # Clocks, callbacks and keyboards differ between processes, which must all act alike.
            halt = Halt(int(processes.gather(halt).max()))
            if halt is not Halt.RUNNING or run.is_finished:
                return halt


def _save_and_report(run: Run, saves: bool, callback: Callback | None) -> bool:
    """Returns whether the callback asks to stop. All processes fetch if any one needs to."""
    if not run.processes.gather(saves or callback is not None).any():
        return False
    run.fetch()
    with run.processes.together():
        if saves:
            run.save()
        if callback is None or not run.has_fronts:
            return False
        return callback(run.results(Halt.RUNNING.stop_reason))


def _noting_ctrl_c(processes: Processes) -> contextlib.AbstractContextManager[tracking.CtrlC]:
    """Alone, Ctrl-C raises at once. Among several it waits for the end of the chunk."""
    if processes.several:
        return tracking.noting_ctrl_c(only_once=True)
    return contextlib.nullcontext(tracking.CtrlC())
