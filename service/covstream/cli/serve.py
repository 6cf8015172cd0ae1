"""`covstream serve`: the latest snapshots over HTTP, and as Prometheus gauges."""

import argparse
import logging
from functools import partial

from prometheus_client import CollectorRegistry, ProcessCollector

from covstream import __version__
from covstream.cli.flags import CLUSTER, add_setting_flags, settings_from
from covstream.cli.interrupts import stop_on_signals
from covstream.client.changes import Changes
from covstream.errors import CovstreamError
from covstream.listener import listening
from covstream.records.messages import stream_name
from covstream.settings import PREFIX
from covstream.view.gauges import Gauges
from covstream.view.latest import Latest
from covstream.view.routes import answer
from covstream.worker.logs import logging_as_json

log = logging.getLogger(__name__)
_PORT = 9465  # beside a worker's


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "streams",
        metavar="STREAM",
        nargs="*",
        help="names, or patterns such as 'plant-*', of the streams that get gauges (default: all)",
    )
    add("--feature", metavar="NAME", action="append", help="gauges for it only; repeatable")
    add("--max-series", metavar="N", type=int, default=10_000, help="cap (default: %(default)s)")
    add("--http-host", help=f"address to listen on (default: loopback) [{PREFIX}HTTP_HOST]")
    add("--http-port", help=f"port to listen on (default: {_PORT}) [{PREFIX}HTTP_PORT]")
    add_setting_flags(parser, *CLUSTER, "output_topic")


def run(args: argparse.Namespace) -> int:
    if args.max_series < 0:
        raise CovstreamError("--max-series takes a count of 0 or more")
    settings = settings_from(args, http_host=args.http_host)
    port = settings.http_port if "http_port" in settings.model_fields_set else _PORT
    patterns = [stream_name(name.encode(errors="surrogateescape")) for name in args.streams]
    stop = stop_on_signals()
    with logging_as_json(settings.log_level), Changes(settings) as changes:
        latest, registry = Latest(changes), CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(Gauges(latest, patterns, args.feature or (), args.max_series))
        with listening(settings.http_host, port, registry, partial(answer, latest)) as port:
            facts = {"version": __version__, "topic": changes.topic, "http_port": port}
            log.info("starting", extra=facts | {"max_series": args.max_series})
            while not stop.is_set():
                latest.follow(0.25)
    return 0
