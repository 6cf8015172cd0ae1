"""Dead letters: a record that cannot be used, byte for byte, with headers that say why.

The headers `reason`, `detail`, `topic`, `partition`, `offset` and `timestamp` follow the record's
own. A record too large for that goes as MessagePack `[key, value, headers]`, cut into consecutive
records that also have the header `part`, such as `2/5`.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from covstream.records.messages import MAX_CHUNK_BYTES, Headers, Outgoing

_LABELS = ("reason", "detail", "topic", "partition", "offset", "timestamp")
_WHOLE = msgspec.msgpack.Decoder(tuple[bytes | None, bytes | None, list[tuple[str, bytes | None]]])


class DeadLetter(NamedTuple):
    """Why a record was refused, where it was, and the record itself."""

    reason: str
    detail: str
    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Headers


def write_dead_letter(topic: str, letter: DeadLetter) -> list[Outgoing]:
    """The records that carry a dead letter."""
    labels = [
        (name, str(getattr(letter, name))[:1000].encode(errors="backslashreplace"))
        for name in _LABELS
    ]
    whole = msgspec.msgpack.encode((letter.key, letter.value, letter.headers))
    if len(whole) <= MAX_CHUNK_BYTES:
        return [Outgoing(topic, letter.key, letter.value, headers=[*letter.headers, *labels])]
    parts = [whole[at : at + MAX_CHUNK_BYTES] for at in range(0, len(whole), MAX_CHUNK_BYTES)]
    key = f"{letter.topic}:{letter.partition}:{letter.offset}".encode()
    return [
        Outgoing(topic, key, part, headers=[*labels, ("part", b"%d/%d" % (i, len(parts)))])
        for i, part in enumerate(parts, 1)
    ]


def read_dead_letters(
    records: Iterable[tuple[bytes | None, bytes | None, Headers | None]],
) -> Iterator[DeadLetter]:
    """The dead letters in (key, value, headers) records, each partition's in order.

    Records that are not dead letters, and letters whose first parts have expired, are passed over.
    """
    unfinished: dict[bytes | None, list[bytes]] = {}
    for key, value, all_headers in records:
        headers = list(all_headers or ())
        part = headers.pop()[1] if headers and headers[-1][0] == "part" else None
        own, labels = headers[: -len(_LABELS)], headers[-len(_LABELS) :]
        if tuple(name for name, _ in labels) != _LABELS:
            continue
        if part:
            number, count = map(int, part.split(b"/"))
            if number == 1:
                unfinished[key] = []
            unfinished.setdefault(key, []).append(value or b"")
            if number < count or len(parts := unfinished.pop(key)) < count:
                continue
            key, value, own = _WHOLE.decode(b"".join(parts))
        reason, detail, topic, partition, offset, time = (
            (text or b"").decode() for _, text in labels
        )
        yield DeadLetter(
            reason, detail, topic, int(partition), int(offset), int(time), key, value, own
        )
