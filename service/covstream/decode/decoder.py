"""Turns a batch of input records into rows, site summaries and rejections."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np

from covstream.decode.framing import Documents
from covstream.decode.json_rows import PlainRows, flat_reader, readers
from covstream.decode.json_values import MAX_DEPTH, Layout, Row, Unusable, too_deep
from covstream.decode.runs import Ints, Runs, in_record_order, pick
from covstream.decode.times import EARLIEST_MS, LATEST_MS, iso_time
from covstream.decode.unmatched import UnmatchedFeatures
from covstream.kernels.jit import Floats, kernel
from covstream.kernels.strings import Strings
from covstream.records.messages import (
    CONTENT_TYPE,
    F64,
    JSON,
    MAX_KEY_BYTES,
    SUMMARY,
    Batch,
    Decoded,
    Reason,
    Rejection,
    SiteSummary,
)
from covstream.records.summaries import parse_summary
from covstream.settings import PREFIX, Settings
from covstream.stats.estimators import LARGEST_VALUE

EVENT_TIME = "covstream-event-time"
"""A header of epoch ms in decimal, which stands for the record's timestamp as its event time."""

_JSON, _F64, _SUMMARY, _DONE = range(4)
_KINDS = {JSON.encode(): _JSON, F64.encode(): _F64, SUMMARY.encode(): _SUMMARY}
_MILLISECONDS = re.compile(rb"-?[0-9]{1,18}")


class _Records:
    """A batch being decoded: each record's kind and event time, and the rejections so far."""

    def __init__(self, batch: Batch, now_ms: int, kind: int) -> None:
        self.headers = batch.headers
        self.keys, self.key_sizes = _present(batch.keys, Strings.of(batch.keys).sizes())
        # Packed values are long, and would only be copied once more.
        self.text = Strings.of(batch.values) if kind == _JSON else None
        sizes = _lengths(batch.values) if self.text is None else self.text.sizes()
        self.values, self.sizes = _present(batch.values, sizes)
        self.timestamps = np.where(batch.timestamps < 0, now_ms, batch.timestamps)
        self.event_times = self.timestamps.copy()
        self.kinds = np.full(len(self.values), kind, np.int8)
        self.rejections: dict[int, Rejection] = {}
        tombstones = [i for i in _where(self.sizes == 0) if batch.values[i] is None]
        self.tombstones = len(tombstones)
        if any(batch.headers):
            self._read_headers()
        self.kinds[tombstones] = _DONE

    def _read_headers(self) -> None:
        for i, headers in enumerate(self.headers):
            for name, value in headers or ():
                if value is None:
                    continue
                if name == EVENT_TIME:
                    readable = _MILLISECONDS.fullmatch(value)
                    self.event_times[i] = int(value) if readable else LATEST_MS + 1
                elif name.lower() == CONTENT_TYPE:
                    # Spring's header mapper puts the type in quotes.
                    kind = _KINDS.get(value.partition(b";")[0].strip(b' "').lower())
                    if kind is not None:
                        self.kinds[i] = kind

    def has(self, kind: int) -> bool:
        """Whether a record of this kind is yet to be read."""
        return kind in self.kinds.tobytes()

    def reject(self, position: int, reason: Reason, detail: str) -> None:
        self.kinds[position] = _DONE
        self.rejections.setdefault(position, Rejection(position, reason, detail))

    def keyed(self, positions: Ints) -> Any:
        """Reject those of these records whose key is no stream ID; return a mask of the rest."""
        sizes = self.key_sizes[positions]
        for i in positions[sizes == 0].tolist():
            self.reject(i, Reason.NO_STREAM_ID, f"no key; set one, or {PREFIX}KEY_FIELD")
        for i in positions[sizes > MAX_KEY_BYTES].tolist():
            self.reject(i, Reason.TOO_LARGE, f"the key is longer than {MAX_KEY_BYTES} bytes")
        return (sizes > 0) & (sizes <= MAX_KEY_BYTES)


def _lengths(items: list[bytes | None]) -> Ints:
    return np.array([len(item) if item else 0 for item in items], np.int64)


def _present(items: list[bytes | None], sizes: Ints) -> tuple[list[bytes], Ints]:
    """The items with None made empty, and their sizes."""
    return cast(list[bytes], items) if sizes.all() else [item or b"" for item in items], sizes


@kernel
def _any_beyond(values: Floats, limit: float) -> bool:
    found = False
    for i in range(len(values)):
        found |= abs(values[i]) > limit
    return found


def _where(mask: Any) -> list[int]:
    positions: list[int] = mask.nonzero()[0].tolist()
    return positions


def _take(records: _Records, waiting: Any, offered: Ints, read: PlainRows) -> Runs:
    """The runs that a reader found in the offered records, which then wait no more."""
    positions, keys = offered[read.taken], read.keys
    waiting[positions], records.kinds[positions] = False, _DONE
    if keys is None:
        records.keyed(positions)
        keys = pick(records.keys, positions)
    times = records.event_times[positions] if read.event_times is None else read.event_times
    return Runs(positions, keys, read.counts, np.asarray(times, np.int64), read.rows)


class Decoder:
    """Decodes input records as docs/input.md describes."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._p = len(settings.features)
        self._layout = Layout(settings.features, settings.key_field, settings.time_field)
        self._flat_reader = flat_reader(self._layout)
        self._readers = readers(self._layout)
        self._parser = Documents(settings)
        self._unmatched = UnmatchedFeatures(self._layout)

    def decode(self, batch: Batch, now_ms: int) -> Decoded:
        """No record makes this raise. Raises TryLater while the schema registry is out."""
        records = _Records(batch, now_ms, _F64 if self._settings.input_format == "f64" else _JSON)
        self._parser.start_batch()
        limit = self._settings.max_record_bytes
        for i in _where(records.sizes > limit):
            detail = f"{records.sizes[i]} bytes, over {PREFIX}MAX_RECORD_BYTES ({limit})"
            records.reject(i, Reason.TOO_LARGE, detail)
        json_positions = (records.kinds == _JSON).nonzero()[0]
        parts = list(self._plain(records)) if records.has(_JSON) else []
        parts += [self._careful(records)] if records.has(_JSON) else []
        parts += [self._packed(records)] if records.has(_F64) else []
        runs = in_record_order(parts, self._p)
        self._unmatched.check(runs.rows, self._documents(records, json_positions))
        summaries = self._summaries(records, now_ms) if records.has(_SUMMARY) else []
        self._check_range(records, runs)
        self._check_times(records, runs.positions, runs.event_times, now_ms)
        if records.rejections:
            rejected = np.isin(runs.positions, list(records.rejections))
            runs = runs.select(np.flatnonzero(~rejected)) if rejected.any() else runs
        return Decoded(
            keys=runs.keys,
            counts=runs.counts,
            event_times=runs.event_times,
            timestamps=records.timestamps[runs.positions],
            rows=runs.rows,
            summaries=summaries,
            rejections=sorted(records.rejections.values()),
            tombstones=records.tombstones,
            value_bytes=int(records.sizes.sum()),
        )

    def _plain(self, records: _Records) -> Iterator[Runs]:
        """The ordinary JSON records, in bulk."""
        waiting = records.kinds == _JSON
        offered = waiting.nonzero()[0]
        total = len(offered)
        if self._flat_reader:
            text = records.text or Strings.of(records.values)
            taken, rows = self._flat_reader.read(text[offered])
            yield _take(records, waiting, offered, PlainRows(taken, np.ones_like(taken), rows))
            if len(taken) == total:
                return
        for i in _where(waiting & (records.sizes > 2 * MAX_DEPTH)):
            waiting[i] = not too_deep(records.values[i])
        for read in list(self._readers):
            if not waiting.any():
                return
            offered = np.flatnonzero(waiting)
            runs = _take(records, waiting, offered, read(pick(records.values, offered)))
            if 2 * len(runs.positions) > total:  # the usual shape gets the first try next time
                self._readers.sort(key=lambda other: other is not read)
            yield runs

    def _careful(self, records: _Records) -> Runs:
        """The other JSON records, one by one."""
        positions, keys, counts, times, own_key = [], [], [], [], []
        values: list[list[float]] = []
        for i in _where(records.kinds == _JSON):
            try:
                rows = self._layout.rows(self._document(records, i), len(records.values[i]))
            except Unusable as error:
                records.reject(i, error.reason, error.detail)
                continue
            default = int(records.event_times[i])
            last: Row | None = None
            for row in rows:
                values.append(row.values)
                if last is None or (row.key, row.event_time) != (last.key, last.event_time):
                    positions.append(i)
                    keys.append(row.key or records.keys[i])
                    own_key.append(row.key is None)
                    times.append(default if row.event_time is None else row.event_time)
                    counts.append(0)
                counts[-1] += 1
                last = row
        at = np.array(positions, np.int64)
        records.keyed(at[np.array(own_key, bool)])
        matrix = np.array(values, np.float64).reshape(-1, self._p)
        return Runs(at, keys, np.array(counts, np.int64), np.array(times, np.int64), matrix)

    def _document(self, records: _Records, position: int) -> Any:
        return self._parser.parse(records.values[position], records.headers[position])

    def _documents(self, records: _Records, positions: Ints) -> Iterator[Any]:
        for i in positions.tolist():
            with suppress(Unusable):
                yield self._document(records, i)

    def _packed(self, records: _Records) -> Runs:
        row_bytes = 8 * self._p
        ragged = (records.sizes % row_bytes != 0) | (records.sizes == 0)
        for i in _where((records.kinds == _F64) & ragged):
            detail = f"{records.sizes[i]} bytes is not a number of rows of {self._p} float64"
            records.reject(i, Reason.WRONG_LENGTH, detail)
        positions = np.flatnonzero(records.kinds == _F64)
        positions = positions[records.keyed(positions)]
        rows = np.frombuffer(bytearray().join(pick(records.values, positions)), "<f8")
        return Runs(
            positions,
            pick(records.keys, positions),
            records.sizes[positions] // row_bytes,
            records.event_times[positions],
            rows.astype(np.float64, copy=False).reshape(-1, self._p),
        )

    def _summaries(self, records: _Records, now_ms: int) -> list[SiteSummary]:
        positions = np.flatnonzero(records.kinds == _SUMMARY)
        records.keyed(positions)
        self._check_times(records, positions, records.event_times[positions], now_ms)
        summaries = []
        for i in _where(records.kinds == _SUMMARY):
            if too_deep(records.values[i]):
                records.reject(i, Reason.TOO_DEEP, f"nested more than {MAX_DEPTH} levels deep")
                continue
            try:
                packed = parse_summary(records.values[i], self._p)
            except ValueError as error:
                records.reject(i, Reason.BAD_SUMMARY, str(error))
            else:
                times = int(records.event_times[i]), int(records.timestamps[i])
                summaries.append(SiteSummary(records.keys[i], packed, *times))
        return summaries

    def _check_range(self, records: _Records, runs: Runs) -> None:
        rows = runs.rows
        if not _any_beyond(rows.ravel(), LARGEST_VALUE):
            return
        beyond = (rows > LARGEST_VALUE) | (rows < -LARGEST_VALUE)
        bad_rows = np.flatnonzero(beyond.any(axis=1))
        owners = runs.positions[np.searchsorted(np.cumsum(runs.counts), bad_rows, side="right")]
        for i, first in zip(*np.unique(owners, return_index=True), strict=True):
            row = bad_rows[first]
            k = int(beyond[row].argmax())
            detail = f"{self._layout.features[k]} is {rows[row, k]:g}, beyond {LARGEST_VALUE:g}"
            records.reject(int(i), Reason.OUT_OF_RANGE, detail)

    def _check_times(self, records: _Records, positions: Ints, times: Ints, now_ms: int) -> None:
        for i in positions[(times < EARLIEST_MS) | (times > LATEST_MS)].tolist():
            detail = f"the timestamp or {EVENT_TIME} header is not epoch ms in the years 1 to 9999"
            records.reject(i, Reason.BAD_TIME, detail)
        if (limit := self._settings.future_limit_ms) is None:
            return
        for run in _where((times > now_ms + limit) & (times <= LATEST_MS)):
            detail = (
                f"{iso_time(int(times[run]))} is more than {limit / 1000:g} s ahead of the clock "
                f"({PREFIX}FUTURE_ALLOWANCE)"
            )
            records.reject(int(positions[run]), Reason.FUTURE_TIME, detail)
