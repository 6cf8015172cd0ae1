"""Tells the log, once each, of input that suggests a misspelt or a missing setting."""

import logging

import numpy as np

from covstream.decode.careful import Careful
from covstream.decode.hints.entries import EntryHints
from covstream.decode.hints.fields import FieldHints
from covstream.decode.hints.samples import Sample, Samples
from covstream.decode.hints.sentinels import Sentinels, hint
from covstream.decode.hints.unlisted import SeriesHints, Unlisted
from covstream.decode.incoming import Incoming
from covstream.decode.json.values import shown
from covstream.decode.layout import Layout
from covstream.decode.times.epoch import in_1970
from covstream.kernels.jit import Floats, Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.records.messages import Decoded, stream_name
from covstream.settings import MAX_FEATURES, PREFIX, Settings

log = logging.getLogger(__name__)

_ROWS_A_BATCH, _FEWEST_ROWS, _MOST_ROWS = 32, 5, 1000
_FEWEST_UNMATCHED, _MOST_SHOWN = 100, 10
_MOST_MARKS, _MOST_LOOKS = 8, 200


class Hints:
    """Looks at the numbers of each batch, and at the other fields of a sample of its records."""

    def __init__(self, settings: Settings, layout: Layout, careful: Careful) -> None:
        self._layout, wide = layout, layout.series_field is None
        self._samples, self._marks = Samples(layout, careful), _Marks(layout)
        self._entries = EntryHints(layout, is_sampled=bool(settings.sample))
        self._fields = FieldHints(layout, is_sampled=bool(settings.sample)) if wide else None
        self._unlisted = Unlisted(layout) if wide and layout.features else None
        self._series = SeriesHints(layout) if not wide and layout.features else None
        skips = settings.incomplete_rows == "skip" and not settings.sample
        self._watch_gaps = skips and bool(layout.features)
        self._watch_streams, self._watch_where = not wide, bool(layout.conditions)
        self._watch_times = layout.time_field is not None
        self._rows = self._skipped = self._unmatched = 0

    def check(
        self, decoded: Decoded, records: Incoming, documents: Ints, others: Strings | None
    ) -> None:
        """`documents` are the records that have fields, and `others` the unlisted series."""
        samples = self._samples.take(records, documents, wild=self._marks.add(decoded))
        if self._fields:
            self._fields.check(decoded.rows, samples)
        if self._unlisted:
            self._unlisted.add_fields(samples)
        if self._series:
            self._series.check(decoded.readings.features, others, samples)
        if self._watch_gaps:
            self._check_gaps(decoded.rows[:_ROWS_A_BATCH])
        self._entries.check(samples)
        if self._watch_streams and len(decoded.readings.values):
            self._check_streams(decoded)
        if self._watch_where:
            self._check_where(decoded, samples)
        if self._watch_times and in_1970(
            np.append(decoded.event_times, decoded.readings.event_times)
        ):
            self._watch_times = False
            log.warning(
                "%s gives a time in 1970, as a small number is read as seconds; if it is not that, "
                "set %sTIME_FORMAT to its unit, such as days or excel, or to a pattern such as %%Y",
                self._layout.time_field,
                PREFIX,
            )

    def _check_gaps(self, rows: Floats) -> None:
        gaps = np.isnan(rows)
        if self._rows >= _MOST_ROWS:
            self._rows = self._skipped = 0
        self._rows += len(rows)
        if not gaps.any():
            return
        self._skipped += int(gaps.any(axis=1).sum())
        if self._rows >= _FEWEST_ROWS and 2 * self._skipped > self._rows:
            self._watch_gaps = False
            log.warning(
                "most rows are skipped for a missing feature, such as %r; if features arrive in "
                "separate records, set %sSAMPLE to align them; if rows have gaps, set "
                "%sINCOMPLETE_ROWS=pairwise",
                self._layout.features[int(gaps.sum(axis=0).argmax())],
                PREFIX,
                PREFIX,
            )

    def _check_streams(self, decoded: Decoded) -> None:
        self._watch_streams, k = False, decoded.readings.features[0]
        series = stream_name(decoded.names.item(k)) if decoded.names else self._layout.features[k]
        if stream_name(decoded.readings.keys.item(0)) == series:
            log.warning(
                "each series is its own stream, as it is the key, so no row will have two; "
                "set %sSTREAM to a name, to put them in one",
                PREFIX,
            )

    def _check_where(self, decoded: Decoded, samples: list[Sample]) -> None:
        self._unmatched += decoded.unmatched
        if len(decoded.rows) or len(decoded.readings.values) or decoded.other_series:
            self._watch_where = False
        elif self._unmatched >= _FEWEST_UNMATCHED and samples:
            self._watch_where = False
            fields = [condition.field for condition in self._layout.conditions]
            seen = dict.fromkeys(
                f"{f} is {shown(s.entry.find(f))}" for s in samples for f in fields
            )
            log.warning(
                "none of %d rows or readings so far meets %sWHERE; in them, %s",
                self._unmatched,
                PREFIX,
                ", ".join(list(seen)[:_MOST_SHOWN]),
            )


class _Marks:
    """Follows the extremes of each feature, over all streams, for a mark such as -9999."""

    def __init__(self, layout: Layout) -> None:
        self._listed, self._names = layout.features, KeyNumbers()
        self._sentinels = Sentinels(len(layout.features) or 2 * MAX_FEATURES, early=True)
        self._told: set[float] = set()
        self._values = self._next_look = self._wild_looks = 0

    def add(self, decoded: Decoded) -> int | None:
        """Returns the position of a record with a value far outside all before, if there is one."""
        columns, readings, position = self._columns(decoded.names), decoded.readings, None
        if columns is None:
            return None
        if cells := decoded.cells:
            cell = self._sentinels.add_cells(cells.features, cells.values, columns)
            row = int(np.searchsorted(np.cumsum(cells.sizes), cell, "right")) if cell >= 0 else -1
        else:
            row = self._sentinels.add(decoded.rows)
        if row >= 0:
            position = int(np.repeat(decoded.positions, decoded.counts)[row])
        if (reading := self._sentinels.add_cells(readings.features, readings.values, columns)) >= 0:
            position = int(readings.positions[reading])
        self._values += len(decoded.rows) + len(readings.values)
        self._wild_looks += position is not None
        is_due = position is not None and self._wild_looks < _MOST_LOOKS
        if is_due or self._values > self._next_look:
            self._look()
        return position

    def _columns(self, names: Strings | None) -> Ints | None:
        if names is None:
            return np.arange(len(self._listed))
        if len(names) > MAX_FEATURES:
            return None
        if len(self._names) > MAX_FEATURES:
            self._names, self._sentinels = KeyNumbers(), Sentinels(2 * MAX_FEATURES, early=True)
        return self._names.of(names)

    def _look(self) -> None:
        self._next_look = self._values + self._values // 4
        names = self._listed or list(map(stream_name, self._names.keys.tolist()))
        for value, own in self._sentinels.found(names).items():
            if value not in self._told and len(self._told) < _MOST_MARKS:
                self._told.add(value)
                log.warning("%s", hint(value, own[:_MOST_SHOWN], _missing_setting))


def _missing_setting(marks: list[str]) -> str:
    return f"set {PREFIX}MISSING={','.join(marks)}"
