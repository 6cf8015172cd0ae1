"""Times as milliseconds since 1970."""

from datetime import UTC, datetime, timedelta

from covstream.kernels.jit import Ints

EARLIEST_MS = -62_135_596_800_000  # the start of year 1
LATEST_MS = 253_402_300_799_999  # the end of year 9999
DAY_MS = 86_400_000
UNREAD = -(2**63)
"""Stands in a column for a cell that is not a time."""

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)


def in_1970(times: Ints) -> bool:
    """Whether any is in that year, where small numbers land that are not seconds at all."""
    return bool(((times >= 0) & (times < 365 * DAY_MS)).any())


def epoch_ms(moment: datetime) -> int:
    """A moment with no zone is taken as UTC. Raises ValueError outside the years 1 to 9999."""
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return in_range((zoned - EPOCH) // MILLISECOND)


def iso_time(ms: int) -> str:
    """
    >>> iso_time(-1)
    '1969-12-31T23:59:59.999+00:00'
    """
    return (EPOCH + ms * MILLISECOND).isoformat(timespec="milliseconds")


def in_range(ms: int) -> int:
    if not EARLIEST_MS <= ms <= LATEST_MS:
        raise ValueError("is outside the years 1 to 9999")
    return ms
