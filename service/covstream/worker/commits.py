"""The loop's side of its transactions: where the current one stands, and acting on its outcome."""

import logging
import threading
import time
from enum import Enum, auto
from functools import partial

from covstream.kafka.application import Application
from covstream.kafka.offsets import TopicAndPartition
from covstream.worker.health import Health
from covstream.worker.membership import Fenced
from covstream.worker.metrics import Metrics
from covstream.worker.transactions import Committer, PendingCommit

log = logging.getLogger(__name__)
RETRY_SECONDS = 0.5
_LAST_COMMIT_SECONDS = 12.0


class State(Enum):
    REGISTERING = auto()
    """A new producer is getting its epoch."""
    IDLE = auto()
    COMMITTING = auto()
    IN_DOUBT = auto()
    """How the last transaction ended will never be known, so nothing in memory can be trusted."""


def note_loss(metrics: Metrics, problem: Fenced) -> None:
    metrics.aborts.inc()
    log.warning("dropping all that is not committed", extra={"cause": str(problem)})


class Commits:
    """Once `stop` is set, it raises Fenced where it would otherwise be IN_DOUBT."""

    def __init__(
        self,
        app: Application,
        metrics: Metrics,
        health: Health,
        stop: threading.Event,
        transactional_id: str,
    ) -> None:
        self.state = State.REGISTERING
        self.lost_a_session = False
        """The client then goes on waiting for the group's former coordinator, so it is replaced."""
        self.last_offsets: dict[TopicAndPartition, int] = {}
        """What the last committed transaction wrote."""
        self._metrics, self._health, self._stop = metrics, health, stop
        self._new_committer = partial(Committer, app, metrics, transactional_id)
        self._committer = self._new_committer()
        self._pending: list[PendingCommit] = []
        self._give_up_at: float | None = None

    def begin(self, pending: list[PendingCommit]) -> None:
        assert self.state is State.IDLE
        self.state, self._pending = State.COMMITTING, pending
        self._committer.submit(pending)
        self._health.uncommitted_since = self._health.uncommitted_since or time.monotonic()

    def poll(self, timeout: float) -> bool:
        """Wait this long for what is under way; true if a transaction has just committed."""
        if self.state is State.IDLE:
            if self.lost_a_session:
                self.replace_producer()
            else:
                self._committer.rest()
        if self.state in (State.IDLE, State.IN_DOUBT):
            return False
        try:
            outcome = self._committer.outcome(timeout)
        except Fenced as problem:
            if self._stop.wait(RETRY_SECONDS):
                raise
            note_loss(self._metrics, problem)
            self.state, self._pending = State.IN_DOUBT, []
            return False
        if outcome is None:
            return False
        pending, self.state, self._pending = self._pending, State.IDLE, []
        for commit in pending:
            commit.settle(outcome)
        if pending and outcome.committed:
            self.last_offsets = outcome.last_offsets
            self._metrics.commits.inc()
            self._health.last_commit, self._health.uncommitted_since = time.monotonic(), None
        elif pending:
            self._metrics.aborts.inc()
        return bool(pending) and outcome.committed

    def finish(self) -> bool:
        """Wait for the transaction under way, if any, and say whether it committed."""
        while self.state is State.COMMITTING:
            if self.poll(0.1):
                return True
            self._health.beat()
            if self._stop.is_set():
                self._give_up_at = self._give_up_at or time.monotonic() + _LAST_COMMIT_SECONDS
                if time.monotonic() > self._give_up_at:
                    raise Fenced("the cluster did not answer in time")
        return False

    def replace_producer(self) -> None:
        self._committer.close()
        self._committer = self._new_committer()
        self.state, self.lost_a_session = State.REGISTERING, False

    def close(self) -> None:
        self._committer.close()
