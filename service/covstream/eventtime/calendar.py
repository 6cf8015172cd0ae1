"""Cuts event time into numbered intervals, by the clocks of a time zone.

Interval n starts when the local clock first shows n lengths since DAY_START on 1970-01-01, or, for
whole weeks, on the first WEEK_START from then. So a day can have 23 or 25 hours. Intervals of up to
an hour keep their length, and the hour that repeats in autumn has intervals of its own.
"""

from typing import NamedTuple, Self

import numpy as np

from covstream.kernels.jit import Ints, inner
from covstream.setting_values import WEEKDAYS
from covstream.settings import Settings
from covstream.zones import clock_changes

HOUR = 3_600_000
DAY = 24 * HOUR
EPOCH_WEEKDAY = WEEKDAYS.index("thursday")


class Calendar(NamedTuple):
    """Intervals of a nominal `length`. Times are epoch ms, and a *local* time is one plus a shift.

    The arrays have an entry for each stretch of time between two changes of the clocks.
    """

    length: int
    changes: Ints
    """When the stretch begins."""
    shifts: Ints
    reached: Ints
    """The greatest local time before it. No interval reopens when the clocks go back."""

    @classmethod
    def of(cls, settings: Settings, length: int) -> Self:
        changes, offsets = clock_changes(settings.zone)
        shifts = offsets - settings.day_start_ms
        if settings.week_start and length % (7 * DAY) == 0:
            shifts -= (WEEKDAYS.index(settings.week_start) - EPOCH_WEEKDAY) % 7 * DAY
        if length <= HOUR:
            shifts %= length
        matters = np.append(True, np.diff(shifts) != 0)
        changes, shifts = changes[matters], shifts[matters]
        reached = np.maximum.accumulate(np.append(changes[0], changes[1:] - 1 + shifts[:-1]))
        return cls(length, changes, shifts, reached)

    def numbers(self, times: Ints | int) -> Ints:
        """The number of each time's interval."""
        at = np.searchsorted(self.changes, times, side="right") - 1
        local: Ints = np.maximum(self.shifts[at] + times, self.reached[at])
        return local // self.length

    def starts(self, numbers: Ints | int) -> Ints:
        """The first millisecond of each of these intervals."""
        local = np.multiply(numbers, self.length)
        at = np.maximum(np.searchsorted(self.reached, local) - 1, 0)
        starts: Ints = np.maximum(local - self.shifts[at], self.changes[at])
        return starts

    def floor(self, times: Ints | int) -> Ints:
        """The start of each time's interval."""
        return self.starts(self.numbers(times))


def calendar_name(settings: Settings) -> str:
    """What to add to the name of stored state that depends on the calendar; by default nothing."""
    if (settings.time_zone, settings.day_start_ms, settings.week_start) == ("UTC", 0, None):
        return ""
    return f" {settings.time_zone} {settings.day_start:%H:%M} {settings.week_start or 'thursday'}"


@inner
def _last_up_to(ascending: Ints, value: int) -> int:
    low, high = 0, len(ascending)
    while high - low > 1:
        middle = (low + high) // 2
        if ascending[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@inner
def number_at(calendar: Calendar, time: int) -> int:
    """`Calendar.numbers`, for kernels."""
    at = _last_up_to(calendar.changes, time)
    return int(max(time + calendar.shifts[at], calendar.reached[at]) // calendar.length)


@inner
def start_of(calendar: Calendar, number: int) -> int:
    """`Calendar.starts`, for kernels."""
    local = number * calendar.length
    at = _last_up_to(calendar.reached, local - 1)
    return int(max(local - calendar.shifts[at], calendar.changes[at]))
