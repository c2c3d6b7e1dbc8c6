"""Ending a worker with all that it has started, also once its parent is gone.

Like `remote`, this module travels by value.
"""

import contextlib
import os
import signal
from multiprocessing.connection import Connection

PARENT_CHECK = 1.0  # Seconds. The connection tells sooner, unless a fork of the parent holds it.


def kill_tree(worker: int) -> None:
    """Kill the process with this id, its descendants, and the orphans of its session."""
    for pid in [worker, *_offspring(worker)]:
        with contextlib.suppress(OSError):  # It has ended by itself.
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    if hasattr(os, "killpg"):  # This also finds what was started a moment ago.
        with contextlib.suppress(OSError):
            os.killpg(worker, signal.SIGKILL)


def _offspring(worker: int) -> list[int]:
    try:
        import psutil
    except ImportError:  # An installation without its dependencies still has the process group.
        return []
    found = []
    with contextlib.suppress(psutil.Error):
        found += [child.pid for child in psutil.Process(worker).children(recursive=True)]
    for pid in psutil.pids() if hasattr(os, "getsid") else []:
        with contextlib.suppress(OSError):
            if pid and os.getsid(pid) == worker:
                found.append(pid)
    return found


def guard(connection: Connection, parent: int) -> None:
    """The life of a pool's guardian, which is sent each new list of the workers' ids.

    It kills them once the parent is gone. A thread in each worker would not do, since a task that
    hangs may hold the interpreter's lock.
    """
    if hasattr(os, "setsid"):
        os.setsid()  # So that it outlives a signal to the parent's whole group.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    workers: list[int] = []
    with contextlib.suppress(EOFError, OSError):
        while True:
            if connection.poll(PARENT_CHECK):
                workers = connection.recv()
            elif os.name == "posix" and os.getppid() != parent:
                break
    for worker in workers:
        kill_tree(worker)
