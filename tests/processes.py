"""Watching the processes that a test has started."""

import contextlib
import time
import uuid

import psutil

MARK = "MOCSA_TEST_FAMILY"


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def marked(environment):
    """The environment with a mark, and a function that lists the processes which inherited it."""
    mark = uuid.uuid4().hex

    def family():
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get(MARK) == mark:
                    found.append(process)
        return found

    return environment | {MARK: mark}, family


def wait_until(condition, seconds=20):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, f"it has not come true in {seconds} s"
        time.sleep(0.02)
