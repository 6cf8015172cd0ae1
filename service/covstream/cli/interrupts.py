"""Ending a command that runs until it is told to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def until_interrupted() -> Iterator[None]:
    """Leave the block quietly, through its clean-up, on Ctrl-C, SIGTERM or a closed terminal."""
    names = [name for name in signal.Signals if name.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    before = {
        name: signal.signal(name, signal.default_int_handler)
        for name in names
        if name.name != "SIGHUP" or signal.getsignal(name) != signal.SIG_IGN  # As under nohup.
    }
    try:
        yield
    except KeyboardInterrupt:
        pass
    finally:
        for name, handler in before.items():
            signal.signal(name, handler)


def stop_on_signals() -> threading.Event:
    """An event that Ctrl-C and SIGTERM set, for a service that picks its own moment to stop."""
    stop = threading.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda *_: stop.set())
    return stop
