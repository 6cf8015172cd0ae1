"""Kernels for streams' forecast periods: pieces go into those that are open, and each is judged
and learnt from as it closes.

The calendar numbers the periods. Open ones are kept as `covstream.kernels.nodes` describes.
"""

from typing import NamedTuple

import numpy as np

from covstream.estimators.groups import Groups, add_rows_to, add_summary_to
from covstream.eventtime.calendar import Calendar, number_at, start_of
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.nodes import free_oldest, node_for
from covstream.records.pieces import ROWS, Pieces
from covstream.stats import tracking
from covstream.stats.tracking import CORRELATION, COVARIANCE, FEWEST_ROWS, VARIANCE

STREAM = np.dtype(
    [
        ("since", "<i8"),  # the least event time that it has taken in
        ("first_open", "<i8"),  # a row of an earlier period is late
        ("late", "<i8"),
        ("periods", "<i8"),  # how many have been judged
        ("silenced", "<i8"),  # whether its open period is shown as closed, but may yet get rows
        ("oldest_node", "<i8"),
        ("last_node", "<i8"),
    ]
)
NEWS = np.dtype([("judged", "i8"), ("missed", "i8"), ("late", "i8"), ("opened", "i8")])
"""What has happened to all streams: to covariance entries, rows and nodes."""


class Rules(NamedTuple):
    """The periods, the share of entries that bounds are to miss, and `Groups.entries`."""

    calendar: Calendar
    alpha: float
    entries: Records


class Streams(NamedTuple):
    """For each slot: a STREAM, a FORECAST and two RADIUS for each entry, and two TALLY."""

    counters: Records
    forecasts: Records
    radii: Records
    tallies: Records


class Pool(NamedTuple):
    """For each node: a NODE, and a summary of each group. Also one NEWS."""

    nodes: Records
    summaries: Floats
    news: Records


@inner
def _kind(entry: np.void) -> int:
    return VARIANCE if entry["covariance"] == entry["first"] else COVARIANCE


@inplace
def _learn(rules: Rules, streams: Streams, slot: int, summaries: Floats) -> None:
    tallies = streams.tallies[slot]
    before = tallies[0]["judged"]
    for i in range(len(rules.entries)):
        entry = rules.entries[i]
        summary = summaries[entry["group"]]
        if summary[0] >= FEWEST_ROWS:
            freedom = summary[0] - 1
            outcome = (
                summary[entry["covariance"]] / freedom,
                summary[entry["first"]] / freedom,
                summary[entry["second"]] / freedom,
            )
            forecast, radii = streams.forecasts[slot, i], streams.radii[slot, i]
            tracking.observe(_kind(entry), forecast, radii, outcome, rules.alpha, tallies)
    streams.counters[slot]["periods"] += tallies[0]["judged"] > before


@inner
def _is_due(rules: Rules, stream: np.void, nodes: Records, settled: int) -> bool:
    node = stream["oldest_node"]
    return bool(node != 0 and start_of(rules.calendar, nodes[node]["number"] + 1) <= settled)


@inplace
def _close_oldest(rules: Rules, streams: Streams, slot: int, pool: Pool) -> None:
    stream, tally, news = streams.counters[slot], streams.tallies[slot, 0], pool.news[0]
    nodes, node = pool.nodes, stream["oldest_node"]
    judged, missed = tally["judged"], tally["missed"]
    _learn(rules, streams, slot, pool.summaries[node])
    news["judged"] += tally["judged"] - judged
    news["missed"] += tally["missed"] - missed
    news["opened"] -= 1
    stream["first_open"] = nodes[node]["number"] + 1
    free_oldest(nodes, stream)


@inplace
def add(
    rules: Rules, groups: Groups, streams: Streams, pool: Pool, pieces: Pieces, settled: Ints
) -> tuple[int, int]:
    """Take in pieces until no node is free. Returns how many, and how many values they had."""
    used = 0
    for i in range(len(pieces.headers)):
        if pool.nodes[0]["later"] == 0:
            return i, used
        header = pieces.headers[i]
        slot, values = header["stream"], pieces.values[used : used + header["size"]]
        stream, period = streams.counters[slot], number_at(rules.calendar, header["latest"])
        used += header["size"]
        while _is_due(rules, stream, pool.nodes, settled[i]):
            _close_oldest(rules, streams, slot, pool)
        count = header["count"] if header["kind"] == ROWS else int(values[2])
        if period < stream["first_open"]:
            stream["late"] += count
            pool.news[0]["late"] += count
            continue
        node, is_new = node_for(pool.nodes, stream, period)
        if is_new:
            pool.summaries[node].fill(0.0)
            pool.news[0]["opened"] += 1
        if header["kind"] == ROWS:
            add_rows_to(groups, pool.summaries[node], values[count:].reshape(count, groups.p))
        else:
            add_summary_to(groups, pool.summaries[node], values[2:])
        for time in values[: count if header["kind"] == ROWS else 1]:
            stream["since"] = min(stream["since"], int(time))
        stream["silenced"] = 0
    return len(pieces.headers), used


@inplace
def close(rules: Rules, streams: Streams, pool: Pool, settled: Ints, due: Ints) -> None:
    """Close the periods of the `due` slots that end by `settled[slot]`."""
    for slot in due:
        while _is_due(rules, streams.counters[slot], pool.nodes, settled[slot]):
            _close_oldest(rules, streams, slot, pool)


@inplace
def write_out(rules: Rules, copies: Streams, pool: Pool, out: Floats) -> None:
    """Fill `out[stream, i, j, entry]`: i is covariance or correlation; j is centre, lower or upper.

    A silenced period is closed in these copies of streams, and nowhere else.
    """
    for slot in range(len(out)):
        stream = copies.counters[slot]
        node = stream["oldest_node"]
        if node:
            stream["first_open"] = pool.nodes[node]["number"] + stream["silenced"]
        if stream["silenced"]:
            _learn(rules, copies, slot, pool.summaries[node])
        for entry in range(len(rules.entries)):
            forecast, own = copies.forecasts[slot, entry], out[slot, :, :, entry]
            for i in range(2):
                kind = CORRELATION if i else _kind(rules.entries[entry])
                radius = copies.radii[slot, entry]
                own[i, 0] = tracking.centre(kind, forecast)
                own[i, 1], own[i, 2] = tracking.interval(kind, forecast, radius[i], rules.alpha)
            if _kind(rules.entries[entry]) == VARIANCE and forecast["covariance"] > 0:
                own[1, 0] = 1.0
                own[1, 1] = own[1, 2] = np.nan if np.isnan(own[0, 1]) else 1.0
