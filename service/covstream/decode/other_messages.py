"""Tells a message of another kind, such as a heartbeat, from data that the settings miss.

An entry with no value is counted and passed over. But a wrong setting also leaves every entry
without one, and such data belongs in the dead letters, from where it can be sent again.
"""

import re
import reprlib
from collections.abc import Iterator
from typing import Any

from covstream.decode import remedies
from covstream.decode.discovery import as_number
from covstream.decode.fields import Entry
from covstream.decode.incoming import Incoming
from covstream.decode.json.values import ABSENT, Unusable, first_leaves
from covstream.decode.layout import Layout
from covstream.records.messages import Reason
from covstream.settings import PREFIX

_LEAST_TIME = 1e9
_KIND_FIELDS = {"type", "kind", "event", "ev", "e", "t", "op", "channel", "method", "action"}
_COUNTER = re.compile(r"(.*_|req)?id|.*I[Dd]|seq(uence)?(_num)?|code|status|version")
_PATIENCE = 100
"""How many messages that name their own kind may come before the first row or reading."""


class OtherMessages:
    def __init__(self, layout: Layout, rows_are_whole: bool) -> None:
        self._layout, self._rows_are_whole = layout, rows_are_whole
        self._doubts: dict[int, Unusable] = {}
        self._has_read_any = False
        self._patience = _PATIENCE

    def start_batch(self) -> None:
        self._doubts = {}

    def consider(self, entry: Entry, position: int, record_key: bytes) -> None:
        """For an entry of a record that has no values. Raises Unusable if it is surely data."""
        item = entry.item
        is_row = self._rows_are_whole and not self._layout.discovers and isinstance(item, dict)
        only_numbers = is_row and {*map(type, item.values())} <= {int, float}
        if self._has_read_any and not only_numbers:
            return
        if next(_measurements(item), None) is None:
            return
        error, is_plain = self._blame(entry, record_key)
        if only_numbers:
            raise error
        if self._patience and not is_plain and _names_its_kind(item):
            self._patience -= 1
        else:
            self._doubts.setdefault(position, error)

    def settle(self, records: Incoming, has_data: bool) -> None:
        """Reject the batch's doubtful records, unless the settings have by now read something."""
        self._has_read_any |= has_data
        for position, error in () if self._has_read_any else self._doubts.items():
            records.reject(position, error.reason, error.detail)

    def _blame(self, entry: Entry, record_key: bytes) -> tuple[Unusable, bool]:
        """What is wrong if this is data, and whether a feature is plainly in it."""
        layout, item, fields = self._layout, entry.item, first_leaves(entry.item)
        inside = remedies.rows_inside(fields)
        if not layout.series_field:
            remedy = remedies.no_features(fields, layout.features, record_key)
            return lacks("none of the features", item, remedy), remedy != inside
        field, setting = layout.value_fields[0], "VALUE_FIELD"
        if entry.parts(layout.series_field)[0][1] is ABSENT:
            field, setting = layout.series_field, "SERIES_FIELD"
        return lacks(f"no {field}", item, inside or f"check {PREFIX}{setting}"), False


def lacks(what: str, item: Any, remedy: str | None) -> Unusable:
    fields = f"; its fields are {reprlib.repr(list(item))}" if isinstance(item, dict) else ""
    return Unusable(Reason.NO_FEATURES, f"has {what}{fields}" + (f"; {remedy}" if remedy else ""))


def _names_its_kind(item: Any) -> bool:
    return any(
        remedies.last_name(name) in _KIND_FIELDS and isinstance(value, str) and value[:1].isalpha()
        for name, value in first_leaves(item).items()
    )


def _measurements(value: Any) -> Iterator[float]:
    """The numbers in a value, at any depth, but for those that look like IDs or times."""
    if isinstance(value, dict):
        value = [inner for name, inner in value.items() if not _COUNTER.fullmatch(str(name))]
    if isinstance(value, list):
        for inner in value:
            yield from _measurements(inner)
    elif abs(found := as_number(value)) < _LEAST_TIME:
        yield found
