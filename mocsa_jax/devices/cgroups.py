"""The memory that Linux grants this process's control group, as a container or a job has one."""

import contextlib
import math
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The least bytes of its group and of those above it; infinite where there is no limit."""
    limits = [math.inf]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # It is not there, or says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """A container may see its own group at the top, under a path that is the host's."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        if not controllers:  # Version 2.
            files += [MOUNT / each / "memory.max" for each in (group, *group.parents)]
        elif "memory" in controllers.split(","):
            top = MOUNT / "memory"
            files += [top / each / "memory.limit_in_bytes" for each in (group, *group.parents)]
    return files
