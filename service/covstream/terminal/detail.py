"""One stream in detail, and as one plain line."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from covstream.client import Bounds, Snapshot
from covstream.client.condition import silent_features
from covstream.client.snapshot import WARNINGS, Floats, Forecast
from covstream.errors import printable
from covstream.terminal.heat_map import heat_maps
from covstream.terminal.pairs import Pair, pair_name, short_names, strongest_pairs, troubles
from covstream.terminal.text import (
    UNDEFINED,
    drift,
    duration,
    moment,
    name,
    number,
    one_line,
    table,
)

_MOST_PAIRS = 10
_LEAST_HEAT_LINES = 3
_LEAST_PAIR_WIDTH = 15
_FIRST_TO_GO = (
    "cov bounds",
    "window cov",
    "rows",
    "covariance",
    "forecast bounds",
    "forecast corr",
    "corr bounds",
    "half-life corr",
    "window corr",
)
"""The columns of the table of pairs that a narrow screen leaves out."""


def interval(bounds: Bounds | None, pair: Pair, form: str = ".4g") -> str:
    if bounds is None or np.isnan(bounds.lower[pair]):
        return UNDEFINED
    return f"{number(bounds.lower[pair], form)} to {number(bounds.upper[pair], form)}"


def correlation_interval(bounds: Bounds | None, pair: Pair) -> str:
    if bounds is None or bounds.correlation_lower is None or bounds.correlation_upper is None:
        return UNDEFINED
    lower, upper = bounds.correlation_lower[pair], bounds.correlation_upper[pair]
    return UNDEFINED if np.isnan(lower) else f"{lower:+.2f} to {upper:+.2f}"


def plain_line(snapshot: Snapshot) -> str:
    """The counts, the strongest pair and what is wrong, for a pipe or a log."""
    phrases = [f"{snapshot.stream}: n {snapshot.n}", f"skipped {snapshot.skipped}"]
    for pair in strongest_pairs(snapshot):
        phrases += _pair_phrases(snapshot, pair)
    if snapshot.warnings:
        phrases.append(f"warnings: {' '.join(snapshot.warnings)}")
    phrases += (trouble.plain for trouble in troubles(snapshot, {}))
    return printable(", ".join(phrases))


def _pair_phrases(snapshot: Snapshot, pair: Pair) -> Iterator[str]:
    def covariance(estimate: Snapshot | Forecast) -> str:
        bounds = f" ({interval(estimate.bounds, pair)})" if estimate.bounds else ""
        return number(estimate.covariance[pair]) + bounds

    rows = "" if snapshot.pairs is None else f" of {snapshot.pairs[pair]} rows"
    yield f"cov({', '.join(snapshot.features[i] for i in pair)}) {covariance(snapshot)}{rows}"
    if sampling := snapshot.sampling:
        yield f"filled {sum(sampling.filled.values())}, late {sampling.late}"
    if window := snapshot.window:
        yield f"window n {window.n}, cov {number(window.covariance[pair])}, drift p {drift(window)}"
    if snapshot.decayed:
        yield f"decayed cov {number(snapshot.decayed.covariance[pair])}"
    if snapshot.forecast:
        yield f"forecast cov {covariance(snapshot.forecast)}"


def stream_detail(snapshot: Snapshot, width: int, height: int) -> Group:
    """Counts, heat maps, strongest pairs and features, cut to `height` lines from the last."""
    short, silent = short_names(snapshot.features), silent_features(snapshot)
    names = [short[feature] for feature in snapshot.features]
    title, *facts = _heading(snapshot, width)
    head = [one_line(line, width) for line in (title, *troubles(snapshot, short), *facts)]
    pairs = strongest_pairs(snapshot, _MOST_PAIRS)
    parts: list[RenderableType] = [*head]
    left = height - len(head)
    if snapshot.n and names and (room := left - 3 - min(3, len(pairs))) >= _LEAST_HEAT_LINES:
        heat = heat_maps(names, _correlations(snapshot, silent), width, room)
        parts, left = [*parts, "", *heat], left - 1 - len(heat)
    if pairs := pairs[: max(1, left - 2)]:
        parts, left = (
            [*parts, "", _pair_table(snapshot, names, pairs, width)],
            left - 2 - len(pairs),
        )
    if left >= len(names) + 2:
        parts += ["", _feature_table(snapshot, names, silent, width)]
    return Group(*parts)


def _correlations(snapshot: Snapshot, silent: Collection[str]) -> dict[str, Floats]:
    """Each estimate's by its title. Those of a silent feature are stale, and so left undefined."""
    estimates = {
        "correlation": snapshot,
        "window": snapshot.window,
        "half-life": snapshot.decayed,
        "forecast": snapshot.forecast,
    }
    gone = np.array([feature in silent for feature in snapshot.features])
    return {
        title: np.where(gone | gone[:, None], np.nan, estimate.correlation)
        for title, estimate in estimates.items()
        if estimate
    }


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


def _pair_table(
    snapshot: Snapshot, names: Sequence[str], pairs: Sequence[Pair], width: int
) -> Table:
    columns = {heading: list(map(cell, pairs)) for heading, cell in _pair_columns(snapshot)}

    def room() -> int:
        return width - sum(
            max(map(len, [heading, *cells])) + 2 for heading, cells in columns.items()
        )

    while room() < _LEAST_PAIR_WIDTH and len(columns) > 1:
        del columns[next(heading for heading in _FIRST_TO_GO if heading in columns)]
    result = table("strongest pairs", *columns)
    for pair, *row in zip(pairs, *columns.values(), strict=True):
        result.add_row(pair_name([names[k] for k in pair], max(_LEAST_PAIR_WIDTH, room())), *row)
    return result


def _pair_columns(snapshot: Snapshot) -> Iterator[tuple[str, Callable[[Pair], str]]]:
    yield "corr", lambda pair: number(snapshot.correlation[pair], "+.3f")
    yield "covariance", lambda pair: number(snapshot.covariance[pair])
    yield "cov bounds", lambda pair: interval(snapshot.bounds, pair)
    if snapshot.bounds and snapshot.bounds.correlation_lower is not None:
        yield "corr bounds", lambda pair: correlation_interval(snapshot.bounds, pair)
    if (rows := snapshot.pairs) is not None:
        yield "rows", lambda pair: f"{rows[pair]:,}"
    if window := snapshot.window:
        yield "window cov", lambda pair: number(window.covariance[pair])
        yield "window corr", lambda pair: number(window.correlation[pair], "+.3f")
    if decayed := snapshot.decayed:
        yield "half-life corr", lambda pair: number(decayed.correlation[pair], "+.3f")
    if forecast := snapshot.forecast:
        yield "forecast corr", lambda pair: number(forecast.correlation[pair], "+.3f")
        yield "forecast bounds", lambda pair: correlation_interval(forecast.bounds, pair)


def _feature_table(
    snapshot: Snapshot, names: Sequence[str], silent: Mapping[str, int | None], width: int
) -> Table:
    result = table("feature", "mean", "std dev", "missing", *(["silent since"] if silent else []))
    deviations = np.sqrt(snapshot.covariance.diagonal())
    for k, feature in enumerate(snapshot.features):
        result.add_row(
            name(names[k], max(8, width - (60 if silent else 40))),
            number(snapshot.mean[k], ".7g"),
            number(deviations[k]),
            f"{snapshot.missing.get(feature, 0):,}",
            *([Text(moment(silent[feature]), "yellow")] if feature in silent else []),
        )
    return result
