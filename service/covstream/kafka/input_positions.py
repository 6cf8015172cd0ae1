"""How far the input has been read: the group's offsets, and the copies kept with the state."""

import logging
import threading
from collections.abc import Collection
from operator import attrgetter

from confluent_kafka import TopicPartition

from covstream.kafka import offsets, topics
from covstream.kafka.application import FROM_AN_EXPORT, Application, stored_record
from covstream.kafka.offsets import TopicAndPartition, partition_name
from covstream.kafka.reader import latest_records, scan
from covstream.kafka.replies import Gone
from covstream.records.checkpoint import Position, decode_note, position_key
from covstream.settings import Settings

log = logging.getLogger(__name__)
_STAMP = "covstream"


def stamped(tp: TopicAndPartition, position: Position, state_id: str) -> TopicPartition:
    """An offset to commit, with metadata that ties it to this state and this very topic."""
    facts = position.topic_id, position.start, position.truncations, int(position.inherited)
    return TopicPartition(*tp, position.offset, " ".join(map(str, [_STAMP, state_id, *facts])))


def is_stamped(committed: TopicPartition) -> bool:
    """Whether it was covstream that committed this offset."""
    return (committed.metadata or "").split()[:1] == [_STAMP]


def stamped_position(
    settings: Settings, state_id: str, committed: TopicPartition
) -> Position | None:
    """The group's offset, if covstream committed it. Raises Gone if that was for other state."""
    if not is_stamped(committed):
        return None
    _, its_state, topic_id, *numbers = (committed.metadata or "").split()
    if not topics.same_topic(its_state, state_id):
        name = partition_name((committed.topic, committed.partition))
        raise Gone(
            f"group {settings.application_id} has read {name}, but topic "
            f"{settings.checkpoint_topic} was deleted since, with the state; {FROM_AN_EXPORT}"
        )
    if not numbers:
        return taken_over(Position(committed.offset, topic_id))
    start, truncations, inherited = map(int, numbers)
    return Position(committed.offset, topic_id, start, truncations, bool(inherited))


def taken_over(position: Position) -> Position:
    """An earlier release committed its deltas with its offsets, so they hold all up to there."""
    if position.start is not None:
        return position
    return Position(position.offset, position.topic_id, position.offset, inherited=True)


def known_positions(
    app: Application, committed: dict[TopicAndPartition, TopicPartition], cancelled: threading.Event
) -> dict[TopicAndPartition, Position]:
    """Of those partitions that the application has read. Raises KafkaException, and Gone."""
    found = {p: stamped_position(app.settings, app.state_id, committed[p]) for p in committed}
    positions = {tp: position for tp, position in found.items() if position}
    for tp, position in _kept_positions(app, found.keys() - positions.keys(), cancelled).items():
        positions[tp] = position
        log.warning(
            "the group's offset of %s is gone or was moved; going on from the state's, %d",
            partition_name(tp),
            position.offset,
        )
    return positions


def furthest_positions(
    app: Application, cancelled: threading.Event
) -> dict[TopicAndPartition, Position]:
    """Of all the input, by the group or by the state: a torn transaction leaves one behind."""
    tps = topics.partitions_of(app.admin, app.settings.input_topics)
    positions = _kept_positions(app, tps, cancelled)
    for tp, found in offsets.committed(app.settings, app.settings.application_id, tps).items():
        if position := stamped_position(app.settings, app.state_id, found):
            positions[tp] = max(position, positions.get(tp, position), key=attrgetter("offset"))
    return positions


def _kept_positions(
    app: Application, tps: Collection[TopicAndPartition], cancelled: threading.Event
) -> dict[TopicAndPartition, Position]:
    positions, source = {}, (app.settings.checkpoint_topic, 0)
    if keys := {position_key(*tp): tp for tp in tps}:
        kept = latest_records(scan(app.settings, app.admin, source, cancelled), keys.__contains__)
        for key, (offset, record) in kept.items():
            with stored_record(source, offset):
                positions[keys[key]] = taken_over(decode_note(record, Position))
    return positions
