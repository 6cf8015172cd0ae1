"""Event times as epoch milliseconds: the one parser that records and files share."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.decode.times.epoch import (
    DAY_MS,
    EARLIEST_MS,
    EPOCH,
    LATEST_MS,
    UNREAD,
    epoch_ms,
    in_1970,
    in_range,
    iso_time,
)
from covstream.decode.times.plain import INSTANT, INTEGER, WALL, read_plain_times
from covstream.decode.times.written import NOT_A_TIME, ORDERS, WrittenTimes, range_start
from covstream.decode.times.zones import WallClock
from covstream.errors import CovstreamError
from covstream.kernels.jit import Ints
from covstream.kernels.scanning import Text
from covstream.settings import PREFIX

__all__ = ["EARLIEST_MS", "LATEST_MS", "ORDERS", "UNREAD", "Times", "in_1970", "iso_time"]

MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")
_NUMERAL = re.compile(r"-?[0-9]{1,25}(\.[0-9]*)?([eE]\+?[0-9]{1,2})?")
_COMPACT = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:([0-2]\d[0-5]\d)(?:([0-5]\d)(\d\d\d)?)?)?"
)
_FEW_CELLS = 64  # not worth compiling a kernel for


class _Unit(NamedTuple):
    """`per` of these take `ms` milliseconds, counted from `origin` in UTC or locally."""

    ms: int
    per: int = 1
    origin: int = 0
    is_local: bool = False


_UNITS = {
    "s": _Unit(1000),
    "ms": _Unit(1),
    "us": _Unit(1, 1000),
    "ns": _Unit(1, 10**6),
    "days": _Unit(DAY_MS, is_local=True),
    "excel": _Unit(DAY_MS, origin=-25_569 * DAY_MS, is_local=True),
    "ticks": _Unit(1, 10_000, EARLIEST_MS),
    "filetime": _Unit(1, 10_000, -134_774 * DAY_MS),
}
_SIZES = {"s": 10**11, "ms": 10**14, "us": 10**17, "ns": 10**20}
"""With no unit given, a number is in the first of these whose size it is below."""
_COMPACT_RANGES = [(19 * 10**n, 21 * 10**n) for n in (6, 10, 12, 15)]
_LOOKALIKES = {"filetime": (1259 * 10**14, 1386 * 10**14), "ticks": (6308 * 10**14, 6435 * 10**14)}
"""The years 2000 to 2040 on Windows' clocks, which as nanoseconds are months of 1974 and 1990."""


class Times:
    """Reads the times of docs/reference/input.md. Raises CovstreamError for a bad `time_format`.

    With `mark_repeats`, whatever it reads must go through `RepeatedHour.settle`.
    """

    def __init__(
        self,
        time_format: str | None = None,
        date_order: str | None = None,
        zone: tzinfo = UTC,
        *,
        mark_repeats: bool = False,
    ) -> None:
        self._clock = WallClock(zone, mark_repeats)
        self._unit = _UNITS.get(time_format or "")
        self._pattern = None
        if time_format in ORDERS:
            date_order = date_order or time_format
        elif time_format and not self._unit:
            self._pattern = _checked_pattern(time_format)
        self._written = WrittenTimes(date_order)
        self._has_nanoseconds = False
        self._has_months: bool | None = None

    def learn(self, cells: Iterable[Any]) -> None:
        """Let a file's cells settle what one alone leaves in doubt, such as the order of a date."""
        cells = list(cells)
        self._written.learn(cells)
        for cell in cells[:1] + cells[-1:]:
            number = _number(cell)
            if isinstance(number, int | float) and number >= _SIZES["us"]:
                self._has_nanoseconds |= not _lookalike(number)
            # One such number alone may as well be the seconds since a machine started.
            if isinstance(number, int | float) and self._has_months is not False:
                self._has_months = bool(MONTH.fullmatch(_text(number)))

    def from_wall(self, walls: Ints) -> Ints:
        """The instants of times that were counted as if the zone's clock were UTC's."""
        return self._clock.instants(walls)

    def read(self, cell: Any) -> int:
        """Raises ValueError, with text that follows the cell in a sentence and gives the remedy.

        >>> cells = "2013-01-01T07:00+01:00", 1357020000, "1357020000000000", 20130101060000
        >>> set(map(Times().read, cells))
        {1357020000000}
        """
        if isinstance(cell, dict) and list(cell) == ["$date"]:  # MongoDB's extended JSON
            inner = cell["$date"]
            inner = inner.get("$numberLong") if isinstance(inner, dict) else inner
            return Times("ms").read(inner)
        if isinstance(cell, list):
            return self._instant(_from_parts(cell))
        if isinstance(cell, datetime):
            return self._instant(cell)
        if isinstance(cell, date):
            return self._instant(datetime(cell.year, cell.month, cell.day))
        if self._pattern:
            return self._instant(_from_pattern(cell, self._pattern))
        cell = _number(cell)
        if isinstance(cell, str):
            return self._instant(self._written.read(cell))
        if isinstance(cell, bool) or not isinstance(cell, int | float) or not abs(cell) < 1e20:
            raise ValueError(NOT_A_TIME)
        if self._unit is None:
            return self._by_size(cell)
        counted = _counted(cell, self._unit)
        return self._clock.instant(counted) if self._unit.is_local else counted

    def read_texts(self, text: Text, starts: Ints, ends: Ints) -> Ints:
        """A file's column, in which cell i is `text[starts[i] : ends[i]]`. It is learnt from."""
        if len(starts):
            self.learn(_decoded(text[starts[i] : ends[i]].tobytes()) for i in (0, -1))
        if len(starts) <= _FEW_CELLS:
            return self.read_each(_slices(text, starts, ends), _decoded, learn=True)
        return self.read_spans(text, starts, ends, learn=True)

    def read_spans(
        self,
        text: Text,
        starts: Ints,
        ends: Ints,
        parse: Callable[[bytes], Any] | None = None,
        *,
        quoted: bool = False,
        learn: bool = False,
    ) -> Ints:
        """Like `read_texts`, where `parse` makes a cell of a span, which may be in quotes."""
        times, kinds = np.empty(len(starts), np.int64), np.zeros(len(starts), np.int64)
        if not self._pattern:
            read_plain_times(text, starts, ends, quoted, self._unit is None, times, kinds)
        if (kinds == INSTANT).all():
            return times
        if (is_wall := kinds == WALL).all():
            return self.from_wall(times)
        times[is_wall] = self.from_wall(times[is_wall])
        integers, others = np.flatnonzero(kinds == INTEGER), np.flatnonzero(kinds == 0)
        times[integers] = self.read_numbers(times[integers], learn=learn)
        times[others] = self.read_each(
            _slices(text, starts[others], ends[others]), parse or _decoded, learn
        )
        return times

    def read_numbers(self, numbers: NDArray[Any], *, learn: bool = True) -> Ints:
        """A column of int64 or float64."""
        if not len(numbers):
            return np.empty(0, np.int64)
        least, most = numbers.min().item(), numbers.max().item()
        if learn:
            self.learn([least, most])
        unit = self._unit or (None if self._has_months else _common_unit(least, most))
        unit = None if self._pattern else unit
        if unit is None or UNREAD in (self._try(least), self._try(most)) or most >= 2**63:
            return self.read_each(numbers.tolist(), lambda number: number, learn=False)
        if numbers.dtype.kind == "f" and unit.ms > 1:
            counted = np.rint(numbers * (1000 * unit.ms)).astype(np.int64) // 1000
        else:
            whole = np.floor(numbers) if numbers.dtype.kind == "f" else numbers
            counted = whole.astype(np.int64) * unit.ms // unit.per
        times: Ints = counted + unit.origin
        return self.from_wall(times) if unit.is_local else times

    def read_each(self, raws: list[Any], parse: Callable[[Any], Any], learn: bool) -> Ints:
        """A column in which `parse` makes a cell of each distinct item."""
        cells = {raw: parse(raw) for raw in dict.fromkeys(raws)}
        if learn:
            self.learn(cells.values())
        times = {raw: self._try(cell) for raw, cell in cells.items()}
        return np.fromiter(map(times.__getitem__, raws), np.int64, len(raws))

    def _instant(self, moment: datetime) -> int:
        return epoch_ms(moment) if moment.tzinfo else self._clock.instant(epoch_ms(moment))

    def _try(self, cell: Any) -> int:
        try:
            return self.read(cell)
        except ValueError:
            return UNREAD

    def _by_size(self, number: float) -> int:
        if self._has_months and MONTH.fullmatch(_text(number)):
            return self._instant(datetime(*divmod(int(number), 100), 1))
        if number == int(number) and (compact := _COMPACT.fullmatch(str(int(number)))):
            day, minute, second, ms = compact.groups("")
            iso = f"{day}T{minute or '0000'}{second or '00'}.{ms or 0}"
            try:
                return self._instant(datetime.fromisoformat(iso))
            except ValueError as error:
                raise ValueError(
                    f"is not a date: {error}; if it counts from 1970, set {PREFIX}TIME_FORMAT to "
                    "its unit, such as s or ms"
                ) from None
        if not self._has_nanoseconds and (clock := _lookalike(number)):
            raise ValueError(
                f"may be nanoseconds or Windows' {clock}; set {PREFIX}TIME_FORMAT to ns or {clock}"
            )
        return _counted(number, _unit_of(number))


def _checked_pattern(pattern: str) -> str:
    with suppress(ValueError, re.error):
        if datetime.strptime(EPOCH.strftime(pattern), pattern).year == EPOCH.year:
            return pattern
    raise CovstreamError(
        f"{PREFIX}TIME_FORMAT takes a unit ({', '.join(_UNITS)}), an order ({', '.join(ORDERS)}) "
        f"or a strptime pattern with a year, such as '%d/%m/%Y %H:%M' (got {pattern!r})"
    )


def _from_pattern(cell: Any, pattern: str) -> datetime:
    if type(cell) in (str, int) or (type(cell) is float and cell.is_integer()):
        for text in _text(cell), range_start(_text(cell)):
            with suppress(ValueError):
                return datetime.strptime(text, pattern)
            with suppress(ValueError, OverflowError):
                return datetime.strptime(text, pattern.replace("%H", "24")) + timedelta(days=1)
        with suppress(ValueError):  # this is how `send` writes a time, whatever the format
            if (moment := datetime.fromisoformat(str(cell))).tzinfo:
                return moment
    raise ValueError(f"does not fit {PREFIX}TIME_FORMAT, {pattern}")


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def joined_time(parts: Iterable[Any]) -> str:
    """One cell from the fields that each hold a part of a time.

    >>> joined_time([2024, 3.0, "1", "09:10"])
    '2024 3 1 09:10'
    """
    return " ".join(map(_text, parts))


def _from_parts(parts: list[Any]) -> datetime:
    """Jackson writes Java's local times as [year, month, day, hour, minute, second, nanosecond]."""
    if 3 <= len(parts) <= 7 and all(type(part) is int for part in parts) and parts[0] >= 1000:
        with suppress(ValueError, OverflowError):
            return datetime(*parts[:6], *(nanoseconds // 1000 for nanoseconds in parts[6:]))
    raise ValueError(NOT_A_TIME)


def _number(cell: Any) -> Any:
    """The number that a numeral stands for; any other cell as it is."""
    if isinstance(cell, str) and _NUMERAL.fullmatch(text := cell.strip()):
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    return cell


def _lookalike(number: float) -> str | None:
    return next((name for name, (low, high) in _LOOKALIKES.items() if low <= number < high), None)


def _unit_of(number: float) -> _Unit:
    return next(_UNITS[name] for name, size in _SIZES.items() if abs(number) < size)


def _common_unit(least: float, most: float) -> _Unit | None:
    """The unit of every number in this range, if its size alone tells it."""
    special = [*_COMPACT_RANGES, *_LOOKALIKES.values()]
    if not -_SIZES["s"] < least <= most < _SIZES["ns"]:
        return None
    if any(least < high and low <= most for low, high in special):
        return None
    return _unit_of(least) if _unit_of(least) == _unit_of(most) else None


def _counted(number: float, unit: _Unit) -> int:
    if unit.ms > 1:
        # Rounding to microseconds first keeps 1.001 s from becoming 1000 ms.
        return in_range(round(number * (1000 * unit.ms)) // 1000 + unit.origin)
    return in_range(math.floor(number) // unit.per + unit.origin)


def _slices(text: Text, starts: Ints, ends: Ints) -> list[bytes]:
    view = text.data
    return [bytes(view[a:b]) for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]


def _decoded(raw: bytes) -> str:
    return raw.decode(errors="replace")
