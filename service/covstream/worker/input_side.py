"""Runs the accumulate step on the input partitions that this worker owns."""

import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from covstream.clock import now_ms
from covstream.decode.decoder import Decoder
from covstream.eventtime.watermarks import WatermarkTracker
from covstream.kafka.application import Application
from covstream.kafka.batch_reader import BatchReader
from covstream.kafka.input_positions import stamped
from covstream.kafka.offsets import TopicAndPartition
from covstream.records.checkpoint import Position, encode_note, position_key
from covstream.records.messages import Outgoing, TryLater
from covstream.records.watermarks import LowWatermark, Watermarks
from covstream.worker.compaction import CompactedInput
from covstream.worker.ends import EndWatch
from covstream.worker.intake import Intake
from covstream.worker.locate import locate_input
from covstream.worker.membership import Membership
from covstream.worker.metrics import Metrics
from covstream.worker.recovery import Recoveries
from covstream.worker.transactions import Outcome, PendingCommit

log = logging.getLogger(__name__)

_BUSY_SECONDS, _QUIET_SECONDS = 0.1, 1.0
_BUSY_RECORDS = 1500
_BEHIND_BATCHES = 10
_RETRY_SECONDS = 1.0
_FIRST_REMINDER_SECONDS, _LAST_REMINDER_SECONDS = 1.0, 60.0
# Records that wait in a long queue have left the cache by the time that they are read.
_TUNING = {"queued.min.messages": 20_000, "fetch.queue.backoff.ms": 5}


class InputSide:
    """The intake holds exactly what has been read since the last pending commit."""

    def __init__(
        self,
        app: Application,
        metrics: Metrics,
        decoder: Decoder,
        committed_watermarks: Callable[[], Watermarks],
    ) -> None:
        self.reader = BatchReader(app.settings, _TUNING)
        self.recoveries = Recoveries(app, locate_input)
        self._app = app
        self._metrics = metrics
        self._intake = Intake(app, decoder)
        self._tracker = self._intake.watermarks
        self._committed_watermarks = committed_watermarks
        self._ends = EndWatch(app)
        self._compacted = CompactedInput(app.compacted_inputs)
        self._committed: dict[TopicAndPartition, Position] = {}
        self._paused_until = self._busy_at = self._read_at = self._remind_at = 0.0
        self._reminder_seconds = _FIRST_REMINDER_SECONDS

    @property
    def busy(self) -> bool:
        """Whether a large batch has just shown that more input is waiting."""
        return self.full or time.monotonic() - self._busy_at < _BUSY_SECONDS

    @property
    def quiet(self) -> bool:
        """Whether no input has come for a while."""
        return not self.full and time.monotonic() - self._read_at > _QUIET_SECONDS

    @property
    def behind(self) -> bool:
        """Whether there is a backlog, and not just the few batches that any pause leaves."""
        if self.full or not self.busy:
            return self.full
        return sum(self.reader.lags().values()) > _BEHIND_BATCHES * self._large_batch

    @property
    def _large_batch(self) -> int:
        return min(self._intake.batch_records, _BUSY_RECORDS)

    @property
    def full(self) -> bool:
        """Whether one transaction's worth of output is waiting."""
        return self._intake.full

    def assign(self, tps: list[TopicAndPartition]) -> None:
        if tps:
            self.recoveries.start(tps)

    def drop(self, tps: list[TopicAndPartition]) -> None:
        """Give up these partitions. No transaction may be under way."""
        self.recoveries.cancel(tps)
        for tp in tps:
            self._committed.pop(tp, None)
        self._rewind()

    def close(self) -> None:
        self.recoveries.close()
        self.reader.close()

    def step(self, timeout: float) -> bool:
        """Read and accumulate one batch; false if there was no point in waiting for one.

        Raises Displaced for a partition that must be dropped and assigned again.
        """
        for tp, (position, loss) in self.recoveries.finished():
            self._metrics.input_gaps.inc(bool(loss))
            self._committed[tp], self._remind_at = position, 0.0
            self.reader.add({tp: position.offset})
        if self._tracker and self.reader.positions and (answer := self._ends.poll()):
            self._tracker.note_ends(*answer)
        if not self.reader.positions or self.full or time.monotonic() < self._paused_until:
            return False
        before = dict(self.reader.positions)
        with self._metrics.stage("poll"):
            fetched = self.reader.fetch(self._intake.batch_records, timeout, self.busy)
        if len(fetched) >= self._large_batch:
            self._busy_at = time.monotonic()
        try:
            if fetched:
                self._read_at = time.monotonic()
                with self._metrics.stage("accumulate"):
                    self._intake.add(fetched, now_ms())
        except TryLater as problem:
            if not self._paused_until:
                log.warning("input is paused: %s", problem)
            self._metrics.input_pauses.inc()
            self.reader.read_from(before)
            self._paused_until = time.monotonic() + _RETRY_SECONDS
        else:
            if fetched and self._paused_until:
                log.info("input goes on")
                self._paused_until = 0.0
            missed = self._compacted.missed(before, self.reader.positions, fetched)
            self._intake.accumulator.output.counts["compacted_offsets"] += missed
        return True

    def prepare_commit(self, membership: Membership) -> PendingCommit | None:
        """The deltas, dead letters and positions of all that has been read since the last commit.

        A delta partition notices a loss by the delta after it. So when input stops, empty deltas
        go on reminding it of the positions, ever more seldom.
        """
        positions, committed = self.reader.positions, self._committed
        moved = [tp for tp, offset in positions.items() if offset != committed[tp].offset]
        remind = bool(positions) and time.monotonic() >= self._remind_at
        if self._tracker:
            self._hold_back(self._tracker)
        news = moved or remind or (self._tracker and self._tracker.has_news(positions))
        if not news or (credentials := membership.credentials()) is None:
            return None
        # Watermarks speak for every partition, so the group must vouch for every one.
        named = positions if remind or self._tracker else moved
        spans = [committed[tp].span(*tp, positions[tp]) for tp in named]
        with self._metrics.stage("accumulate"):
            output = self._intake.take(spans, range(self._app.delta_partitions), now_ms())
        reached = {tp: replace(committed[tp], offset=positions[tp]) for tp in named}
        topic = self._app.settings.checkpoint_topic
        for tp in named if remind else moved:
            output.add(Outgoing(topic, position_key(*tp), encode_note(reached[tp]), 0))
        self._plan_reminder(moved=bool(moved), reminded=remind)

        def settle(outcome: Outcome) -> None:
            if outcome.committed:
                self._committed |= reached
                if self._tracker:
                    self._tracker.confirm()
                self._metrics.count(output)
            else:
                self._rewind()

        offsets = [stamped(tp, at, self._app.state_id) for tp, at in reached.items()]
        return PendingCommit(output, offsets, credentials, settle)

    def _plan_reminder(self, moved: bool, reminded: bool) -> None:
        now = time.monotonic()
        if reminded:
            self._remind_at = now + self._reminder_seconds
            self._reminder_seconds = min(2 * self._reminder_seconds, _LAST_REMINDER_SECONDS)
        if moved:
            self._reminder_seconds = _FIRST_REMINDER_SECONDS
            self._remind_at = min(self._remind_at, now + _FIRST_REMINDER_SECONDS)

    def _hold_back(self, tracker: WatermarkTracker) -> None:
        committed = self._committed_watermarks()
        ahead = tracker.ahead(committed) & self.reader.positions.keys()
        self.reader.pause(ahead)
        self._metrics.held_partitions.set(len(ahead))
        if read_up_to := LowWatermark.of(committed).time:
            self._metrics.read_mark_age.set((now_ms() - read_up_to) / 1000)

    def _rewind(self) -> None:
        if self._tracker:
            self._tracker.rewind()
        self._intake.accumulator.drop()
        self._remind_at = 0.0
        self.reader.read_from({tp: at.offset for tp, at in self._committed.items()})
