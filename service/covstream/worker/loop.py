"""The worker's loop: both steps, joined by one transaction at a time."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from enum import Enum, auto
from functools import partial

from covstream.decode.decoder import Decoder
from covstream.kafka.application import Application
from covstream.kafka.offsets import TopicAndPartition
from covstream.kafka.reader import Displaced
from covstream.worker.commits import Commits, State
from covstream.worker.health import Health
from covstream.worker.input_side import InputSide
from covstream.worker.membership import Membership
from covstream.worker.merge_side import MergeSide, Outgrown
from covstream.worker.metrics import Metrics

log = logging.getLogger(__name__)

Side = InputSide | MergeSide

_READ_SECONDS = 0.01  # between reads of input with no backlog, as each batch has a fixed cost
_QUIET_READ_SECONDS = 0.1  # input is also read before each commit, so this delays none of it
_BATCH_SECONDS = 0.005  # the longest wait for a full batch of a backlog
_LEAST_SLEEP_SECONDS = 0.0005
_ECHO_SECONDS = 0.02  # the longest that a commit waits for the deltas of the last one
_PUBLISHING_SHARE = 1 / 8  # of the loop's time, while there is a backlog of input
_MEASURE_SECONDS = 0.5
_HAND_OVER_SECONDS = 3.0
_LEAVE_SECONDS = 3.0


class Phase(Enum):
    CATCHING_UP = auto()
    """It is joining a group, or finding where its partitions stand."""
    READY = auto()
    STOPPING = auto()


class Worker:
    """Lasts as long as its group clients do. Everything in it can be rebuilt from Kafka."""

    def __init__(
        self,
        app: Application,
        decoder: Decoder,
        merge: MergeSide,
        commits: Commits,
        metrics: Metrics,
        health: Health,
    ) -> None:
        self._app, self._metrics, self._health = app, metrics, health
        self._phase = Phase.CATCHING_UP
        self._merge, self._commits = merge, commits
        self._input = InputSide(app, metrics, decoder, merge.watermarks)
        self._owned: dict[Side, set[TopicAndPartition]] = {self._input: set(), self._merge: set()}
        self._groups = {side: self._join(side) for side in self._owned}
        self._interval = app.settings.commit_interval_ms / 1000
        self._committed_at = self._measured_at = self._read_at = time.monotonic()
        self._echo_until, self._snapshots_wait = 0.0, False
        self._allowance = 0.0  # seconds for publishing: a second's share can be saved or owed

    def run(self, stop: threading.Event) -> None:
        """Step until told to stop; then commit, publish and checkpoint. Raises Fenced."""
        while not stop.is_set():
            self.step()
        self._enter(Phase.STOPPING)
        log.info("stopping")
        self._drain(partial(self._merge.publish, self._interval, leaving=True))
        self._drain(partial(self._merge.prepare_to_leave, list(self._merge.reader.positions)))

    def step(self) -> None:
        """One turn of the loop. Blocks for up to 100 ms if idle, and for longer in a hand-over."""
        self._health.beat()
        for side in self._owned:
            self._follow_group(side)
        with self._metrics.stage("poll"):
            self._wait()
        if self._commits.state is State.IN_DOUBT:
            self._start_over()
        may_read = self._merge_deltas()  # there is no use in making them faster than that
        now = time.monotonic()
        if self._commit_is_due():
            self._publish_and_commit(now, may_read)
        elif may_read and now >= self._read_at:
            self._read_input()
        if now - self._measured_at >= _MEASURE_SECONDS:
            self._measured_at = now
            self._metrics.set_lags(self._input.reader.lags() | self._merge.reader.lags())
            self._merge.measure()
            self._app.admin.poll(0)  # its log lines queue up until they are served
        joined = all(group.settled for group in self._groups.values())
        behind = self._merge.restoring or self._input.recoveries
        self._enter(Phase.READY if joined and not behind else Phase.CATCHING_UP)

    def close(self) -> None:
        """Leave the groups, committing nothing more."""
        self._enter(Phase.STOPPING)
        self._commits.close()
        for side in self._owned:
            side.close()
        wait([group.close() for group in self._groups.values()], _LEAVE_SECONDS)

    def _enter(self, phase: Phase) -> None:
        if phase is Phase.READY and self._phase is not Phase.READY:
            log.info("ready")
        self._phase, self._health.ready = phase, phase is Phase.READY

    def _wait(self) -> None:
        """Until input is next read, unless a transaction ends or the next one is due before."""
        seconds = max(self._read_at - time.monotonic(), 0)
        if seconds and self._commits.state is State.IDLE:
            time.sleep(max(min(seconds, self._seconds_to_commit()), _LEAST_SLEEP_SECONDS))
            seconds = 0
        if self._commits.poll(seconds):
            self._echo_until = time.monotonic() + _ECHO_SECONDS

    def _commit_is_due(self) -> bool:
        return self._commits.state is State.IDLE and self._seconds_to_commit() <= 0

    def _seconds_to_commit(self) -> float:
        """A commit waits a moment for the last one's deltas, so that it has their snapshots."""
        if self._input.full or self._merge.full or self._snapshots_wait:
            return 0.0
        now = time.monotonic()
        wait = self._committed_at + self._interval - now
        if now < self._echo_until and not self._merge.has_read(self._commits.last_offsets):
            return max(wait, _LEAST_SLEEP_SECONDS)
        return wait

    def _merge_deltas(self) -> bool:
        """Merge those that have arrived; true if that was all of them."""
        with self._reading(self._merge):
            if not self._merge.step():
                return True
        self._read_at = time.monotonic()
        return False

    def _read_input(self) -> None:
        with self._reading(self._input):
            now = time.monotonic()
            read = self._input.step(_BATCH_SECONDS if self._input.busy else 0)
            pause = _QUIET_READ_SECONDS if self._input.quiet else _READ_SECONDS
            self._read_at = now if read and self._input.busy else now + pause

    @contextmanager
    def _reading(self, side: Side) -> Iterator[None]:
        """Deal with a partition that cannot go on as it is."""
        try:
            yield
        except Displaced as displaced:
            self._commits.finish()
            side.drop([displaced.tp])
            side.assign([displaced.tp])
        except Outgrown as outgrown:
            self._commits.finish()
            self._merge.unload(outgrown.tp, outgrown.needed)

    def _publish_and_commit(self, now: float, may_read: bool) -> None:
        """Publish, checkpoint, read the latest input, and start the transaction for it all."""
        share = _PUBLISHING_SHARE * (1 if self._input.behind else 2)
        allowed = min(self._allowance + share * (now - self._committed_at), share)
        more = allowed <= 0 or self._merge.publish(allowed)
        self._committed_at, self._allowance = now, max(allowed - (time.monotonic() - now), -share)
        self._merge.checkpoint()
        if may_read:
            self._read_input()
        self._begin()
        # The time that the commit takes is free.
        spare = more and not self._input.busy
        self._snapshots_wait = spare and self._merge.publish(min(self._interval, 1.0))

    def _begin(self) -> bool:
        """Start a transaction, if there is anything to commit."""
        offered = [side.prepare_commit(group) for side, group in self._groups.items()]
        if pending := [commit for commit in offered if commit]:
            self._commits.begin(pending)
        elif self._phase is Phase.READY and not any(side.reader.positions for side in self._owned):
            self._health.uncommitted_since = None  # what failed has gone to other workers
        return bool(pending)

    def _drain(self, prepare: Callable[[], object]) -> None:
        """Commit what `prepare` puts out, until there is no more, a commit fails or time is up."""
        self._commits.finish()
        self._commits.poll(_HAND_OVER_SECONDS)  # a new producer may still be registering
        deadline = time.monotonic() + _HAND_OVER_SECONDS
        while self._commits.state is State.IDLE and time.monotonic() < deadline:
            self._merge.read_back(until=deadline)
            prepare()
            if not (self._begin() and self._commits.finish()):
                return

    def _start_over(self) -> None:
        """Take a new producer, and learn from Kafka how the last transaction ended.

        The groups are not left: while a coordinator moves, a member that leaves may stay in its
        group for a whole session, and hold up the rebalance or keep partitions idle.
        """
        self._commits.replace_producer()
        for side, owned in self._owned.items():
            side.drop(sorted(owned))
            side.assign(sorted(owned))

    def _join(self, side: Side) -> Membership:
        settings = self._app.settings
        if side is self._input:
            return Membership(settings, settings.application_id, settings.input_topics)
        return Membership(settings, settings.merge_group, [settings.delta_topic])

    def _follow_group(self, side: Side) -> None:
        """Partitions go inside the group's poll, since a commit for them must come before that."""
        group = self._groups[side]
        if assigned := group.poll(release=partial(self._release, side)):
            self._metrics.rebalances.inc()
            self._owned[side].update(assigned)
            side.assign(assigned)
        if group.in_doubt:
            self._enter(Phase.CATCHING_UP)
            self._release(side, sorted(self._owned[side]), lost=False)
            wait([group.close()], _LEAVE_SECONDS)
            self._groups[side] = self._join(side)

    def _release(self, side: Side, tps: list[TopicAndPartition], lost: bool) -> None:
        """Hand partitions over, or drop those that are `lost` to another worker already."""
        self._metrics.rebalances.inc()
        if lost:
            self._enter(Phase.CATCHING_UP)
            self._commits.lost_a_session = True
        elif side is self._merge:
            self._drain(partial(self._merge.prepare_to_leave, tps))
        self._commits.finish()
        self._owned[side].difference_update(tps)
        side.drop(tps)
