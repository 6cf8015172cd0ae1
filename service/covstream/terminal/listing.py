"""Streams as a list: what is wrong with them, and then a row of figures for each."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from rich.console import Group, RenderableType
from rich.text import Text

from covstream.client import Snapshot
from covstream.errors import printable
from covstream.terminal.pairs import pair_name, short_names, strongest_pairs, troubles
from covstream.terminal.text import (
    UNDEFINED,
    drift,
    drifting,
    name,
    number,
    one_line,
    recent_moment,
    table,
)

_LEAST_NAME_WIDTH = 12
_PAIR_HEADING = "strongest pair"
_HEADINGS = {
    "corr": "corr\noverall",
    "window": "corr\nwindow",
    "decayed": "corr\nhalf-life",
    "n": "n",
    "skipped": "skipped",
    "window n": "window n",
    "drift p": "drift p",
    "time": "last event\nUTC",
    "warnings": "warnings",
}
_FIRST_TO_GO = "window n", "skipped", "drift p", "warnings", "n", "time", "decayed", "window"


class Row(NamedTuple):
    """All that the list needs of a snapshot, whose matrices may be too large to keep."""

    stream: str
    pair: tuple[str, ...]
    cells: dict[str, Text]
    troubles: tuple[Text, ...]
    notable: frozenset[str]
    """The columns that a narrow screen should try to keep."""

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        short = short_names(snapshot.features)
        pair = next(iter(strongest_pairs(snapshot)), None)
        cells = {
            column: Text(number(estimate.correlation[pair], "+.3f") if pair else UNDEFINED)
            for column, estimate in (
                ("corr", snapshot),
                ("window", snapshot.window),
                ("decayed", snapshot.decayed),
            )
            if estimate
        }
        cells["n"], cells["skipped"] = Text(f"{snapshot.n:,}"), Text(f"{snapshot.skipped:,}")
        cells["time"] = Text(recent_moment(snapshot.event_time))
        if window := snapshot.window:
            cells["window n"], cells["drift p"] = Text(f"{window.n:,}"), drift(window)
        if warnings := snapshot.warnings:
            cells["warnings"] = Text(printable(", ".join(warnings).replace("_", " ")), "yellow")
        notable = {"skipped": snapshot.skipped, "drift p": drifting(window)}
        return cls(
            snapshot.stream,
            tuple(short[snapshot.features[k]] for k in pair or ()),
            cells,
            tuple(troubles(snapshot, short)),
            frozenset(column for column, is_so in notable.items() if is_so),
        )


def stream_list(rows: Sequence[Row], width: int, height: int) -> Group:
    """As many of the rows as fit, in the order given. Troubles get up to half of the lines."""
    troubled = [row for row in rows if row.troubles][: max(1, (height - 2) // 2)]
    parts: list[RenderableType] = [*_troubles(troubled, width), ""] if troubled else []
    rows = rows[: max(1, height - len(parts) - 3)]
    columns, stream_width, pair_width = _layout(rows, width)
    figures = table("stream", _PAIR_HEADING, *(_HEADINGS[column] for column in columns), left=2)
    for row in rows:
        figures.add_row(
            name(row.stream, stream_width, row.troubles[0].style if row.troubles else "cyan"),
            pair_name(row.pair, pair_width) if row.pair else UNDEFINED,
            *(row.cells.get(column, "") for column in columns),
        )
    parts.append(figures)
    warned = [printable(row.stream) for row in rows if "warnings" in row.cells]
    if warned and "warnings" not in columns:
        note = f"bounds may be too narrow in {', '.join(warned)}"
        parts.append(one_line(Text(note, "yellow"), width))
    return Group(*parts)


def _troubles(rows: Sequence[Row], width: int) -> list[Text]:
    names = [name(row.stream, width // 3, "bold") for row in rows]
    longest = max(each.cell_len for each in names)
    for each in names:
        each.align("left", longest + 2)
    return [
        one_line(each + Text("; ").join(row.troubles), width)
        for each, row in zip(names, rows, strict=True)
    ]


def _layout(rows: Sequence[Row], width: int) -> tuple[list[str], int, int]:
    """The columns of figures that fit, and the widths that are left for streams and pairs."""
    widths = {
        column: 2 + max(*map(len, heading.split("\n")), *(cell.cell_len for cell in cells))
        for column, heading in _HEADINGS.items()
        if (cells := [row.cells[column] for row in rows if column in row.cells])
    }
    longest = max([len("stream"), *(Text(printable(row.stream)).cell_len for row in rows)])
    wanted = min(longest, _LEAST_NAME_WIDTH) + 2 + len(_PAIR_HEADING)
    notable = {column for row in rows for column in row.notable}
    for column in sorted(_FIRST_TO_GO[:4], key=notable.__contains__) + list(_FIRST_TO_GO[4:]):
        if sum(widths.values()) + wanted > width:
            widths.pop(column, None)
    room = width - sum(widths.values()) - 2
    stream_width = max(len("stream"), min(longest, room - len(_PAIR_HEADING)))
    return list(widths), stream_width, max(len(_PAIR_HEADING), room - stream_width)
