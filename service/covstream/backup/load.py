"""Loads an export into a new application, in one transaction: all of it, or nothing."""

import threading
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from confluent_kafka.admin import AdminClient

from covstream.backup.convert import Converter, completed
from covstream.errors import CovstreamError
from covstream.kafka import clients, offsets, topics
from covstream.kafka.application import manifest_record, new_manifest, read_manifest
from covstream.kafka.input_positions import is_stamped, stamped
from covstream.kafka.long_transaction import LongTransaction
from covstream.kafka.offsets import TopicAndPartition
from covstream.kafka.replies import REQUEST_SECONDS, patiently
from covstream.pipeline.snapshots import largest_snapshot
from covstream.records.checkpoint import Manifest, Position, encode_note, position_key
from covstream.records.export import Contents, read_export
from covstream.records.messages import Outgoing
from covstream.settings import PREFIX, Settings


class Loaded(NamedTuple):
    """`same` input goes on from the export's positions, and `other` starts at these offsets."""

    contents: Contents
    settings: Settings
    partitions: int
    streams: int
    same: dict[TopicAndPartition, Position]
    other: dict[TopicAndPartition, int]


class _Target(NamedTuple):
    """The new application. Its manifest has to land at offset `end` of its first partition."""

    manifest: Manifest
    state_id: str
    end: int
    same: dict[TopicAndPartition, Position]
    other: dict[TopicAndPartition, int]


def load(settings: Settings, path: Path) -> Loaded:
    """Raises CovstreamError."""
    contents, frames = read_export(path)
    settings = completed(settings, contents)
    admin = clients.connect(settings)
    with closing(LongTransaction(settings, "import")) as transaction:
        target = patiently(settings, admin, partial(_prepare, settings, admin, contents))
        if transaction.produce([manifest_record(settings, target.manifest)]) != target.end:
            raise _has_state(settings)  # a worker has just started
        converter = Converter(settings, contents, target.manifest.delta_partitions)
        positions = (
            Outgoing(settings.checkpoint_topic, position_key(*tp), encode_note(position), 0)
            for tp, position in target.same.items()
        )
        transaction.produce(chain(converter.records(frames, not target.other), positions))
        transaction.commit([stamped(p, at, target.state_id) for p, at in target.same.items()])
    partitions = target.manifest.delta_partitions
    return Loaded(contents, settings, partitions, converter.streams, target.same, target.other)


def _has_state(settings: Settings) -> CovstreamError:
    return CovstreamError(
        f"application {settings.application_id} already has state; import under a new "
        f"{PREFIX}APPLICATION_ID, before any of its workers starts"
    )


def _prepare(settings: Settings, admin: AdminClient, contents: Contents) -> _Target:
    """Make the topics, and see that the application is new."""
    checkpoints = topics.ensure_checkpoint_topic(admin, settings)
    first = settings.checkpoint_topic, 0
    end = offsets.ends(admin, [first])[first]
    if read_manifest(settings, admin, threading.Event()):
        raise _has_state(settings)
    deltas = topics.ensure_delta_topic(admin, settings, checkpoints.partitions)
    manifest = new_manifest(settings, contents.manifest.blocks, deltas, checkpoints)
    topics.ensure_user_topics(
        admin, settings, largest_snapshot(settings), manifest.delta_partitions
    )
    same = _same_input(admin, contents)
    inputs = topics.partitions_of(admin, settings.input_topics)
    committed = offsets.committed(settings, settings.application_id, {*inputs, *same})
    written = offsets.ends(admin, [(settings.delta_topic, n) for n in range(deltas.partitions)])
    if any(written.values()) or any(map(is_stamped, committed.values())):
        raise _has_state(settings)
    # A partition of a known topic that has no position had never been read.
    unknown = [tp for tp in inputs if tp[0] not in {name for name, _ in same}]
    other = {
        tp: committed[tp].offset if committed[tp].offset >= 0 else extent.first
        for tp, extent in offsets.extents(admin, unknown).items()
    }
    return _Target(manifest, checkpoints.id, end, same, other)


def _same_input(admin: AdminClient, contents: Contents) -> dict[TopicAndPartition, Position]:
    """The export's positions in topics that are here, and are the very ones that it read."""
    visible = admin.list_topics(timeout=REQUEST_SECONDS)
    names = {name for name, _, _ in contents.positions} & visible.topics.keys()
    ids = {name: topic.id for name in names if (topic := topics.describe(admin, name))}
    same_cluster = visible.cluster_id == contents.cluster_id
    return {
        (name, number): Position(at.offset, ids[name], start=at.offset)
        for name, number, at in contents.positions
        if name in ids and same_cluster and topics.same_topic(at.topic_id, ids[name])
    }
