"""Snapshots as a list of streams, as one stream in detail, and as one plain line."""

from collections.abc import Sequence

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from covstream.client import Bounds, Snapshot
from covstream.errors import printable
from covstream.view.heat_map import heat_maps
from covstream.view.text import UNDEFINED, drift, moment, name, number, table

_MOST_PAIRS = 10


def strongest_pairs(snapshot: Snapshot) -> list[tuple[int, int]]:
    """A few pairs of features, the most correlated first; a lone feature pairs with itself."""
    rows, columns = np.triu_indices(len(snapshot.features), 1)
    order = np.argsort(-np.abs(snapshot.correlation[rows, columns]), kind="stable")
    return [(int(rows[k]), int(columns[k])) for k in order[:_MOST_PAIRS]] or [(0, 0)]


def interval(bounds: Bounds | None, pair: tuple[int, int], form: str = ".4g") -> str:
    if bounds is None:
        return UNDEFINED
    return f"{number(bounds.lower[pair], form)} to {number(bounds.upper[pair], form)}"


def plain_line(snapshot: Snapshot, pair: tuple[int, int] | None = None) -> str:
    """The count and one pair, by default the strongest, for a pipe or a log."""
    pair = pair or strongest_pairs(snapshot)[0]
    line = (
        f"{snapshot.stream}: n {snapshot.n}, skipped {snapshot.skipped}, "
        f"cov({', '.join(snapshot.features[i] for i in pair)}) {number(snapshot.covariance[pair])}"
    )
    if snapshot.bounds:
        line += f" ({interval(snapshot.bounds, pair)})"
    if window := snapshot.window:
        line += (
            f", window n {window.n}, cov {number(window.covariance[pair])}, drift p {drift(window)}"
        )
    return printable(line)


def stream_list(snapshots: Sequence[Snapshot], width: int) -> Table:
    """One row a stream."""
    windowed = any(snapshot.window for snapshot in snapshots)
    headings = ["n", "skipped", *(["window n", "drift p"] if windowed else ["last event, UTC"])]
    figures = [
        [f"{s.n:,}", f"{s.skipped:,}"]
        + (
            [f"{s.window.n:,}" if s.window else UNDEFINED, drift(s.window)]
            if windowed
            else [moment(s.event_time)]
        )
        for s in snapshots
    ]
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
    left = height - len(head) - 1
    heat = heat_maps(snapshot.features, matrices, width, left - 2 - min(3, len(pairs)))
    left -= len(heat) + 2
    pairs = pairs[: max(1, left)]
    parts: list[RenderableType] = [*head, "", *heat, "", _pair_table(snapshot, pairs, width)]
    if left - len(pairs) >= len(snapshot.features) + 2:
        parts += ["", _feature_table(snapshot)]
    return Group(*parts)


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
    return lines


def _pair_name(snapshot: Snapshot, pair: tuple[int, int], width: int) -> Text:
    return Text(", ").join(name(snapshot.features[i], (width - 2) // 2) for i in pair)


def _pair_table(snapshot: Snapshot, pairs: Sequence[tuple[int, int]], width: int) -> Table:
    window = snapshot.window
    headings = ["corr", "covariance", "bounds", *(["in window"] if window else [])]
    figures = [
        [
            number(snapshot.correlation[pair], "+.3f"),
            number(snapshot.covariance[pair]),
            interval(snapshot.bounds, pair),
            *([number(window.covariance[pair])] if window else []),
        ]
        for pair in pairs
    ]
    room = width - sum(max(map(len, c)) + 2 for c in zip(headings, *figures, strict=True))
    result = table("strongest pairs", *headings)
    for pair, row in zip(pairs, figures, strict=True):
        result.add_row(_pair_name(snapshot, pair, max(15, room)), *row)
    return result


def _feature_table(snapshot: Snapshot) -> Table:
    result = table("feature", "mean", "std dev", "missing")
    deviations = np.sqrt(snapshot.covariance.diagonal())
    for feature, mean, deviation in zip(snapshot.features, snapshot.mean, deviations, strict=True):
        missing = snapshot.missing.get(feature, 0)
        result.add_row(name(feature, 32), number(mean, ".7g"), number(deviation), f"{missing:,}")
    return result
