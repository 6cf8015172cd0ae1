"""Finds where a newly owned partition stands. This blocks, so it runs beside the loop."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from covstream.errors import CovstreamError
from covstream.formats import checkpoint
from covstream.formats.checkpoint import Position, Progress, decode_checkpoint, decode_note
from covstream.formats.envelope import Corrupt
from covstream.formats.records import stream_name
from covstream.runtime import clients, topics
from covstream.runtime.application import START_AFRESH, Application, stored_record
from covstream.runtime.reader import Displaced, Place, bounds, scan
from covstream.settings import PREFIX, Settings
from covstream.steps.partition import Partition

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_STAMP = "covstream"
_QUIET_SECONDS = 10  # a moving leader or an open transaction fails a request for a moment


class Recoveries(Generic[_Result]):
    """Runs `recover` for each partition, again and again while the cluster fails to answer."""

    def __init__(
        self, app: Application, recover: Callable[[Application, Place, threading.Event], _Result]
    ) -> None:
        self._app = app
        self._recover = recover
        self._threads = ThreadPoolExecutor(3, "recover")
        self._running: dict[Place, tuple[Future[_Result], threading.Event]] = {}

    def __len__(self) -> int:
        return len(self._running)

    def start(self, place: Place) -> None:
        cancelled = threading.Event()
        self._running[place] = self._threads.submit(self._keep_trying, place, cancelled), cancelled

    def cancel(self, place: Place) -> None:
        if running := self._running.pop(place, None):
            running[1].set()

    def finished(self) -> Iterator[tuple[Place, _Result]]:
        """The results that have come in. Raises CovstreamError for state that cannot be used."""
        for place, (future, _) in list(self._running.items()):
            if future.done():
                del self._running[place]
                yield place, future.result()

    def close(self) -> None:
        for place in list(self._running):
            self.cancel(place)
        self._threads.shutdown(wait=False)

    def _keep_trying(self, place: Place, cancelled: threading.Event) -> _Result:
        warn_at = time.monotonic() + _QUIET_SECONDS
        while not cancelled.is_set():
            try:
                return self._recover(self._app, place, cancelled)
            except KafkaException as failure:
                clients.raise_if_denied(failure.args[0], f"recovering {place[0]}[{place[1]}]")
                if time.monotonic() >= warn_at:
                    log.warning("still recovering %s[%d]: %s", *place, failure.args[0].str())
                    warn_at += _QUIET_SECONDS
                with suppress(KafkaException):  # the client keeps a stale leader until it is told
                    self._app.admin.list_topics(timeout=2)
            except Displaced:
                pass
            cancelled.wait(0.2)
        raise InterruptedError


class Start(NamedTuple):
    """Where to read an input partition from, and whether some of it had to be passed over."""

    position: Position
    gap: bool


def stamp(app: Application, position: Position) -> str:
    """The metadata of an input offset, which ties it to this state and this very topic."""
    return f"{_STAMP} {app.state_id} {position.topic_id}"


def locate_input(app: Application, place: Place, cancelled: threading.Event) -> Start:
    """The group's offset if covstream committed it; else the copy that is kept with the state."""
    settings, name = app.settings, f"{place[0]}[{place[1]}]"
    topic = topics.describe(app.admin, place[0])
    if topic is None:
        raise CovstreamError(f"input topic {place[0]} is gone; check {PREFIX}INPUT_TOPICS")
    committed = _committed(app, settings.application_id, place)
    mark, state_id, topic_id = [*(committed.metadata or "").split(), "", "", ""][:3]
    if mark == _STAMP and state_id != app.state_id:
        raise CovstreamError(
            f"group {settings.application_id} has read {name}, but topic "
            f"{settings.checkpoint_topic} was deleted since, with the state; {START_AFRESH}"
        )
    if mark == _STAMP:
        position: Position | None = Position(committed.offset, topic_id)
    elif position := _kept_position(app, place, cancelled):
        log.warning(
            "the group's offset of %s is gone or was moved; going on from the state's, %d",
            name,
            position.offset,
        )
    first, end = bounds(app.admin, place)
    if position is None:
        position = Position(committed.offset if committed.offset >= 0 else first, topic.id)

    if position.topic_id != topic.id:
        loss, resume = f"topic {place[0]} was deleted and made again", first
    elif position.offset < first:
        loss = f"offsets {position.offset} to {first - 1} of {name} were deleted before being read"
        resume = first
    elif position.offset > end:
        loss, resume = f"{name} ends at {end}, but was read up to {position.offset}", end
    else:
        return Start(position, gap=False)
    if settings.on_input_gap == "stop":
        raise CovstreamError(f"{loss}; set {PREFIX}ON_INPUT_GAP=continue to go on from {resume}")
    log.error("%s; going on from offset %d", loss, resume)
    return Start(Position(resume, topic.id), gap=True)


def restore(app: Application, place: Place, cancelled: threading.Event) -> Partition:
    """A delta partition's streams as of their checkpoints. The later deltas are still to merge."""
    # The deltas' start is read first: a later owner may delete what its own checkpoints cover.
    first, end = bounds(app.admin, place)
    source = app.settings.checkpoint_topic, place[1]
    latest = latest_records(app.settings, app.admin, source, cancelled, lambda key: True)
    progress = Progress()
    if noted := latest.pop(checkpoint.PROGRESS_KEY, None):
        with stored_record(source, noted[0]):
            progress = decode_note(noted[1], Progress)
    if progress.replay_from < first:
        raise CovstreamError(
            f"offsets {progress.replay_from} to {first - 1} of {place[0]}[{place[1]}] were deleted "
            f"before a checkpoint covered them; {START_AFRESH}"
        )

    now = time.time_ns() // 1_000_000
    partition = Partition(app.settings, app.shape, place[1], progress, now)
    partition.replay_until = end
    partition.unseen_from = _committed(app, app.settings.merge_group, place).offset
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
                    f"the checkpoint of stream {name} at {source[0]}[{source[1]}] offset {offset} "
                    f"is corrupt: {problem}; write a good copy of it, or give the stream up with "
                    f"`covstream reset {name}`",
                )
    return partition


def _committed(app: Application, group: str, place: Place) -> TopicPartition:
    """The group's offset. The cluster holds it back while a transaction may still change it."""
    request = [ConsumerGroupTopicPartitions(group, [TopicPartition(*place)])]
    answer = app.admin.list_consumer_group_offsets(request, require_stable=True, request_timeout=5)
    found: TopicPartition = answer[group].result().topic_partitions[0]
    if found.error:
        raise KafkaException(found.error)
    return found


def _kept_position(app: Application, place: Place, cancelled: threading.Event) -> Position | None:
    source, key = (app.settings.checkpoint_topic, 0), checkpoint.position_key(*place)
    for offset, record in latest_records(
        app.settings, app.admin, source, cancelled, key.__eq__
    ).values():
        with stored_record(source, offset):
            return decode_note(record, Position)
    return None


def latest_records(
    settings: Settings,
    admin: AdminClient,
    place: Place,
    cancelled: threading.Event,
    wanted: Callable[[bytes], bool],
) -> dict[bytes, tuple[int, bytes]]:
    """The offset and value of each wanted key's last record, as compaction would leave them."""
    latest: dict[bytes, tuple[int, bytes]] = {}
    for message in scan(settings, admin, place, cancelled):
        key, value = message.key() or b"", message.value()
        if value is None:
            latest.pop(key, None)
        elif wanted(key):
            latest[key] = message.offset() or 0, value
    return latest
