"""Snapshots: a stream's estimates as strict JSON."""

from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

import orjson

from covstream.records.messages import Outgoing, stream_name
from covstream.records.pieces import Features
from covstream.records.wide import WideWriter, is_wide
from covstream.settings import Settings

SCHEMA = 1
_NUMBER_BYTES = 25  # -1.2345678901234567e-100 and a comma
_COUNTERS = {"dependent": "dependent_warnings", "heavy_tails": "heavy_tail_warnings"}


class SnapshotSize(NamedTuple):
    """The most matrices that a snapshot has, and the most vectors: two for one keyed by name."""

    matrices: int
    vectors: int

    def most_bytes(self, p: int, name_bytes: int) -> int:
        """Of the JSON. The matrices of a wide snapshot are not in that."""
        numbers = (0 if is_wide(p) else self.matrices * p) + self.vectors + 4
        return numbers * (p + 1) * _NUMBER_BYTES + self.vectors // 2 * name_bytes + 10_000


def warnings_in(snapshot: bytes) -> set[str]:
    """The warnings of a snapshot's bounds, and of its window's."""
    return _warnings(orjson.loads(snapshot)) if b'"warnings":["' in snapshot else set()


def _bounds(fields: dict[str, Any]) -> list[dict[str, Any]]:
    return [own["bounds"] for own in (fields, fields["window"]) if own and own["bounds"]]


def _warnings(fields: dict[str, Any]) -> set[str]:
    return {warning for bounds in _bounds(fields) for warning in bounds.get("warnings", ())}


@lru_cache(maxsize=1024)
def _names_json(features: Features) -> tuple[orjson.Fragment, int]:
    return orjson.Fragment(text := orjson.dumps(features)), len(text)


class SnapshotWriter:
    """Writes the snapshots of one delta partition."""

    def __init__(self, settings: Settings, partition: int, size: SnapshotSize) -> None:
        self._topic, self._size = settings.output_topic, size
        self._wide = WideWriter(settings.output_topic, settings.matrix_topic, partition)

    def write(
        self, key: bytes, features: Features, fields: dict[str, Any], counts: Counter[str]
    ) -> list[Outgoing]:
        """The records of a stream's snapshot, which has these fields. It counts any warnings."""
        names, name_bytes = _names_json(features)
        snapshot = {"schema": SCHEMA, "stream": stream_name(key), "features": names, **fields}
        snapshot.setdefault("window", None)
        for warning in _warnings(snapshot):
            counts[_COUNTERS[warning]] += 1
        if is_wide(p := len(features)):
            return self._wide.write(key, snapshot)
        text = orjson.dumps(snapshot)  # NaN becomes null
        if len(text) + len(key) > self._size.most_bytes(p, name_bytes):
            # Intervals so narrow that every digit counts can outgrow the output topic's limit.
            for bounds in _bounds(snapshot):
                if "correlation_lower" in bounds:
                    bounds["correlation_lower"] = bounds["correlation_upper"] = None
            text = orjson.dumps(snapshot)
        return [Outgoing(self._topic, key, text), *(self._wide.clear(key, p) if self._wide else ())]

    def remove(self, key: bytes, p: int) -> list[Outgoing]:
        """The tombstones of a stream that had p features."""
        return [Outgoing(self._topic, key, None), *self._wide.clear(key, p)]
