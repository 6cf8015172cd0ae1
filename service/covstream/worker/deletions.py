"""Deletes the deltas that checkpoints cover."""

import logging
import time
from concurrent.futures import Future
from functools import partial

from confluent_kafka import TopicPartition

from covstream.kafka.application import Application
from covstream.kafka.background import finish_before_exit

log = logging.getLogger(__name__)
_RETRY_SECONDS = 30


class Deletions:
    """Replies come on the client's thread."""

    def __init__(self, app: Application) -> None:
        self._app = app
        self._firsts: dict[int, int] = {}
        self._covered: dict[int, int] = {}
        self._retry_at = 0.0
        self._failing = False

    @property
    def undeleted(self) -> int:
        """How many covered offsets are still in the topic."""
        return sum(max(0, end - self._firsts[n]) for n, end in self._covered.items())

    def open(self, number: int, first: int) -> None:
        self._firsts[number] = self._covered[number] = first

    def close(self, number: int) -> None:
        self._covered.pop(number, None)

    def delete(self, number: int, covered: int) -> None:
        """The checkpoints of all before this offset have been seen committed."""
        if covered > self._covered[number]:
            self._covered[number] = covered
            self._ask(number)

    def retry(self) -> None:
        if time.monotonic() >= self._retry_at:
            for number, covered in self._covered.items():
                if covered > self._firsts[number]:
                    self._ask(number)

    def _ask(self, number: int) -> None:
        self._retry_at, covered = time.monotonic() + _RETRY_SECONDS, self._covered[number]
        request = [TopicPartition(self._app.settings.delta_topic, number, covered)]
        for future in self._app.admin.delete_records(request, request_timeout=10).values():
            finish_before_exit(future)
            future.add_done_callback(partial(self._note, number, covered))

    def _note(self, number: int, covered: int, deletion: Future[object]) -> None:
        if not (problem := deletion.exception()):
            self._firsts[number] = max(self._firsts[number], covered)
        elif not self._failing:
            topic = self._app.settings.delta_topic
            log.warning("covered deltas stay in topic %s for now: %s", topic, problem)
        self._failing = bool(problem)
