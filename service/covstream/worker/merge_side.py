"""Runs the merge step on the delta partitions that this worker owns."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from confluent_kafka import OFFSET_END, TopicPartition

from covstream.clock import now_ms
from covstream.errors import CovstreamError
from covstream.kafka.offsets import Place
from covstream.kafka.reader import Displaced, Reader
from covstream.records.delta import Delta, decode_delta
from covstream.records.marks import Marks, advanced
from covstream.records.origin import read_origin
from covstream.records.snapshot import SnapshotWriter
from covstream.steps.budget import Budget
from covstream.steps.merge import Merger
from covstream.steps.output import Output
from covstream.worker.application import Application, partition_count_changed, stored_record
from covstream.worker.ledger import Ledger
from covstream.worker.membership import Membership
from covstream.worker.metrics import Metrics
from covstream.worker.recovery import Recoveries
from covstream.worker.repeats import RepeatWatch
from covstream.worker.restore import restore
from covstream.worker.transactions import Share

log = logging.getLogger(__name__)

_BATCH_RECORDS = 32
_MOST_OVERHEARD = 256
_WEIGH_SECONDS = 0.5
_SNAPSHOT_BYTES = 32 << 20  # these two keep a transaction short
_CHECKPOINT_BYTES = 16 << 20
_MOST_WAITING_BYTES = 2 * _SNAPSHOT_BYTES


class Outgrown(Exception):
    """The loaded partitions no longer fit in the memory for state, and this one should go."""

    def __init__(self, place: Place, needed: int) -> None:
        self.place, self.needed = place, needed


class MergeSide:
    """An abort rolls nothing back here: the same output is sent again."""

    def __init__(
        self, app: Application, metrics: Metrics, writer: SnapshotWriter, budget: Budget
    ) -> None:
        self._budget, self._ledger = budget, Ledger(budget.state_bytes)
        self.reader = Reader(app.settings)
        self.recoveries = Recoveries(app, partial(restore, self._ledger))
        self.restoring: dict[int, float] = {}
        """The partitions that have not caught up, and when each was assigned."""
        self._app = app
        self._topic = app.settings.delta_topic
        self._metrics = metrics
        self._merger = Merger(app.settings, writer, budget)
        self._folder = ThreadPoolExecutor(1, "fold")  # its thread ends when it is collected
        self._committed: dict[int, int] = {}
        self._deleted: dict[int, int] = {}
        self._repeats: dict[int, RepeatWatch] = {}
        self._listener = Reader(app.settings)
        self._overheard: Marks = {}
        self._weigh_at = 0.0

    @property
    def full(self) -> bool:
        """Whether one transaction's worth of output is waiting."""
        return self._waiting_bytes() >= _SNAPSHOT_BYTES

    def assign(self, places: list[Place]) -> None:
        for place in places:
            if place[1] < self._app.delta_partitions:
                self._ledger.open(place[1])
                self.recoveries.start([place])
                self.restoring[place[1]] = time.monotonic()
            elif self._app.settings.delta_partitions is None:
                raise partition_count_changed(self._app.settings, self._app.delta_partitions)

    def drop(self, places: list[Place]) -> None:
        """Give up these partitions. No transaction may be under way."""
        self.recoveries.cancel(places)
        for place in places:
            self._ledger.close(place[1])
            for table in self._merger.partitions, self.restoring, self._committed, self._deleted:
                table.pop(place[1], None)
        partitions = self._merger.partitions
        self.reader.read_from({(self._topic, n): part.position for n, part in partitions.items()})

    def unload(self, place: Place, needed: int) -> None:
        """Free a partition's memory until there is room for it. No transaction may be under way."""
        self.drop([place])
        self._leave_out(place[1], needed)

    def close(self) -> None:
        self.recoveries.close()
        self.reader.close()
        self._listener.close()

    def marks(self) -> Marks:
        """The read marks that the workers have lately committed.

        A worker with no delta partition of its own listens in on the first, which has them all.
        """
        if self._merger.partitions or self.recoveries:
            self._listener.read_from({})
            return self._merger.marks()
        place = self._topic, 0
        if not self._listener.positions:
            self._listener.read_from({place: OFFSET_END})
        try:
            messages = self._listener.poll(_MOST_OVERHEARD, 0)
        except Displaced:
            self._listener.read_from({})
            return self._overheard
        for message in messages:
            with stored_record(place, message.offset()):
                delta = decode_delta(message.value() or b"", self._app.shape.features)
            if isinstance(delta, Delta) and delta.arrival and delta.arrival.marks:
                self._overheard = advanced(self._overheard, delta.arrival.marks)
        return self._overheard

    def step(self) -> bool:
        """Merge the deltas that have arrived, without waiting; true if more may be ready.

        Raises Displaced for a partition that must be dropped and assigned again, and Outgrown for
        one that must be unloaded.
        """
        partitions = self._merger.partitions
        for place, restored in self.recoveries.finished():
            if isinstance(restored, int):
                self._leave_out(place[1], needed=restored)
            else:
                partitions[place[1]], restored.store.helper = restored, self._fold
                self._repeats[place[1]] = RepeatWatch(place)
                self.reader.add({place: restored.position})
        self._keep_to_the_budget()
        if self._waiting_bytes() >= _MOST_WAITING_BYTES:  # any delta may add dead letters
            return False
        with self._metrics.stage("merge"):
            messages = self.reader.poll(_BATCH_RECORDS, 0)
            for message in messages:
                number, offset = message.partition() or 0, message.offset() or 0
                with stored_record((self._topic, number), offset):
                    sent = message.timestamp()[1]
                    self._merger.add(number, offset, message.value() or b"", sent, now_ms())
                    headers: Any = message.headers()
                    self._repeats[number].note(read_origin(headers or ()) or {})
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
        return len(messages) == _BATCH_RECORDS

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
                self._merger.checkpoint(now_ms(), _CHECKPOINT_BYTES)
                self._merger.expire(now_ms())

    def prepare_to_leave(self, places: list[Place]) -> None:
        """Checkpoint these partitions, within one transaction's budget."""
        budget = _CHECKPOINT_BYTES
        with self._metrics.stage("checkpoint"):
            for partition in self._merger.live():
                if (self._topic, partition.number) in places and budget > 0:
                    budget -= partition.checkpoint(now_ms(), budget, leaving=True)

    def share(self, membership: Membership) -> Share | None:
        """What the partitions have put out since the last share, with their positions."""
        if (credentials := membership.credentials()) is None:
            return None
        taken, output = [], Output()
        for partition in self._merger.live():
            own = partition.take()
            if own.records or partition.position != self._committed.get(partition.number):
                taken.append((partition, own, partition.position, partition.progress.replay_from))
                output.extend(own)
        if not taken:
            return None

        def settle(committed: bool) -> None:
            for partition, own, position, covered in taken:
                if committed:
                    self._committed[partition.number] = position
                    self._delete_deltas(partition.number, covered)
                    self._metrics.count(own)
                else:
                    partition.put_back(own)

        # The id tells a restore that this offset belongs to the state that it is loading.
        state = self._app.state_id
        offsets = [TopicPartition(self._topic, part.number, at, state) for part, _, at, _ in taken]
        return Share(output, offsets, credentials, settle)

    def measure(self) -> None:
        """Bring the gauges up to date."""
        now, metrics, partitions = now_ms(), self._metrics, self._merger.partitions.values()
        metrics.streams.set(len(self._merger))
        metrics.restoring.set(len(self.restoring.keys() - self._ledger.unfit.keys()))
        metrics.unloaded.set(len(self._ledger.unfit))
        metrics.state_bytes.set(sum(partition.nbytes for partition in partitions))
        changed = [partition.unpublished(now)[1].min(initial=now) for partition in partitions]
        metrics.unpublished_age.set((now - min(changed, default=now)) / 1000)
        unsaved = [partition.rounds.unsaved_since or now for partition in partitions]
        metrics.checkpoint_age.set((now - min(unsaved, default=now)) / 1000)

    def _keep_to_the_budget(self) -> None:
        # Admitted streams cannot outgrow it, but restored ones can. Measuring waits for the folds.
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
        return sum(part.output.size for part in self._merger.live())

    def _fold(self, work: Callable[[], None]) -> Future[None]:
        """With many streams, folding mostly waits for memory. The loop reads on meanwhile."""
        return self._folder.submit(self._metrics.stage("fold")(work))

    def _delete_deltas(self, number: int, covered: int) -> None:
        if covered > self._deleted.get(number, 0):
            self._deleted[number] = covered
            request = [TopicPartition(self._topic, number, covered)]
            for future in self._app.admin.delete_records(request, request_timeout=10).values():
                future.add_done_callback(self._warn_if_failed)

    def _warn_if_failed(self, deletion: Future[object]) -> None:
        if problem := deletion.exception():
            log.warning("covered deltas stay in topic %s for now: %s", self._topic, problem)
