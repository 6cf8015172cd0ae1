"""Reads a batch's ordinary records with the scanners, and leaves the rest to the careful reader.

A scanner only finds the labels. What a label means is asked of the careful reader's own functions,
once for each spelling.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from covstream.decode import connect
from covstream.decode.found import FULL, UNSURE, Found, Scanner
from covstream.decode.framing import Documents, frame_of
from covstream.decode.incoming import DONE, JSON, Incoming
from covstream.decode.json_plan import JsonScanner
from covstream.decode.json_values import Path, Unusable, field_path, joined_key, stream_key
from covstream.decode.layout import OTHER_SERIES, RECORD_KEY, Layout
from covstream.decode.runs import Runs, any_beyond
from covstream.decode.times import UNREAD
from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.scanning import Text
from covstream.kernels.strings import Strings
from covstream.stats.estimators import LARGEST_VALUE

_MOST_SPELLINGS, _MOST_BYTES = 500_000, 16 << 20
_MOST_SCANNERS, _NEW_A_BATCH = 16, 2


class _Meanings:
    """Numbers the names that labels stand for: 0 for no name, then the `known`, then any other."""

    def __init__(self, name: Callable[[bytes], bytes], known: tuple[bytes, ...] = ()) -> None:
        self._name, self._known = name, known
        self._forget()

    def _forget(self) -> None:
        self._spellings, self.names = KeyNumbers(), KeyNumbers()
        self._numbers = np.empty(0, np.int64)

    def of(self, labels: Strings) -> Ints:
        if len(self._spellings) > _MOST_SPELLINGS or self._spellings.nbytes > _MOST_BYTES:
            self._forget()
        if not len(self.names):
            self.names.of(Strings.of([b"", *self._known]))
        spellings = self._spellings.of(labels)
        if len(self._spellings) > len(self._numbers):
            new = map(self._named, self._spellings.keys[len(self._numbers) :].tolist())
            self._numbers = np.append(self._numbers, self.names.of(Strings.of(list(new))))
        return self._numbers[spellings]

    def _named(self, label: bytes) -> bytes:
        try:
            return self._name(label)
        except Exception:  # the careful reader finds out what is wrong
            return b""


class _Labels:
    """The layout's labels in the order that a scanner numbers them, and the range of each use."""

    def __init__(self, layout: Layout) -> None:
        self.paths: list[Path] = []
        self.key = self._add(*map(field_path, layout.key_fields))
        self.time = self._add(*[field_path(name) for name in [layout.time_field] if name])
        series = [name for name in [layout.series_field] if name and name != RECORD_KEY]
        self.series = self._add(*map(field_path, series))
        self.marks = self._add(*layout.marks)

    def _add(self, *paths: Path) -> range:
        self.paths += paths
        return range(len(self.paths) - len(paths), len(self.paths))


class _Reader:
    """One scanner, and what its labels have meant so far."""

    def __init__(self, layout: Layout, labels: _Labels, scanner: Scanner) -> None:
        self._layout, self._labels, self._scanner = layout, labels, scanner
        self._keys, self._marks = _Meanings(self._key), _Meanings(self._mark)
        self._series = _Meanings(self._series_name, tuple(layout.series))
        self._rows_a_byte = 0.0

    def _key(self, label: bytes) -> bytes:
        parts = [stream_key(part, "") for part in self._scanner.labels(label, self._labels.key)]
        return parts[0] if len(parts) == 1 else joined_key(parts)

    def _series_name(self, label: bytes) -> bytes:
        which = self._labels.series
        return stream_key(self._scanner.labels(label, which)[0] if which else label, "")

    def _mark(self, label: bytes) -> bytes:
        values = self._scanner.labels(label, self._labels.marks)
        return b"" if self._layout.needs_care(values) else b"ordinary"

    def read(self, records: Incoming, offered: Ints) -> Runs | None:
        """The runs of those of the offered records that it takes, which then wait no more."""
        text = records.text.text
        found, count = self._scan(text, records.text.ends[offered], records.sizes[offered])
        if count == 0:
            return None
        labels, positions, rows = self._labels, offered[found.records[:count]], found.rows[:count]

        def spans(which: range) -> Strings:
            at = np.s_[which.start : which.stop]
            return Strings.of_spans(text, found.starts[at], found.ends[at], count)

        unsure: Any = np.zeros(count, bool)
        if any_beyond(rows.ravel(), LARGEST_VALUE):
            unsure = (rows == UNSURE).any(axis=1)
        has_no_value = unsure.copy()
        if labels.key:
            numbers = self._keys.of(spans(labels.key))
            keys = self._keys.names.keys[numbers]
            unsure |= (numbers == 0) | ~found.ends[: len(labels.key), :count].all(axis=0)
        else:
            keys = records.streams[positions]
        if labels.time:
            label = labels.time.start
            times = self._scanner.times(
                text, found.starts[label, :count], found.ends[label, :count]
            )
            unsure |= times == UNREAD
        else:
            times = records.event_times[positions]
        if self._layout.series_field:
            series = spans(labels.series) if labels.series else records.keys[positions]
            features = self._series.of(series) - 1
            is_other = features >= len(self._layout.features)
            # Nothing else matters in a reading of another series, if it is a reading at all.
            unsure = np.where(is_other, has_no_value & (not labels.series), unsure | (features < 0))
            rows = np.column_stack([np.where(is_other, OTHER_SERIES, features), rows])
        if found.ends[labels.marks.start :, :count].any():
            unsure |= self._marks.of(spans(labels.marks)) == 0
        runs = Runs(positions, keys, np.ones(count, np.int64), times, rows)
        if unsure.any():
            runs = runs.select(np.flatnonzero(~np.isin(positions, positions[unsure])))
        records.kinds[runs.positions] = DONE
        return runs if labels.key or labels.time or self._layout.series_field else _by_record(runs)

    def _scan(self, text: Text, ends: Ints, sizes: Ints) -> tuple[Found, int]:
        columns, size = len(self._layout.paths), int(sizes.sum()) + 1
        # Only nearly empty objects need more, and they must not swell in memory.
        most = len(ends) + (4 * size + 4096) // columns
        room = max(len(ends) + 1, int(self._rows_a_byte * size))
        while True:
            found = Found.room(min(room, most), columns, len(self._labels.paths))
            count = self._scanner.scan(text, ends, sizes, found)
            if count != FULL or room >= most:
                self._rows_a_byte = 1.1 * count / size if count > len(ends) else 0.0
                return found, max(count, 0)
            room *= 4


def _by_record(runs: Runs) -> Runs:
    """Join runs of one row each into one for each record."""
    changes = runs.positions[1:] != runs.positions[:-1]
    if changes.all():
        return runs
    firsts = np.flatnonzero(np.append(True, changes))
    counts = np.diff(firsts, append=len(runs.rows))
    times = runs.event_times[firsts]
    return Runs(runs.positions[firsts], runs.keys[firsts], counts, times, runs.rows)


class Bulk:
    """Keeps a reader for each way that values have lately started: bare, framed or enveloped."""

    def __init__(self, layout: Layout, documents: Documents) -> None:
        self._layout, self._documents, self._labels = layout, documents, _Labels(layout)
        self._readers = {b"": self._reader(b"", b"")}

    def read(self, records: Incoming) -> Iterator[Runs]:
        """Raises TryLater while the registry is out."""
        offered, taken = records.waiting(JSON), Counter[bytes]()
        for prefix in self._prefixes(records):
            if (reader := self._readers[prefix]) and (runs := reader.read(records, offered)):
                yield runs
                taken[prefix] = len(runs.positions)
                if not len(offered := records.waiting(JSON)):
                    break
        # The most useful go first next time, and the least make way for new ones.
        self._readers = dict(sorted(self._readers.items(), key=lambda item: -taken[item[0]]))

    def _prefixes(self, records: Incoming) -> Iterator[bytes]:
        """The known prefixes, and then new ones from the records that those have left."""
        yield from list(self._readers)
        new = 0
        for i in records.waiting(JSON).tolist():
            if records.kinds[i] != JSON:
                continue
            value = records.value(i)
            frame = frame_of(value) or b""
            opening = connect.opening(value[len(frame) :]) or b""
            if frame + opening not in self._readers:
                with suppress(Unusable):  # the schema may be known by the next batch
                    reader = self._reader(frame, opening)
                    if len(self._readers) == _MOST_SCANNERS:
                        self._readers.popitem()
                    self._readers = {frame + opening: reader} | self._readers
                    yield frame + opening
                if (new := new + 1) == _NEW_A_BATCH:
                    return

    def _reader(self, frame: bytes, opening: bytes) -> _Reader | None:
        layout, paths = self._layout, self._labels.paths
        avro = self._documents.avro_schema(frame) if frame else None
        if layout.is_senml or (opening and any(path[0] == "schema" for path in layout.signs)):
            return None
        try:
            if avro is not None:
                from covstream.decode.avro_scanner import AvroScanner  # needs the registry extra

                return _Reader(layout, self._labels, AvroScanner(layout, paths, frame, avro))
            above = ("payload",) if layout.names_payload else ()
            types = layout.types(connect.schema_in(opening), above) if opening else None
            return _Reader(layout, self._labels, JsonScanner(layout, paths, frame + opening, types))
        except ValueError:
            return None
