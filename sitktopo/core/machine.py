"""The cores and the memory that this process may use, within its container's or its cluster job's limits."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from sitktopo.errors import InputError

CONTROL_GROUPS, MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Bytes that are not worth asking about.
ALWAYS_THERE = 1 << 26


def allowed_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def usable_cores() -> int:
    shares = _settings("cpu", "cpu.max") + _settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([len(allowed_cores()), *(math.ceil(quota / period) for quota, period in shares if quota > 0)])


def usable_memory() -> int:
    """In bytes: the most that it could get, whatever other programs hold just now."""
    import psutil

    limits = [limit for name in ("memory.max", "memory.limit_in_bytes") for (limit,) in _settings("memory", name)]
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - psutil.Process().memory_info().vms, 0))
    return min([psutil.virtual_memory().total + psutil.swap_memory().total, *limits])


def require_memory(size: float, work: str) -> None:
    """Refuse at once what the system would kill later. `work` is the subject of the message."""
    if size > ALWAYS_THERE and size > (usable := usable_memory()):
        raise InputError(
            f"{work} needs {min(size, 1e99) / 1e9:.3g} GB of memory, and this process can have {usable / 1e9:.3g} GB. "
            "If the size is right, crop the input or use a larger machine."
        )


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, which over many blocks adds up to more than any of them needs."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)


def _settings(controller: str, *names: str) -> list[list[int]]:
    """The numbers in these files, for each Linux control group that holds this process and sets them."""
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return []
    found = []
    for _, controllers, name in memberships:
        group = Path(name.lstrip("/"))
        for each in (group, *group.parents) if not controllers or controller in controllers.split(",") else ():
            with suppress(OSError, ValueError):
                words = " ".join((CONTROL_GROUPS / controllers / each / name).read_text() for name in names).split()
                found.append([int(word) for word in words])
    return found
