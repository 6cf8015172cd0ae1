"""Where to read newly owned input partitions from."""

import logging
import threading
from functools import partial
from typing import NamedTuple

from confluent_kafka import TopicPartition

from covstream.kafka import offsets, topics
from covstream.kafka.offsets import Extent, Place, place_name
from covstream.kafka.reader import latest_records, scan
from covstream.kafka.replies import Gone, confirmed
from covstream.records.checkpoint import Position, decode_note, position_key
from covstream.settings import PREFIX, Settings
from covstream.worker.application import FROM_AN_EXPORT, Application, stored_record

log = logging.getLogger(__name__)
_STAMP = "covstream"


class Start(NamedTuple):
    """Where to read an input partition from, and what was lost before that, if anything."""

    position: Position
    loss: str | None = None


class _InputLost(Gone):
    """The one loss that an operator can accept."""

    def __init__(self, starts: dict[Place, Start]) -> None:
        position, loss = next(start for start in starts.values() if start.loss)
        remedy = f"set {PREFIX}ON_INPUT_GAP=continue to go on from {position.offset}"
        super().__init__(f"{loss}; {remedy}")
        self.starts = starts


def stamp(state_id: str, position: Position) -> str:
    """The metadata of an input offset, which ties it to this state and this very topic."""
    return f"{_STAMP} {state_id} {position.topic_id}"


def is_stamped(committed: TopicPartition) -> bool:
    """Whether it was covstream that committed this offset."""
    return (committed.metadata or "").split()[:1] == [_STAMP]


def stamped_position(
    settings: Settings, state_id: str, committed: TopicPartition
) -> Position | None:
    """The group's offset, if covstream committed it. Raises Gone if that was for other state."""
    if not is_stamped(committed):
        return None
    _, its_state, topic_id = [*(committed.metadata or "").split(), "", ""][:3]
    if not topics.same_topic(its_state, state_id):
        name = place_name((committed.topic, committed.partition))
        raise Gone(
            f"group {settings.application_id} has read {name}, but topic "
            f"{settings.checkpoint_topic} was deleted since, with the state; {FROM_AN_EXPORT}"
        )
    return Position(committed.offset, topic_id)


def locate_input(
    app: Application, places: list[Place], cancelled: threading.Event
) -> dict[Place, Start]:
    """The group's offsets if covstream committed them; else the copies kept with the state."""
    try:
        return confirmed(app.admin, partial(_locate, app, places, cancelled))
    except _InputLost as lost:
        if app.settings.on_input_gap == "stop":
            raise
        for position, loss in lost.starts.values():
            if loss:
                log.error("%s; going on from offset %d", loss, position.offset)
        return lost.starts


def _locate(
    app: Application, places: list[Place], cancelled: threading.Event
) -> dict[Place, Start]:
    topic_ids = {name: _topic_id(app, name) for name in {name for name, _ in places}}
    committed = offsets.committed(app.settings, app.settings.application_id, places)
    positions = {p: stamped_position(app.settings, app.state_id, committed[p]) for p in places}
    positions |= _kept_positions(app, [p for p in places if positions[p] is None], cancelled)
    starts = {}
    for place, extent in offsets.extents(app.admin, places).items():
        topic_id, offset = topic_ids[place[0]], committed[place].offset
        position = positions[place] or Position(offset if offset >= 0 else extent.first, topic_id)
        starts[place] = _start(place, position, topic_id, extent)
    if any(start.loss for start in starts.values()):
        raise _InputLost(starts)
    return starts


def _topic_id(app: Application, name: str) -> str:
    if topic := topics.describe(app.admin, name):
        return topic.id
    raise Gone(f"input topic {name} is gone; check {PREFIX}INPUT_TOPICS")


def _kept_positions(
    app: Application, places: list[Place], cancelled: threading.Event
) -> dict[Place, Position]:
    if not places:
        return {}
    source, keys = (app.settings.checkpoint_topic, 0), {position_key(*p): p for p in places}
    positions = {}
    kept = latest_records(scan(app.settings, app.admin, source, cancelled), keys.__contains__)
    for key, (offset, record) in kept.items():
        with stored_record(source, offset):
            position = positions[keys[key]] = decode_note(record, Position)
        log.warning(
            "the group's offset of %s is gone or was moved; going on from the state's, %d",
            place_name(keys[key]),
            position.offset,
        )
    return positions


def _start(place: Place, position: Position, topic_id: str, extent: Extent) -> Start:
    name, offset, (first, end) = place_name(place), position.offset, extent
    if not topics.same_topic(position.topic_id, topic_id):
        return Start(Position(first, topic_id), f"topic {place[0]} was deleted and made again")
    if offset < first:
        loss = f"offsets {offset} to {first - 1} of {name} were deleted before being read"
        return Start(Position(first, topic_id), loss)
    if offset > end:
        return Start(Position(end, topic_id), f"{name} ends at {end}, but was read up to {offset}")
    return Start(Position(offset, topic_id))
