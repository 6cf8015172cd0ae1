"""Snapshots as a list of streams, as one stream in detail, and as one plain line."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from covstream.client import Bounds, Snapshot
from covstream.client.snapshot import WARNINGS
from covstream.errors import printable
from covstream.view.heat_map import heat_maps
from covstream.view.text import UNDEFINED, drift, duration, moment, name, number, table

_MOST_PAIRS = 10
_LEAST_PAIR_WIDTH = 15
_FIRST_TO_GO = (
    "bounds",
    "in window",
    "covariance",
    "rows",
    "corr now",
    "next bounds",
    "corr next",
    "corr bounds",
)
"""The columns of the table of pairs that a narrow screen leaves out."""


def strongest_pairs(snapshot: Snapshot) -> list[tuple[int, int]]:
    """A few pairs of features, the most correlated first; a lone feature pairs with itself."""
    rows, columns = np.triu_indices(len(snapshot.features), 1)
    order = np.argsort(-np.abs(snapshot.correlation[rows, columns]), kind="stable")
    return [(int(rows[k]), int(columns[k])) for k in order[:_MOST_PAIRS]] or [(0, 0)]


def interval(bounds: Bounds | None, pair: tuple[int, int], form: str = ".4g") -> str:
    if bounds is None or np.isnan(bounds.lower[pair]):
        return UNDEFINED
    return f"{number(bounds.lower[pair], form)} to {number(bounds.upper[pair], form)}"


def correlation_interval(bounds: Bounds | None, pair: tuple[int, int]) -> str:
    if bounds is None or bounds.correlation_lower is None or bounds.correlation_upper is None:
        return UNDEFINED
    lower, upper = bounds.correlation_lower[pair], bounds.correlation_upper[pair]
    return UNDEFINED if np.isnan(lower) else f"{lower:+.2f} to {upper:+.2f}"


def plain_line(snapshot: Snapshot, pair: tuple[int, int] | None = None) -> str:
    """The count and one pair, by default the strongest, for a pipe or a log."""
    pair = pair or strongest_pairs(snapshot)[0]
    line = (
        f"{snapshot.stream}: n {snapshot.n}, skipped {snapshot.skipped}, "
        f"cov({', '.join(snapshot.features[i] for i in pair)}) {number(snapshot.covariance[pair])}"
    )
    if snapshot.bounds:
        line += f" ({interval(snapshot.bounds, pair)})"
    if snapshot.pairs is not None:
        line += f" of {snapshot.pairs[pair]} rows"
    if snapshot.sampling:
        line += f", filled {sum(snapshot.sampling.filled.values())}, late {snapshot.sampling.late}"
    if window := snapshot.window:
        line += (
            f", window n {window.n}, cov {number(window.covariance[pair])}, drift p {drift(window)}"
        )
    if snapshot.decayed:
        line += f", decayed cov {number(snapshot.decayed.covariance[pair])}"
    if forecast := snapshot.forecast:
        line += f", forecast cov {number(forecast.covariance[pair])}"
        line += f" ({interval(forecast.bounds, pair)})" if forecast.bounds else ""
    if snapshot.warnings:
        line += f", warnings: {' '.join(snapshot.warnings)}"
    return printable(line)


def stream_list(snapshots: Sequence[Snapshot], width: int) -> Table:
    """One row a stream."""
    windowed = any(snapshot.window for snapshot in snapshots)
    headings = ["n", "skipped", *(["window n", "drift p"] if windowed else ["last event, UTC"])]
    figures: list[list[str | Text]] = [
        [
            f"{s.n:,}",
            f"{s.skipped:,}",
            *(
                [f"{s.window.n:,}" if s.window else UNDEFINED, drift(s.window)]
                if windowed
                else [moment(s.event_time)]
            ),
        ]
        for s in snapshots
    ]
    if any(snapshot.warnings for snapshot in snapshots):
        headings.append("warnings")
        for snapshot, row in zip(snapshots, figures, strict=True):
            row.append(_brief(snapshot.warnings))
    room = width - 11 - sum(max(map(len, c)) + 2 for c in zip(headings, *figures, strict=True))
    pairs = [strongest_pairs(snapshot)[0] for snapshot in snapshots]
    longest = max((len(printable(snapshot.stream)) for snapshot in snapshots), default=0)
    stream_width = max(6, min(longest, room - 14))
    result = table("stream", "strongest pair", "corr", *headings, left=2)
    for snapshot, pair, row in zip(snapshots, pairs, figures, strict=True):
        result.add_row(
            name(snapshot.stream, stream_width, "cyan"),
            _pair_name(snapshot, pair, max(14, room - stream_width)),
            number(snapshot.correlation[pair], "+.3f"),
            *row,
        )
    return result


def stream_detail(snapshot: Snapshot, width: int, height: int) -> Group:
    """Counts, heat map, strongest pairs and features, cut to `height` lines from the last."""
    head = _heading(snapshot, width)
    pairs = strongest_pairs(snapshot)
    matrices = {"correlation": snapshot.correlation}
    if snapshot.window:
        matrices["in the window"] = snapshot.window.correlation
    if snapshot.decayed:
        matrices["decayed"] = snapshot.decayed.correlation
    if snapshot.forecast:
        matrices["forecast"] = snapshot.forecast.correlation
    left = height - len(head) - 1
    heat = heat_maps(snapshot.features, matrices, width, left - 2 - min(3, len(pairs)))
    left -= len(heat) + 2
    pairs = pairs[: max(1, left)]
    parts: list[RenderableType] = [*head, "", *heat, "", _pair_table(snapshot, pairs, width)]
    if left - len(pairs) >= len(snapshot.features) + 2:
        parts += ["", _feature_table(snapshot)]
    return Group(*parts)


def _brief(warnings: Sequence[str]) -> Text:
    return Text("both" if len(warnings) > 1 else printable("".join(warnings)), "yellow")


def _heading(snapshot: Snapshot, width: int) -> list[Text]:
    counts = (
        f"  n {snapshot.n:,}  skipped {snapshot.skipped:,}  at {moment(snapshot.event_time)} UTC"
    )
    lines = [Text.assemble(name(snapshot.stream, max(8, width - len(counts)), "bold cyan"), counts)]
    if window := snapshot.window:
        filling = "" if window.full else "  (not yet full)"
        lines += [
            Text(f"window  {moment(window.start)} to {moment(window.end)}{filling}"),
            Text.assemble(f"        n {window.n:,}  late {window.late:,}  drift p ", drift(window)),
        ]
    if bounds := snapshot.bounds:
        kind = f"{100 * (1 - bounds.alpha):g}% for each entry, {bounds.method}, {bounds.guarantee}"
        lines.append(Text(f"bounds  {printable(kind)}"))
    for warning in snapshot.warnings:
        cause = WARNINGS.get(warning, warning)
        lines.append(Text(printable(f"warning bounds may be too narrow: {cause}"), "yellow"))
    return lines + [Text(line) for line in _part_lines(snapshot)]


def _part_lines(snapshot: Snapshot) -> Iterator[str]:
    if sampling := snapshot.sampling:
        counts = f"filled {sum(sampling.filled.values()):,}  late {sampling.late:,}"
        yield f"sampled every {duration(sampling.interval_ms)}  {counts}"
    if decayed := snapshot.decayed:
        weight = f"effective n {decayed.effective_n:,.0f}  since {moment(decayed.since)}"
        yield f"decayed half-life {duration(decayed.half_life_ms)}  {weight}"
    if forecast := snapshot.forecast:
        line = f"next    {duration(forecast.end - forecast.start)} from {moment(forecast.start)}"
        if (record := forecast.record) and record.covered is not None:
            line += f"  bounds held {record.covered:.1%} over {record.periods:,} periods"
        yield line


def _pair_name(snapshot: Snapshot, pair: tuple[int, int], width: int) -> Text:
    return Text(", ").join(name(snapshot.features[i], (width - 2) // 2) for i in pair)


def _pair_table(snapshot: Snapshot, pairs: Sequence[tuple[int, int]], width: int) -> Table:
    columns = {heading: list(map(cell, pairs)) for heading, cell in _pair_columns(snapshot)}

    def room() -> int:
        return width - sum(
            max(map(len, [heading, *cells])) + 2 for heading, cells in columns.items()
        )

    while room() < _LEAST_PAIR_WIDTH and len(columns) > 1:
        del columns[next(heading for heading in _FIRST_TO_GO if heading in columns)]
    result = table("strongest pairs", *columns)
    for pair, *row in zip(pairs, *columns.values(), strict=True):
        result.add_row(_pair_name(snapshot, pair, max(_LEAST_PAIR_WIDTH, room())), *row)
    return result


def _pair_columns(snapshot: Snapshot) -> Iterator[tuple[str, Callable[[tuple[int, int]], str]]]:
    yield "corr", lambda pair: number(snapshot.correlation[pair], "+.3f")
    yield "covariance", lambda pair: number(snapshot.covariance[pair])
    yield "bounds", lambda pair: interval(snapshot.bounds, pair)
    if snapshot.bounds and snapshot.bounds.correlation_lower is not None:
        yield "corr bounds", lambda pair: correlation_interval(snapshot.bounds, pair)
    if (rows := snapshot.pairs) is not None:
        yield "rows", lambda pair: f"{rows[pair]:,}"
    if window := snapshot.window:
        yield "in window", lambda pair: number(window.covariance[pair])
    if decayed := snapshot.decayed:
        yield "corr now", lambda pair: number(decayed.correlation[pair], "+.3f")
    if forecast := snapshot.forecast:
        yield "corr next", lambda pair: number(forecast.correlation[pair], "+.3f")
        yield "next bounds", lambda pair: correlation_interval(forecast.bounds, pair)


def _feature_table(snapshot: Snapshot) -> Table:
    result = table("feature", "mean", "std dev", "missing")
    deviations = np.sqrt(snapshot.covariance.diagonal())
    for feature, mean, deviation in zip(snapshot.features, snapshot.mean, deviations, strict=True):
        missing = snapshot.missing.get(feature, 0)
        result.add_row(name(feature, 32), number(mean, ".7g"), number(deviation), f"{missing:,}")
    return result
