"""Kernels for a stream's open intervals: readings go in, and a row comes out as each closes.

Intervals have the calendar's numbers. Open ones are kept as `kernels.nodes` describes.
"""

import math
from typing import NamedTuple

import numpy as np

from covstream.eventtime.calendar import Calendar, number_at, start_of
from covstream.eventtime.readings import WORDS, replaces
from covstream.kernels.jit import Flags, Floats, Ints, Records, inner, kernel
from covstream.kernels.nodes import free_oldest, node_for
from covstream.records.pieces import NEVER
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
    """`fill` and `max_gap` count intervals, so a day of 25 hours is a day like any other."""

    calendar: Calendar
    fill: int
    max_gap: int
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
    observed: Flags = np.empty((0, 0), np.bool_)
    """Whether the feature had a reading in that interval, which a filled value does not show."""


@inner
def _settle(stream: np.void, settled: int, calendar: Calendar) -> None:
    """Silence closes what is open, and no more: a device may come back with what it held back."""
    if settled != NEVER:
        reached = min(number_at(calendar, settled), stream["newest"] + 1)
        stream["first_open"] = max(stream["first_open"], reached)


@kernel
def sift(
    calendar: Calendar,
    streams: Records,
    headers: Records,
    readings: Records,
    before: Ints,
    after: Ints,
) -> Ints:
    """Each reading's interval, or NEVER if that had closed when it came."""
    intervals, at = np.empty(len(readings), dtype=np.int64), 0
    for i in range(len(headers)):
        stream = streams[headers[i]["stream"]]
        _settle(stream, before[i], calendar)
        for _ in range(headers[i]["size"] // WORDS):
            intervals[at] = number_at(calendar, readings[at]["time"])
            if intervals[at] < stream["first_open"]:
                intervals[at] = NEVER
                stream["late"] += readings[at]["count"]
            stream["newest"] = max(stream["newest"], intervals[at])
            at += 1
    for slot in range(len(after)):
        _settle(streams[slot], after[slot], calendar)
    return intervals


@kernel
def enter(state: Intervals, slots: Ints, readings: Records, intervals: Ints, order: Ints) -> int:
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
    filled, last_row = 0, NEVER
    for feature in features:
        last_row = max(last_row, feature["interval"])
    after_gap = rules.change != LEVEL and interval - last_row > rules.max_gap
    for k in range(len(row)):
        feature, value = features[k], cells[k]["value"]
        if after_gap:  # nor may a fill carry a value across it, to be compared with the next
            feature["previous"], feature["value"] = np.nan, np.nan
        if not math.isnan(value):
            feature["value"], feature["interval"] = value, interval
        elif interval - feature["interval"] <= rules.fill and not math.isnan(feature["value"]):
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
            out.slots[count], out.event_times[count] = slot, start_of(rules.calendar, interval)
            row = out.rows[count]
            filled += _make_row(rules, state.features[slot], state.cells[node], interval, row)
            for k in range(len(row)):
                out.observed[count, k] = state.features[slot, k]["interval"] == interval
            count += 1
            stream["first_open"] = max(stream["first_open"], interval + 1)
            stream["open"] -= 1
            free_oldest(nodes, stream)
    return count, filled
