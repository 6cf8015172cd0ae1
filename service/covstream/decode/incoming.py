"""A batch of input records while it is decoded."""

import re
from typing import Any

import numpy as np

from covstream.decode.fields import HEADER, RECORD_KEY, TOPIC
from covstream.decode.json.values import ABSENT
from covstream.decode.times.epoch import LATEST_MS
from covstream.decode.times.plain import INTEGER, read_plain_times
from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import distinct
from covstream.kernels.strings import Strings
from covstream.records import messages
from covstream.records.headers import HeaderTable
from covstream.records.messages import CONTENT_TYPE, Batch, Reason, Rejection, name_bytes
from covstream.settings import Settings

EVENT_TIME = "covstream-event-time"
"""A header of epoch ms in decimal, which stands for the record's timestamp as its event time."""
SCHEMA_HEADER = "__value_schema_id"

DOCUMENT, F64, SUMMARY, DONE = range(4)
"""The kinds of record. A document is JSON, or has a frame that names its schema."""
_KINDS = {
    messages.JSON.encode(): DOCUMENT,
    messages.F64.encode(): F64,
    messages.SUMMARY.encode(): SUMMARY,
}
_MILLISECONDS = re.compile(rb"-?[0-9]{1,18}")
_NO_TIME = LATEST_MS + 1


class Incoming:
    """Each record's kind, stream and event time as its key and headers give them, and its fate.

    `wanted` names the record's own fields that are read, such as @topic.
    """

    def __init__(self, batch: Batch, now_ms: int, settings: Settings, wanted: list[str]) -> None:
        count = len(batch.values)
        self.now_ms = now_ms
        self.values = Strings.of(batch.values)
        self.sizes = self.values.sizes()
        self.keys = self.streams = Strings.of(batch.keys)
        if settings.stream:
            name = name_bytes(settings.stream)
            self.streams = Strings.of([name])[np.zeros(count, np.int64)]
        self.timestamps = np.where(batch.timestamps < 0, now_ms, batch.timestamps)
        self.event_times = np.minimum(self.timestamps, _NO_TIME)
        self.kinds = np.full(count, F64 if settings.input_format == "f64" else DOCUMENT, np.int8)
        self.rejections: dict[int, Rejection] = {}
        self.unmatched, self.other_messages = np.zeros((2, count), np.int64)

        tombstones = self.values.nulls()
        self.tombstones = int(np.count_nonzero(tombstones))
        self.frames: Strings | None = None
        """Each record's schema header, if any record has one."""
        if headers := HeaderTable.of(batch.headers):
            self._read_headers(headers)
        self.kinds[tombstones] = DONE
        self.columns = {name: self._column(name, batch, headers) for name in wanted}
        """Each wanted field, for every record; empty where it is absent."""

    def _read_headers(self, headers: HeaderTable) -> None:
        positions, values = headers.named(EVENT_TIME)
        if values:
            self.event_times[positions] = _milliseconds(values)
        positions, values = headers.named(CONTENT_TYPE, any_case=True)
        if values:
            kinds = _kinds(values)
            self.kinds[positions[kinds != DONE]] = kinds[kinds != DONE]
        if SCHEMA_HEADER in headers.names:
            self.frames = self._by_record(*headers.named(SCHEMA_HEADER))

    def _column(self, name: str, batch: Batch, headers: HeaderTable) -> Strings:
        if name == RECORD_KEY:
            return self.keys
        if name == TOPIC:
            return Strings.of(batch.topics or [None] * len(self.keys))
        return self._by_record(*headers.named(name.removeprefix(HEADER)))

    def _by_record(self, positions: Ints, values: Strings) -> Strings:
        """The last of each record's values, or an empty one."""
        chosen = np.full(len(self.keys), len(values))
        chosen[positions] = np.arange(len(values))
        return Strings.joined([values, Strings.of([b""])])[chosen]

    def prefix_values(self, prefixes: Strings) -> None:
        self.values = self.values.after(prefixes)
        self.sizes = self.values.sizes()

    def fields(self, position: int) -> dict[str, Any]:
        """One record's own fields, as text or ABSENT."""
        found = {name: column.item(position) for name, column in self.columns.items()}
        return {k: v.decode(errors="surrogateescape") if v else ABSENT for k, v in found.items()}

    def has(self, kind: int) -> bool:
        """Whether a record of this kind is yet to be read."""
        return kind in self.kinds.tobytes()

    def waiting(self, kind: int) -> Ints:
        """The records of this kind that are yet to be read."""
        return np.flatnonzero(self.kinds == kind)

    def reject(self, position: int, reason: Reason, detail: str) -> None:
        self.kinds[position] = DONE
        self.unmatched[position] = self.other_messages[position] = 0
        self.rejections.setdefault(position, Rejection(position, reason, detail))


def _milliseconds(texts: Strings) -> Ints:
    times, kinds = np.zeros((2, len(texts)), np.int64)
    read_plain_times(texts.text, texts.firsts(), texts.ends, False, False, times, kinds)
    for i in np.flatnonzero(kinds != INTEGER).tolist():
        times[i] = int(text) if _MILLISECONDS.fullmatch(text := texts.item(i)) else _NO_TIME
    return np.minimum(times, _NO_TIME)


def _kinds(content_types: Strings) -> Ints:
    """DONE for a type that is none of ours."""
    spellings, numbers = distinct(content_types)
    # Spring's header mapper puts the type in quotes.
    names = [spelling.partition(b";")[0].strip(b' "').lower() for spelling in spellings]
    return np.array([_KINDS.get(name, DONE) for name in names])[numbers]
