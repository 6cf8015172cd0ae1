"""Starts a worker, and starts its loop anew whenever its group clients can no longer be used."""

import gc
import logging
import threading
import uuid
from concurrent.futures import wait
from contextlib import closing
from functools import partial

from covstream.decode.decoder import Decoder
from covstream.estimators.bounds import calibration
from covstream.kafka import clients
from covstream.kafka.application import Application, open_application
from covstream.kafka.background import in_background
from covstream.kafka.batch_reader import compile_reader
from covstream.kafka.replies import PATIENCE_SECONDS, patiently
from covstream.pipeline.budget import Budget
from covstream.pipeline.offline import warm_up
from covstream.settings import Settings
from covstream.worker.abandoned import transactional_id
from covstream.worker.commits import RETRY_SECONDS, Commits, note_loss
from covstream.worker.health import Health, probe_kafka
from covstream.worker.loop import Worker
from covstream.worker.membership import Fenced
from covstream.worker.memory import (
    container_limit,
    limit_heaps,
    release_when_near,
    tune_for_batches,
)
from covstream.worker.merge_side import MergeSide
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
    app, decoder, budget = starting.result()
    tune_for_batches()
    metrics.max_streams.set(budget.streams)
    metrics.state_budget.set(budget.state_bytes if budget.stream_bytes else 0)
    in_background("probe", partial(probe_kafka, app, health, stop))
    # The groups do the fencing, so this has only to be unique. As it lasts, a transaction that was
    # given up is ended at once, and not at its timeout.
    name = uuid.uuid4().hex
    while not stop.is_set():
        merge = MergeSide(app, metrics, budget, name)
        commits = Commits(app, metrics, health, stop, transactional_id(app, name))
        with closing(Worker(app, decoder, merge, commits, metrics, health)) as worker:
            try:
                worker.run(stop)
            except Fenced as problem:
                note_loss(metrics, problem)
        del worker, merge, commits
        if not stop.wait(RETRY_SECONDS):
            gc.collect()  # a cycle through a traceback would keep the old state beside the new


def _start(
    settings: Settings, limit: int | None, stop: threading.Event
) -> tuple[Application, Decoder, Budget]:
    """Wait for Kafka and for the kernels. It blocks, so it runs beside the one who heeds `stop`."""
    # These come first, so that a missing extra or a bad calibration table shows at once.
    decoder = Decoder(settings)
    calibration(settings)
    seconds = settings.startup_timeout / 1000
    admin = clients.connect(settings, seconds, stop.is_set)
    opening = partial(open_application, settings, admin, stop)
    app = patiently(settings, admin, opening, max(seconds, PATIENCE_SECONDS))
    budget = Budget.of(settings, app.shape, limit)
    log.info("streams are limited", extra={"most": budget.streams, "memory_limit": limit})
    warm_up(settings)
    compile_reader()
    return app, decoder, budget
