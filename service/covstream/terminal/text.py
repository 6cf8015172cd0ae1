"""Names, numbers and tables as terminal text. Nothing from a record is ever markup."""

import io
import json
import math
import re
import sys
from datetime import UTC, datetime, timedelta

from rich.console import Console
from rich.style import StyleType
from rich.table import Table
from rich.text import Text

from covstream.client import Window
from covstream.clock import now_ms
from covstream.errors import printable
from covstream.records.messages import DRIFT_LEVEL

UNDEFINED = "-"
_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}


def terminal() -> Console:
    """Standard output, set to show `?` for what it cannot encode. Rich honours NO_COLOR."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    return Console(markup=False, emoji=False, highlight=False)


def is_interactive(console: Console) -> bool:
    """Whether a screen can be redrawn there. FORCE_COLOR does not make a pipe one."""
    return console.file.isatty() and not console.is_dumb_terminal


def json_line(value: bytes) -> str:
    r"""JSON as one line of printable ASCII.

    >>> print(json_line('{"é\x7f":\n1}'.encode()))
    {"\u00e9\u007f": 1}
    """
    text = re.sub(r"[\t\r\n]", " ", value.decode())
    return re.sub(r"[^ -~]", lambda found: json.dumps(found[0])[1:-1], text)


def name(text: str, width: int, style: StyleType = "") -> Text:
    """A name from a record, cut in the middle to about `width`: names often differ at the end."""
    text = printable(text)
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"
    return one_line(Text(text, style), width)  # Wide characters take two cells.


def one_line(text: Text, width: int) -> Text:
    text.truncate(width, overflow="ellipsis")
    return text


def number(value: float | None, form: str = ".5g") -> str:
    return UNDEFINED if value is None or math.isnan(value) else format(value, form)


def moment(epoch_ms: int | None) -> str:
    """An event time, in UTC.

    >>> moment(1388444400000)
    '2013-12-30 23:00:00'
    """
    if epoch_ms is None:
        return UNDEFINED
    try:
        at = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=epoch_ms)
    except OverflowError:
        return f"{epoch_ms} ms"
    return f"{at:%Y-%m-%d %H:%M:%S}"


def recent_moment(epoch_ms: int | None) -> str:
    """An event time in UTC, without the date if that is today's."""
    return moment(epoch_ms).removeprefix(moment(now_ms())[: len("2013-12-30 ")])


def rough_duration(ms: int) -> str:
    """In the largest unit of which it is at least two.

    >>> rough_duration(90_500), rough_duration(7_300_000)
    ('90s', '2h')
    """
    return next((f"{ms // size}{unit}" for unit, size in _UNITS.items() if ms >= 2 * size), "1ms")


def duration(ms: int) -> str:
    """In the largest unit that divides it.

    >>> duration(90_000), duration(86_400_000), duration(250)
    ('90s', '1d', '250ms')
    """
    return next(f"{ms // size}{unit}" for unit, size in _UNITS.items() if ms % size == 0)


def drifting(window: Window | None) -> bool:
    return bool(window and window.drift_p_value is not None and window.drift_p_value <= DRIFT_LEVEL)


def drift(window: Window | None) -> Text:
    """The drift p-value, marked with `!` where it is small."""
    value = number(window.drift_p_value if window else None, ".2f")
    return Text(f"{value}!", "bold red") if drifting(window) else Text(value)


def table(*headings: str, left: int = 1) -> Table:
    """A borderless table whose first `left` columns hold text, and the others numbers."""
    result = Table(box=None, pad_edge=False, header_style="bold")
    for i, heading in enumerate(headings):
        result.add_column(Text(heading), justify="left" if i < left else "right", no_wrap=True)
    return result
