"""This process's memory: the limit on it, and how it is managed."""

import ctypes
import gc
import mmap
import platform
import threading
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_NEAR = 7 / 8  # of the limit
_LOOK_SECONDS = 0.5
_NO_LIMIT = 1 << 60  # version 1 of cgroups writes a huge number for none
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def container_limit(root: Path = Path("/")) -> int | None:
    """The least memory limit on this process's control group and on those above it."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if "memory" in controllers.split(","):
                mount, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
            elif not controllers:
                mount, name = root / "sys/fs/cgroup", "memory.max"
            else:
                continue
            # In a container the mount's top is often the group itself, and the rest is not there.
            own = Path(group.lstrip("/"))
            for folder in own, *own.parents:
                with suppress(OSError, ValueError):
                    limits.append(int((mount / folder / name).read_text()))
    return min((limit for limit in limits if limit < _NO_LIMIT), default=None)


def share_one_heap() -> None:
    """Let every thread reuse what another has freed. Call before they start.

    glibc would give them up to eight heaps a core, and each would keep a transaction's worth.
    """
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)


def tune_for_batches() -> None:
    """Prepare for a life of large, short-lived batches. Call once, when start-up is over."""
    # A batch is thousands of objects, which would set off a collection after every 700.
    gc.freeze()
    gc.set_threshold(100_000)
    # glibc would return each batch's buffers to the kernel, and fault them in for the next.
    if _GLIBC:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def release_freed() -> None:
    """Return freed memory to the kernel, wherever in the heap it lies."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)


def release_when_near(limit: int, stop: threading.Event) -> None:
    """Until `stop` is set, keep no freed memory while the process is close to its limit."""
    while _GLIBC and not stop.wait(_LOOK_SECONDS):
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        if resident_pages * mmap.PAGESIZE > _NEAR * limit:
            release_freed()
