"""Loads a newly owned delta partition's streams from their checkpoints."""

import threading
import time
from collections import defaultdict
from functools import partial

from covstream.kafka import offsets
from covstream.kafka.offsets import Place, place_name
from covstream.kafka.reader import latest_records
from covstream.kafka.replies import Gone, confirmed
from covstream.records import checkpoint
from covstream.records.checkpoint import Progress, decode_checkpoint, decode_note
from covstream.records.envelope import Corrupt
from covstream.records.messages import stream_name
from covstream.steps.partition import Partition
from covstream.worker.application import START_AFRESH, Application, stored_record


def restore(
    app: Application, places: list[Place], cancelled: threading.Event
) -> dict[Place, Partition]:
    """The streams as of their checkpoints. The later deltas are still to merge."""
    return {p: confirmed(app.admin, partial(_restore, app, p, cancelled)) for p in places}


def _restore(app: Application, place: Place, cancelled: threading.Event) -> Partition:
    # In this order, each reply can be checked against the next: earlier owners merged no further
    # than the end, and a later owner deletes only the deltas that its own checkpoints cover.
    merged = offsets.committed(app.settings, app.settings.merge_group, [place])[place]
    first, end = offsets.extents(app.admin, [place])[place]
    if merged.metadata == app.state_id and merged.offset > end:
        raise Gone(
            f"{place_name(place)} ends at {end}, but was merged up to {merged.offset}, so the "
            f"cluster has lost records; {START_AFRESH}"
        )
    source = app.settings.checkpoint_topic, place[1]
    latest = latest_records(app.settings, app.admin, source, cancelled, lambda key: True)
    progress = Progress()
    if noted := latest.pop(checkpoint.PROGRESS_KEY, None):
        with stored_record(source, noted[0]):
            progress = decode_note(noted[1], Progress)
    if progress.replay_from < first:
        raise Gone(
            f"offsets {progress.replay_from} to {first - 1} of {place_name(place)} were deleted "
            f"before a checkpoint covered them; {START_AFRESH}"
        )

    now = time.time_ns() // 1_000_000
    partition = Partition(app.settings, app.shape, place[1], progress, now)
    partition.replay_until, partition.unseen_from = end, merged.offset
    streams: dict[bytes, dict[int, tuple[int, bytes]]] = defaultdict(dict)
    while latest:
        record_key, record = latest.popitem()
        if not record_key.startswith((checkpoint.MANIFEST_PREFIX, checkpoint.POSITION_PREFIX)):
            with stored_record(source, record[0]):
                key, chunk = checkpoint.parse_chunk_key(record_key)
            streams[key][chunk] = record
    while streams:
        key, chunks = streams.popitem()
        offset = chunks[min(chunks)][0]
        with stored_record(source, offset):
            try:
                found = decode_checkpoint([chunks[i][1] for i in sorted(chunks)], app.shape)
                partition.restore(key, found, len(chunks), now)
            except Corrupt as problem:
                name = stream_name(key)
                partition.mark_damaged(
                    key,
                    max(chunks) + 1,
                    f"the checkpoint of stream {name} at {place_name(source)} offset {offset} "
                    f"is corrupt: {problem}; write a good copy of it, or give the stream up with "
                    f"`covstream reset {name}`",
                )
    return partition
