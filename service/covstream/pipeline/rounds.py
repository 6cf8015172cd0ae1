"""When a partition's streams are checkpointed: in rounds, once the replay that one saves is long.

A round saves every stream that was unsaved at its start, over as many transactions as it takes.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from covstream.records.watermarks import Watermarks

_LEAST_REPLAY_BYTES = 4 << 20


class Round(NamedTuple):
    keys: deque[bytes]
    """The streams that are still to be saved."""
    covers: int
    """The deltas before this offset need no replay once the round has ended."""
    watermarks: Watermarks
    started: int


class Rounds:
    """Times are epoch ms."""

    def __init__(self, interval_ms: int) -> None:
        self.current: Round | None = None
        self.unsaved_since: int | None = None
        """When the oldest delta that no finished round covers was merged."""
        self._interval_ms = interval_ms
        self._replay_bytes = self._unsaved_bytes = 0

    def note_merged(self, size: int, now: int) -> None:
        """Count bytes of a delta, which the next owner would have to replay."""
        self._replay_bytes += size
        if self.unsaved_since is None:
            self.unsaved_since = now

    def is_due(self, now: int, leaving: bool, unsaved_bytes: Callable[[], int]) -> bool:
        if self.unsaved_since is None:
            return False
        if now - self.unsaved_since >= self._interval_ms:
            return True
        # The unsaved state is slow to measure, and seldom shrinks.
        if not leaving and self._replay_bytes < max(_LEAST_REPLAY_BYTES, 4 * self._unsaved_bytes):
            return False
        self._unsaved_bytes = unsaved_bytes()
        if leaving:  # the next owner reads the new checkpoints as well as the old
            return self._unsaved_bytes <= max(self._replay_bytes, _LEAST_REPLAY_BYTES)
        return self._replay_bytes >= 4 * self._unsaved_bytes

    def start(self, keys: Iterable[bytes], covers: int, watermarks: Watermarks, now: int) -> Round:
        self.current = Round(deque(keys), covers, watermarks, now)
        self._replay_bytes = self._unsaved_bytes = 0
        return self.current

    def end(self, ended: Round) -> None:
        self.unsaved_since = ended.started if self._replay_bytes else None
        self.current = None
