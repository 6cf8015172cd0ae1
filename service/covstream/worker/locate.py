"""Where to read input partitions from, and what to do if that input is gone."""

import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from covstream.kafka import offsets, topics
from covstream.kafka.application import Application
from covstream.kafka.input_positions import known_positions
from covstream.kafka.offsets import Extent, TopicAndPartition, partition_name
from covstream.kafka.replies import Gone, confirmed
from covstream.records.checkpoint import Position
from covstream.records.origin import Span
from covstream.settings import PREFIX

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """Where to read an input partition from, and what was lost before that, if anything."""

    position: Position
    loss: str | None = None


class _InputLost(Gone):
    """The one loss that an operator can accept."""

    def __init__(self, starts: dict[TopicAndPartition, Start]) -> None:
        position, loss = next(start for start in starts.values() if start.loss)
        remedy = f"set {PREFIX}ON_INPUT_GAP=continue to go on from {position.offset}"
        super().__init__(f"{loss}; {remedy}")
        self.starts = starts


def locate_input(
    app: Application, tps: list[TopicAndPartition], cancelled: threading.Event
) -> dict[TopicAndPartition, Start]:
    """Where newly owned partitions go on. Raises KafkaException, and Gone."""

    def locate() -> dict[TopicAndPartition, Start]:
        topic_ids = {name: _topic_id(app, name) for name in {name for name, _ in tps}}
        committed = offsets.committed(app.settings, app.settings.application_id, tps)
        known, starts = known_positions(app, committed, cancelled), {}
        for tp, extent in offsets.extents(app.admin, tps).items():
            topic_id, offset = topic_ids[tp[0]], committed[tp].offset
            offset = offset if offset >= 0 else extent.first
            position = known.get(tp) or Position(offset, topic_id, start=offset)
            starts[tp] = _start(tp, position, topic_id, extent)
        return starts

    return _unless_lost(app, locate)


def locate_spans(
    app: Application, spans: dict[TopicAndPartition, Span]
) -> dict[TopicAndPartition, Start]:
    """From where each span can be read again; its end, if not at all. Raises as `locate_input`."""

    def locate(tp: TopicAndPartition, span: Span) -> Start:
        reached = Position(span.first, span.source.topic_id, span.start)
        topic = topics.describe(app.admin, tp[0])
        if topic and topics.same_topic(span.source.topic_id, topic.id):
            first, end = offsets.extents(app.admin, [tp])[tp]
            if first <= span.first and span.end <= end:
                return Start(reached)
            offset = min(first, span.end) if span.end <= end else span.end
        else:
            offset = span.end
        loss = (
            f"offsets {span.first} to {offset - 1} of {partition_name(tp)} must be read again, "
            "as their deltas were lost, and are gone"
        )
        return Start(replace(reached, offset=offset, start=offset), loss)

    return _unless_lost(app, lambda: {tp: locate(tp, span) for tp, span in spans.items()})


def _unless_lost(
    app: Application, locate: Callable[[], dict[TopicAndPartition, Start]]
) -> dict[TopicAndPartition, Start]:
    try:
        return confirmed(app.admin, partial(_whole, locate))
    except _InputLost as lost:
        if app.settings.on_input_gap == "stop":
            raise
        for position, loss in lost.starts.values():
            if loss:
                log.error("%s; going on from offset %d", loss, position.offset)
        return lost.starts


def _whole(locate: Callable[[], dict[TopicAndPartition, Start]]) -> dict[TopicAndPartition, Start]:
    starts = locate()
    if any(start.loss for start in starts.values()):
        raise _InputLost(starts)
    return starts


def _topic_id(app: Application, name: str) -> str:
    if topic := topics.describe(app.admin, name):
        return topic.id
    raise Gone(f"input topic {name} is gone; check {PREFIX}INPUT_TOPICS")


def _start(tp: TopicAndPartition, position: Position, topic_id: str, extent: Extent) -> Start:
    name, offset, (first, end) = partition_name(tp), position.offset, extent
    if not topics.same_topic(position.topic_id, topic_id):
        loss = f"topic {tp[0]} was deleted and made again"
        return Start(Position(first, topic_id, start=first), loss)
    position = replace(position, topic_id=topic_id)
    if offset < first:
        loss = f"offsets {offset} to {first - 1} of {name} were deleted before being read"
        return Start(replace(position, offset=first, start=first), loss)
    if offset > end:
        loss = f"{name} ends at {end}, but was read up to {offset}"
        return Start(Position(end, topic_id, end, position.truncations + 1), loss)
    return Start(position)
