"""Waiting on conditions."""

import time


def wait_for(condition, what, timeout=90):
    """Return `condition()` once it is truthy. `what` is a description, or a function giving one."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting for {what() if callable(what) else what}")
        time.sleep(0.05)
    return result
