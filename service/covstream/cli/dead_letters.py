"""`covstream dead-letters`: lists the refused records with their reasons, or resends them."""

import argparse
import base64
import json
import sys
from collections import Counter

from covstream.cli.flags import CLUSTER, add_setting_flags, settings_from
from covstream.client.dead_letters import resend, waiting
from covstream.errors import printable
from covstream.records.dead_letter import DeadLetter
from covstream.records.messages import Reason, stream_name
from covstream.terminal.text import terminal

_PREVIEW_BYTES = 100


def configure(parser: argparse.ArgumentParser) -> None:
    reasons = [reason.value for reason in Reason]
    parser.add_argument(
        "--reason", choices=reasons, metavar="REASON", help=f"only one of: {', '.join(reasons)}"
    )
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--json", action="store_true", help="print whole records as JSON lines")
    action.add_argument("--resend", action="store_true", help="send each back to the input, once")
    add_setting_flags(parser, *CLUSTER, "input_topics", "dead_letter_topic")


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    if args.resend:
        sent = resend(settings, args.reason)
        again = "; any that are refused again become new dead letters" if sent else ""
        print(f"dead letters resent: {sent:,}{again}", file=sys.stderr)
        return 0
    counts: Counter[str] = Counter()
    output = terminal().file
    for letter, _, _ in waiting(settings, args.reason):
        counts[letter.reason] += 1
        print(_as_json(letter) if args.json else _as_text(letter), file=output)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.most_common())
    output.flush()
    print(
        printable(f"waiting in {settings.dead_letter_topic}: {reasons or 'none'}"), file=sys.stderr
    )
    return 0


def _as_text(letter: DeadLetter) -> str:
    value = letter.value or b""
    preview = value[:_PREVIEW_BYTES].decode(errors="backslashreplace")
    if len(value) > _PREVIEW_BYTES:
        preview += f"... ({len(value):,} bytes)"
    columns = (
        letter.reason,
        f"{letter.topic}[{letter.partition}]@{letter.offset}",
        stream_name(letter.key or b""),
        letter.detail,
        preview,
    )
    return "\t".join(map(printable, columns))


def _as_json(letter: DeadLetter) -> str:
    fields = letter._asdict()
    del fields["key"], fields["value"]
    fields |= _text_or_base64("key", letter.key) | _text_or_base64("value", letter.value)
    fields["headers"] = [{"name": n} | _text_or_base64("value", v) for n, v in letter.headers]
    return json.dumps(fields)


def _text_or_base64(field: str, data: bytes | None) -> dict[str, str | None]:
    try:
        return {field: None if data is None else data.decode()}
    except UnicodeDecodeError:
        return {f"{field}_base64": base64.b64encode(data or b"").decode()}
