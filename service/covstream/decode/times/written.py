"""Times as programs and people write them, refused where they could name two instants."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from covstream.settings import PREFIX

ORDERS = ("dmy", "mdy", "ymd")
NOT_A_TIME = f"is not a time; write it as 2013-01-31T06:00:00Z, or set {PREFIX}TIME_FORMAT"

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
        \s*(?P<utc>z|utc|gmt)?
        \s*(?:(?P<offset>[-+]\d\d(?::?\d\d)?)(?:\s[a-z]{2,5}|\s\([a-z\s]+\))?)?
        (?:\s(?P<abbreviation>[a-z]{2,5}))?)?""",
    re.VERBOSE | re.ASCII,
)
_REWRITES: list[tuple[re.Pattern[str], str | Callable[[re.Match[str]], str]]] = [
    # Several fields, joined by spaces, may each hold a part of the date.
    (re.compile(r"^(\d{1,4}) (\d\d?) (\d{1,4})(?= |$)"), r"\1-\2-\3"),
    (re.compile(r"^(\d{4})(\d\d)(\d\d)(?=[ t])"), r"\1-\2-\3"),
    # A quarter or a month stands for its first day.
    (re.compile(r"^q([1-4])[-/ ](\d{4})$"), r"\2q\1"),
    (re.compile(r"^(\d{4})[-/ ]?q([1-4])$"), lambda found: f"{found[1]}-{3 * int(found[2]) - 2}"),
    (re.compile(r"^(\d{4})(?:[-/m ](\d\d?)|[-/ ]([a-z]{3,9}))$"), r"\1-\2\3-01"),
    (re.compile(r"^(?:(\d\d?)[-/]|([a-z]{3,9})[-/., ]+)(\d{4})$"), r"\3-\1\2-01"),
    # C's asctime and Java's Date put the year last.
    (re.compile(r"^((?:[a-z]+ ){1,2}\d\d?) (\d\d?:\d\d.*) (\d{4})$"), r"\1 \3 \2"),
]
_CLOCK_IN_PARTS = re.compile(
    r"(?P<date>\S+|\S+ [a-z]+ \S+)[ t](\d\d?)(?:(\d\d)|(?: (\d\d?)(?: (\d\d?)(\.\d+)?)?)?)",
    re.ASCII,
)
_RANGE = re.compile(r" (?:-|to|/|~) |--| ?[\u2013\u2014] ?|/(?=\d{4}-\d|P|\d\d:)")
_ZONE = re.compile(r"(.+?)(?: ?\[([\w/+-]+)\]| ([A-Z][A-Za-z]+/[\w/+-]+))", re.ASCII)
_DOTTED_CLOCK = re.compile(r"[ Tt]\d\d\.\d")  # which Python takes for a fraction of a second
_LONGEST = 100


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


def _split_zone(cell: str) -> tuple[str, str | None]:
    text = " ".join(cell.split())[:_LONGEST]
    zoned = _ZONE.fullmatch(text)
    return (zoned[1], zoned[2] or zoned[3]) if zoned else (text, None)


def _written(text: str) -> re.Match[str] | None:
    text = text.lower()
    if match := _WRITTEN.fullmatch(text):
        return match
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    if match := _WRITTEN.fullmatch(text):
        return match
    if parts := _CLOCK_IN_PARTS.fullmatch(text):
        day, hour, run_on, minute, second, fraction = parts.groups("")
        text = f"{day} {hour}:{run_on or minute:0>2}:{second:0>2}{fraction}"
    return _WRITTEN.fullmatch(text)


def _ends(text: str) -> list[str]:
    """A range's start and end, or else the text alone."""
    ends = _RANGE.split(text)
    # A dash may also stand between a date and its time of day.
    is_range = len(ends) == 2 and (":" in ends[0] or ":" not in ends[1])
    return ends if is_range and any(map(str.isdigit, ends[1])) else [text]


def range_start(text: str) -> str:
    """
    >>> range_start("1.3.2024 00:00 - 01:00"), range_start("2024-03-01T09:00Z/PT1H")
    ('1.3.2024 00:00', '2024-03-01T09:00Z')
    """
    return _ends(text)[0]


def _in_zone(moment: datetime, name: str | None) -> datetime:
    if name is None or moment.tzinfo:
        return moment
    try:
        zoned = moment.replace(tzinfo=ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        raise ValueError("names no known zone; write an offset, such as +01:00") from None
    if zoned.utcoffset() != zoned.replace(fold=1).utcoffset():
        raise ValueError("is in the hour that the zone's clocks repeat or skip; write its offset")
    return zoned


class WrittenTimes:
    """Unless it is given, the order of day, month and year is what `learn` leaves possible."""

    def __init__(self, order: str | None) -> None:
        self._orders = {order} if order else set(ORDERS)

    def learn(self, cells: Iterable[Any]) -> None:
        """Rule out the orders that these cells rule out."""
        if len(self._orders) > 1:
            texts = (_split_zone(cell)[0] for cell in cells if isinstance(cell, str))
            matches = (_written(text) or _written(range_start(text)) for text in texts)
            for written in dict.fromkeys(match["date"] for match in matches if match):
                self._orders = self._orders & _days(written).keys() or self._orders

    def read(self, cell: str) -> datetime:
        """Raises ValueError with the remedy."""
        if len(cell.strip()) > _LONGEST:
            raise ValueError(NOT_A_TIME)
        text, zone = _split_zone(cell)
        start, *others = _ends(text)
        moment = self._moment(start)
        for end in others if moment.tzinfo is None else ():
            with suppress(ValueError):  # a range may give its zone only once
                moment = moment.replace(tzinfo=self._moment(end).tzinfo)
        return _in_zone(moment, zone)

    def _moment(self, text: str) -> datetime:
        if not _DOTTED_CLOCK.search(text):
            with suppress(ValueError):
                return datetime.fromisoformat(text.upper())
        match = _written(text)
        if not match or not (days := _days(match["date"])):
            raise ValueError(NOT_A_TIME)
        if name := match["abbreviation"]:
            raise ValueError(
                f"is not a time in one zone, as {name.upper()} may stand for several; "
                "write an offset such as -05:00, or a name such as America/New_York"
            )
        readings = sorted({day for order, day in days.items() if order in self._orders})
        if not readings:
            orders = " or ".join(sorted(self._orders))
            raise ValueError(f"does not fit this file's date order, {orders}; correct it")
        if len(readings) > 1:
            raise ValueError(
                f"may be {' or '.join(map(str, readings))}; give --date-order dmy, mdy or ymd, "
                f"or set {PREFIX}TIME_FORMAT to one"
            )
        hour = int(match["hour"] or 0)
        if match["half"] and hour <= 12:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        next_day = hour == 24  # as meters write the end of a day's last hour
        clock = f"{0 if next_day else hour:02}:{match['minute'] or '00'}:{match['second'] or '00'}"
        offset = match["offset"] or ("Z" if match["utc"] else "")
        try:
            return datetime.fromisoformat(f"{readings[0]}T{clock}{offset}") + timedelta(next_day)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"is not a time: {error}") from None
