"""`covstream watch`: the output topic as a list of streams, or one stream in detail."""

import argparse
import heapq
import sys
import time

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from covstream.cli.flags import CLUSTER, add_setting_flags, settings_from
from covstream.cli.interrupts import until_interrupted
from covstream.client.changes import Changes, parse
from covstream.errors import CovstreamError, printable
from covstream.records.messages import stream_name
from covstream.view.streams import plain_line, stream_detail, stream_list
from covstream.view.text import is_interactive, json_line, terminal

_FRAME_SECONDS = 0.25
_OUTAGE = Text("Kafka is not answering; what follows may be out of date.", "bold red")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stream", metavar="STREAM", nargs="?", help="show this one in detail")
    parser.add_argument("--json", action="store_true", help="print snapshots as JSON lines")
    parser.add_argument("--once", action="store_true", help="each stream's latest, then exit")
    add_setting_flags(parser, *CLUSTER, "output_topic")


def run(args: argparse.Namespace) -> int:
    console = terminal()
    # A name typed as raw bytes is the same stream as its escaped form.
    stream = args.stream and stream_name(args.stream.encode(errors="surrogateescape"))
    only = None if stream is None else {stream}
    with Changes(settings_from(args), only) as changes:
        if args.once:
            _once(changes, stream, args.json, console)
        elif args.json or not is_interactive(console):
            with until_interrupted():
                _follow(changes, args.json)
        else:
            with (
                until_interrupted(),
                Live(console=console, screen=True, auto_refresh=False) as live,
            ):
                while True:
                    screen = _screen(changes, stream, *console.size)
                    live.update(
                        screen if changes.answering else Group(_OUTAGE, screen), refresh=True
                    )
                    next_frame = time.monotonic() + _FRAME_SECONDS
                    while (left := next_frame - time.monotonic()) > 0:
                        changes.next(left)
    return 0


def _once(changes: Changes, stream: str | None, as_json: bool, console: Console) -> None:
    latest = changes.catch_up()
    if stream is not None and not latest:
        raise CovstreamError(
            f"{changes.topic} has no snapshot of stream {stream}; "
            "`covstream watch --once` lists the streams"
        )
    if not latest:
        print(f"{changes.topic} has no snapshots yet", file=sys.stderr)
    elif as_json:
        for key, value in latest.items():
            _print_change(key, value, as_json)
    else:
        snapshots = [s for key, value in latest.items() if (s := parse(key, value))]
        if stream is None:
            console.print(stream_list(snapshots, console.width))
        elif snapshots:
            console.print(stream_detail(snapshots[0], console.width, sys.maxsize))


def _follow(changes: Changes, as_json: bool) -> None:
    announced = False
    while True:
        for key, value in changes.next(_FRAME_SECONDS):
            _print_change(key, value, as_json)
        sys.stdout.flush()
        if not changes.exists and not announced:
            print(_waiting(changes), file=sys.stderr)
            announced = True


def _print_change(key: bytes, value: bytes | None, as_json: bool) -> None:
    if value is None:
        # JSON output holds snapshots only, so that every line has the same shape.
        notice = f"{printable(stream_name(key))}: removed"
        print(notice, file=sys.stderr if as_json else sys.stdout)
    elif snapshot := parse(key, value):
        print(json_line(value) if as_json else plain_line(snapshot))


def _waiting(changes: Changes) -> str:
    if not changes.exists:
        return f"Waiting for a worker to create topic {changes.topic}"
    return f"{'Waiting for a snapshot on' if changes.started else 'Reading'} {changes.topic}"


def _screen(changes: Changes, stream: str | None, width: int, height: int) -> RenderableType:
    keys = heapq.nsmallest(max(1, height - 3), changes.latest) if changes.started else []
    snapshots = [s for key in keys if (s := parse(key, changes.latest[key]))]
    if not snapshots:
        return Text(_waiting(changes))
    if stream is not None:
        return stream_detail(snapshots[0], width, height)
    count = f"{len(snapshots):,} of {len(changes.latest):,} streams"
    footer = f"{count}. `covstream watch STREAM` shows one in detail. Ctrl-C ends."
    return Group(stream_list(snapshots, width), "", Text(footer, "dim", no_wrap=True))
