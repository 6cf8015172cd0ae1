"""Starts a worker, and gives it a new life whenever its group clients can no longer be used."""

import logging
import threading
import uuid
from concurrent.futures import wait
from functools import partial

from covstream.decode.decoder import Decoder
from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.replies import PATIENCE_SECONDS, patiently
from covstream.records.snapshot import SnapshotWriter
from covstream.settings import Settings
from covstream.steps.budget import Budget
from covstream.steps.offline import warm_up
from covstream.worker.application import open_application
from covstream.worker.health import Health, probe_kafka
from covstream.worker.loop import RETRY_SECONDS, Kit, Worker, note_loss
from covstream.worker.membership import Fenced
from covstream.worker.memory import (
    container_limit,
    limit_heaps,
    release_when_near,
    tune_for_batches,
)
from covstream.worker.metrics import Metrics

log = logging.getLogger(__name__)


def run_worker(settings: Settings, metrics: Metrics, health: Health, stop: threading.Event) -> None:
    """Work until `stop` is set. Raises CovstreamError for a fault that needs the operator."""
    limit_heaps()
    if limit := settings.memory_limit or container_limit():
        in_background("memory", partial(release_when_near, limit, stop))
    starting = in_background("start", partial(_start, settings, limit, stop))
    while not wait([starting], timeout=0.1).done:
        health.beat()
        if stop.is_set():
            return
    if stop.is_set():
        return
    kit = starting.result()
    tune_for_batches()
    metrics.max_streams.set(kit.budget.streams)
    metrics.state_budget.set(kit.budget.state_bytes if kit.budget.stream_bytes else 0)
    in_background("probe", partial(probe_kafka, kit.app, health, stop))
    while not stop.is_set():
        worker = Worker(kit, metrics, health, stop)
        try:
            worker.run()
        except Fenced as problem:
            note_loss(metrics, problem)
        finally:
            worker.close()
        stop.wait(RETRY_SECONDS)


def _start(settings: Settings, limit: int | None, stop: threading.Event) -> Kit:
    """Wait for Kafka and for the kernels. It blocks, so it runs beside the one who heeds `stop`."""
    # These come first, so that a missing extra or a bad calibration table shows at once.
    decoder, writer = Decoder(settings), SnapshotWriter(settings)
    seconds = settings.startup_timeout / 1000
    admin = clients.connect(settings, seconds, stop.is_set)
    opening = partial(open_application, settings, admin, stop)
    app = patiently(settings, admin, opening, max(seconds, PATIENCE_SECONDS))
    budget = Budget.of(settings, app.shape, limit)
    log.info("streams are limited", extra={"most": budget.streams, "memory_limit": limit})
    warm_up(settings)
    return Kit(app, decoder, writer, budget, f"{settings.application_id}.{uuid.uuid4().hex}")
