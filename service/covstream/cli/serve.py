"""`covstream serve`: a live web page, the latest snapshots as JSON, and Prometheus gauges."""

import argparse
import logging
import re

from prometheus_client import CollectorRegistry, ProcessCollector

from covstream import __version__
from covstream.cli.flags import CLUSTER, MONITORING, add_setting_flags, settings_from
from covstream.cli.interrupts import stop_on_signals
from covstream.client.condition import SILENT_AFTER_MS
from covstream.errors import CovstreamError
from covstream.listener import listening
from covstream.records.messages import name_bytes, stream_name
from covstream.settings import duration_text, milliseconds
from covstream.web.gauges import Gauges
from covstream.web.site import HISTORY_MB, Site
from covstream.worker.logs import logging_as_json

log = logging.getLogger(__name__)
_PORT = 9465  # beside a worker's
_OWN_PATHS = ("streams", "api", "page", "metrics", "healthz", "readyz")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the page").add_argument
    add("--path-prefix", metavar="PATH", default="", help="also answer under this, such as /plant")
    add(
        "--silent-after",
        metavar="DURATION",
        default=duration_text(SILENT_AFTER_MS),
        help="the least time without data after which a stream is silent (default: %(default)s)",
    )
    add(
        "--history-mb",
        metavar="N",
        type=int,
        default=HISTORY_MB,
        help="memory for past correlations (default: %(default)s)",
    )
    add = parser.add_argument_group("gauges").add_argument
    add(
        "streams",
        metavar="STREAM",
        nargs="*",
        help="names, or patterns such as 'plant-*', of the streams that get gauges (default: all)",
    )
    add("--feature", metavar="NAME", action="append", help="gauges for it only; repeatable")
    add("--max-series", metavar="N", type=int, default=10_000, help="cap (default: %(default)s)")
    add_setting_flags(parser, *CLUSTER, "output_topic", "anomaly_topic")
    add_setting_flags(parser, http_port=_PORT)
    add_setting_flags(parser, *MONITORING)


def run(args: argparse.Namespace) -> int:
    if args.max_series < 0:
        raise CovstreamError("--max-series takes a count of 0 or more")
    if args.history_mb < 0:
        raise CovstreamError("--history-mb takes a count of 0 or more")
    try:
        silent_after = milliseconds(args.silent_after)
    except ValueError as error:
        raise CovstreamError(f"--silent-after {error}") from None
    prefix, settings = _prefix(args.path_prefix), settings_from(args)
    patterns = [stream_name(name_bytes(name)) for name in args.streams]
    stop = stop_on_signals()
    with (
        logging_as_json(settings.log_level),
        Site(
            settings, prefix=prefix, history_mb=args.history_mb, silent_after=silent_after
        ) as site,
    ):
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(Gauges(site.latest, patterns, args.feature or (), args.max_series))
        with listening(settings.http_host, settings.http_port, registry, site.answer) as port:
            host = f"[{settings.http_host}]" if ":" in settings.http_host else settings.http_host
            facts = {"version": __version__, "topic": site.latest.topic, "http_port": port}
            page = f"http://{host}:{port}{prefix}/"
            log.info("starting", extra=facts | {"max_series": args.max_series, "page": page})
            while not stop.is_set():
                site.follow(0.25)
    return 0


def _prefix(path: str) -> str:
    """With a slash before it and none after, or empty."""
    parts = [part for part in path.split("/") if part]
    if not all(re.fullmatch(r"[\w~-][\w.~-]*", part, re.ASCII) for part in parts):
        raise CovstreamError(
            "--path-prefix takes a path of letters, digits and -._~, such as /plant"
        )
    if parts and parts[0] in _OWN_PATHS:
        raise CovstreamError(f"--path-prefix cannot start with /{parts[0]}, which serve answers")
    return "".join(f"/{part}" for part in parts)
