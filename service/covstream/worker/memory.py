"""This process's memory: the limit on it, and how it is managed."""

import ctypes
import gc
import mmap
import platform
import threading
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MOST_HEAPS = 16  # with a single one, the loop and the client's fetching hold each other up
_AMPLE_BYTES, _FRUGAL_BYTES = 32 << 20, 256 << 10
_NEAR = 3 / 4  # of the limit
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


def limit_heaps() -> None:
    """Call before threads start. glibc allows eight heaps a core, and each keeps freed memory."""
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, _MOST_HEAPS)


def tune_for_batches() -> None:
    """Prepare for a life of large, short-lived batches. Call once, when start-up is over."""
    # A batch is thousands of objects, which would set off a collection after every 700.
    gc.freeze()
    gc.set_threshold(100_000)
    # glibc would return each batch's buffers to the kernel, and fault them in for the next.
    _keep_buffers(_AMPLE_BYTES)


def _keep_buffers(size: int) -> None:
    """Let each thread's heap keep a few freed buffers of up to this size."""
    if _GLIBC:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, size)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 4 * size)


def release_freed() -> None:
    """Return freed memory to the kernel, wherever in the heap it lies."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)


def release_when_near(limit: int, stop: threading.Event) -> None:
    """Until `stop` is set, keep no freed memory while the process is close to its limit."""
    while _GLIBC and not stop.wait(_LOOK_SECONDS):
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        near = resident_pages * mmap.PAGESIZE > _NEAR * limit
        _keep_buffers(_FRUGAL_BYTES if near else _AMPLE_BYTES)
        if near:
            release_freed()
