"""`covstream demo`: a broker, a worker, a feed and the web page, all gone when it ends."""

import argparse
import math
import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain, combinations

from prometheus_client import CollectorRegistry
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import SAMPLING, STATISTICS, add_setting_flags, settings_from
from covstream.cli.interrupts import until_interrupted
from covstream.cli.offline import read_through
from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.listener import listening
from covstream.local import feeds, plant
from covstream.local.broker import HOST
from covstream.local.java import Unavailable
from covstream.local.sandbox import InProcessSandbox, KafkaSandbox
from covstream.settings import Settings
from covstream.terminal.demo import Scoreboard
from covstream.terminal.text import is_interactive, terminal
from covstream.web.site import Site

_UNATTENDED_SECONDS = 35  # in which the plant's first fault comes and goes
_STALL_SECONDS = 60
_TURN_SECONDS = 0.02
_FRAME_SECONDS = 0.2
_PLAIN_SECONDS = 2
_UNSAMPLED = dict.fromkeys(["series_field", "stream", "sample", "fill", "change"])

Sandbox = KafkaSandbox | InProcessSandbox
Feed = plant.PlantFeed | feeds.TickFeed | feeds.FileFeed


class _CorrelationBoard(Scoreboard):
    """Its plain lines give every correlation, as the picture does."""

    def lines(self) -> list[str]:
        pairs = [
            f"{one}-{other} {snapshot.correlation[k, m]:.2f}"
            for snapshot in self.worst()
            for (k, one), (m, other) in combinations(enumerate(snapshot.features), 2)
        ]
        return [*super().lines(), f"correlations: {', '.join(pairs) or 'none yet'}"]


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser, optional=True)
    parser.add_argument(
        "--seconds",
        type=float,
        metavar="N",
        help="feed for this long (default: until Ctrl-C; with no terminal, "
        f"{_UNATTENDED_SECONDS} seconds or the whole file)",
    )
    parser.add_argument(
        "--ticks", action="store_true", help="show trades turning into a correlation of returns"
    )
    parser.add_argument("--no-browser", action="store_true", help="do not open the web page")
    add_setting_flags(parser, *STATISTICS, *SAMPLING, "anomaly_rate", "anomaly_baseline")


def run(args: argparse.Namespace) -> int:
    if args.seconds is not None and not args.seconds > 0:
        raise CovstreamError(f"--seconds must be more than 0, not {args.seconds:g}")
    if args.file is None and (args.features or args.key_column or args.time_column):
        raise CovstreamError("--features, --key-column and --time-column need a FILE")
    if args.file is None and any(getattr(args, name) for name in SAMPLING):
        raise CovstreamError("--sample, --fill, --grace and --change need a FILE")
    if args.file and args.ticks:
        raise CovstreamError("--ticks makes its own trades; give a FILE with --series-column")
    console = terminal()
    unattended = not is_interactive(console)
    seconds = args.seconds or (_UNATTENDED_SECONDS if unattended and not args.file else math.inf)
    with until_interrupted(), ExitStack() as stack:
        feed: Feed
        board, story = Scoreboard(), ""
        if args.ticks:
            sandbox = _start(settings_from(args, **feeds.TICK_SETTINGS), stack)
            feed = feeds.TickFeed(sandbox.settings)
            board, story = _CorrelationBoard(), feeds.TICK_STORY
        elif args.file is None:
            args.setting_defaults = plant.SETTINGS
            wanted = settings_from(args, features="*")
            sandbox = _start(wanted.model_copy(update=_UNSAMPLED), stack)
            feed, story = plant.PlantFeed(sandbox.settings), plant.STORY
            with Site(sandbox.settings) as unseen:  # so that the page's charts start after the past
                deque(_turns(sandbox, unseen, feed, Scoreboard(), 0, unattended), maxlen=0)
        else:
            wanted = settings_from(args)
            source = stack.enter_context(open_file(args, wanted))
            wanted, chunks = read_through(source, wanted)
            first = next(chunks)  # Most mistakes show here, before Kafka has been started.
            fields = {"series_field": "series" if source.is_long else None, "value_field": "value"}
            sandbox = _start(wanted.model_copy(update=fields), stack)
            feed = feeds.FileFeed(sandbox.settings, chain([first], chunks))
        site = stack.enter_context(Site(sandbox.settings))
        port = stack.enter_context(listening(HOST, 0, CollectorRegistry(), site.answer))
        page = f"http://{HOST}:{port}/"
        print(f"The web page is at {page}", flush=True)
        if _has_desktop() and not args.no_browser:
            _open(page)
        turns = _turns(sandbox, site, feed, board, seconds, unattended)
        stack.callback(turns.close)
        with until_interrupted():
            if unattended:
                _print_lines(turns, board)
            else:
                _draw(
                    turns,
                    board,
                    f"{sandbox.title}\nThe web page is at {page}\n{story}".strip(),
                    console,
                )
        print(_outcome(sandbox, feed, board), *filter(None, [story]), sep="\n", flush=True)
        if unattended:
            print(*board.lines(), sep="\n", flush=True)
        else:
            console.print(board.picture(console.width, console.height - 4))
        if args.file and feed.done:
            tell(source.summary())
        if sandbox.refused:
            tell(f"refused rows: {sandbox.refused:,}; `covstream compute` says why")
    return 0


def _has_desktop() -> bool:
    if sys.platform in ("darwin", "win32"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def _open(page: str) -> None:
    """From another process, so that the browser neither writes on the screen nor gets Ctrl-C."""
    command, nothing = [sys.executable, "-I", "-m", "webbrowser", "-t", page], subprocess.DEVNULL
    opener = subprocess.Popen(
        command, stdin=nothing, stdout=nothing, stderr=nothing, start_new_session=True
    )
    threading.Thread(target=opener.wait, daemon=True).start()


def _outcome(sandbox: Sandbox, feed: Feed, board: Scoreboard) -> str:
    if sandbox.settings.sample:
        made = f"{board.rows:,} sampled rows in the snapshots"
        return f"{feed.sent:,} records sent, {made}; the last intervals are still open"
    on_the_way = feed.rows - board.rows - sandbox.refused
    rest = f", {on_the_way:,} still on their way" if on_the_way else ""
    return f"{feed.rows:,} rows sent, {board.rows:,} in the snapshots{rest}"


def _start(wanted: Settings, stack: ExitStack) -> Sandbox:
    try:
        with ExitStack() as attempt:
            sandbox = KafkaSandbox(wanted, attempt, tell)
            stack.push(attempt.pop_all())
    except Unavailable as error:
        tell(f"Apache Kafka cannot be had here: {error}")
        tell("Falling back to librdkafka's in-process cluster: no transactions or checkpoints.")
        return InProcessSandbox(wanted, stack, tell)
    tell(f"Running on {sandbox.title}.")
    return sandbox


def _turns(
    sandbox: Sandbox, site: Site, feed: Feed, board: Scoreboard, seconds: float, unattended: bool
) -> Generator[float, None, None]:
    """Feed and read, yielding the time after each turn, until what was sent has been counted."""
    producer = clients.producer(sandbox.settings)
    start = time.monotonic()
    counted = idle_turns = 0
    try:
        while True:
            now = time.monotonic() - start
            for record in (due := feed.due(min(now, seconds))):
                clients.produce(producer, record)
            producer.poll(0)
            sandbox.step()
            board.add({stream.key: stream.value for stream in site.follow(_TURN_SECONDS)}, now)
            yield now
            if counted != (counted := board.rows + sandbox.refused) or counted >= feed.rows:
                idle_turns = 0
            elif (idle_turns := idle_turns + 1) * _TURN_SECONDS > _STALL_SECONDS:
                raise CovstreamError(f"the demo has stalled at {counted:,} rows; run it again")
            is_over = now >= seconds or (feed.done and unattended)
            if is_over and not due and counted >= feed.rows:
                return
    finally:
        producer.purge()
        producer.flush(1)


def _print_lines(turns: Iterator[float], board: Scoreboard) -> None:
    due: float = _PLAIN_SECONDS
    for now in turns:
        if now >= due:
            print(board.status(), *board.lines(), sep="\n  ", flush=True)
            due = now + _PLAIN_SECONDS


def _draw(turns: Iterator[float], board: Scoreboard, title: str, console: Console) -> None:
    due = 0.0
    with Live(console=console, screen=True, auto_refresh=False) as live:
        for now in turns:
            if now >= due:
                width, height = console.size
                heading = Text.assemble(("covstream demo", "bold"), f" on {title}")
                status = Text.assemble(board.status(), (".  Ctrl-C ends.", "dim"))
                left = height - len(heading.wrap(console, width)) - 2
                screen = Group(heading, status, "", board.picture(width, left))
                live.update(screen, refresh=True)
                due = now + _FRAME_SECONDS
