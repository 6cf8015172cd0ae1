"""Makes runs of what one scanner finds, and leaves any record that it is unsure of."""

from functools import partial
from typing import Any

import numpy as np

from covstream.decode.cells import CellPool
from covstream.decode.discovery import checked_name
from covstream.decode.incoming import DONE, Incoming
from covstream.decode.json.values import ABSENT, joined_key, stream_key
from covstream.decode.layout import Layout
from covstream.decode.record_rows import OTHER_SERIES, RecordRows, any_beyond, by_record
from covstream.decode.scanning.found import FULL, UNSURE, Found
from covstream.decode.scanning.labels import Labels, Meanings, Use
from covstream.decode.scanning.scanner import Scanner
from covstream.decode.times.epoch import UNREAD
from covstream.decode.times.parser import joined_time
from covstream.decode.where import Condition
from covstream.kernels.jit import Floats, Ints, inplace
from covstream.kernels.scanning import Text
from covstream.kernels.strings import Strings
from covstream.stats.estimators import LARGEST_VALUE

_u = np.uint64
_NO_FEATURE = b"\xff"  # no name is this, as it is not UTF-8
_UNSURE_NAME = -2  # and -1 is no feature
_VERDICTS = b"matches", b"differs", b"is absent and differs"
_MATCHES, _DIFFERS = 1, 2


@inplace
def _name_cells(
    spans: Floats, cells: Ints, values: Floats, names: Ints, last_rows: Ints, unsure: Any
) -> None:
    """Turn each cell's spelling into its name. A row is unsure unless it has plain features."""
    for row in range(len(spans)):
        count, odd = 0, False
        for i in range(int(spans[row, 0]), int(spans[row, 1])):
            name, value = names[_u(cells[_u(i)])], values[_u(i)]
            cells[_u(i)] = name
            if name < 0:
                values[_u(i)], odd = np.nan, odd | (name == _UNSURE_NAME)
                continue
            odd |= (last_rows[_u(name)] == row) | (abs(value) > LARGEST_VALUE)
            last_rows[_u(name)] = row
            count += not np.isnan(value)
        unsure[row] = odd or count == 0


class _Scan:
    """The rows that a scanner has found in a batch."""

    def __init__(self, records: Incoming, offered: Ints, found: Found, count: int) -> None:
        self.records, self.found, self.count = records, found, count
        self.positions = offered[found.records[:count]]

    def spans(self, use: Use) -> Strings:
        if use.of_record:
            return self.records.columns[use.of_record][self.positions]
        starts, ends = self.found.starts[use.labels], self.found.ends[use.labels]
        return Strings.of_spans(self.records.values.text, starts, ends, self.count)

    def has(self, use: Use) -> Any:
        """For each of its labels and each row, whether the label is there."""
        return self.found.ends[use.labels, : self.count] > 0


class ScannedReader:
    """One scanner, and what its labels have meant so far."""

    def __init__(self, layout: Layout, labels: Labels, scanner: Scanner) -> None:
        self._layout, self._labels, self._scanner, self._types = (
            layout,
            labels,
            scanner,
            scanner.types,
        )
        self._keys = Meanings(partial(self._joined, labels.key))
        self._series = Meanings(self._series_name, tuple(layout.series))
        self._cues, self._names = Meanings(self._cue), Meanings(self._name, (_NO_FEATURE,))
        self._verdicts = [
            Meanings(partial(self._verdict, condition, use), _VERDICTS)
            for condition, use in zip(layout.conditions, labels.where, strict=True)
        ]
        self._rows_a_byte = 0.0

    def _values(self, use: Use, label: bytes) -> list[Any]:
        return [label or ABSENT] if use.of_record else self._scanner.labels(label, use.labels)

    def _joined(self, use: Use, label: bytes) -> bytes:
        return joined_key([stream_key(part, "") for part in self._values(use, label)])

    def _series_name(self, label: bytes) -> bytes:
        name = self._joined(self._labels.series, label)
        return checked_name(name) if self._layout.discovers else name

    def _cue(self, label: bytes) -> bytes:
        is_odd = self._layout.needs_care(self._values(self._labels.cues, label))
        return b"" if is_odd else b"ordinary"

    def _name(self, spelling: bytes) -> bytes:
        discovery, path = self._layout.discovery, self._scanner.path(spelling)
        assert discovery
        if not discovery.takes(path, self._types):
            return _NO_FEATURE
        return discovery.name(path)

    def _verdict(self, condition: Condition, use: Use, label: bytes) -> bytes:
        return self._judged(condition, use, self._values(use, label)[0])

    def _judged(self, condition: Condition, use: Use, value: Any) -> bytes:
        is_blank = value is ABSENT or value is None
        if is_blank and use.labels:  # the careful reader may find it further out
            path, rows = self._labels.fields[use.labels[0]].path, self._layout.rows_path
            if path[0].isdecimal() or (rows and (value is None or path[0] == rows[0])):
                return b""
        if condition.matches(value):
            return _VERDICTS[0]
        # Only a field of its own shows that an object with no value is a row, and no wrapper.
        return _VERDICTS[2] if is_blank or use.of_record else _VERDICTS[1]

    def read(self, records: Incoming, offered: Ints, pool: CellPool) -> RecordRows | None:
        """The runs of those of the offered records that it takes, which then wait no more."""
        text, layout = records.values.text, self._layout
        found, count = self._scan(text, records.values.ends[offered], records.sizes[offered])
        if count == 0:
            return None
        scan, rows = _Scan(records, offered, found, count), found.rows[:count]
        if layout.discovery:
            rows, has_no_value = self._discovered(scan, pool)
        elif any_beyond(rows.ravel(), LARGEST_VALUE):
            has_no_value = (rows == UNSURE).any(axis=1)
        else:
            has_no_value = np.zeros(count, bool)
        unsure = has_no_value.copy()
        keys, times = self._streams(scan, unsure), self._times(scan, unsure)
        if layout.series_field:
            rows = np.column_stack([self._features(scan, pool, has_no_value, unsure), rows])
        unmatched = self._unmatched(scan, has_no_value, unsure)
        if scan.has(self._labels.cues).any():
            unsure |= self._cues.of(scan.spans(self._labels.cues)) == 0

        taken = scan.positions
        runs = RecordRows(taken, keys, np.ones(count, np.int64), times, rows)
        if unsure.any() or unmatched.any():
            is_taken = ~np.isin(taken, taken[unsure])
            np.add.at(records.unmatched, taken[is_taken & unmatched], 1)
            runs, taken = runs.select(np.flatnonzero(is_taken & ~unmatched)), taken[is_taken]
        records.kinds[taken] = DONE
        return runs if layout.labels_rows else by_record(runs)

    def _discovered(self, scan: _Scan, pool: CellPool) -> tuple[Floats, Any]:
        """Each row's span in the pool, and whether it is unsure."""
        members = self._scanner.members(scan.records.values.text, scan.found, scan.count)
        meant = self._names.of(members.spellings)
        names = np.where(meant > 1, pool.names.of(self._names.names.keys[meant]), meant - 2)
        last_rows, unsure = np.full(len(pool.names), -1), np.empty(scan.count, bool)
        _name_cells(members.spans, members.cells, members.values, names, last_rows, unsure)
        return members.spans + pool.add(members.cells, members.values), unsure

    def _streams(self, scan: _Scan, unsure: Any) -> Strings:
        if not self._layout.key_field:
            return scan.records.streams[scan.positions]
        numbers = self._keys.of(scan.spans(self._labels.key))
        unsure |= (numbers == 0) | ~scan.has(self._labels.key).all(axis=0)
        return self._keys.names.keys[numbers]

    def _times(self, scan: _Scan, unsure: Any) -> Ints:
        use, label, count = self._labels.time, self._labels.lone_time, scan.count
        if not self._layout.time_field:
            return scan.records.event_times[scan.positions]
        if label >= 0:
            starts, ends = scan.found.starts[label, :count], scan.found.ends[label, :count]
            times = self._scanner.times(scan.records.values.text, starts, ends)
        elif use.of_record:
            texts = scan.spans(use)
            times = self._types.times.read_spans(texts.text, texts.firsts(), texts.ends)
        else:
            times = self._types.times.read_each(scan.spans(use).tolist(), self._time_cell, False)
            unsure |= ~scan.has(use).all(axis=0)
        unsure |= times == UNREAD
        return times

    def _time_cell(self, label: bytes) -> str | None:
        try:
            parts = self._values(self._labels.time, label)
        except Exception:  # the careful reader finds out what is wrong
            return None
        return None if None in parts else joined_time(parts)

    def _features(self, scan: _Scan, pool: CellPool, has_no_value: Any, unsure: Any) -> Ints:
        use = self._labels.series
        meant = self._series.of(scan.spans(use))
        unnamed = (meant == 0) | ~scan.has(use).all(axis=0)
        if self._layout.discovers:
            unsure |= unnamed
            return pool.names.of(self._series.names.keys[meant])
        is_other = meant > len(self._layout.features)
        # Nothing else matters in a reading of another series, if it is a reading at all.
        unsure[is_other] = has_no_value[is_other] if use.of_record else False
        unsure |= unnamed
        features = meant - 1
        if is_other.any():
            others = self._series.names.keys[meant[is_other]]
            features[is_other] = OTHER_SERIES - pool.names.of(others)
        return features

    def _unmatched(self, scan: _Scan, has_no_value: Any, unsure: Any) -> Any:
        unmatched, is_row, in_doubt = np.zeros((3, scan.count), bool)
        for k, use in enumerate(self._labels.where):
            if_absent = self._judged(self._layout.conditions[k], use, ABSENT)
            verdicts = self._verdicts[k].of(scan.spans(use))
            verdicts[~scan.has(use).all(axis=0)] = (b"", *_VERDICTS).index(if_absent)
            unmatched |= verdicts > _MATCHES
            is_row |= verdicts == _DIFFERS
            in_doubt |= verdicts == 0
        if self._verdicts:
            unsure[unmatched] = (has_no_value & ~is_row)[unmatched]
            unsure |= in_doubt
        return unmatched

    def _scan(self, text: Text, ends: Ints, sizes: Ints) -> tuple[Found, int]:
        columns, size = self._scanner.width, int(sizes.sum()) + 1
        # Only nearly empty objects need more, and they must not swell in memory.
        most = len(ends) + (4 * size + 4096) // columns
        room = max(len(ends) + 1, int(self._rows_a_byte * size))
        while True:
            found = Found.room(min(room, most), columns, len(self._labels.fields))
            count = self._scanner.scan(text, ends, sizes, found)
            if count != FULL or room >= most:
                self._rows_a_byte = 1.1 * count / size if count > len(ends) else 0.0
                return found, max(count, 0)
            room *= 4
