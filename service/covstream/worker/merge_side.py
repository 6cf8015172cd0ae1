"""Runs the merge step on the delta partitions that this worker owns."""

import logging
import time
from collections import deque
from functools import partial

from confluent_kafka import OFFSET_END, Message, TopicPartition

from covstream.clock import now_ms
from covstream.errors import CovstreamError
from covstream.kafka.application import Application, partition_count_changed, stored_record
from covstream.kafka.background import in_background
from covstream.kafka.offsets import TopicAndPartition
from covstream.kafka.reader import Displaced, Reader
from covstream.pipeline.budget import Budget
from covstream.pipeline.merge import Merger
from covstream.pipeline.output import Output
from covstream.records.delta import Delta, decode_delta
from covstream.records.origin import unwrap
from covstream.records.watermarks import Watermarks, advanced
from covstream.worker.abandoned import Signature, abort_abandoned
from covstream.worker.deletions import Deletions
from covstream.worker.ledger import Ledger
from covstream.worker.membership import Membership
from covstream.worker.metrics import Metrics
from covstream.worker.read_back import ReadBack
from covstream.worker.recovery import Recoveries
from covstream.worker.repair import Repairs
from covstream.worker.restore import restore
from covstream.worker.transactions import Outcome, PendingCommit

log = logging.getLogger(__name__)

_BATCH_RECORDS = 32
_MOST_OVERHEARD = 256
_WEIGH_SECONDS = 0.5
_SNAPSHOT_BYTES = 32 << 20  # these two keep a transaction short
_CHECKPOINT_BYTES = 16 << 20
_MOST_WAITING_BYTES = 2 * _SNAPSHOT_BYTES


class Outgrown(Exception):
    """The loaded partitions no longer fit in the memory for state, and this one should go."""

    def __init__(self, tp: TopicAndPartition, needed: int) -> None:
        self.tp, self.needed = tp, needed


class MergeSide:
    """An abort rolls nothing back here: the same output is sent again."""

    def __init__(self, app: Application, metrics: Metrics, budget: Budget, worker: str) -> None:
        self._budget, self._ledger = budget, Ledger(budget.state_bytes)
        self.reader = Reader(app.settings)
        self.recoveries = Recoveries(app, partial(restore, self._ledger))
        self.restoring: dict[int, float] = {}
        """The partitions that have not caught up, and when each was assigned."""
        self._app, self._worker = app, worker
        self._topic = app.settings.delta_topic
        self._metrics = metrics
        self._merger = Merger(app.settings, budget)
        self._unmerged: deque[Message] = deque()
        self._committed: dict[int, int] = {}
        self._repairs, self._deletions = Repairs(app, metrics), Deletions(app)
        self._read_back = ReadBack(app.settings)
        self._covered: dict[int, int] = {}  # by the checkpoints that are being read back
        self._torn: set[int] = set()
        self._listener = Reader(app.settings)
        self._overheard: Watermarks = {}
        self._weigh_at = 0.0

    @property
    def full(self) -> bool:
        """Whether one transaction's worth of output is waiting."""
        return self._waiting_bytes() >= _SNAPSHOT_BYTES

    def has_read(self, offsets: dict[TopicAndPartition, int]) -> bool:
        """Whether it has merged these records, as far as they are in its partitions."""
        return all(at > offsets.get(tp, -1) for tp, at in self.reader.positions.items())

    def assign(self, tps: list[TopicAndPartition]) -> None:
        in_background("abort", partial(abort_abandoned, self._app, self._worker, tps))
        for tp in tps:
            if tp[1] < self._app.delta_partitions:
                self._ledger.open(tp[1])
                self.recoveries.start([tp])
                self.restoring[tp[1]] = time.monotonic()
            elif self._app.settings.delta_partitions is None:
                raise partition_count_changed(self._app.settings, self._app.delta_partitions)

    def drop(self, tps: list[TopicAndPartition]) -> None:
        """Give up these partitions. No transaction may be under way."""
        self.recoveries.cancel(tps)
        for tp in tps:
            self._ledger.close(tp[1])
            self._deletions.close(tp[1])
            self._read_back.forget(tp[1])
            self._torn.discard(tp[1])
            for table in self._merger.partitions, self.restoring, self._committed, self._covered:
                table.pop(tp[1], None)
        partitions, self._unmerged = self._merger.partitions, deque()
        self.reader.read_from({(self._topic, n): part.position for n, part in partitions.items()})

    def unload(self, tp: TopicAndPartition, needed: int) -> None:
        """Free a partition's memory until there is room for it. No transaction may be under way."""
        self.drop([tp])
        self._leave_out(tp[1], needed)

    def close(self) -> None:
        for own in self.recoveries, self._repairs, self.reader, self._listener, self._read_back:
            own.close()
        self._merger.partitions.clear()

    def watermarks(self) -> Watermarks:
        """The watermarks that the workers have lately committed.

        A worker with no delta partition of its own listens in on the first, which has them all.
        """
        if self._merger.partitions or self.recoveries:
            self._listener.read_from({})
            return self._merger.watermarks()
        tp = self._topic, 0
        if not self._listener.positions:
            self._listener.read_from({tp: OFFSET_END})
        try:
            messages = self._listener.poll(_MOST_OVERHEARD, 0)
        except Displaced:
            self._listener.read_from({})
            return self._overheard
        for message in messages:
            with stored_record(tp, message.offset()):
                origin, record = unwrap(message.value() or b"")
                record = b"" if origin and origin.divided else record
                delta = decode_delta(record, self._app.shape.features) if record else None
            if isinstance(delta, Delta) and delta.arrival and delta.arrival.watermarks:
                self._overheard = advanced(self._overheard, delta.arrival.watermarks)
        return self._overheard

    def step(self) -> bool:
        """Merge the deltas that have arrived, without waiting; true if more may be ready.

        Raises Displaced for a partition that must be dropped and assigned again, and Outgrown for
        one that must be unloaded.
        """
        partitions = self._merger.partitions
        for tp, restored in self.recoveries.finished():
            if isinstance(restored, int):
                self._leave_out(tp[1], needed=restored)
            else:
                partitions[tp[1]] = restored.partition
                self._deletions.open(tp[1], restored.first)
                self.reader.add({tp: restored.partition.position})
        self.read_back(until=0)
        for number in self._torn:
            raise Displaced((self._topic, number))
        self._keep_to_the_budget()
        with self._metrics.stage("merge"):
            self._unmerged = self._unmerged or deque(self.reader.poll(_BATCH_RECORDS, 0))
            more = len(self._unmerged) == _BATCH_RECORDS
            while self._unmerged:
                if self._waiting_bytes() >= _MOST_WAITING_BYTES:  # any delta may add dead letters
                    return False
                message = self._unmerged.popleft()
                number, offset = message.partition() or 0, message.offset() or 0
                with stored_record((self._topic, number), offset):
                    sent = message.timestamp()[1]
                    self._merger.add(number, offset, message.value() or b"", sent, now_ms())
        for (_, number), position in self.reader.positions.items():
            partition = partitions[number]
            partition.position = position
            if number in self.restoring and partition.caught_up:
                for problem in partition.damaged.values():
                    raise CovstreamError(problem)
                self._ledger.unfit.pop(number, None)
                seconds = time.monotonic() - self.restoring.pop(number)
                self._metrics.restore_seconds.set(seconds)
                facts = {
                    "partition": number,
                    "streams": len(partition),
                    "seconds": round(seconds, 3),
                }
                log.info("restored", extra=facts)
        self._repairs.step(partitions.values())
        return more

    def read_back(self, until: float) -> None:
        """Act on the checkpoints that have been read back, waiting for them until that time."""
        while True:
            for number, committed in self._read_back.poll(0.01 if until else 0):
                if committed:
                    self._deletions.delete(number, self._covered.pop(number))
                else:
                    self._torn.add(number)
                    self._metrics.repairs.inc()
                    log.warning("checkpoints were lost; restoring", extra={"partition": number})
            if not self._read_back.awaited or time.monotonic() >= until:
                return

    def publish(self, seconds: float, leaving: bool = False) -> bool:
        """Publish what is due, within one transaction's budget; true if that cut it short."""
        deadline = time.monotonic() + seconds
        budget = _SNAPSHOT_BYTES - self._waiting_bytes()
        if budget <= 0:
            return True
        with self._metrics.stage("publish"):
            for size in self._merger.publish(now_ms(), leaving):
                budget -= size
                if budget <= 0 or time.monotonic() >= deadline:
                    return True
        return False

    def checkpoint(self) -> None:
        """Checkpoint and expire what is due, within one transaction's budget."""
        if self._waiting_bytes() < _MOST_WAITING_BYTES:
            with self._metrics.stage("checkpoint"):
                self._merger.checkpoint(now_ms(), _CHECKPOINT_BYTES, but=self._covered)
                self._merger.expire(now_ms(), but=self._covered)

    def prepare_to_leave(self, tps: list[TopicAndPartition]) -> None:
        """Checkpoint these partitions, within one transaction's budget."""
        budget = _CHECKPOINT_BYTES
        with self._metrics.stage("checkpoint"):
            for partition in self._merger.live():
                if (self._topic, partition.number) in tps and budget > 0:
                    budget -= partition.checkpoint(now_ms(), budget, leaving=True)

    def prepare_commit(self, membership: Membership) -> PendingCommit | None:
        """What the partitions have put out since the last commit, with their positions.

        A partition's next checkpoints build on its last, so output that has any waits until those
        are read back.
        """
        if (credentials := membership.credentials()) is None:
            return None
        taken, output = [], Output()
        for number, partition in self._merger.partitions.items():
            if not (number in self._covered and partition.saving):
                own, position = partition.take(), max(partition.position, partition.unseen_from)
                if own.records or position != self._committed.get(number):
                    taken.append((partition, own, position, partition.progress.replay_from))
                    output.extend(own)
        if not taken:
            return None

        def settle(outcome: Outcome) -> None:
            for partition, own, position, covered in taken:
                if outcome.committed:
                    self._note_committed(partition.number, own, covered, outcome)
                    self._committed[partition.number] = position
                else:
                    partition.put_back(own)

        signed = str(Signature(self._app.state_id, self._worker, now_ms()))
        offsets = [TopicPartition(self._topic, own.number, at, signed) for own, _, at, _ in taken]
        return PendingCommit(output, offsets, credentials, settle)

    def measure(self) -> None:
        """Bring the gauges up to date."""
        now, metrics, partitions = now_ms(), self._metrics, self._merger.partitions.values()
        self._deletions.retry()
        metrics.undeleted_deltas.set(self._deletions.undeleted)
        metrics.streams.set(len(self._merger))
        metrics.restoring.set(len(self.restoring.keys() - self._ledger.unfit.keys()))
        metrics.unloaded.set(len(self._ledger.unfit))
        metrics.state_bytes.set(sum(partition.nbytes for partition in partitions))
        changed = [partition.unpublished(now)[1].min(initial=now) for partition in partitions]
        metrics.unpublished_age.set((now - min(changed, default=now)) / 1000)
        unsaved = [partition.rounds.unsaved_since or now for partition in partitions]
        metrics.checkpoint_age.set((now - min(unsaved, default=now)) / 1000)

    def _keep_to_the_budget(self) -> None:
        # Admitted streams cannot outgrow it, but restored ones can.
        crowded = len(self._merger) > self._budget.streams and self._budget.stream_bytes
        if not crowded and time.monotonic() < self._weigh_at:
            return
        self._weigh_at = time.monotonic() + _WEIGH_SECONDS
        sizes = {number: part.nbytes for number, part in self._merger.partitions.items()}
        if not self._ledger.note_loaded(sizes):
            replaying = sizes.keys() & self.restoring.keys()  # these have no snapshots to pause
            number = max(replaying or sizes, key=sizes.__getitem__)
            raise Outgrown((self._topic, number), sizes[number])
        for number in self._ledger.due():
            self.recoveries.start([(self._topic, number)])

    def _leave_out(self, number: int, needed: int) -> None:
        self.restoring.setdefault(number, time.monotonic())
        self._ledger.leave_out(number, needed)

    def _waiting_bytes(self) -> int:
        return sum(part.output.size for part in self._merger.partitions.values())

    def _note_committed(self, number: int, output: Output, covered: int, outcome: Outcome) -> None:
        self._metrics.count(output)
        if output.counts["checkpoint_bytes"]:
            self._covered[number] = covered
            written = outcome.last_offsets[self._app.settings.checkpoint_topic, number]
            self._read_back.expect(number, written)
        elif number not in self._covered:
            self._deletions.delete(number, covered)
