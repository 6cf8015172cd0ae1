"""Kernels for streams' forecast periods: parcels go into those that are open, and each is judged
and learnt from as it closes.

A period's number is its start divided by its length. Open ones are kept as `nodes` describes.
"""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.state.groups import COUNT, EARLIEST, Groups, add_parcel
from covstream.state.nodes import free_oldest, node_for
from covstream.state.parcels import Parcels
from covstream.stats import tracking
from covstream.stats.tracking import CORRELATION, COVARIANCE, FEWEST_ROWS, VARIANCE
from covstream.stats.weighted import WEIGHT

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
    """A period's length in ms, and the share of entries that bounds are to miss."""

    period: int
    alpha: float


class Streams(NamedTuple):
    """For each slot: a STREAM, a FORECAST and two RADIUS for each entry, and two TALLY."""

    counters: Records
    forecasts: Records
    radii: Records
    tallies: Records


class Pool(NamedTuple):
    """For each node: a NODE, and a weighted summary of each group. Also one NEWS."""

    nodes: Records
    summaries: Floats
    news: Records


@inner
def _kind(place: np.void) -> int:
    return VARIANCE if place["covariance"] == place["first"] else COVARIANCE


@inplace
def _learn(rules: Rules, places: Records, streams: Streams, slot: int, summaries: Floats) -> None:
    tallies = streams.tallies[slot]
    before = tallies[0]["judged"]
    for i in range(len(places)):
        place = places[i]
        summary = summaries[place["group"]]
        if summary[WEIGHT] >= FEWEST_ROWS:
            freedom = summary[WEIGHT] - 1
            outcome = (
                summary[place["covariance"]] / freedom,
                summary[place["first"]] / freedom,
                summary[place["second"]] / freedom,
            )
            forecast, radii = streams.forecasts[slot, i], streams.radii[slot, i]
            tracking.observe(_kind(place), forecast, radii, outcome, rules.alpha, tallies)
    streams.counters[slot]["periods"] += tallies[0]["judged"] > before


@inner
def _is_due(rules: Rules, stream: np.void, nodes: Records, settled: int) -> bool:
    node = stream["oldest_node"]
    return bool(node != 0 and (nodes[node]["number"] + 1) * rules.period <= settled)


@inplace
def _close_oldest(rules: Rules, places: Records, streams: Streams, slot: int, pool: Pool) -> None:
    stream, tally, news = streams.counters[slot], streams.tallies[slot, 0], pool.news[0]
    nodes, node = pool.nodes, stream["oldest_node"]
    judged, missed = tally["judged"], tally["missed"]
    _learn(rules, places, streams, slot, pool.summaries[node])
    news["judged"] += tally["judged"] - judged
    news["missed"] += tally["missed"] - missed
    news["opened"] -= 1
    stream["first_open"] = nodes[node]["number"] + 1
    free_oldest(nodes, stream)


@inplace
def add(
    rules: Rules, groups: Groups, streams: Streams, pool: Pool, parcels: Parcels, settled: Ints
) -> tuple[int, int]:
    """Take in parcels until no node is free. Returns how many, and how many values they had."""
    used = 0
    for i in range(len(parcels.headers)):
        if pool.nodes[0]["later"] == 0:
            return i, used
        header = parcels.headers[i]
        slot, parcel = header["stream"], parcels.values[used : used + header["size"]]
        stream, period = streams.counters[slot], header["latest"] // rules.period
        used += header["size"]
        while _is_due(rules, stream, pool.nodes, settled[i]):
            _close_oldest(rules, groups.places, streams, slot, pool)
        if period < stream["first_open"]:
            stream["late"] += int(parcel[COUNT])
            pool.news[0]["late"] += int(parcel[COUNT])
        else:
            node, is_new = node_for(pool.nodes, stream, period)
            if is_new:
                pool.summaries[node].fill(0.0)
                pool.news[0]["opened"] += 1
            add_parcel(groups, parcel, pool.summaries[node])
            stream["since"], stream["silenced"] = min(stream["since"], int(parcel[EARLIEST])), 0
    return len(parcels.headers), used


@inplace
def close(
    rules: Rules, places: Records, streams: Streams, pool: Pool, settled: Ints, due: Ints
) -> None:
    """Close the periods of the `due` slots that end by `settled[slot]`."""
    for slot in due:
        while _is_due(rules, streams.counters[slot], pool.nodes, settled[slot]):
            _close_oldest(rules, places, streams, slot, pool)


@inplace
def write_out(rules: Rules, places: Records, copies: Streams, pool: Pool, out: Floats) -> None:
    """Fill `out[stream, i, j, entry]`: i is covariance or correlation; j is centre, lower or upper.

    A silenced period is closed in these copies of streams, and nowhere else.
    """
    for slot in range(len(out)):
        stream = copies.counters[slot]
        node = stream["oldest_node"]
        if node:
            stream["first_open"] = pool.nodes[node]["number"] + stream["silenced"]
        if stream["silenced"]:
            _learn(rules, places, copies, slot, pool.summaries[node])
        for entry in range(len(places)):
            forecast, own = copies.forecasts[slot, entry], out[slot, :, :, entry]
            for i in range(2):
                kind, radius = CORRELATION if i else _kind(places[entry]), copies.radii[slot, entry]
                own[i, 0] = tracking.centre(kind, forecast)
                own[i, 1], own[i, 2] = tracking.interval(kind, forecast, radius[i], rules.alpha)
            if _kind(places[entry]) == VARIANCE and forecast["covariance"] > 0:
                own[1, 0] = 1.0
                own[1, 1] = own[1, 2] = np.nan if np.isnan(own[0, 1]) else 1.0
