"""The worker's loop: both steps, joined by one transaction at a time."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial

from covstream.formats.observations import Decoder
from covstream.runtime import clients
from covstream.runtime.application import Application, open_application
from covstream.runtime.http import Health
from covstream.runtime.input_side import InputSide
from covstream.runtime.membership import Fenced, Membership
from covstream.runtime.memory import tune_for_batches
from covstream.runtime.merge_side import MergeSide
from covstream.runtime.metrics import Metrics
from covstream.runtime.reader import Displaced, Place
from covstream.runtime.transactions import Committer, Share
from covstream.settings import Settings
from covstream.steps.merge import Merger
from covstream.steps.offline import warm_up

log = logging.getLogger(__name__)

Side = InputSide | MergeSide

_POLL_SECONDS = 0.01
_PUBLISHING_SHARE = 1 / 8  # of the loop's time, while input is waiting
_HAND_OVER_SECONDS = 3.0
_LAST_COMMIT_SECONDS = 12.0


def run_worker(settings: Settings, metrics: Metrics, health: Health, stop: threading.Event) -> None:
    """Work until `stop` is set. Raises CovstreamError for a fault that needs the operator."""

    def stopping() -> bool:
        health.beat()
        return stop.is_set()

    Merger(settings), Decoder(settings)  # a bad calibration table or a missing extra shows at once
    try:
        admin, _ = clients.connect(settings, settings.startup_timeout / 1000, stopping)
        app = clients.patiently(settings, partial(open_application, settings, admin, stop))
    except InterruptedError:
        return
    warm_up()
    tune_for_batches()
    metrics.max_streams.set(settings.max_streams)
    while not stop.is_set():
        worker = Worker(app, metrics, health, stop)
        try:
            worker.run()
        except Fenced as problem:
            metrics.aborts.inc()
            log.warning("dropping all that is not committed", extra={"cause": str(problem)})
        finally:
            worker.close()


class Worker:
    """One life of a worker's clients. Everything in it can be rebuilt from Kafka."""

    def __init__(
        self, app: Application, metrics: Metrics, health: Health, stop: threading.Event
    ) -> None:
        settings = app.settings
        self._metrics, self._health, self._stop = metrics, health, stop
        self._admin = app.admin
        self._interval = settings.commit_interval_ms / 1000
        self._input, self._merge = InputSide(app, metrics), MergeSide(app, metrics)
        self._committer = Committer(settings, metrics)
        self._commit: Future[bool] | None = self._committer.start()
        self._shares: list[Share] = []
        self._closed = False
        self._committed_at = self._measured_at = time.monotonic()
        self._allowance = 0.0  # seconds for publishing: up to one second's share can be saved
        self._give_up_at: float | None = None

        def join(side: Side, group: str, *topics: str) -> Membership:
            callbacks = partial(self._assign, side), partial(self._revoke, side)
            return Membership(settings, group, topics, *callbacks)

        self._input_group = join(self._input, settings.application_id, *settings.input_topics)
        self._merge_group = join(self._merge, settings.merge_group, settings.delta_topic)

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
        self._input_group.poll()
        self._merge_group.poll()
        if self._commit and self._commit.done():
            self._settle()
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

        now = time.monotonic()
        due = now - self._committed_at >= self._interval or self._input.full or self._merge.full
        if due and self._commit is None:
            self._publish_and_commit(now)
        if now - self._measured_at >= 0.5:
            self._measured_at = now
            self._metrics.set_lags(self._input.reader.lags() | self._merge.reader.lags())
            self._merge.measure()
            self._admin.poll(0)  # its log lines queue up until they are served
        joined = self._input_group.joined and self._merge_group.joined
        self._health.ready = joined and not self._merge.restoring and not self._input.recoveries

    def close(self) -> None:
        """Leave the groups, committing nothing more."""
        self._closed, self._health.ready = True, False
        self._committer.close()
        for side in self._input, self._merge:
            side.recoveries.close()
            side.reader.close()
        self._input_group.close()
        self._merge_group.close()

    def _publish_and_commit(self, now: float) -> None:
        """Publish, checkpoint, and start the transaction that commits it all."""
        share = _PUBLISHING_SHARE * (1 if self._input.busy else 2)
        allowed = min(self._allowance + share * (now - self._committed_at), share)
        more = self._merge.publish(allowed)
        self._committed_at, self._allowance = now, max(allowed - (time.monotonic() - now), 0.0)
        self._merge.checkpoint()
        self._begin()
        if more and not self._input.busy:  # the time that the commit takes is free
            self._merge.publish(min(self._interval, 1.0))

    def _assign(self, side: Side, places: list[Place]) -> None:
        if not self._closed:
            self._metrics.rebalances.inc()
            side.assign(places)

    def _revoke(self, side: Side, places: list[Place], lost: bool) -> None:
        if self._closed:
            return
        self._metrics.rebalances.inc()
        if lost:
            self._health.ready = False
        elif side is self._merge:
            self._drain(partial(self._merge.prepare_to_leave, places))
        self._settle()
        side.drop(places)

    def _begin(self) -> bool:
        shares = self._input.share(self._input_group), self._merge.share(self._merge_group)
        self._shares = [share for share in shares if share]
        if self._shares:
            self._commit = self._committer.submit(self._shares)
        return bool(self._shares)

    def _settle(self) -> bool:
        """Wait for the transaction under way, if any, and act on how it ended."""
        if self._commit is None:
            return True
        while not wait([self._commit], timeout=0.1).done:
            self._health.beat()
            if self._stop.is_set():
                self._give_up_at = self._give_up_at or time.monotonic() + _LAST_COMMIT_SECONDS
                if time.monotonic() > self._give_up_at:
                    raise Fenced("the cluster did not answer in time")
        commit, self._commit, shares, self._shares = self._commit, None, self._shares, []
        committed = commit.result()
        for share in shares:
            share.settle(committed)
        (self._metrics.commits if committed else self._metrics.aborts).inc(bool(shares))
        return committed

    def _drain(self, prepare: Callable[[], object]) -> None:
        """Commit what `prepare` puts out, until there is no more, a commit fails or time is up."""
        self._settle()
        deadline = time.monotonic() + _HAND_OVER_SECONDS
        while time.monotonic() < deadline:
            prepare()
            if not (self._begin() and self._settle()):
                return
