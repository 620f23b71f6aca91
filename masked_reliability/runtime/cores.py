"""How many processor cores this process may keep busy."""

import math
import os
from collections.abc import Iterator
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """Return the cores that the process may run on, but no more than a container's CPU quota.

    Threads beyond a quota are throttled together, and only cost memory. A fractional quota is
    rounded down, to at least 1. ``root`` is the folder that holds Linux's ``proc`` and ``sys``.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.floor(min([cores or 1, *_quotas(root)])), 1)


def _quotas(root: Path) -> Iterator[float]:
    """Yield the CPU quota, in cores, of the process's control group and each one above it."""
    groups = {Path()}  # Inside a container, its own group is mounted at the top.
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        new, old = root / "sys/fs/cgroup" / group, root / "sys/fs/cgroup/cpu" / group
        for words in (
            _read(new / "cpu.max").split(),
            (_read(old / "cpu.cfs_quota_us") + " " + _read(old / "cpu.cfs_period_us")).split(),
        ):
            if len(words) == 2 and words[0].isdigit():  # No quota is "max", or -1.
                yield int(words[0]) / int(words[1])


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
