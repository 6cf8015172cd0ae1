"""Runs the accumulate step on the input partitions that this worker owns."""

import logging
import operator
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from confluent_kafka import Message, TopicPartition

from covstream.clock import now_ms
from covstream.decode.decoder import Decoder
from covstream.kafka.offsets import Place
from covstream.kafka.reader import Reader
from covstream.kernels.jit import Ints
from covstream.records.checkpoint import Position, encode_note, position_key
from covstream.records.dead_letter import DeadLetter
from covstream.records.marks import Marks, frontier_of
from covstream.records.messages import Batch, Headers, Outgoing, Reason, TryLater
from covstream.records.origin import origin_headers
from covstream.steps.accumulate import Accumulator
from covstream.steps.output import Output
from covstream.steps.read_marks import ReadMarks
from covstream.worker.application import Application
from covstream.worker.compaction import CompactedInput
from covstream.worker.ends import EndWatch
from covstream.worker.locate import locate_input, stamp
from covstream.worker.membership import Membership
from covstream.worker.metrics import Metrics
from covstream.worker.recovery import Recoveries
from covstream.worker.transactions import Share

log = logging.getLogger(__name__)

_BATCH_RECORDS = 1500  # larger batches no longer fit in the cache
_BATCH_BYTES = 2 << 20
_MOST_PENDING_BYTES = 32 << 20
_BUSY_SECONDS = 0.1
_BEHIND_BATCHES = 10
_RETRY_SECONDS = 1.0
# Records that wait in a long queue have left the cache by the time that they are read.
_TUNING = {"queued.min.messages": 20_000, "fetch.queue.backoff.ms": 5}


def _headers(messages: list[Message]) -> tuple[list[Any], list[int]]:
    """The headers that can be read, and the positions of the records whose headers cannot."""
    found: list[Any] = []
    failed: list[int] = []
    remaining = map(Message.headers, messages)
    while len(found) + len(failed) < len(messages):
        try:
            found.extend(remaining)
        except Exception:  # for a name that is not UTF-8; the client may crash if asked again
            failed.append(len(found) + len(failed))
    return found, failed


def _sources(messages: list[Message], topics: dict[str, int]) -> Ints:
    """The rank of each record's partition, as ReadMarks has it."""
    sources = np.fromiter(map(Message.partition, messages), np.int64, len(messages))
    if len(topics) > 1:
        ranks = map(topics.get, map(str, map(Message.topic, messages)))
        sources = sources * len(topics) + np.fromiter(ranks, np.int64, len(messages))
    return sources


class InputSide:
    """The accumulator holds exactly the records from `_sent` up to the reader's positions."""

    def __init__(
        self,
        app: Application,
        metrics: Metrics,
        decoder: Decoder,
        committed_marks: Callable[[], Marks],
    ) -> None:
        self.reader = Reader(app.settings, _TUNING)
        self.recoveries = Recoveries(app, locate_input)
        self._app = app
        self._metrics = metrics
        self._decoder = decoder
        self._accumulator = Accumulator(app.settings, app.shape, app.delta_partitions)
        self._marks = (
            ReadMarks(app.settings.input_topics) if self._accumulator.needs_marks else None
        )
        self._committed_marks = committed_marks
        self._ends = EndWatch(app)
        self._compacted = CompactedInput(app.compacted_inputs)
        self._committed: dict[Place, Position] = {}
        self._sent: dict[Place, int] = {}  # lacks a partition whose start is yet to be recorded
        self._paused_until = self._busy_at = 0.0
        self._batch_records = 8

    @property
    def busy(self) -> bool:
        """Whether a full batch has just shown that more input is waiting."""
        return self.full or time.monotonic() - self._busy_at < _BUSY_SECONDS

    @property
    def behind(self) -> bool:
        """Whether there is a backlog, and not just the few batches that any pause leaves."""
        if self.full or not self.busy:
            return self.full
        return sum(self.reader.lags().values()) > _BEHIND_BATCHES * self._batch_records

    @property
    def full(self) -> bool:
        """Whether one transaction's worth of output is waiting."""
        return self._accumulator.size >= _MOST_PENDING_BYTES

    def assign(self, places: list[Place]) -> None:
        if places:
            self.recoveries.start(places)

    def drop(self, places: list[Place]) -> None:
        """Give up these partitions. No transaction may be under way."""
        self.recoveries.cancel(places)
        for place in places:
            self._committed.pop(place, None)
        self._rewind()

    def close(self) -> None:
        self.recoveries.close()
        self.reader.close()

    def step(self, timeout: float) -> bool:
        """Read and accumulate one batch; false if there was no point in waiting for one.

        Raises Displaced for a partition that must be dropped and assigned again.
        """
        for place, (position, loss) in self.recoveries.finished():
            self._metrics.input_gaps.inc(bool(loss))
            self._committed[place] = position
            self.reader.add({place: position.offset})
        if self._marks and self.reader.positions and (answer := self._ends.poll()):
            self._marks.note_ends(*answer)
        if not self.reader.positions or self.full or time.monotonic() < self._paused_until:
            return False
        before = dict(self.reader.positions)
        with self._metrics.stage("poll"):
            messages = self.reader.poll(self._batch_records, timeout)
        if len(messages) == self._batch_records:
            self._busy_at = time.monotonic()
        try:
            if messages:
                with self._metrics.stage("accumulate"):
                    self._accumulate(messages)
        except TryLater as problem:
            if not self._paused_until:
                log.warning("input is paused: %s", problem)
            self._metrics.input_pauses.inc()
            self.reader.read_from(before)
            self._paused_until = time.monotonic() + _RETRY_SECONDS
        else:
            if messages and self._paused_until:
                log.info("input goes on")
                self._paused_until = 0.0
            missed = self._compacted.missed(before, self.reader.positions, messages)
            self._accumulator.output.counts["compacted_offsets"] += missed
        return True

    def share(self, membership: Membership) -> Share | None:
        """The deltas, dead letters and positions of all that has been read since the last share."""
        positions = self.reader.positions
        moved = {
            place: Position(offset, self._committed[place].topic_id)
            for place, offset in positions.items()
            if offset != self._sent.get(place)
        }
        if self._marks:
            self._hold_back(self._marks)
        news = moved or (self._marks and self._marks.has_news(positions))
        if not news or (credentials := membership.credentials()) is None:
            return None
        # Marks speak for every partition, so the group must vouch for every one.
        vouched = self._committed | moved if self._marks else moved
        spans = {p: (self._committed[p].offset, at.offset) for p, at in vouched.items()}
        with self._metrics.stage("accumulate"):
            output = self._take(origin_headers(spans))
        self._sent = dict(self.reader.positions)
        topic = self._app.settings.checkpoint_topic
        for place, position in moved.items():
            output.add(Outgoing(topic, position_key(*place), encode_note(position), 0))
        offsets = [
            TopicPartition(*place, position.offset, stamp(self._app.state_id, position))
            for place, position in vouched.items()
        ]

        def settle(committed: bool) -> None:
            if committed:
                self._committed |= moved
                if self._marks:
                    self._marks.confirm()
                self._metrics.count(output)
            else:
                self._rewind()

        return Share(output, offsets, credentials, settle)

    def _take(self, headers: Headers) -> Output:
        if not self._marks:
            return self._accumulator.take(headers=headers)
        arrival = self._marks.take(
            self.reader.positions, self._accumulator.waiting_bytes(), now_ms()
        )
        return self._accumulator.take(arrival, headers)

    def _hold_back(self, marks: ReadMarks) -> None:
        committed = self._committed_marks()
        ahead = marks.ahead(committed) & self.reader.positions.keys()
        self.reader.pause(ahead)
        self._metrics.held_partitions.set(len(ahead))
        if read_up_to := frontier_of(committed).time:
            self._metrics.read_mark_age.set((now_ms() - read_up_to) / 1000)

    def _rewind(self) -> None:
        if self._marks:
            self._marks.rewind()
        self._accumulator.drop()
        self._sent = {}
        self.reader.read_from({place: at.offset for place, at in self._committed.items()})

    def _accumulate(self, messages: list[Message]) -> None:
        headers, failed = _headers(messages)
        messages = list(messages) if failed else messages
        unreadable = [messages.pop(i) for i in reversed(failed)]
        stamps = map(operator.itemgetter(1), map(Message.timestamp, messages))
        batch = Batch(
            keys=list(map(Message.key, messages)),
            values=list(map(Message.value, messages)),
            timestamps=np.fromiter(stamps, np.int64, len(messages)),
            headers=headers,
        )
        sample = [len(value or b"") + 1 for value in batch.values[:: len(messages) // 8 + 1]]
        self._batch_records = min(_BATCH_RECORDS, _BATCH_BYTES // max(sample, default=1) + 1)
        decoded, origins = self._decoder.decode(batch, now := now_ms()), None
        if self._marks:
            sources = _sources(messages, self._marks.topics)
            origins = self._marks.origins(sources, batch.timestamps, now)
        self._accumulator.add_decoded(decoded, now, origins)
        for i, reason, detail in decoded.rejections:
            self._dead_letter(messages[i], headers[i] or (), reason, detail)
        for message in reversed(unreadable):
            detail = "a header's name is not UTF-8; this copy has none of the record's headers"
            self._dead_letter(message, (), Reason.UNPARSEABLE, detail)

    def _dead_letter(self, message: Message, headers: Headers, reason: Reason, detail: str) -> None:
        origin = message.topic() or "", message.partition() or 0, message.offset() or 0
        record = message.timestamp()[1], message.key(), message.value(), headers
        letter = DeadLetter._make((reason.value, detail, *origin, *record))
        self._accumulator.output.add_dead_letter(self._app.settings.dead_letter_topic, letter)
