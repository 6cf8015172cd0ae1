"""Kernels for a stream's open intervals: readings go in, and a row comes out as each closes.

An interval's number is its start divided by its length. Open ones are kept as `nodes` describes.
"""

import math
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inner, kernel
from covstream.state.nodes import free_oldest, node_for
from covstream.state.readings import WORDS, replaces
from covstream.state.tables import NEVER
from covstream.stats.estimators import LARGEST_VALUE

LEVEL, DIFF, RETURN, LOG_RETURN = range(4)
STREAM = np.dtype(
    [
        ("first_open", "<i8"),  # a reading of an earlier interval is late
        ("newest", "<i8"),  # the last interval that has had a reading
        ("late", "<i8"),
        ("open", "<i8"),  # how many intervals are
        ("oldest_node", "<i8"),
        ("last_node", "<i8"),
    ]
)
FEATURE = np.dtype(
    [
        ("value", "<f8"),  # its last value, and that value's interval
        ("interval", "<i8"),
        ("previous", "<f8"),  # what the row before had, after filling
        ("filled", "<i8"),
    ]
)
CELL = np.dtype([("time", "<i8"), ("value", "<f8"), ("source", "<i8")])


class Rules(NamedTuple):
    """Durations are in ms. A fill of 0 is none."""

    interval: int
    fill: int
    change: int
    most_open: int


class Intervals(NamedTuple):
    """A STREAM and p FEATUREs for each slot; a NODE and p CELLs for each node."""

    streams: Records
    features: Records
    nodes: Records
    cells: Records


class Closed(NamedTuple):
    """The rows of closed intervals, by slot and then in time order. NaN is a missing feature."""

    slots: Ints
    event_times: Ints
    rows: Floats
    filled: int
    """How many values were filled in."""


@inner
def _settle(stream: np.void, settled: int, interval: int) -> None:
    """Silence closes what is open, and no more: a device may come back with what it held back."""
    if settled != NEVER:
        reached = min(settled // interval, stream["newest"] + 1)
        stream["first_open"] = max(stream["first_open"], reached)


@kernel
def sift(
    streams: Records, headers: Records, readings: Records, before: Ints, after: Ints, interval: int
) -> Ints:
    """Each reading's interval, or NEVER if that had closed when it came."""
    intervals, at = np.empty(len(readings), dtype=np.int64), 0
    for i in range(len(headers)):
        stream = streams[headers[i]["stream"]]
        _settle(stream, before[i], interval)
        for _ in range(headers[i]["size"] // WORDS):
            intervals[at] = readings[at]["time"] // interval
            if intervals[at] < stream["first_open"]:
                intervals[at] = NEVER
                stream["late"] += readings[at]["count"]
            stream["newest"] = max(stream["newest"], intervals[at])
            at += 1
    for slot in range(len(after)):
        _settle(streams[slot], after[slot], interval)
    return intervals


@kernel
def place(state: Intervals, slots: Ints, readings: Records, intervals: Ints, order: Ints) -> int:
    """Enter readings in this order until no node is free. Returns how many it got through."""
    for done in range(len(order)):
        if state.nodes[0]["later"] == 0:
            return done
        i = order[done]
        reading, stream = readings[i], state.streams[slots[i]]
        node, is_new = node_for(state.nodes, stream, intervals[i])
        if is_new:
            stream["open"] += 1
            for cell in state.cells[node]:
                cell["time"], cell["value"], cell["source"] = NEVER, np.nan, 0
        cell = state.cells[node, reading["feature"]]
        if replaces(reading["time"], reading["source"], cell["time"], cell["source"]):
            cell["time"], cell["value"] = reading["time"], reading["value"]
            cell["source"] = reading["source"]
    return len(order)


@inner
def _changed(change: int, previous: float, value: float) -> float:
    result = value - previous
    if change != DIFF:
        result /= previous
    if change == LOG_RETURN:
        # Rounding the ratio of two near prices would cost a small return most of its digits.
        result = math.log1p(result) if abs(result) < 0.5 else math.log(value / previous)
    return result if abs(result) <= LARGEST_VALUE else np.nan


@inner
def _make_row(rules: Rules, features: Records, cells: Records, interval: int, row: Floats) -> int:
    """Returns how many values it filled in."""
    filled = 0
    for k in range(len(row)):
        feature, value = features[k], cells[k]["value"]
        if not math.isnan(value):
            feature["value"], feature["interval"] = value, interval
        elif interval - feature["interval"] <= rules.fill // rules.interval:
            value = feature["value"]
            feature["filled"] += 1
            filled += 1
        change = rules.change
        row[k] = value if change == LEVEL else _changed(change, feature["previous"], value)
        feature["previous"] = value
    return filled


@kernel
def close(rules: Rules, state: Intervals, before: int, out: Closed) -> tuple[int, int]:
    """Close what is due, up to interval `before`. Returns the numbers of rows and of fills."""
    nodes, count, filled = state.nodes, 0, 0
    for slot in range(len(state.streams)):
        stream = state.streams[slot]
        while stream["open"]:
            node = stream["oldest_node"]
            interval = nodes[node]["number"]
            due = interval < stream["first_open"] or stream["open"] > rules.most_open
            if not due or interval >= before:
                break
            out.slots[count], out.event_times[count] = slot, interval * rules.interval
            row = out.rows[count]
            filled += _make_row(rules, state.features[slot], state.cells[node], interval, row)
            count += 1
            stream["first_open"] = max(stream["first_open"], interval + 1)
            stream["open"] -= 1
            free_oldest(nodes, stream)
    return count, filled
