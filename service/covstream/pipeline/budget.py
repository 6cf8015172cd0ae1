"""How many streams a worker may hold, and how much memory their state may take."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Self

from covstream.errors import CovstreamError
from covstream.eventtime.watermarks import MOST_AHEAD_BYTES
from covstream.pipeline.table import Table
from covstream.records.checkpoint import Shape
from covstream.records.wide import is_wide
from covstream.settings import PREFIX, Settings

PROCESS_BYTES = 768 << 20
"""Left for the interpreter, the kernels, the Kafka clients' queues and a transaction's output."""
KEY_BYTES = 500
"""About what a stream's key, its status and their indexes take."""
_LARGEST_STREAM = 4 << 30  # a checkpoint's length has 32 bits


def size_text(size: int) -> str:
    """
    >>> size_text(2**31), size_text(1)
    ('2,048 MiB', '1 MiB')
    """
    return f"{-(-size // 2**20):,} MiB"


def _stream_bytes(settings: Settings, p: int, blocks: int) -> int:
    return Table(settings, p, blocks).stream_bytes + KEY_BYTES


class Room(NamedTuple):
    """What is left of a budget, and what to tell a stream that it has no room for."""

    streams: int = sys.maxsize
    reason: str = ""
    bytes: int = sys.maxsize
    """For streams whose features vary."""
    size_of: Callable[[int], int] = lambda p: 0
    """The bytes that a stream of p features is admitted for."""
    remedy: Callable[[int], str] = lambda p: ""
    """What would make room for a stream of p features."""


class Budget(NamedTuple):
    """A stream is admitted for the size that it will grow to, since none can be refused later.

    Where features vary, each that it gains is admitted in the same way.
    """

    room: Room
    """When there are no streams."""
    state_bytes: int = sys.maxsize
    stream_bytes: int = 0

    @property
    def streams(self) -> int:
        return self.room.streams

    @classmethod
    def of(cls, settings: Settings, shape: Shape, memory_limit: int | None = None) -> Self:
        """Raises CovstreamError if not even one stream fits."""
        size_of = cache(partial(_stream_bytes, settings, blocks=shape.blocks))
        remedy = cache(partial(_remedy, settings, shape.blocks))
        most, p = settings.max_streams, len(settings.features)
        # Discovery can start small, unless MAX_FEATURES asks for wide streams.
        widest = p or (settings.max_features if is_wide(settings.max_features) else 1)
        counted = f"this worker holds {PREFIX}MAX_STREAMS={most} streams"
        if size_of(widest) > _LARGEST_STREAM:
            raise CovstreamError(
                f"no stream may pass {size_text(_LARGEST_STREAM)}, but {remedy(widest)}"
            )
        if memory_limit is None:
            return cls(Room(most, counted))
        # A small container has a light load, which fills none of the queues.
        state, limit = max(memory_limit - PROCESS_BYTES, memory_limit // 4), size_text(memory_limit)
        waits = Table(settings, 1, shape.blocks).waits
        free = state - (min(2 * MOST_AHEAD_BYTES, state // 2) if waits else 0)
        if size_of(widest) > free:
            raise CovstreamError(f"a memory limit of {limit} has no room: {remedy(widest)}")
        fitting = free // (stream := size_of(p or 1))
        sized = f"this worker's memory limit of {limit} holds {fitting:,} streams"
        room = Room(min(most, fitting), counted if most <= fitting else sized)
        if settings.feature_pattern:
            room = room._replace(bytes=free, size_of=size_of, remedy=remedy)
        return cls(room, state, stream)


def _remedy(settings: Settings, blocks: int, p: int) -> str:
    size = _stream_bytes(settings, p, blocks)
    text = f"a stream of {p} features takes up to {size_text(size)} with these settings"
    if size <= _LARGEST_STREAM:
        text += f"; raise the container's, or {PREFIX}MEMORY_LIMIT"
    if blocks > 1:
        lean = _stream_bytes(settings.model_copy(update={"bounds": "off"}), p, blocks=1)
        text += f"; a new application with {PREFIX}BOUNDS=off needs {size_text(lean)}"
    if settings.window:
        lean = _stream_bytes(settings.model_copy(update={"window": None}), p, blocks)
        text += f"; {PREFIX}WINDOW takes {size_text(size - lean)} of it"
    return text
