"""`covstream watch`: the output topic as a list of streams, or one stream in detail."""

import argparse
import os
import sys
import time
from collections.abc import Iterable
from fnmatch import fnmatchcase

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from covstream.cli.flags import CLUSTER, add_setting_flags, settings_from
from covstream.cli.interrupts import until_interrupted
from covstream.client.changes import Changes, parse
from covstream.clock import now_ms
from covstream.errors import CovstreamError, printable
from covstream.records.messages import name_bytes, stream_name
from covstream.records.wide import whole_json
from covstream.terminal.board import Board
from covstream.terminal.detail import plain_line
from covstream.terminal.text import is_interactive, json_line, terminal

_FRAME_SECONDS = 0.25
_PIPE_WIDTH = 160  # in which no column is left out
_OUTAGE = Text("Kafka is not answering; what follows may be out of date.", "bold red")


class _Choice:
    """The streams that match STREAM, until one turns out to have that very name."""

    def __init__(self, text: str | None) -> None:
        # A name typed as raw bytes is the same stream as its escaped form.
        self.text = text and stream_name(name_bytes(text))
        self.named: dict[bytes, None] = {}
        """The keys that have that name."""

    def __contains__(self, name: object) -> bool:
        if self.text is None or name == self.text:
            return True
        return not self.named and fnmatchcase(str(name), self.text)

    def among(
        self, changes: Iterable[tuple[bytes, bytes | None]]
    ) -> list[tuple[bytes, bytes | None]]:
        changes = list(changes)
        self.named |= {key: None for key, _ in changes if stream_name(key) == self.text}
        return [(key, value) for key, value in changes if stream_name(key) in self]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "stream",
        metavar="STREAM",
        nargs="?",
        help="a stream to show in detail, or a pattern such as 'pump-*' of those to list",
    )
    parser.add_argument("--json", action="store_true", help="print snapshots as JSON lines")
    parser.add_argument("--once", action="store_true", help="each stream's latest, then exit")
    add_setting_flags(parser, *CLUSTER, "output_topic")


def run(args: argparse.Namespace) -> int:
    console, choice = terminal(), _Choice(args.stream)
    with Changes(settings_from(args), choice) as changes:
        if args.once:
            _once(changes, choice, args.json, console)
        else:
            with until_interrupted():
                if args.json or not is_interactive(console):
                    _follow(changes, choice, args.json)
                else:
                    _draw(changes, choice, console)
    return 0


def _once(changes: Changes, choice: _Choice, as_json: bool, console: Console) -> None:
    latest, board = choice.among(changes.catch_up().items()), Board()
    if choice.text is not None and not latest:
        raise CovstreamError(
            f"{changes.topic} has no snapshot of stream {choice.text}; "
            "`covstream watch --once` lists the streams"
        )
    if not latest:
        print(f"{changes.topic} has no snapshots yet", file=sys.stderr)
    elif as_json:
        for key, value in latest:
            _print_change(key, value, as_json)
    else:
        for key, value in latest:
            board.take(key, value, changes.published(key))
        if not console.file.isatty() and "COLUMNS" not in os.environ:
            console.width = _PIPE_WIDTH
        console.print(_picture(board, choice, console.width, sys.maxsize, now_ms()))


def _follow(changes: Changes, choice: _Choice, as_json: bool) -> None:
    announced = False
    while True:
        for key, value in choice.among(changes.next(_FRAME_SECONDS)):
            _print_change(key, value, as_json)
        sys.stdout.flush()
        if not changes.exists and not announced:
            print(_waiting(changes), file=sys.stderr)
            announced = True


def _draw(changes: Changes, choice: _Choice, console: Console) -> None:
    board, now = Board(), now_ms()
    with Live(console=console, screen=True, auto_refresh=False) as live:
        while True:
            if changes.answering:  # An outage is not the streams' silence.
                now = now_ms()
            head = [] if changes.answering else [_OUTAGE]
            count = f"{len(board):,} stream{'s' * (len(board) != 1)}, worst first"
            hint = f"{count}. `watch STREAM` shows one in detail. Ctrl-C ends."
            foot = [] if choice.named else [Text(hint, "dim", no_wrap=True)]
            height = console.height - len(head) - len(foot)
            body = [_picture(board, choice, console.width, height, now), *foot]
            live.update(Group(*head, *(body if board else [_waiting(changes)])), refresh=True)
            next_frame = time.monotonic() + _FRAME_SECONDS
            while (left := next_frame - time.monotonic()) > 0:
                # The workers' clocks matter only for what was published before this started.
                is_history = not changes.started
                for key, value in choice.among(changes.next(left)):
                    board.take(key, value, changes.published(key) if is_history else now_ms())


def _picture(board: Board, choice: _Choice, width: int, height: int, now: int) -> RenderableType:
    if not choice.named:
        return board.listing(width, height, now)
    # Two keys can have one name, such as the bytes ff fe and the text that spells them.
    height //= len(choice.named)
    return Group(*(board.detail(key, width, height, now) for key in choice.named))


def _print_change(key: bytes, value: bytes | None, as_json: bool) -> None:
    if value is None:
        # JSON output holds snapshots only, so that every line has the same shape.
        notice = f"{printable(stream_name(key))}: removed"
        print(notice, file=sys.stderr if as_json else sys.stdout)
    elif snapshot := parse(key, value):
        print(json_line(whole_json(value)) if as_json else plain_line(snapshot))


def _waiting(changes: Changes) -> str:
    if not changes.exists:
        return f"Waiting for a worker to create topic {changes.topic}"
    return f"{'Waiting for a snapshot on' if changes.started else 'Reading'} {changes.topic}"
