"""Calls that may never return, on threads that nothing has to wait for.

The client ignores its timeout in some calls, and closing one can wait on a broker that is down.
"""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_EXIT_SECONDS = 2
_unfinished: set[Future[object]] = set()


def in_background(name: str, work: Callable[[], _Result]) -> Future[_Result]:
    """Start `work` on a new thread, which does not keep the process from ending."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    finish_before_exit(future)
    threading.Thread(target=run, name=name, daemon=True).start()
    return future


def finish_before_exit(future: Future[Any]) -> None:
    """A client that calls back into Python while Python shuts down crashes the process."""
    _unfinished.add(future)
    future.add_done_callback(_unfinished.discard)


@atexit.register
def all_finish() -> bool:
    """Give the background work a moment to end, and say whether it has."""
    return not wait(_unfinished.copy(), _EXIT_SECONDS).not_done
