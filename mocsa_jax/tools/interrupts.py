"""Keeping Ctrl-C waiting while a run must not be broken off."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator


@dataclasses.dataclass
class CtrlC:
    """Whether it has been pressed."""

    pressed: bool = False


@contextlib.contextmanager
def noted(*, only_once: bool = False) -> Iterator[CtrlC]:
    """Note Ctrl-C and raise nothing. If `only_once`, a second press raises as usual.

    A handler of the user's own is left in place, and other threads never get the signal.
    """
    ctrl_c, usual = CtrlC(), signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not usual:
        yield ctrl_c
        return

    def note(*_: object) -> None:
        ctrl_c.pressed = True
        if only_once:
            signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield ctrl_c
    finally:
        signal.signal(signal.SIGINT, usual)


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Raise a Ctrl-C only once the work inside is whole."""
    with noted() as ctrl_c:
        yield
    if ctrl_c.pressed:
        raise KeyboardInterrupt
