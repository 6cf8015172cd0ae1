"""The header of a delta that says which input its transaction read.

An export goes by it to tell which deltas came before the input positions that it saves, and a
worker to tell of input that came twice. It is a MessagePack map from each topic to a list of
[partition, first offset, next offset].
"""

from collections.abc import Mapping

import msgspec

from covstream.records.envelope import Corrupt
from covstream.records.messages import Headers

_HEADER = "covstream-input"
_DECODER = msgspec.msgpack.Decoder(dict[str, list[tuple[int, int, int]]])
Spans = Mapping[tuple[str, int], tuple[int, int]]
"""By topic and partition: the first offset that was read, and the next."""


def origin_headers(spans: Spans) -> Headers:
    by_topic: dict[str, list[tuple[int, int, int]]] = {}
    for (topic, partition), span in spans.items():
        by_topic.setdefault(topic, []).append((partition, *span))
    return [(_HEADER, msgspec.msgpack.encode(by_topic))]


def read_origin(headers: Headers) -> Spans | None:
    """None for a reset, and for a delta of release 0.1. Raises Corrupt."""
    if (value := dict(headers).get(_HEADER)) is None:
        return None
    try:
        by_topic = _DECODER.decode(value)
    except msgspec.DecodeError as error:
        raise Corrupt(f"its header {_HEADER} cannot be read: {error}") from None
    return {(topic, n): (first, end) for topic, own in by_topic.items() for n, first, end in own}
