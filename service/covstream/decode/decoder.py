"""Turns a batch of input records into rows, readings, site summaries and rejections."""

from contextlib import suppress
from typing import Any

import numpy as np

from covstream.decode import remedies
from covstream.decode.careful import Careful
from covstream.decode.cells import CellPool
from covstream.decode.formats import Formats
from covstream.decode.hints.log import Hints
from covstream.decode.incoming import DOCUMENT, EVENT_TIME, F64, SUMMARY, Incoming
from covstream.decode.json.values import MAX_DEPTH, too_deep
from covstream.decode.layout import Layout
from covstream.decode.missing import Missing
from covstream.decode.record_rows import OTHER_SERIES, RecordRows, any_beyond, in_record_order
from covstream.decode.scanning.bulk import Bulk
from covstream.decode.times.epoch import EARLIEST_MS, LATEST_MS, iso_time
from covstream.decode.times.zones import RepeatedHour
from covstream.kernels.jit import Floats, Ints
from covstream.kernels.strings import Strings
from covstream.records.messages import (
    MAX_KEY_BYTES,
    Batch,
    Decoded,
    Readings,
    Reason,
    SiteSummary,
    stream_name,
)
from covstream.records.summaries import parse_summary
from covstream.settings import PREFIX, Settings
from covstream.stats.estimators import LARGEST_VALUE

__all__ = ["EVENT_TIME", "Decoder", "compile_scanners"]

_UNNAMED = f"names no features, so it needs their list in {PREFIX}FEATURES"


def compile_scanners(framed: bool) -> None:
    """Compile the scanners' kernels or load them, so that no record has to wait for that."""
    value = b'{"x": 1, "k": 1, "t": "2000-01-01"}'
    batch = Batch([None], [value], np.zeros(1, np.int64), [[(EVENT_TIME, b"0")]])
    for features in ("x",), ():
        settings = Settings.model_construct(features=features, key_field="k", time_field="t")
        Decoder(settings).decode(batch, 0)
    if framed:
        with suppress(ImportError):  # the registry extra is not installed
            from covstream.decode.avro.plan import compile_avro
            from covstream.decode.protobuf.plan import compile_protobuf

            compile_avro()
            compile_protobuf()


def _where(mask: Any) -> list[int]:
    positions: list[int] = mask.nonzero()[0].tolist()
    return positions


class Decoder:
    """Decodes the records of docs/reference/input.md. Raises CovstreamError for bad settings."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._p = len(settings.features)
        self._layout = layout = Layout.of(settings)
        self._formats = Formats(settings, layout)
        self._bulk = Bulk(layout, self._formats)
        self._careful = Careful(settings, layout, self._formats)
        self._missing = Missing(settings.missing)
        self._repeated_hour = RepeatedHour(settings.zone)
        self._hints = Hints(settings, layout, self._careful)

    def decode(self, batch: Batch, now_ms: int) -> Decoded:
        """No record makes this raise. Raises TryLater while the schema registry is out."""
        layout = self._layout
        records = Incoming(batch, now_ms, self._settings, layout.record_fields)
        value_bytes, limit = int(records.sizes.sum()), self._settings.max_record_bytes
        for i in _where(records.sizes > limit):
            detail = f"{records.sizes[i]} bytes, over {PREFIX}MAX_RECORD_BYTES ({limit})"
            records.reject(i, Reason.TOO_LARGE, detail)
        documents, pool = records.waiting(DOCUMENT), CellPool()
        parsed = self._documents(records, pool)
        rows = [] if layout.series_field else [parsed]
        rows += self._packed(records) if records.has(F64) else []
        decoded = self._rows(records, in_record_order(rows, self._p or 2), pool)
        others = None
        if layout.series_field:
            others = self._add_readings(decoded, records, parsed, pool)
        decoded.summaries = self._summaries(records) if records.has(SUMMARY) else []
        decoded.rejections = sorted(records.rejections.values())
        decoded.tombstones, decoded.value_bytes = records.tombstones, value_bytes
        decoded.unmatched = int(records.unmatched.sum())
        decoded.other_messages = int(records.other_messages.sum())
        self._hints.check(decoded, records, documents, others)
        return decoded

    def _documents(self, records: Incoming, pool: CellPool) -> RecordRows:
        """The rows or readings of the JSON, Avro and Protobuf records."""
        self._formats.start_batch(records)
        self._careful.others.start_batch()
        parts = list(self._bulk.read(records, pool)) if records.has(DOCUMENT) else []
        parts += [self._careful.read(records, pool)] if records.has(DOCUMENT) else []
        runs = in_record_order(parts, self._layout.width)
        self._careful.others.settle(records, has_data=len(runs.rows) > 0)
        if not self._layout.time_field:
            return runs

        def sequence(i: int) -> tuple[bytes, Any]:
            """What each time is in order within. With a time field, a run is one row."""
            series: Any = int(runs.rows[i, 0]) if self._layout.series_field else OTHER_SERIES
            if self._layout.discovers and series > OTHER_SERIES:
                series = pool.names.keys.item(series)
            return runs.keys.item(i), series

        stamps = records.timestamps[runs.positions]
        times = self._repeated_hour.settle(runs.event_times, sequence, stamps)
        return runs._replace(event_times=times)

    def _packed(self, records: Incoming) -> list[RecordRows]:
        if self._layout.discovers:
            for i in records.waiting(F64).tolist():
                records.reject(i, Reason.NO_FEATURES, f"a packed value {_UNNAMED}")
            return []
        row_bytes = 8 * self._p
        ragged = (records.sizes % row_bytes != 0) | (records.sizes == 0)
        for i in _where((records.kinds == F64) & ragged):
            detail = f"{records.sizes[i]} bytes is not a number of rows of {self._p} float64"
            records.reject(i, Reason.WRONG_LENGTH, detail)
        positions = records.waiting(F64)
        values = records.values[positions].contents().view("<f8").astype(np.float64, copy=False)
        counts, times = records.sizes[positions] // row_bytes, records.event_times[positions]
        rows = values.reshape(-1, self._p)
        return [RecordRows(positions, records.streams[positions], counts, times, rows)]

    def _rows(self, records: Incoming, runs: RecordRows, pool: CellPool) -> Decoded:
        discovers = self._layout.discovers
        if not discovers:
            self._blank(runs.rows, np.arange(self._p), pool)
            self._check_range(records, runs)
        runs = self._accepted(records, runs)
        stamps, rows = records.timestamps[runs.positions], runs.rows[:, : self._p]
        decoded = Decoded(runs.keys, runs.counts, runs.event_times, stamps, runs.positions, rows)
        if discovers:
            features, values = pool.cells()
            self._blank(values, features, pool)
            decoded.names, decoded.cells = pool.gather(runs.rows)
        return decoded

    def _add_readings(
        self, decoded: Decoded, records: Incoming, runs: RecordRows, pool: CellPool
    ) -> Strings | None:
        """Each run is one reading. Returns the series of those that are of no feature, if any."""
        is_other = runs.rows[:, 0] <= OTHER_SERIES
        others = runs.select(np.flatnonzero(is_other)) if is_other.any() else None
        if others:
            runs = runs.select(np.flatnonzero(~is_other))
        self._blank(runs.rows[:, 1], runs.rows[:, 0], pool)
        for i in _where(abs(runs.rows[:, 1]) > LARGEST_VALUE):
            k, value = int(runs.rows[i, 0]), runs.rows[i, 1]
            name = self._layout.features[k] if self._p else stream_name(pool.names.keys.item(k))
            detail = remedies.out_of_range(name, value)
            records.reject(int(runs.positions[i]), Reason.OUT_OF_RANGE, detail)
        runs = self._accepted(records, runs)
        is_empty = np.isnan(runs.rows[:, 1])
        decoded.empty_readings = int(is_empty.sum())
        if decoded.empty_readings:
            runs = runs.select(np.flatnonzero(~is_empty))
        features, values = runs.rows[:, 0].astype(np.int64), runs.rows[:, 1].copy()
        if self._layout.discovers:
            is_used = np.bincount(features) > 0
            decoded.names = pool.names.keys[np.flatnonzero(is_used)]
            features = (np.cumsum(is_used) - 1)[features]
        times = runs.event_times, records.timestamps[runs.positions]
        decoded.readings = Readings(runs.keys, features, values, *times, runs.positions)
        if not others:
            return None
        kept = others.rows[~np.isin(others.positions, list(records.rejections)), 0]
        decoded.other_series = len(kept)
        return pool.names.keys[OTHER_SERIES - kept.astype(np.int64)]

    def _blank(self, values: Floats, features: Any, pool: CellPool) -> None:
        if self._missing.has_numbers:
            names = self._layout.features or list(map(stream_name, pool.names.keys.tolist()))
            self._missing.blank(values, features, names)

    def _summaries(self, records: Incoming) -> list[SiteSummary]:
        positions = records.waiting(SUMMARY)
        self._check_keys(records, positions, records.streams[positions])
        self._check_times(records, positions, records.event_times[positions])
        positions, summaries = records.waiting(SUMMARY), []
        for i, key in zip(positions.tolist(), records.streams[positions].tolist(), strict=True):
            if self._settings.sample:
                detail = f"a summary has no readings, so it cannot be used with {PREFIX}SAMPLE"
                records.reject(i, Reason.BAD_SUMMARY, detail)
                continue
            if self._layout.discovers:
                records.reject(i, Reason.BAD_SUMMARY, f"a summary {_UNNAMED}")
                continue
            if too_deep(value := records.values.item(i)):
                records.reject(i, Reason.TOO_DEEP, f"nested more than {MAX_DEPTH} levels deep")
                continue
            try:
                packed = parse_summary(value, self._p)
            except ValueError as error:
                records.reject(i, Reason.BAD_SUMMARY, str(error))
            else:
                times = int(records.event_times[i]), int(records.timestamps[i])
                summaries.append(SiteSummary(key, packed, *times))
        return summaries

    def _accepted(self, records: Incoming, runs: RecordRows) -> RecordRows:
        """Check the streams and times, and leave out every record that has been rejected."""
        if not len(runs.positions):
            return runs
        self._check_keys(records, runs.positions, runs.keys)
        self._check_times(records, runs.positions, runs.event_times)
        if not records.rejections:
            return runs
        rejected = np.isin(runs.positions, list(records.rejections))
        return runs.select(np.flatnonzero(~rejected)) if rejected.any() else runs

    def _check_keys(self, records: Incoming, positions: Ints, keys: Strings) -> None:
        sizes = keys.sizes()
        for i in positions[sizes == 0].tolist():
            detail = f"no key; set one, or {PREFIX}KEY_FIELD, or {PREFIX}STREAM"
            records.reject(i, Reason.NO_STREAM_ID, detail)
        for i in positions[sizes > MAX_KEY_BYTES].tolist():
            records.reject(i, Reason.TOO_LARGE, f"the key is longer than {MAX_KEY_BYTES} bytes")

    def _check_range(self, records: Incoming, runs: RecordRows) -> None:
        rows = runs.rows
        if not any_beyond(rows.ravel(), LARGEST_VALUE):
            return
        beyond = abs(rows) > LARGEST_VALUE
        bad_rows = np.flatnonzero(beyond.any(axis=1))
        owners = runs.positions[np.searchsorted(np.cumsum(runs.counts), bad_rows, side="right")]
        for i, first in zip(*np.unique(owners, return_index=True), strict=True):
            row = bad_rows[first]
            k = int(beyond[row].argmax())
            detail = remedies.out_of_range(self._layout.features[k], rows[row, k])
            records.reject(int(i), Reason.OUT_OF_RANGE, detail)

    def _check_times(self, records: Incoming, positions: Ints, times: Ints) -> None:
        for i in positions[(times < EARLIEST_MS) | (times > LATEST_MS)].tolist():
            detail = f"the timestamp or {EVENT_TIME} header is not epoch ms in the years 1 to 9999"
            records.reject(i, Reason.BAD_TIME, detail)
        if (limit := self._settings.future_limit_ms) is None:
            return
        for run in _where((times > records.now_ms + limit) & (times <= LATEST_MS)):
            detail = (
                f"{iso_time(int(times[run]))} is more than {limit / 1000:g} s ahead of the clock "
                f"({PREFIX}FUTURE_ALLOWANCE)"
            )
            records.reject(int(positions[run]), Reason.FUTURE_TIME, detail)
