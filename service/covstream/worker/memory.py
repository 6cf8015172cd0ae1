"""Sets this process's memory management for a life of large, short-lived batches."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_for_batches() -> None:
    """Call once, when start-up is over."""
    # A batch is thousands of objects, which would set off a collection after every 700.
    gc.freeze()
    gc.set_threshold(100_000)
    # glibc would return each batch's buffers to the kernel, and fault them in for the next.
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
