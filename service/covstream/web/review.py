"""Keeps the streams' highlights and histories up to date, in a limited share of the time."""

import threading
import time
from collections.abc import Iterable

from covstream.records.wide import WithMatrices
from covstream.web.history import History
from covstream.web.latest import Latest, Stream
from covstream.web.pairs import UNREVIEWED, highlights

_SHARE_OF_TIME = 0.15
_SLICE_SECONDS = 0.01
_ROUND_SECONDS = 1.0
_CHANGES_A_STREAM = 3
_SMALL = 100_000  # bytes of a snapshot, which are read in a millisecond or two
_FOLLOWED_PAIRS = 100
_FOLLOWED_SHARE = 0.2  # of the memory


class Review:
    """Reading whole snapshots is the one cost that grows with both streams and features.

    So it is rationed: streams that a page is showing go first, then those in an incident, then
    the longest unreviewed.
    """

    def __init__(self, latest: Latest, history_bytes: int) -> None:
        self._latest = latest
        self._history_bytes = history_bytes
        self._changed: set[Stream] = set()
        self._wanted: set[Stream] = set()
        self._queue: list[Stream] = []
        self._followed: dict[tuple[Stream, tuple[str, str]], None] = {}
        self._following = threading.Lock()
        self._shares = 1
        self._next_round = self._rest_until = 0.0

    def want(self, streams: Iterable[Stream]) -> None:
        """Put these first in the next round. Any thread may.

        A small one that is still waiting for its first review gets its highlights at once.
        """
        for stream in streams:
            self._wanted.add(stream)
            is_small = len(stream.value) < _SMALL and not isinstance(stream.value, WithMatrices)
            if is_small and stream.highlights is UNREVIEWED and (snapshot := stream.snapshot()):
                stream.highlights = highlights(snapshot, stream.condition.silent, _CHANGES_A_STREAM)

    def follow(self, stream: Stream, a: str, b: str) -> History:
        """A pair's own history, which is kept from the first call. Any thread may."""
        pair = min(a, b), max(a, b)
        with self._following:
            self._followed.pop((stream, pair), None)
            self._followed[stream, pair] = None
            if len(self._followed) > _FOLLOWED_PAIRS:
                owner, oldest = next(iter(self._followed))
                del self._followed[owner, oldest], owner.followed[oldest]
            return stream.followed.setdefault(pair, History())

    def step(self, changed: Iterable[Stream]) -> bool:
        """Review a few streams unless it is time to rest, and return whether more are waiting."""
        self._changed.update(changed)
        began = time.monotonic()
        if began >= self._rest_until:
            if began >= self._next_round:
                self._next_round = began + _ROUND_SECONDS
                self._plan()
            while self._queue and time.monotonic() - began < _SLICE_SECONDS:
                self._review(self._queue.pop())
            self._rest_until = began + (time.monotonic() - began) / _SHARE_OF_TIME
        return bool(self._queue)

    @property
    def _room(self) -> float:
        return (1 - _FOLLOWED_SHARE) * self._history_bytes / self._shares

    def _plan(self) -> None:
        wanted, self._wanted = self._wanted, set()
        self._queue = sorted(
            self._changed, key=lambda s: (s in wanted, bool(s.condition.incident), -s.reviewed)
        )
        # Shares change in steps, as each change has to trim every stream.
        if not self._shares // 2 <= len(self._latest) <= self._shares:
            self._shares = len(self._latest) * 5 // 4 + 1
            for stream in self._latest.streams():
                stream.history.trim(self._room)

    def _review(self, stream: Stream) -> None:
        self._changed.discard(stream)
        stream.reviewed = now = time.monotonic()
        if not (snapshot := stream.snapshot()):
            return
        stream.highlights = highlights(snapshot, stream.condition.silent, _CHANGES_A_STREAM)
        stream.history.add(snapshot, now, self._room)
        pair_room = _FOLLOWED_SHARE * self._history_bytes / _FOLLOWED_PAIRS
        for pair, history in stream.followed.copy().items():
            if all(name in snapshot.features for name in pair):
                history.add(snapshot, now, pair_room, only=pair)
