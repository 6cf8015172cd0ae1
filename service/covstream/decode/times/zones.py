"""Times on a zone's wall clock, which skips an hour in spring and repeats one in autumn.

A wall time is in milliseconds, counted as if its clock were UTC's.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from covstream.decode.times.epoch import (
    EARLIEST_MS,
    EPOCH,
    LATEST_MS,
    MILLISECOND,
    UNREAD,
    in_range,
)
from covstream.kernels.jit import Ints
from covstream.zones import clock_changes

_REPEATED = 1 << 60  # is added to the first of the two instants that a wall time may be
_TABLE = -4 * 10**12, 7 * 10**12  # from 1843 to 2191, within the years of `clock_changes`
_DISORDER_MS = 300_000
_MOST_GROUPS = 1_000_000


def _offsets(zone: tzinfo, wall: int) -> tuple[int, int]:
    """The offset before and after a change of the clocks; away from one, the two are equal."""
    moment = (EPOCH + min(max(wall, EARLIEST_MS), LATEST_MS) * MILLISECOND).replace(tzinfo=zone)
    before, after = moment.utcoffset(), moment.replace(fold=1).utcoffset()
    assert before is not None
    assert after is not None
    return before // MILLISECOND, after // MILLISECOND


class WallClock:
    """Reads a repeated time as its first pass, or else marks it for `RepeatedHour` to settle."""

    def __init__(self, zone: tzinfo, mark_repeats: bool) -> None:
        self._zone, self._mark = zone, _REPEATED if mark_repeats else 0

    def instant(self, wall: int) -> int:
        """Raises ValueError for a time that the clocks skip."""
        before, after = _offsets(self._zone, wall)
        # The moment of the change itself may be written either way, and starts a day in Chile.
        if before < after and _offsets(self._zone, wall - 1) == (before, after):
            raise ValueError(
                f"is in the hour that the clocks of {self._zone} skip; correct it, or the time zone"
            )
        return in_range(wall - before) + (self._mark if before > after else 0)

    def instants(self, walls: Ints) -> Ints:
        """The same for a column, with UNREAD for what was unread or is skipped."""
        if (fixed := self._zone.utcoffset(None)) is not None:
            return np.where(walls == UNREAD, UNREAD, walls - fixed // MILLISECOND)
        changes, offsets = clock_changes(self._zone)
        earlier = np.append(offsets[0], offsets[:-1])
        change = np.searchsorted(changes + np.minimum(earlier, offsets), walls, "right") - 1
        times: Ints = walls - offsets[change]
        in_change = walls < (changes + np.maximum(earlier, offsets))[change]
        for i in np.flatnonzero(in_change | (walls < _TABLE[0]) | (walls > _TABLE[1])).tolist():
            times[i] = UNREAD
            with suppress(ValueError):
                times[i] = self.instant(int(walls[i]))
        return times


@dataclass(slots=True)
class _Progress:
    """How far a group has come in a repeated hour, and the timestamp of the record that said so."""

    time: int
    stamp: int
    turned: bool = False


class RepeatedHour:
    """Tells the two passes of a repeated hour apart: the second starts where time goes back."""

    def __init__(self, zone: tzinfo, backwards: bool = False) -> None:
        self._zone, self._sign = zone, -1 if backwards else 1
        self._groups: dict[Hashable, _Progress] = {}
        self._last = self._before_last = UNREAD

    def settle(
        self, times: Ints, groups: Callable[[int], Hashable], stamps: Ints | None = None
    ) -> Ints:
        """The times with no mark. `groups(i)` names the sequence that time i is in order within.

        `stamps` are the records' timestamps, which decide where they are from about that hour.
        """
        settled = times
        if len(marked := np.flatnonzero(times > _REPEATED // 2)):
            settled = times.copy()
        for i in marked.tolist():
            if i and times[i - 1] < _REPEATED // 2:
                self._note(int(times[i - 1]))
            self._note(first := int(times[i]) - _REPEATED)
            shift, stamp = self._shift(first), 0 if stamps is None else int(stamps[i])
            if stamps is not None and -shift <= stamp - first <= 2 * shift:
                is_second = first + shift <= stamp + _DISORDER_MS
            else:
                is_second = self._has_turned(groups(i), first, shift, stamp) == (self._sign > 0)
            settled[i] = first + shift * is_second
        if len(times) and times[-1] < _REPEATED // 2:
            self._note(int(times[-1]))
        return settled

    def _note(self, time: int) -> None:
        if time != self._last:
            self._before_last, self._last = self._last, time

    def _shift(self, first: int) -> int:
        moment = (EPOCH + first * MILLISECOND).astimezone(self._zone).replace(fold=1)
        return (moment - EPOCH) // MILLISECOND - first

    def _has_turned(self, group: Hashable, time: int, shift: int, stamp: int) -> bool:
        known = self._groups.get(group)
        if known is None or abs(time - known.time) > shift:
            if len(self._groups) >= _MOST_GROUPS:
                self._groups.clear()
            self._groups[group] = _Progress(time, stamp)
            return False
        # An older timestamp shows that the input is being read again, after an abort.
        if known.turned:
            return stamp >= known.stamp
        # Hourly times do not go back, but come twice. Among closer ones, that is only a tie.
        twice = time == known.time and abs(time - self._before_last) >= shift
        goes_back = self._sign * (known.time - time) > _DISORDER_MS
        known.turned = stamp >= known.stamp and (twice or goes_back)
        known.time, known.stamp = time, stamp
        return known.turned
