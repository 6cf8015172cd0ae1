"""How many streams a worker may hold, and how much memory their state may take."""

import sys
from typing import NamedTuple, Self

from covstream.errors import CovstreamError
from covstream.settings import PREFIX, Settings
from covstream.state.store import Store
from covstream.state.tables import Shape
from covstream.steps.parts import Parts
from covstream.steps.read_marks import MOST_AHEAD_BYTES

PROCESS_BYTES = 768 << 20
"""Left for the interpreter, the kernels, the Kafka clients' queues and a transaction's output."""
KEY_BYTES = 500
"""About what a stream's key, its status and their indexes take."""


def size_text(size: int) -> str:
    """
    >>> size_text(2**31), size_text(1)
    ('2,048 MiB', '1 MiB')
    """
    return f"{-(-size // 2**20):,} MiB"


class Budget(NamedTuple):
    """A stream is admitted for the size that it will grow to, since none can be refused later."""

    streams: int
    reason: str
    """Why there can be no more streams than that."""
    state_bytes: int = sys.maxsize
    stream_bytes: int = 0

    @classmethod
    def of(cls, settings: Settings, shape: Shape, memory_limit: int | None = None) -> Self:
        """Raises CovstreamError if not even one stream fits."""
        most = settings.max_streams
        counted = f"this worker holds {PREFIX}MAX_STREAMS={most} streams"
        if memory_limit is None:
            return cls(most, counted)
        # A small container has a light load, which fills none of the queues.
        state = max(memory_limit - PROCESS_BYTES, memory_limit // 4)
        stream = Store(shape).stream_bytes + Parts(settings, shape).stream_bytes + KEY_BYTES
        waits = settings.sample or settings.forecast
        waiting = min(2 * MOST_AHEAD_BYTES, state // 2) if waits else 0
        fitting, limit = (state - waiting) // stream, size_text(memory_limit)
        if not fitting:
            raise CovstreamError(
                f"a stream takes up to {size_text(stream)} with these settings, which a memory "
                f"limit of {limit} has no room for; raise the container's, or {PREFIX}MEMORY_LIMIT"
            )
        sized = f"this worker's memory limit of {limit} holds {fitting:,} streams"
        return cls(min(most, fitting), counted if most <= fitting else sized, state, stream)
