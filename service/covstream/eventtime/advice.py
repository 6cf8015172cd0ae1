"""Warns, once each, of readings whose rows would be better with a setting that is not given."""

from collections.abc import Callable, Sequence

import numpy as np

from covstream.eventtime.calendar import DAY, EPOCH_WEEKDAY, HOUR, Calendar, number_at, start_of
from covstream.eventtime.intervals import Closed
from covstream.eventtime.readings import Readings
from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Floats, Ints, Records, inplace
from covstream.notices import has_warned, warn_once
from covstream.records.pieces import NEVER
from covstream.settings import PREFIX, Settings, duration_text

# A thin series leaves short gaps by chance, and a weekend is three of its days' steps.
_SHORTEST_GAP_MS, _FEWEST_STEPS = 300_000, 10
_WATCHED_SLOTS = 64  # streams keep much the same calendars, so a few can speak for all
_MONDAY_TO_FRIDAY, _SUNDAY_TO_THURSDAY = 0b0011111, 0b1001111
_STEPS = np.dtype([("last", "i8"), ("shortest", "i8"), ("longest", "i8")])
_DAYS = np.dtype(
    [
        ("last", "i8"),
        ("weekdays", "i8"),  # a bit for each on which the feature has had a reading, from Monday
        ("skips", "i8"),  # how often it has left out two days
        ("regular", "i8"),  # how many readings in a row came whole days after the one before
        ("earliest", "i8"),  # the span of those readings' times, from the start of their days
        ("latest", "i8"),
    ]
)


@inplace
def _note_steps(streams: Records, slots: Ints, times: Ints, rows: Floats) -> int:
    """Returns a slot with a change that spans a gap, or -1."""
    for i in range(len(slots)):
        stream, has_change = streams[slots[i]], False
        for value in rows[i]:
            has_change |= not np.isnan(value)
        step, stream["last"] = times[i] - stream["last"], times[i]
        if has_change and step != times[i] - NEVER:
            stream["shortest"] = min(stream["shortest"], step)
            stream["longest"] = max(stream["longest"], step)
            if stream["longest"] >= max(_SHORTEST_GAP_MS, _FEWEST_STEPS * stream["shortest"]):
                return int(slots[i])
    return -1


@inplace
def _note_days(calendar: Calendar, table: Records, slots: Ints, readings: Records) -> None:
    for i in range(len(slots)):
        time = readings[i]["time"]
        if slots[i] >= len(table) or time <= table[slots[i], readings[i]["feature"]]["last"]:
            continue
        feature, day = table[slots[i], readings[i]["feature"]], number_at(calendar, time)
        feature["weekdays"] |= 1 << (day + EPOCH_WEEKDAY) % 7
        feature["skips"] += day - number_at(calendar, feature["last"]) == 3
        feature["regular"] = feature["regular"] + 1 if (time - feature["last"]) % DAY == 0 else 0
        feature["last"] = time
        if feature["regular"] >= 2:
            feature["earliest"] = min(feature["earliest"], time - start_of(calendar, day))
            feature["latest"] = max(feature["latest"], time - start_of(calendar, day))


def _setting(name: str) -> str:
    return f"{PREFIX}{name.upper()} (--{name.replace('_', '-')})"


def _some(names: Sequence[str], chosen: Ints) -> str:
    return ", ".join(names[k] for k in chosen[:5]) + ", ..." * (len(chosen) > 5)


class Advice:
    """Watches what passes through a sampler. It changes no result, and nothing of it is stored."""

    def __init__(
        self, settings: Settings, p: int, calendar: Calendar, names: Callable[[int], Sequence[str]]
    ) -> None:
        self._settings, self._calendar, self._names = settings, calendar, names
        self._steps, self._days = np.zeros(0, _STEPS), np.zeros((0, p), _DAYS)

    def resize(self, slots: int) -> None:
        self._steps = lengthened(self._steps, slots)
        if self._calendar.length == DAY:
            self._days = lengthened(self._days, min(slots, _WATCHED_SLOTS))

    def clear(self, slot: int) -> None:
        self._steps[slot] = NEVER, -NEVER, 0
        self._days[slot : slot + 1] = NEVER, 0, 0, 0, 2 * DAY, 0

    def note_readings(self, given: Readings) -> None:
        if len(self._days):
            _note_days(self._calendar, self._days, *given)
            for slot in np.unique(given.slots[given.slots < len(self._days)]).tolist():
                if straddling := self._straddling(slot):
                    self._tell_of_days(slot, *straddling)
                else:
                    self._check_weekends(slot)

    def note_rows(self, closed: Closed) -> None:
        if (
            not self._settings.change
            or self._settings.max_gap
            or has_warned(self._settings, "gaps")
        ):
            return
        if (slot := _note_steps(self._steps, closed.slots, closed.event_times, closed.rows)) >= 0:
            _, step, gap = self._steps[slot].tolist()
            warn_once(
                self._settings,
                "gaps",
                f"a change spans a gap of {duration_text(gap)} between rows, and counts like those "
                f"over {duration_text(step)}; to take none across nights and outages, set "
                f"{_setting('max_gap')} to the longest pause within a session",
            )

    def _straddling(self, slot: int) -> tuple[int, int] | None:
        """Two daily series, of which the first seems to come just before its day starts."""
        earliest, latest, weekdays = (
            self._days[name][slot] for name in ("earliest", "latest", "weekdays")
        )
        late, early = latest.argmax(), earliest.argmin()
        a_day_early = (weekdays[late], weekdays[early]) == (_SUNDAY_TO_THURSDAY, _MONDAY_TO_FRIDAY)
        if latest[late] - earliest[early] > (0 if a_day_early else 12 * HOUR):
            return int(late), int(early)
        return None

    def _tell_of_days(self, slot: int, late: int, early: int) -> None:
        days, names = self._days[slot], self._names(slot)
        warn_once(
            self._settings,
            "start of day",
            f"daily readings come at {self._clock(days['latest'][late])} ({names[late]}) and at "
            f"{self._clock(days['earliest'][early])} ({names[early]}) in "
            f"{self._settings.time_zone}, so {names[late]} may be meeting the day before its own, "
            f"as when dates have different offsets; if so, set {_setting('time_zone')} to the "
            f"easternmost of their zones, or {_setting('day_start')} to a time before the first",
        )

    def _check_weekends(self, slot: int) -> None:
        weekdays, names = self._days["weekdays"][slot], self._names(slot)
        for week in (_MONDAY_TO_FRIDAY, _SUNDAY_TO_THURSDAY) if self._settings.change else ():
            resting = np.flatnonzero((weekdays == week) & (self._days["skips"][slot] > 0))
            if len(resting) and len(working := np.flatnonzero(weekdays & ~week)):
                warn_once(
                    self._settings,
                    "weekends",
                    f"weekends have readings of {_some(names, working)} but not of "
                    f"{_some(names, resting)}, whose changes over a weekend are then lost, and a "
                    f"fill would invent changes of zero; leave {_some(names, working)} out of "
                    f"{_setting('features')} to keep them",
                )

    def _clock(self, since_start: int) -> str:
        minutes = (since_start + self._settings.day_start_ms) % DAY // 60_000
        return f"{minutes // 60:02}:{minutes % 60:02}"
