"""A batch of input records while it is decoded."""

import re

import numpy as np

from covstream.decode.framing import SCHEMA_HEADER, with_frame
from covstream.decode.times import LATEST_MS
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records import messages
from covstream.records.messages import CONTENT_TYPE, Batch, Reason, Rejection
from covstream.settings import Settings

EVENT_TIME = "covstream-event-time"
"""A header of epoch ms in decimal, which stands for the record's timestamp as its event time."""

JSON, F64, SUMMARY, DONE = range(4)
_KINDS = {
    messages.JSON.encode(): JSON,
    messages.F64.encode(): F64,
    messages.SUMMARY.encode(): SUMMARY,
}
_MILLISECONDS = re.compile(rb"-?[0-9]{1,18}")


class Incoming:
    """Each record's kind, stream and event time as its key and headers give them, and its fate."""

    def __init__(self, batch: Batch, now_ms: int, settings: Settings) -> None:
        count = len(batch.values)
        self.now_ms = now_ms
        self._keys, self._values = batch.keys, batch.values
        self.timestamps = np.where(batch.timestamps < 0, now_ms, batch.timestamps)
        self.event_times = self.timestamps.copy()
        self.kinds = np.full(count, F64 if settings.input_format == "f64" else JSON, np.int8)
        self.rejections: dict[int, Rejection] = {}
        if any(batch.headers):
            self._read_headers(batch)
        self.keys = self.streams = Strings.of(batch.keys)
        if settings.stream:
            name = settings.stream.encode(errors="surrogateescape")
            self.streams = Strings.of([name])[np.zeros(count, np.int64)]
        if self.has(JSON):
            self.text = Strings.of(self._values)
            self.sizes = self.text.sizes()
        else:  # packed values are long, and would only be copied once more
            self.sizes = np.array([len(value or b"") for value in self._values], np.int64)
        empty = np.flatnonzero(self.sizes == 0).tolist()
        tombstones = [i for i in empty if self._values[i] is None]
        self.kinds[tombstones], self.tombstones = DONE, len(tombstones)

    def _read_headers(self, batch: Batch) -> None:
        self._values = list(batch.values)
        for i, headers in enumerate(batch.headers):
            frame = None
            for name, value in headers or ():
                if value is None:
                    continue
                if name == EVENT_TIME:
                    readable = _MILLISECONDS.fullmatch(value)
                    self.event_times[i] = int(value) if readable else LATEST_MS + 1
                elif name == SCHEMA_HEADER:
                    frame = value
                elif name.lower() == CONTENT_TYPE:
                    # Spring's header mapper puts the type in quotes.
                    kind = _KINDS.get(value.partition(b";")[0].strip(b' "').lower())
                    if kind is not None:
                        self.kinds[i] = kind
            if frame and self.kinds[i] == JSON and (value := self._values[i]):
                self._values[i] = with_frame(value, frame)

    def key(self, position: int) -> bytes:
        return self._keys[position] or b""

    def value(self, position: int) -> bytes:
        return self._values[position] or b""

    def has(self, kind: int) -> bool:
        """Whether a record of this kind is yet to be read."""
        return kind in self.kinds.tobytes()

    def waiting(self, kind: int) -> Ints:
        """The records of this kind that are yet to be read."""
        return np.flatnonzero(self.kinds == kind)

    def reject(self, position: int, reason: Reason, detail: str) -> None:
        self.kinds[position] = DONE
        self.rejections.setdefault(position, Rejection(position, reason, detail))
