"""Loads a newly owned delta partition's streams from their checkpoints."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from confluent_kafka import Message

from covstream.clock import now_ms
from covstream.kafka import offsets
from covstream.kafka.offsets import Place, place_name
from covstream.kafka.reader import latest_records, scan
from covstream.kafka.replies import Gone, confirmed
from covstream.records import checkpoint
from covstream.records.checkpoint import Progress, decode_checkpoint, decode_note
from covstream.records.envelope import Corrupt
from covstream.records.messages import stream_name
from covstream.steps.partition import Partition
from covstream.worker.application import FROM_AN_EXPORT, Application, stored_record
from covstream.worker.ledger import Ledger
from covstream.worker.memory import release_freed

_CLAIM_BYTES = 16 << 20  # of checkpoints, between two looks at the memory
_Claim = Callable[[int], bool]
_Chunks = dict[int, tuple[int, bytes]]
"""The offset and the value of each chunk of a stream's checkpoint."""


class NoRoom(Exception):
    """A partition does not fit in the memory that is left."""

    def __init__(self, needed: int) -> None:
        self.needed = needed


def restore(
    ledger: Ledger, app: Application, places: list[Place], cancelled: threading.Event
) -> dict[Place, Partition | int]:
    """The streams as of their checkpoints, or the bytes that they need if they do not fit.

    The later deltas are still to merge.
    """
    results: dict[Place, Partition | int] = {}
    for place in places:
        claim = partial(ledger.claim, place[1])
        try:
            results[place] = confirmed(app.admin, partial(_restore, app, place, cancelled, claim))
        except NoRoom as lack:
            results[place] = lack.needed
        release_freed()
    return results


def _restore(
    app: Application, place: Place, cancelled: threading.Event, claim: _Claim
) -> Partition:
    # In this order, each reply can be checked against the next: earlier owners merged no further
    # than the end, and a later owner deletes only the deltas that its own checkpoints cover.
    merged = offsets.committed(app.settings, app.settings.merge_group, [place])[place]
    first, end = offsets.extents(app.admin, [place])[place]
    if merged.metadata == app.state_id and merged.offset > end:
        raise Gone(
            f"{place_name(place)} ends at {end}, but was merged up to {merged.offset}, so the "
            f"cluster has lost records; {FROM_AN_EXPORT}"
        )
    source = app.settings.checkpoint_topic, place[1]
    latest = latest_records(_metered(scan(app.settings, app.admin, source, cancelled), claim))
    progress = Progress()
    if noted := latest.pop(checkpoint.PROGRESS_KEY, None):
        with stored_record(source, noted[0]):
            progress = decode_note(noted[1], Progress)
    check_nothing_deleted(place, progress, first)

    partition = Partition(app.settings, app.shape, place[1], progress, now_ms())
    partition.replay_until, partition.unseen_from = end, merged.offset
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
    return partition


def check_nothing_deleted(place: Place, progress: Progress, first: int) -> None:
    """Raises Gone if a delta partition starts beyond what its checkpoints cover."""
    if progress.replay_from < first:
        raise Gone(
            f"offsets {progress.replay_from} to {first - 1} of {place_name(place)} were deleted "
            f"before a checkpoint covered them; {FROM_AN_EXPORT}"
        )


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


def _load(partition: Partition, source: Place, key: bytes, chunks: _Chunks) -> int:
    """Returns the size of the stream's checkpoint."""
    offset, values = chunks[min(chunks)][0], [chunks[i][1] for i in sorted(chunks)]
    with stored_record(source, offset):
        try:
            found = decode_checkpoint(values, partition.store.shape)
            partition.restore(key, found, len(chunks), partition.owned_since)
        except Corrupt as problem:
            problem_text = corrupt_checkpoint(source, offset, key, problem)
            partition.mark_damaged(key, max(chunks) + 1, problem_text)
    return sum(map(len, values))


def corrupt_checkpoint(source: Place, offset: int, key: bytes, problem: Corrupt) -> str:
    name = stream_name(key)
    return (
        f"the checkpoint of stream {name} at {place_name(source)} offset {offset} is corrupt: "
        f"{problem}; write a good copy of it, or give the stream up with `covstream reset {name}`"
    )
