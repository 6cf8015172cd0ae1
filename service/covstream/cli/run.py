"""`covstream run`: the worker."""

import argparse
import logging
import os
from functools import partial

from covstream import __version__
from covstream.cli.flags import EVERY_SETTING, add_setting_flags, settings_from
from covstream.cli.interrupts import stop_on_signals

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add_setting_flags(parser, *EVERY_SETTING, features="*")


def run(args: argparse.Namespace) -> int:
    stop = stop_on_signals()
    settings = settings_from(args)

    # These take a second to import: a mistake is reported, and a signal heeded, before that.
    from covstream.kafka.background import all_finish
    from covstream.listener import listening
    from covstream.worker.health import Health
    from covstream.worker.http import answer
    from covstream.worker.logs import logging_as_json
    from covstream.worker.metrics import Metrics
    from covstream.worker.run import run_worker

    metrics, health = Metrics(), Health()
    metrics.follow(health)
    metrics.alpha.set(settings.alpha)
    address = settings.http_host, settings.http_port
    with (
        logging_as_json(settings.log_level),
        listening(*address, metrics.registry, partial(answer, health)) as port,
    ):
        facts = {
            "version": __version__,
            "application": settings.application_id,
            "http_port": port,
            "settings": settings.model_dump(mode="json", exclude_defaults=True),
        }
        log.info("starting", extra=facts)
        try:
            run_worker(settings, metrics, health, stop)
        finally:
            stop.set()
    finished = all_finish()
    log.info("stopped")
    if not finished:  # the compiler or a client is still at work, and would crash an orderly exit
        os._exit(0)
    return 0
