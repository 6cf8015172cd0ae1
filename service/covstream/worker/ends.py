"""Asks the cluster, again and again, where the input partitions end."""

import logging
import time
from concurrent.futures import Future
from typing import NamedTuple

from confluent_kafka import KafkaException

from covstream.clock import now_ms
from covstream.kafka.application import Application
from covstream.kafka.background import in_background
from covstream.kafka.offsets import TopicAndPartition, ends
from covstream.kafka.topics import partitions_of

log = logging.getLogger(__name__)

_EVERY_SECONDS = 0.5


class Answer(NamedTuple):
    """End offsets, as they were at some moment between two times in epoch ms."""

    ends: dict[TopicAndPartition, int]
    asked: int
    answered: int


class EndWatch:
    """Only a broker's answer shows a silence. An outage, too, brings no records."""

    def __init__(self, app: Application) -> None:
        self._app = app
        self._asking: Future[Answer] | None = None
        self._ask_at = 0.0

    def poll(self) -> Answer | None:
        """An answer that has come since the last call. Never blocks."""
        if self._asking is None and time.monotonic() >= self._ask_at:
            self._ask_at = time.monotonic() + _EVERY_SECONDS
            self._asking = in_background("ends", self._ask)
        if self._asking is None or not self._asking.done():
            return None
        asking, self._asking = self._asking, None
        try:
            return asking.result()
        except KafkaException as failure:
            log.debug("the input's ends are not known just now: %s", failure)
            return None

    def _ask(self) -> Answer:
        admin, asked = self._app.admin, now_ms()
        tps = partitions_of(admin, self._app.settings.input_topics)
        return Answer(ends(admin, tps), asked, now_ms())
