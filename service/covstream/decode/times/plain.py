"""A kernel for the times that programs write: ISO 8601 and epoch numbers. It leaves the rest."""

import numpy as np

from covstream.kernels.jit import Ints, inner, inplace
from covstream.kernels.scanning import Text

INSTANT, INTEGER, WALL = 1, 2, 3

_u = np.uint64
_ZERO, _DASH, _PLUS, _COLON, _POINT, _QUOTE, _SPACE, _T, _Z = b'0-+:." TZ'
_FORM = np.frombuffer(b"0000-00-00T00:00:00", np.uint8)
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_EPOCH_DAY = 719_162  # from the start of year 1
_BAD = -1000  # below 0 even when the days of a year are added


@inner
def _digits(text: Text, at: int, count: int, end: int) -> int:
    value = 0
    for i in range(at, at + count):
        if i >= end or not 0 <= text[_u(i)] - _ZERO <= 9:
            return _BAD
        value = 10 * value + text[_u(i)] - _ZERO
    return value


@inner
def _fraction(text: Text, at: int, end: int) -> tuple[int, int]:
    """The microseconds in a point and digits, if they are at `at`, and the position after them."""
    micros, scale = 0, 100_000
    if at + 1 < end and text[_u(at)] == _POINT and 0 <= text[_u(at + 1)] - _ZERO <= 9:
        at += 1
        while at < end and 0 <= text[_u(at)] - _ZERO <= 9:
            micros, scale, at = micros + scale * (text[_u(at)] - _ZERO), scale // 10, at + 1
    return micros, at


@inner
def _iso(text: Text, at: int, end: int) -> tuple[int, int]:
    size = min(end - at, len(_FORM))
    for i in range(4, size, 3):
        if text[_u(at + i)] != _FORM[i] and not (i == 10 and text[_u(at + i)] == _SPACE):
            return 0, 0
    year, month = _digits(text, at, 4, end), _digits(text, at + 5, 2, end)
    if size not in (10, 16, 19) or not (1 < year < 9999 and 1 <= month <= 12):
        return 0, 0
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    before = _DAYS_BEFORE[month - 1] + (leap and month > 2)
    day = before + _digits(text, at + 8, 2, end)
    if not before < day <= _DAYS_BEFORE[month] + (leap and month > 1):
        return 0, 0
    past = year - 1
    seconds = 365 * past + past // 4 - past // 100 + past // 400 + day - 1 - _EPOCH_DAY
    for i in range(11, 18, 3):
        base, field = 24 if i == 11 else 60, _digits(text, at + i, 2, end) if i < size else 0
        if not 0 <= field < base:
            return 0, 0
        seconds = seconds * base + field
    micros, at = _fraction(text, at + size, end)
    if end - at in (3, 5, 6) and text[_u(at)] in (_PLUS, _DASH):
        hours = _digits(text, at + 1, 2, end)
        minutes = _digits(text, end - 2, 2, end) if end - at > 3 else 0
        if not (0 <= hours < 24 and 0 <= minutes < 60):
            return 0, 0
        if end - at == 6 and text[_u(at + 3)] != _COLON:
            return 0, 0
        seconds += (3600 * hours + 60 * minutes) * (1 if text[_u(at)] == _DASH else -1)
    elif at != end and not (at + 1 == end and text[_u(at)] == _Z):
        return 0, 0
    return WALL if at == end else INSTANT, 1000 * seconds + micros // 1000


@inplace
def read_plain_times(
    text: Text, starts: Ints, ends: Ints, quoted: bool, in_seconds: bool, times: Ints, kinds: Ints
) -> None:
    """Each kind is INSTANT, WALL if it has no zone, INTEGER if its unit is open, or 0 if unread."""
    for i in range(len(starts)):
        at, end = starts[i], ends[i]
        if quoted and at < end and text[_u(at)] == _QUOTE:
            at, end = at + 1, end - 1
        if not 0 < end - at < 40:
            continue
        if end - at >= 10 and text[_u(at + 4)] == _DASH:
            kinds[i], times[i] = _iso(text, at, end)
        elif end - at > 11 and text[_u(at + 10)] == _POINT:
            seconds = _digits(text, at, 10, end)
            micros, after = _fraction(text, at + 10, end)
            # Just short of a millisecond, the rounding of the number to a float64 decides.
            if in_seconds and after == end and 10**9 <= seconds < 2**32 and micros % 1000 < 998:
                kinds[i], times[i] = INSTANT, 1000 * seconds + micros // 1000
        elif end - at < 19 or (end - at == 19 and text[_u(at)] < _ZERO + 9):
            times[i] = _digits(text, at, end - at, end)
            kinds[i] = INTEGER if times[i] >= 0 else 0
