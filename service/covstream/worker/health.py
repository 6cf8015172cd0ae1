"""Whether the worker is alive and ready, and whether Kafka answers it."""

import logging
import threading
import time

from confluent_kafka import KafkaException

from covstream.errors import CovstreamError
from covstream.kafka.application import Application
from covstream.kafka.offsets import ends
from covstream.kafka.replies import refresh

log = logging.getLogger(__name__)

STALL_SECONDS = 120
_PROBE_SECONDS = 2
_QUIET_SECONDS = 5  # a leader that is moving fails a request for a moment


class Health:
    """What the worker says of itself. Times are those of `time.monotonic`."""

    def __init__(self) -> None:
        self.ready = False
        now = time.monotonic()
        self.last_beat = self.last_commit = self.last_contact = self.last_silence = now
        self.uncommitted_since: float | None = None
        """When the first transaction since the last commit began."""

    def beat(self) -> None:
        self.last_beat = time.monotonic()

    @property
    def alive(self) -> bool:
        """Whether the loop turns, and commits if Kafka answers. No restart mends an outage."""
        now = time.monotonic()
        stuck_since = max(self.uncommitted_since or now, self.last_silence)
        return now - min(self.last_beat, stuck_since) < STALL_SECONDS


def probe_kafka(app: Application, health: Health, stop: threading.Event) -> None:
    """Until `stop` is set, keep asking the delta partitions' leaders whether they are there."""
    tps = [(app.settings.delta_topic, number) for number in range(app.delta_partitions)]
    health.last_contact, away = time.monotonic(), False
    while not stop.wait(_PROBE_SECONDS):
        try:
            ends(app.admin, tps)
        except (KafkaException, CovstreamError) as failure:
            health.last_silence = time.monotonic()
            if not away and health.last_silence - health.last_contact > _QUIET_SECONDS:
                log.warning("Kafka is not answering", extra={"cause": str(failure)})
                away = True
            refresh(app.admin)
        else:
            if away:
                seconds = round(time.monotonic() - health.last_contact)
                log.info("Kafka is answering again", extra={"seconds": seconds})
            health.last_contact, away = time.monotonic(), False
