"""Makes a partition's record timestamps ascend, and sees through a producer's clock that is ahead.

A timestamp gives way to a greater one before it, so one wrong clock could make the whole partition
seem later than it was. A jump forward is therefore believed only if the records after it agree. The
worker's clock can object too, but in a backlog those records are the only witnesses.
"""

import numpy as np

from covstream.kernels.arrays import by_stream, lengthened
from covstream.kernels.jit import Ints, Records, inner, kernel

MOST_SKEW_MS = 5000
"""By which two clocks that are both right may differ."""
WITNESSES = 32
"""How many records after a jump are asked."""
_PARTITION = np.dtype([("greatest", "i8"), ("undecided", "i8")])


@inner
def _falls_back_to(following: Ints, least: int, most: int) -> int:
    """The least of the timestamps in that range, or -1 if there are not two. One may be late."""
    count, lowest = 0, most
    for timestamp in following:
        if least <= timestamp < most:
            count, lowest = count + 1, min(lowest, timestamp)
    return lowest if count >= 2 else -1


@inner
def _steady_one(timestamps: Ints, partition: np.void, jump: int, now: int, out: Ints) -> None:
    """Steady one partition's timestamps, and note how many at the end await their witnesses."""
    greatest = tentative = partition["greatest"]
    partition["undecided"] = 0
    for i in range(len(timestamps)):
        timestamp = timestamps[i] if timestamps[i] <= now + MOST_SKEW_MS else greatest
        if timestamp > greatest + jump:
            following = timestamps[i + 1 : i + 1 + WITNESSES]
            lower = _falls_back_to(following, greatest - jump, timestamp - jump)
            if lower >= 0:
                out[i] = max(greatest, lower)
                continue
            if len(following) < WITNESSES:
                if timestamp > tentative or timestamp < tentative - jump:
                    tentative = timestamp
                out[i] = tentative
                partition["undecided"] = max(partition["undecided"], len(timestamps) - i)
                continue
        if timestamp > greatest:
            greatest, partition["undecided"] = timestamp, 0
        out[i] = greatest
    partition["greatest"] = greatest


@kernel
def _steady(
    timestamps: Ints, order: Ints, starts: Ints, state: Records, kept: Ints, jump: int, now: int
) -> Ints:
    steady = np.empty_like(timestamps)
    for source in range(len(state)):
        own, earlier = order[starts[source] : starts[source + 1]], state[source]["undecided"]
        if len(own) == 0:
            continue
        given, out = np.empty(earlier + len(own), np.int64), np.empty(earlier + len(own), np.int64)
        for i in range(len(given)):
            given[i] = kept[source, i] if i < earlier else timestamps[own[i - earlier]]
        _steady_one(given, state[source], jump, now, out)
        for i in range(len(own)):
            steady[own[i]] = out[earlier + i]
        undecided = state[source]["undecided"]
        for i in range(undecided):
            kept[source, i] = given[len(given) - undecided + i]
    return steady


class Timestamps:
    """The record timestamps of input partitions, by source. Times are epoch ms."""

    def __init__(self, grace: int) -> None:
        self._jump = min(grace, MOST_SKEW_MS)  # a smaller one makes no timely reading late
        self._state = np.zeros(0, _PARTITION)
        self._undecided = np.zeros((0, WITNESSES), np.int64)

    def greatest(self, source: int) -> int:
        """No later record of this partition will be given a timestamp below this."""
        return int(self._state["greatest"][source]) if source < len(self._state) else 0

    def raise_to(self, source: int, timestamp: int) -> None:
        self._make_room(source + 1)
        self._state["greatest"][source] = max(self.greatest(source), timestamp)

    def steady(self, sources: Ints, timestamps: Ints, now: int) -> Ints:
        """The timestamps to go by. One that still awaits its witnesses keeps its own."""
        self._make_room(int(sources.max(initial=0)) + 1)
        order, starts = by_stream(sources, len(self._state))
        return _steady(timestamps, order, starts, self._state, self._undecided, self._jump, now)

    def _make_room(self, sources: int) -> None:
        if sources > len(self._state):
            self._state = lengthened(self._state, sources)
            self._undecided = lengthened(self._undecided, sources)
