"""The worker's loop: both steps, joined by one transaction at a time."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from typing import NamedTuple

from covstream.decode.decoder import Decoder
from covstream.kafka.offsets import Place
from covstream.kafka.reader import Displaced
from covstream.records.snapshot import SnapshotWriter
from covstream.steps.budget import Budget
from covstream.worker.application import Application
from covstream.worker.health import Health
from covstream.worker.input_side import InputSide
from covstream.worker.membership import Fenced, Membership
from covstream.worker.merge_side import MergeSide, Outgrown
from covstream.worker.metrics import Metrics
from covstream.worker.transactions import Committer, Share

log = logging.getLogger(__name__)

Side = InputSide | MergeSide

_POLL_SECONDS = 0.01
_PUBLISHING_SHARE = 1 / 8  # of the loop's time, while there is a backlog of input
_HAND_OVER_SECONDS = 3.0
_LAST_COMMIT_SECONDS = 12.0
_LEAVE_SECONDS = 3.0
RETRY_SECONDS = 0.5


class Kit(NamedTuple):
    """What lasts from one life of a worker to the next."""

    app: Application
    decoder: Decoder
    writer: SnapshotWriter
    budget: Budget
    transactional_id: str
    """The groups do the fencing, so it has only to be unique. As it lasts, a transaction that was
    given up is ended at once, and not at its timeout."""


def note_loss(metrics: Metrics, problem: Fenced) -> None:
    metrics.aborts.inc()
    log.warning("dropping all that is not committed", extra={"cause": str(problem)})


class Worker:
    """One life of a worker's clients. Everything in it can be rebuilt from Kafka."""

    def __init__(self, kit: Kit, metrics: Metrics, health: Health, stop: threading.Event) -> None:
        app, settings = kit.app, kit.app.settings
        self._metrics, self._health, self._stop = metrics, health, stop
        self._admin, self._settings = app.admin, settings
        self._interval = settings.commit_interval_ms / 1000
        self._merge = MergeSide(app, metrics, kit.writer, kit.budget)
        self._input = InputSide(app, metrics, kit.decoder, self._merge.marks)
        self._owned: dict[Side, set[Place]] = {self._input: set(), self._merge: set()}
        self._new_committer = partial(Committer, app, metrics, kit.transactional_id)
        self._committer = self._new_committer()
        self._shares: list[Share] | None = []
        """Those of the transaction under way: empty while a producer registers, None if idle."""
        self._lost_a_session = False
        self._committed_at = self._measured_at = time.monotonic()
        self._allowance = 0.0  # seconds for publishing: up to one second's share can be saved
        self._give_up_at: float | None = None
        self._groups = {side: self._join(side) for side in self._owned}

    def run(self) -> None:
        """Step until told to stop; then commit, publish and checkpoint. Raises Fenced."""
        while not self._stop.is_set():
            self.step()
        self._health.ready = False
        log.info("stopping")
        self._drain(partial(self._merge.publish, self._interval, leaving=True))
        self._drain(partial(self._merge.prepare_to_leave, list(self._merge.reader.positions)))

    def step(self) -> None:
        """One turn of the loop. Blocks for about 10 ms if idle, and for longer in a rebalance."""
        self._health.beat()
        self._poll_groups()
        if self._try_to_settle(0) is not None and self._lost_a_session:
            self._replace_producer()
        side: Side = self._merge
        try:
            behind = self._merge.step()
            side = self._input
            # Merging comes first: there is no use in making deltas faster than that.
            if not behind and not self._input.step(_POLL_SECONDS):
                time.sleep(_POLL_SECONDS / 2)
        except Displaced as displaced:
            self._settle()
            side.drop([displaced.place])
            side.assign([displaced.place])
        except Outgrown as outgrown:
            self._settle()
            self._merge.unload(outgrown.place, outgrown.needed)

        now = time.monotonic()
        due = now - self._committed_at >= self._interval or self._input.full or self._merge.full
        if due and self._shares is None:
            self._publish_and_commit(now)
        if now - self._measured_at >= 0.5:
            self._measured_at = now
            self._metrics.set_lags(self._input.reader.lags() | self._merge.reader.lags())
            self._merge.measure()
            self._admin.poll(0)  # its log lines queue up until they are served
        settled = all(group.settled for group in self._groups.values())
        ready = settled and not self._merge.restoring and not self._input.recoveries
        if ready and not self._health.ready:
            log.info("ready")
        self._health.ready = ready

    def close(self) -> None:
        """Leave the groups, committing nothing more."""
        self._health.ready = False
        self._committer.close()
        for side in self._input, self._merge:
            side.close()
        wait([group.close() for group in self._groups.values()], _LEAVE_SECONDS)

    def _publish_and_commit(self, now: float) -> None:
        """Publish, checkpoint, and start the transaction that commits it all."""
        share = _PUBLISHING_SHARE * (1 if self._input.behind else 2)
        allowed = min(self._allowance + share * (now - self._committed_at), share)
        more = self._merge.publish(allowed)
        self._committed_at, self._allowance = now, max(allowed - (time.monotonic() - now), 0.0)
        self._merge.checkpoint()
        self._begin()
        if more and not self._input.busy:  # the time that the commit takes is free
            self._merge.publish(min(self._interval, 1.0))

    def _join(self, side: Side) -> Membership:
        settings = self._settings
        callbacks = partial(self._assign, side), partial(self._revoke, side)
        if side is self._input:
            return Membership(settings, settings.application_id, settings.input_topics, *callbacks)
        return Membership(settings, settings.merge_group, [settings.delta_topic], *callbacks)

    def _poll_groups(self) -> None:
        for side, group in self._groups.items():
            group.poll()
            if group.in_doubt:
                self._health.ready = False
                self._revoke(side, sorted(self._owned[side]), lost=False)
                wait([group.close()], _LEAVE_SECONDS)
                self._groups[side] = self._join(side)

    def _assign(self, side: Side, places: list[Place]) -> None:
        self._metrics.rebalances.inc()
        self._owned[side].update(places)
        side.assign(places)

    def _revoke(self, side: Side, places: list[Place], lost: bool) -> None:
        self._metrics.rebalances.inc()
        if lost:
            self._health.ready, self._lost_a_session = False, True
        elif side is self._merge:
            self._drain(partial(self._merge.prepare_to_leave, places))
        self._settle()
        self._owned[side].difference_update(places)
        side.drop(places)

    def _begin(self) -> bool:
        """Start a transaction, if there is anything to commit."""
        offered = [side.share(group) for side, group in self._groups.items()]
        if shares := [share for share in offered if share]:
            self._shares = shares
            self._committer.submit(shares)
            self._health.uncommitted_since = self._health.uncommitted_since or time.monotonic()
        elif self._health.ready and not any(s.reader.positions for s in (self._input, self._merge)):
            self._health.uncommitted_since = None  # what failed has gone to other workers
        return bool(shares)

    def _try_to_settle(self, timeout: float) -> bool | None:
        """Act on how the transaction under way ended, if it does within `timeout` seconds."""
        if self._shares is None:
            return True
        try:
            if (committed := self._committer.outcome(timeout)) is None:
                return None
        except Fenced as problem:
            if self._stop.wait(RETRY_SECONDS):
                raise
            note_loss(self._metrics, problem)
            self._recover_all()
            return False
        shares, self._shares = self._shares, None
        for share in shares:
            share.settle(committed)
        if shares and committed:
            self._metrics.commits.inc()
            self._health.last_commit, self._health.uncommitted_since = time.monotonic(), None
        elif shares:
            self._metrics.aborts.inc()
        return committed

    def _replace_producer(self) -> None:
        """The client goes on waiting for a group's former coordinator; a new one asks afresh."""
        self._committer.close()
        self._committer, self._shares, self._lost_a_session = self._new_committer(), [], False

    def _recover_all(self) -> None:
        """Take a new producer, and learn from Kafka how the last transaction ended.

        The groups are not left: while a coordinator moves, a member that leaves may stay in its
        group for a whole session, and hold up the rebalance or keep partitions idle.
        """
        self._replace_producer()
        for side, owned in self._owned.items():
            side.drop(sorted(owned))
            side.assign(sorted(owned))

    def _settle(self) -> bool:
        """Wait for the transaction under way, if any, and say whether one has just committed."""
        while self._shares:
            if (committed := self._try_to_settle(0.1)) is not None:
                return committed
            self._health.beat()
            if self._stop.is_set():
                self._give_up_at = self._give_up_at or time.monotonic() + _LAST_COMMIT_SECONDS
                if time.monotonic() > self._give_up_at:
                    raise Fenced("the cluster did not answer in time")
        return False

    def _drain(self, prepare: Callable[[], object]) -> None:
        """Commit what `prepare` puts out, until there is no more, a commit fails or time is up."""
        self._settle()
        self._try_to_settle(_HAND_OVER_SECONDS)  # a new producer may still be registering
        deadline = time.monotonic() + _HAND_OVER_SECONDS
        while self._shares is None and time.monotonic() < deadline:
            prepare()
            if not (self._begin() and self._settle()):
                return
