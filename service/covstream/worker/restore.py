"""Loads a newly owned delta partition's streams from their checkpoints."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from confluent_kafka import Message

from covstream.clock import now_ms
from covstream.estimators.upgrade import read_checkpoint
from covstream.kafka import offsets
from covstream.kafka.application import (
    FROM_AN_EXPORT,
    Application,
    corrupt_checkpoint,
    stored_record,
)
from covstream.kafka.input_positions import furthest_positions
from covstream.kafka.offsets import TopicAndPartition, partition_name
from covstream.kafka.reader import latest_records, scan
from covstream.kafka.replies import Gone, confirmed
from covstream.pipeline.partition import Partition
from covstream.records import checkpoint
from covstream.records.checkpoint import Progress, decode_note
from covstream.records.envelope import Corrupt
from covstream.worker.abandoned import Signature
from covstream.worker.ledger import Ledger
from covstream.worker.memory import release_freed

_CLAIM_BYTES = 16 << 20  # of checkpoints, between two looks at the memory
_Claim = Callable[[int], bool]
_Chunks = dict[int, tuple[int, bytes]]
"""The offset and the value of each chunk of a stream's checkpoint."""


class Restored(NamedTuple):
    partition: Partition
    first: int
    """The offset at which its deltas begin."""


class NoRoom(Exception):
    """A partition does not fit in the memory that is left."""

    def __init__(self, needed: int) -> None:
        self.needed = needed


def restore(
    ledger: Ledger, app: Application, tps: list[TopicAndPartition], cancelled: threading.Event
) -> dict[TopicAndPartition, Restored | int]:
    """The streams as of their checkpoints, or the bytes that they need if they do not fit.

    The later deltas are still to merge.
    """
    results: dict[TopicAndPartition, Restored | int] = {}
    for tp in tps:
        claim = partial(ledger.claim, tp[1])
        try:
            results[tp] = confirmed(app.admin, partial(_restore, app, tp, cancelled, claim))
        except NoRoom as lack:
            results[tp] = lack.needed
        release_freed()
    return results


def _restore(
    app: Application, tp: TopicAndPartition, cancelled: threading.Event, claim: _Claim
) -> Restored:
    # In this order, each reply can be checked against the next: earlier owners merged no further
    # than the end, and a later owner deletes only the deltas that its own checkpoints cover.
    merged = offsets.committed(app.settings, app.settings.merge_group, [tp])[tp]
    first, end = offsets.extents(app.admin, [tp])[tp]
    if Signature.of(merged).state_id == app.state_id and merged.offset > end:
        raise Gone(
            f"{partition_name(tp)} ends at {end}, but was merged up to {merged.offset}, so the "
            f"cluster has lost records; {FROM_AN_EXPORT}"
        )
    source = app.settings.checkpoint_topic, tp[1]
    latest = latest_records(_metered(scan(app.settings, app.admin, source, cancelled), claim))
    progress = Progress()
    if noted := latest.pop(checkpoint.PROGRESS_KEY, None):
        with stored_record(source, noted[0]):
            progress = decode_note(noted[1], Progress)

    partition = Partition(app.settings, app.shape, tp[1], progress, now_ms())
    partition.replay_until, partition.unseen_from = end, merged.offset
    if progress.replay_from < first:
        _go_on_without_deltas(app, tp, partition, first, cancelled)
    total = sum(len(value) for _, value in latest.values())
    streams: dict[bytes, _Chunks] = defaultdict(dict)
    while latest:
        record_key, record = latest.popitem()
        if not record_key.startswith((checkpoint.MANIFEST_PREFIX, checkpoint.POSITION_PREFIX)):
            with stored_record(source, record[0]):
                key, chunk = checkpoint.parse_chunk_key(record_key)
            streams[key][chunk] = record
    loaded = claimed_at = 0
    while streams:
        loaded += _load(partition, source, *streams.popitem())
        if loaded - claimed_at >= _CLAIM_BYTES or not streams:
            claimed_at = loaded
            release_freed()
            if not claim(needed := partition.nbytes + total - loaded):
                raise NoRoom(max(needed, partition.nbytes * total // loaded))
    return Restored(partition, first)


def _go_on_without_deltas(
    app: Application,
    tp: TopicAndPartition,
    partition: Partition,
    first: int,
    cancelled: threading.Event,
) -> None:
    """Deltas that no checkpoint covers were deleted. Raises Gone if they cannot be made again."""
    inputs, positions = partition.inputs, furthest_positions(app, cancelled)
    spans = [position.span(*tp, position.offset) for tp, position in positions.items()]
    inherited = any(
        position.inherited and inputs.positions.get(span.source, -1) < span.start
        for span, position in zip(spans, positions.values(), strict=True)
    )
    if inherited or inputs.untraced > partition.position:
        raise Gone(
            f"offsets {partition.position} to {first - 1} of {partition_name(tp)} were deleted "
            f"before a checkpoint covered them, and nothing says which input they held; "
            f"{FROM_AN_EXPORT}"
        )
    inputs.require(spans, now_ms())
    partition.position = first


def _metered(messages: Iterator[Message], claim: _Claim) -> Iterator[Message]:
    """The records, while the latest of each key fit. The rest are only measured, for NoRoom."""
    sizes: dict[bytes | None, int] = {}
    held = peak = 0
    fits = True
    for message in messages:
        held += len(message) - sizes.get(message.key(), 0)
        sizes[message.key()] = len(message)
        if held > peak:
            peak, fits = held, fits and claim(held)
        if fits:
            yield message
    if not fits:
        raise NoRoom(peak)


def _load(partition: Partition, source: TopicAndPartition, key: bytes, chunks: _Chunks) -> int:
    """Returns the size of the stream's checkpoint."""
    offset, values = chunks[min(chunks)][0], [chunks[i][1] for i in sorted(chunks)]
    with stored_record(source, offset):
        try:
            found = read_checkpoint(values, partition.shape)
            partition.restore(key, found, len(chunks), partition.owned_since)
        except Corrupt as problem:
            problem_text = corrupt_checkpoint(source, offset, key, problem)
            partition.mark_damaged(key, max(chunks) + 1, problem_text)
    return sum(map(len, values))
