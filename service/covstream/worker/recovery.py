"""Finds where newly owned partitions stand. That blocks, so it runs beside the loop."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Generic, TypeVar

from confluent_kafka import KafkaException

from covstream.kafka import clients
from covstream.kafka.application import Application
from covstream.kafka.background import in_background
from covstream.kafka.offsets import TopicAndPartition, partition_name
from covstream.kafka.replies import refresh

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_Recover = Callable[
    [Application, list[TopicAndPartition], threading.Event], dict[TopicAndPartition, _Result]
]
_QUIET_SECONDS = 10  # a moving leader or an open transaction fails a request for a moment
_AT_ONCE = 3


class Recoveries(Generic[_Result]):
    """Runs `recover` on sets of partitions, again and again while the cluster fails to answer."""

    def __init__(self, app: Application, recover: _Recover[_Result]) -> None:
        self._app = app
        self._recover = recover
        self._turns = threading.Semaphore(_AT_ONCE)
        self._running: dict[
            TopicAndPartition, tuple[Future[dict[TopicAndPartition, _Result]], threading.Event]
        ] = {}

    def __len__(self) -> int:
        return len(self._running)

    def start(self, tps: list[TopicAndPartition]) -> None:
        """Recover these partitions together."""
        cancelled = threading.Event()
        future = in_background("recover", partial(self._keep_trying, tps, cancelled))
        self._running |= dict.fromkeys(tps, (future, cancelled))

    def cancel(self, tps: list[TopicAndPartition]) -> None:
        """Any that were being recovered along with these start again."""
        ended = {self._running.pop(tp)[1] for tp in tps if tp in self._running}
        for cancelled in ended:
            cancelled.set()
        if rest := [tp for tp, (_, event) in self._running.items() if event in ended]:
            self.start(rest)

    def finished(self) -> Iterator[tuple[TopicAndPartition, _Result]]:
        """The results that have come in. Raises CovstreamError for state that cannot be used."""
        for tp, (future, _) in list(self._running.items()):
            if future.done():
                del self._running[tp]
                yield tp, future.result()[tp]

    def close(self) -> None:
        self.cancel(list(self._running))

    def _keep_trying(
        self, tps: list[TopicAndPartition], cancelled: threading.Event
    ) -> dict[TopicAndPartition, _Result]:
        doing = f"recovering {partition_name(tps[0])}" + " and others" * (len(tps) > 1)
        warn_at = time.monotonic() + _QUIET_SECONDS
        while True:
            try:
                with self._turns:
                    if cancelled.is_set():
                        raise InterruptedError
                    return self._recover(self._app, tps, cancelled)
            except KafkaException as failure:
                clients.raise_if_denied(failure.args[0], doing)
                if time.monotonic() >= warn_at:
                    log.warning("still %s: %s", doing, failure.args[0].str())
                    warn_at = time.monotonic() + _QUIET_SECONDS
            if not cancelled.wait(0.2):
                refresh(self._app.admin)
