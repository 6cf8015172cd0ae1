"""`covstream run`: the worker."""

import argparse
import logging
import os
import signal
import threading

from covstream import __version__
from covstream.cli.flags import CLUSTER, STATISTICS, add_setting_flags, settings_from
from covstream.errors import CovstreamError
from covstream.settings import PREFIX

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    topics = "input_topics", "output_topic", "input_format"
    add_setting_flags(parser, *CLUSTER, "features", *topics, *STATISTICS, "http_port")


def run(args: argparse.Namespace) -> int:
    stop = threading.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda *_: stop.set())
    settings = settings_from(args)
    if not settings.features:
        raise CovstreamError(f"set {PREFIX}FEATURES or --features, such as temp,dewp,humid or 16")

    # These take a second to import: a mistake is reported, and a signal heeded, before that.
    from covstream.kafka.background import all_finish
    from covstream.worker.health import Health
    from covstream.worker.http import serve
    from covstream.worker.logs import log_as_json
    from covstream.worker.loop import run_worker
    from covstream.worker.metrics import Metrics

    log_as_json(settings.log_level)
    metrics, health = Metrics(), Health()
    with serve(settings.http_host, settings.http_port, metrics.registry, health) as server:
        try:
            log.info(
                "starting",
                extra={
                    "version": __version__,
                    "application": settings.application_id,
                    "http_port": server.server_address[1],
                },
            )
            run_worker(settings, metrics, health, stop)
        finally:
            stop.set()
            server.shutdown()
    finished = all_finish()
    log.info("stopped")
    if not finished:  # the compiler or a client is still at work, and would crash an orderly exit
        os._exit(0)
    return 0
