"""Turns a batch of input records into rows, readings, site summaries and rejections."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from covstream.decode.bulk import Bulk
from covstream.decode.framing import Documents
from covstream.decode.hints import Hints
from covstream.decode.incoming import EVENT_TIME, F64, JSON, SUMMARY, Incoming
from covstream.decode.json_values import MAX_DEPTH, Unusable, too_deep
from covstream.decode.layout import OTHER_SERIES, Layout, Row
from covstream.decode.runs import Runs, any_beyond, in_record_order
from covstream.decode.times import EARLIEST_MS, LATEST_MS, iso_time
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.messages import (
    MAX_KEY_BYTES,
    Batch,
    Decoded,
    Readings,
    Reason,
    SiteSummary,
)
from covstream.records.summaries import parse_summary
from covstream.settings import PREFIX, Settings
from covstream.stats.estimators import LARGEST_VALUE

__all__ = ["EVENT_TIME", "Decoder", "compile_scanners"]


def compile_scanners(avro: bool) -> None:
    """Compile the scanners' kernels or load them, so that no record has to wait for that."""
    settings = Settings.model_construct(features=("x",), key_field="k", time_field="t")
    value = b'{"x": 1, "k": 1, "t": "2000-01-01"}'
    Decoder(settings).decode(Batch([None], [value], np.zeros(1, np.int64), [None]), 0)
    if avro:
        with suppress(ImportError):  # the registry extra is not installed
            from covstream.decode.avro_scanner import compile_scanner

            compile_scanner()


def _where(mask: Any) -> list[int]:
    positions: list[int] = mask.nonzero()[0].tolist()
    return positions


class Decoder:
    """Decodes input records as docs/input.md describes. Raises CovstreamError for bad settings."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._p = len(settings.features)
        self._layout = Layout.of(settings)
        self._documents = Documents(settings, self._layout.field_names())
        self._bulk = Bulk(self._layout, self._documents)
        self._hints = Hints(self._layout, settings)

    def decode(self, batch: Batch, now_ms: int) -> Decoded:
        """No record makes this raise. Raises TryLater while the schema registry is out."""
        records = Incoming(batch, now_ms, self._settings)
        self._documents.start_batch()
        limit = self._settings.max_record_bytes
        for i in _where(records.sizes > limit):
            detail = f"{records.sizes[i]} bytes, over {PREFIX}MAX_RECORD_BYTES ({limit})"
            records.reject(i, Reason.TOO_LARGE, detail)
        json_positions = records.waiting(JSON)
        parsed = list(self._bulk.read(records)) if records.has(JSON) else []
        parsed += [self._careful(records)] if records.has(JSON) else []
        packed = [self._packed(records)] if records.has(F64) else []
        is_long = self._layout.series_field is not None
        runs = in_record_order(packed if is_long else parsed + packed, self._p)
        self._check_range(records, runs)
        runs = self._accepted(records, runs)
        decoded = Decoded(
            keys=runs.keys,
            counts=runs.counts,
            event_times=runs.event_times,
            timestamps=records.timestamps[runs.positions],
            positions=runs.positions,
            rows=runs.rows,
            summaries=self._summaries(records) if records.has(SUMMARY) else [],
            tombstones=records.tombstones,
            value_bytes=int(records.sizes.sum()),
        )
        if is_long:
            self._add_readings(decoded, records, in_record_order(parsed, 2))
        decoded.rejections = sorted(records.rejections.values())
        self._hints.check(decoded, self._samples(records, json_positions))
        return decoded

    def _careful(self, records: Incoming) -> Runs:
        """The other JSON and Avro records, one by one."""
        positions, keys, counts, times = [], [], [], []
        values: list[list[float]] = []
        is_long = self._layout.series_field is not None
        waiting = records.waiting(JSON)
        for i, stream in zip(waiting.tolist(), records.streams[waiting].tolist(), strict=True):
            value = records.value(i)
            try:
                rows = self._layout.rows(self._documents.parse(value), len(value), records.key(i))
            except Unusable as error:
                records.reject(i, error.reason, error.detail)
                continue
            records.tombstones += not rows
            default = int(records.event_times[i])
            last: Row | None = None
            for row in rows:
                values.append(row.values)
                if is_long or not last or (row.key, row.event_time) != (last.key, last.event_time):
                    positions.append(i)
                    keys.append(row.key or stream)
                    times.append(default if row.event_time is None else row.event_time)
                    counts.append(0)
                counts[-1] += 1
                last = row
        return Runs(
            np.array(positions, np.int64),
            Strings.of(keys),
            np.array(counts, np.int64),
            np.array(times, np.int64),
            np.array(values, np.float64).reshape(-1, 2 if is_long else self._p),
        )

    def _samples(self, records: Incoming, positions: Ints) -> Iterator[tuple[bytes, Any]]:
        for i in positions.tolist():
            with suppress(Unusable):
                yield records.key(i), self._documents.parse(records.value(i))[0]

    def _packed(self, records: Incoming) -> Runs:
        row_bytes = 8 * self._p
        ragged = (records.sizes % row_bytes != 0) | (records.sizes == 0)
        for i in _where((records.kinds == F64) & ragged):
            detail = f"{records.sizes[i]} bytes is not a number of rows of {self._p} float64"
            records.reject(i, Reason.WRONG_LENGTH, detail)
        positions = records.waiting(F64)
        rows = np.frombuffer(bytearray().join(map(records.value, positions.tolist())), "<f8")
        return Runs(
            positions,
            records.streams[positions],
            records.sizes[positions] // row_bytes,
            records.event_times[positions],
            rows.astype(np.float64, copy=False).reshape(-1, self._p),
        )

    def _add_readings(self, decoded: Decoded, records: Incoming, runs: Runs) -> None:
        """Each run is one reading, as `Row` lays it out."""
        is_other = runs.rows[:, 0] == OTHER_SERIES
        others = runs.positions[is_other]
        if len(others):
            runs = runs.select(np.flatnonzero(~is_other))
        for i in _where(abs(runs.rows[:, 1]) > LARGEST_VALUE):
            feature, value = runs.rows[i]
            self._reject_range(records, int(runs.positions[i]), int(feature), value)
        runs = self._accepted(records, runs)
        if records.rejections:
            others = others[~np.isin(others, list(records.rejections))]
        is_empty = np.isnan(runs.rows[:, 1])
        decoded.other_series, decoded.empty_readings = len(others), int(is_empty.sum())
        if decoded.empty_readings:
            runs = runs.select(np.flatnonzero(~is_empty))
        decoded.readings = Readings(
            runs.keys,
            runs.rows[:, 0].astype(np.int64),
            runs.rows[:, 1].copy(),
            runs.event_times,
            records.timestamps[runs.positions],
            runs.positions,
        )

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
            if too_deep(records.value(i)):
                records.reject(i, Reason.TOO_DEEP, f"nested more than {MAX_DEPTH} levels deep")
                continue
            try:
                packed = parse_summary(records.value(i), self._p)
            except ValueError as error:
                records.reject(i, Reason.BAD_SUMMARY, str(error))
            else:
                times = int(records.event_times[i]), int(records.timestamps[i])
                summaries.append(SiteSummary(key, packed, *times))
        return summaries

    def _accepted(self, records: Incoming, runs: Runs) -> Runs:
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

    def _check_range(self, records: Incoming, runs: Runs) -> None:
        rows = runs.rows
        if not any_beyond(rows.ravel(), LARGEST_VALUE):
            return
        beyond = abs(rows) > LARGEST_VALUE
        bad_rows = np.flatnonzero(beyond.any(axis=1))
        owners = runs.positions[np.searchsorted(np.cumsum(runs.counts), bad_rows, side="right")]
        for i, first in zip(*np.unique(owners, return_index=True), strict=True):
            row = bad_rows[first]
            k = int(beyond[row].argmax())
            self._reject_range(records, int(i), k, rows[row, k])

    def _reject_range(self, records: Incoming, position: int, feature: int, value: float) -> None:
        detail = f"{self._layout.features[feature]} is {value:g}, beyond {LARGEST_VALUE:g}"
        records.reject(position, Reason.OUT_OF_RANGE, detail)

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
