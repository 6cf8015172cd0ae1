"""A time zone as a table, which arrays and kernels can look times up in."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

import numpy as np
from numpy.typing import NDArray

_FIRST, _LAST = (int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in (1840, 2200))
_STEP = 3 * 86_400  # seconds; no zone has changed its clocks and back again in less
_LONG_AGO = -(2**61)


@cache
def clock_changes(zone: tzinfo) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Instants, and the offset from UTC that holds from each, in ms. The last holds after 2200.

    `zoneinfo` does not show its own table, so the changes are found by asking it for offsets.

    >>> clock_changes(UTC)[1].tolist()
    [0]
    """

    def offset_at(second: int) -> int:
        offset = datetime.fromtimestamp(second, zone).utcoffset() or timedelta()
        return offset // timedelta(milliseconds=1)

    instants, offsets = [_LONG_AGO], [offset_at(_FIRST)]
    is_fixed = zone.utcoffset(None) is not None
    for end in () if is_fixed else range(_FIRST, _LAST, _STEP):
        if offset_at(end) != offsets[-1]:
            seconds = range(end - _STEP, end + 1)
            change = seconds[bisect_left(seconds, True, key=lambda s: offset_at(s) != offsets[-1])]
            instants.append(1000 * change)
            offsets.append(offset_at(change))
    return np.array(instants, np.int64), np.array(offsets, np.int64)
