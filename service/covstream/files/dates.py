"""Dates as people write them, refused where the order of day, month and year is in doubt."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime
from typing import Any

from covstream.decode.times import epoch_ms, parse_time

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_WRITTEN = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?
    (?P<date>\d{1,4}(?P<mark>[-/.])\s?\d{1,2}(?P=mark)\s?\d{1,4}
        | \d{1,4}(?:st|nd|rd|th)?[-/.\s]*[a-z]{3,9}[-/.,\s]*\d{1,4}
        | [a-z]{3,9}[-/.\s]+\d{1,2}(?:st|nd|rd|th)?[-/,\s]+\d{2,4})\.?
    (?:(?:t|,?\s+(?:at\s)?)
        (?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?
        \s*(?:(?P<half>[ap])\.?m\.?)?
        \s*(?:z|utc|gmt)?\s*(?P<offset>[-+]\d\d(?::?\d\d)?)?)?""",
    re.VERBOSE | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d(?:[0-5]\d){1,2})")


def _day(parts: list[str], order: str) -> date | None:
    """The date that three parts make in this order, if they make one."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    with suppress(ValueError):
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        return date(century + int(year), _MONTH_NUMBERS.get(month) or int(month), int(day))
    return None


def _days(written: str) -> dict[str, date]:
    """What the date is under each order that makes one of it."""
    parts = re.findall(r"\d+|[a-z]{3,}", written)
    days = {order: day for order in ORDERS if (day := _day(parts, order))}
    if days and (len(parts[0]) == 4 or any(part.isalpha() for part in parts)):
        return dict.fromkeys(ORDERS, next(iter(days.values())))  # its order is not in doubt
    return days


def _written(cell: Any) -> re.Match[str] | None:
    return _WRITTEN.fullmatch(" ".join(cell.lower().split())) if isinstance(cell, str) else None


class Dates:
    """Reads one file's times. Unless it is given, the order is learnt from the cells."""

    def __init__(self, order: str | None) -> None:
        self._orders = {order} if order else set(ORDERS)

    def learn(self, cells: Iterable[Any]) -> None:
        """Rule out the orders that these cells rule out."""
        if len(self._orders) > 1:
            for written in dict.fromkeys(m["date"] for m in map(_written, cells) if m):
                self._orders = self._orders & _days(written).keys() or self._orders

    def read(self, cell: Any) -> int:
        """The cell's time in epoch ms. Raises ValueError with the remedy."""
        if compact := _COMPACT.fullmatch(str(cell).strip()):
            cell = "T".join(compact.groups())
        with suppress(ValueError):
            return parse_time(cell)
        match = _written(cell)
        if not match or not (days := _days(match["date"])):
            raise ValueError("is not a time; write it as 2013-01-31T06:00:00Z")
        readings = sorted({day for order, day in days.items() if order in self._orders})
        if not readings:
            orders = " or ".join(sorted(self._orders))
            raise ValueError(f"does not fit this file's date order, {orders}; correct it")
        if len(readings) > 1:
            raise ValueError(
                f"may be {' or '.join(map(str, readings))}; give --date-order dmy, mdy or ymd"
            )
        hour = int(match["hour"] or 0)
        if match["half"] and hour <= 12:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        clock = f"{hour:02}:{match['minute'] or '00'}:{match['second'] or '00'}"
        try:
            return epoch_ms(datetime.fromisoformat(f"{readings[0]}T{clock}{match['offset'] or ''}"))
        except ValueError as error:
            raise ValueError(f"is not a time: {error}") from None
