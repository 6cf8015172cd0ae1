"""A file's event times, with what only the order and the look of its other rows can settle."""

import re
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from covstream.decode.times.epoch import DAY_MS, EPOCH, MILLISECOND, in_1970, iso_time
from covstream.decode.times.parser import MONTH, Times
from covstream.decode.times.zones import RepeatedHour
from covstream.files.chunk import Chunk
from covstream.files.header import is_date
from covstream.files.numbers import is_number
from covstream.files.options import FileOptions
from covstream.files.ordering import runs_backwards
from covstream.files.roles import Roles
from covstream.files.table import Block
from covstream.kernels.jit import Ints
from covstream.settings import Settings

_HOUR_MS = DAY_MS // 24
_OFFSET = r"\s?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
_HAS_OFFSET = re.compile(rf":\d\d(?:\.\d+)?{_OFFSET}", re.IGNORECASE)
_MIDNIGHT = re.compile(rf"\s*(\d{{4}}-\d\d-\d\d)[T ]00:00(?::00(?:\.0+)?)?{_OFFSET}\s*")
_DATE_AND_HOUR = re.compile(rf"\s*{MONTH.pattern}[0-3]\d(?:[01]\d|2[0-4])\s*")
_ROWS_CARRIED = 500
_MOST_REPEATS_CHECKED = 5


class Clock:
    """Reads the times of one file's blocks, in order."""

    def __init__(self, roles: Roles, settings: Settings, options: FileOptions) -> None:
        self._roles, self._note, self._zone = roles, roles.text.note, settings.zone
        time_format = settings.time_format
        self._times = Times(time_format, options.date_order, self._zone, mark_repeats=True)
        self._unit_in_doubt = not time_format
        self._repeated_hour: RepeatedHour | None = None
        cells = roles.table.head.joined_cells(roles.time)
        head = [cell for cell in cells if cell not in roles.missing] or cells
        if not time_format and all(_DATE_AND_HOUR.fullmatch(str(cell)) for cell in head):
            self._note(
                f"{roles.time[0].name} is read as seconds since 1970; if it holds a date and an "
                "hour, give --time-format %Y%m%d%H"
            )
        in_days = settings.sample and settings.sample % DAY_MS == 0 and not time_format
        self._are_dates = bool(in_days) and all(_MIDNIGHT.fullmatch(str(cell)) for cell in head)
        """Daily bars are stamped at their exchange's midnight, which stands for the date."""
        is_local = is_date(head[0]) and not _HAS_OFFSET.search(head[0])
        has_no_zone = "time_zone" not in settings.model_fields_set
        self._checks_left = _MOST_REPEATS_CHECKED * bool(
            settings.sample and is_local and has_no_zone
        )
        self._carried: list[Chunk] = []

    def read(self, block: Block) -> Ints:
        """Epoch ms or UNREAD, to be passed through `settled`."""
        columns = self._roles.time
        if self._are_dates and len(columns) == 1:
            cells, codes = block.coded(columns[0])
            return self._times.read_each(cells, _as_date, learn=True)[codes]
        times = block.event_times(columns, self._times)
        if self._unit_in_doubt and in_1970(times):
            self._unit_in_doubt = False
            if is_number(block.cells(columns[0])[0]):
                self._note(
                    f"{columns[0].name} holds small numbers, which as seconds land in 1970; give "
                    "their unit with --time-format, such as excel for a spreadsheet's dates, or a "
                    "pattern such as %Y or %Y%m"
                )
        return times

    def problem(self, block: Block, at: int) -> str:
        """Why a row's time was not read."""
        try:
            self._times.read(block.joined_cells(self._roles.time)[at])
        except ValueError as error:
            return str(error)
        return "is not a time"

    def settled(self, chunk: Chunk) -> Chunk:
        """The chunk, with the second pass of an hour that the clocks repeat put after the first."""
        times = chunk.event_times
        assert times is not None
        if self._checks_left:
            self._check_repeats(Chunk.joined([*self._carried, chunk]))
            self._carried = [chunk.take(slice(-_ROWS_CARRIED, None))]
        if not self._repeated_hour:
            self._repeated_hour = RepeatedHour(self._zone, runs_backwards(times))

        def group(i: int) -> tuple[bytes, ...]:
            labels = filter(None, [chunk.streams, chunk.series])
            return tuple(own.names[own.codes[i]] for own in labels)

        return chunk._replace(event_times=self._repeated_hour.settle(times, group))

    def _check_repeats(self, chunk: Chunk) -> None:
        """Warn if time stands still or goes back just where some zone's clocks do."""
        times = chunk.event_times
        assert times is not None
        groups = chunk.streams.numbered({})
        if chunk.series:
            groups = groups * len(chunk.series.names) + chunk.series.numbered({})
        order = np.argsort(groups, kind="stable")
        steps = np.diff(times[order]) * (-1 if runs_backwards(times[order]) else 1)
        stalls = order[1:][(np.diff(groups[order]) == 0) & (steps <= 0) & (steps > -_HOUR_MS)]
        # Where ties are common, as among trades, one at night shows nothing.
        at_night = stalls[(times[stalls] // _HOUR_MS + 1) % 24 < 6]
        years = 1 + int(np.ptp(times)) // (365 * DAY_MS)
        if 2 * len(at_night) <= len(stalls) or len(set(times[stalls] // DAY_MS)) > 1 + years:
            return
        for at in at_night[: self._checks_left].tolist():
            self._checks_left -= 1
            if _is_repeated_somewhere(int(times[at])):
                self._checks_left = 0
                self._note(
                    f"line {chunk.lines[at]}: the time {iso_time(int(times[at]))[:16]} is "
                    "repeated, as when clocks go back, so an hour is lost; if the times are "
                    "local, give --time-zone, such as Europe/Berlin"
                )
                return


def _as_date(cell: object) -> object:
    match = isinstance(cell, str) and _MIDNIGHT.fullmatch(cell)
    return match[1] if match else cell


def _is_repeated_somewhere(wall: int) -> bool:
    first = (EPOCH + wall * MILLISECOND).replace(tzinfo=None)
    zones = map(ZoneInfo, available_timezones())
    return any(zone.utcoffset(first) > zone.utcoffset(first.replace(fold=1)) for zone in zones)  # type: ignore[operator]
