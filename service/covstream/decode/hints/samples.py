"""Picks the few records that hints look into, as parsing them all would be slow."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

from covstream.decode.careful import Careful, Row
from covstream.decode.fields import Entry
from covstream.decode.incoming import Incoming
from covstream.decode.json.values import Unusable, first_leaves
from covstream.decode.layout import Layout
from covstream.kernels.jit import Ints

_AT_FIRST, _A_SECOND, _FEWEST = 300, 20, 8
"""How many small records may be looked at: at once, then with time, and at least in one go."""
_SMALL_BYTES, _MOST_BYTES, _MOST_ENTRIES = 1024, 1 << 20, 256


class Sample(NamedTuple):
    """One entry of a record, and the row that it makes, if it meets WHERE and makes one."""

    entry: Entry
    fields: dict[str, Any]
    record_key: bytes
    stream: bytes
    time: int
    matches: bool
    row: Row | None
    is_rejected: bool


class Samples:
    """Takes all of a slow input, and ever less of a fast one: the root of its count of records."""

    def __init__(self, layout: Layout, careful: Careful) -> None:
        self._layout, self._careful = layout, careful
        self._allowance = float(_AT_FIRST)
        self._records = 0
        self._then: int | None = None

    def take(self, records: Incoming, documents: Ints, wild: int | None) -> list[Sample]:
        """From both ends of the batch, so that neighbours are seen, and from record `wild`."""
        seconds = 0 if self._then is None else max(0, records.now_ms - self._then) / 1000
        before, self._records = self._records, self._records + len(documents)
        gain = _A_SECOND * seconds + math.sqrt(self._records) - math.sqrt(before)
        self._allowance, self._then = min(self._allowance + gain, _AT_FIRST), records.now_ms
        samples: list[Sample] = []
        chosen: list[int] = []
        if len(documents) and self._allowance >= min(len(documents), _FEWEST):
            cost = 1 + records.sizes[documents].mean() / _SMALL_BYTES
            half = math.ceil(self._allowance / cost / 2)
            chosen = sorted({*documents[:half].tolist(), *documents[-half:].tolist()})
        if wild is not None and self._allowance > -_FEWEST and wild in documents:
            chosen = sorted({*chosen, wild})
        for position in chosen:
            self._allowance -= 1 + min(records.sizes[position], _MOST_BYTES) / _SMALL_BYTES
            if records.sizes[position] <= _MOST_BYTES:
                with suppress(Unusable):
                    entries = self._careful.entries(records, position)[:_MOST_ENTRIES]
                    samples += (self._sample(records, position, entry) for entry in entries)
        return samples

    def _sample(self, records: Incoming, position: int, entry: Entry) -> Sample:
        row, matches = None, self._layout.matches(entry)
        if not (is_rejected := position in records.rejections) and matches:
            row = self._careful.row(entry)
        stream = row.key if row and row.key else records.streams.item(position)
        time = row.event_time if row and row.event_time else int(records.event_times[position])
        fields, key = first_leaves(entry.item), records.keys.item(position)
        return Sample(entry, fields, key, stream, time, matches, row, is_rejected)
