"""Event times, as epoch milliseconds."""

import math
import re
from datetime import UTC, date, datetime, timedelta

EARLIEST_MS = -62_135_596_800_000  # the start of year 1
LATEST_MS = 253_402_300_799_999  # the end of year 9999
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NUMERAL = re.compile(r"-?[0-9]{1,25}(\.[0-9]*)?([eE]\+?[0-9]{1,2})?")
_COMPACT_DATE = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]")


def parse_time(value: object) -> int:
    """Read a date, ISO 8601 text or an epoch number, whose size gives its unit. Raises ValueError.

    >>> {parse_time(t) for t in ("2013-01-01T07:00+01:00", 1357020000, "1357020000000000")}
    {1357020000000}
    """
    if isinstance(value, str):
        text = value.strip()
        if not _NUMERAL.fullmatch(text) or _COMPACT_DATE.fullmatch(text):
            return epoch_ms(datetime.fromisoformat(text.upper()))
        value = int(text) if text.isdecimal() else float(text)
    if isinstance(value, datetime):
        return epoch_ms(value)
    if isinstance(value, date):
        return epoch_ms(datetime(value.year, value.month, value.day))
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e20:
        raise ValueError("not a time")
    size = abs(value)
    if size < 1e11:
        # Rounding to microseconds first keeps 1.001 s from becoming 1000 ms.
        return _in_range(round(value * 1_000_000) // 1000)
    return _in_range(math.floor(value) // (1 if size < 1e14 else 1000 if size < 1e17 else 10**6))


def epoch_ms(moment: datetime) -> int:
    """A moment with no zone is taken as UTC. Raises ValueError outside the years 1 to 9999."""
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return _in_range((zoned - _EPOCH) // _MILLISECOND)


def iso_time(ms: int) -> str:
    """
    >>> iso_time(-1)
    '1969-12-31T23:59:59.999+00:00'
    """
    return (_EPOCH + ms * _MILLISECOND).isoformat(timespec="milliseconds")


def _in_range(ms: int) -> int:
    if not EARLIEST_MS <= ms <= LATEST_MS:
        raise ValueError("outside the years 1 to 9999")
    return ms
