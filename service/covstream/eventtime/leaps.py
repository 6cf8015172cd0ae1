"""Keeps one wild event time from moving a stream's clock, which would make all that follows late.

A *leap* is a reading so far ahead of its stream that it would close intervals which have not begun.
It may be the first after a night, or come from a wrong clock, so it is held until that shows:

- It is admitted once its series or its stream goes on from there, or if only silence follows.
- It is refused once the stream goes on twice from where it was, or once and then falls silent.

Each feature holds at most one leap. Of two readings of a feature, the earlier is always admitted.
"""

from typing import NamedTuple

import numpy as np

from covstream.eventtime.calendar import Calendar, number_at, start_of
from covstream.eventtime.clocks import Leeway, hear, move_on, settled_at, settled_before
from covstream.eventtime.readings import WORDS, replaces
from covstream.eventtime.timestamps import MOST_SKEW_MS
from covstream.kernels.jit import Flags, Ints, Records, inner, inplace
from covstream.records.pieces import NEVER
from covstream.records.watermarks import TICK

PAUSE_MS = 5000
"""After this much silence, a leap closes the intervals that are open."""
_MINUTES_A_YEAR = 525_600  # for each year that it leaps, a reading waits a minute longer
STREAM = np.dtype(
    [
        ("held", "<i8"),
        ("tick", "<i8"),  # as in a CLOCK, which does not hear of a piece that has only leaps
        ("silent_since", "<i8"),
    ]
)
LEAP = np.dtype(
    [
        ("origin", "<i8"),  # the stream's time when it came
        ("target", "<i8"),  # the stream's time at which it is no leap any more
        ("doubts", "<i8"),
        ("doubt_time", "<i8"),  # a new doubt must have a greater event time, or a later tick
        ("doubt_tick", "<i8"),
    ]
)
USED = np.dtype([("pieces", "i8"), ("readings", "i8"), ("refused", "i8"), ("latest", "i8")])
"""How much of the Output is written, and the greatest event time that has been admitted."""
REFUSED = np.dtype([("slot", "i8"), ("target", "i8")])


class Leaps(NamedTuple):
    """A STREAM for each slot; and for each feature a READING, whose count may be 0, and a LEAP."""

    streams: Records
    readings: Records
    leaps: Records


class Rules(NamedTuple):
    calendar: Calendar
    leeway: Leeway


class Output(NamedTuple):
    """Room for the pieces of a Released; and for each refused READING, with its REFUSED."""

    headers: Records
    readings: Records
    settled_before: Ints
    settled: Ints
    refused_readings: Records
    refused: Records
    used: Records


@inner
def _target(rules: Rules, entry: np.void, time: int, latest: int) -> int:
    """The time that the stream must have reached for this reading to be no leap."""
    grace, tick, came_after = rules.leeway.grace, entry["tick"], entry["came_after"]
    if time - grace <= latest or entry["came_by"] == 0:  # with no broker, input is sorted
        return NEVER
    if time > max(tick + TICK, came_after) + rules.leeway.future:
        return time - grace
    if time >= tick - grace and tick >= came_after - MOST_SKEW_MS:
        return NEVER  # the record's timestamp agrees, and the worker's clock does not object
    return start_of(rules.calendar, number_at(rules.calendar, time - grace) - 1)


@inner
def _admit(out: Output, readings: Records, i: int) -> None:
    used = out.used[0]
    out.readings[used["readings"]] = readings[i]
    used["readings"] += 1
    used["latest"] = max(used["latest"], readings[i]["time"])


@inplace
def _decide(state: Leaps, slot: int, feature: int, admitted: bool, out: Output) -> None:
    if admitted:
        _admit(out, state.readings[slot], feature)
    else:
        at = out.used[0]["refused"]
        out.refused_readings[at] = state.readings[slot, feature]
        out.refused[at]["slot"] = slot
        out.refused[at]["target"] = state.leaps[slot, feature]["target"]
        out.used[0]["refused"] += 1
    state.readings[slot, feature]["count"] = 0
    state.streams[slot]["held"] -= 1


@inner
def _take(
    rules: Rules, state: Leaps, entry: np.void, readings: Records, i: int, out: Output
) -> None:
    reading, slot = readings[i], entry["slot"]
    time, feature = reading["time"], int(reading["feature"])
    held, leap = state.readings[slot, feature], state.leaps[slot, feature]
    if state.streams[slot]["held"] and held["count"]:
        if time == held["time"]:  # a repeat or a correction is no second witness
            if replaces(time, reading["source"], time, held["source"]):
                state.readings[slot, feature] = reading
            return
        if time < leap["target"]:
            # Within a tick, only the records of one partition have an order.
            if reading["source"] == held["source"] and time > leap["doubt_time"]:
                leap["doubts"] += reading["count"]
                leap["doubt_time"], leap["doubt_tick"] = time, entry["tick"]
            if leap["doubts"] >= 2:
                _decide(state, slot, feature, False, out)
            _admit(out, readings, i)
            return
        _decide(state, slot, feature, True, out)
    latest = out.used[0]["latest"]
    target = _target(rules, entry, time, latest)
    if target <= latest:
        _admit(out, readings, i)
    else:
        state.readings[slot, feature] = reading
        leap["origin"], leap["target"], leap["doubts"] = latest, target, 0
        leap["doubt_time"], leap["doubt_tick"] = latest, entry["tick"]
        state.streams[slot]["held"] += 1


@inplace
def _end_tick(state: Leaps, entry: np.void, went_on: bool, first_refused: int, out: Output) -> None:
    """Judge the leaps by where the whole tick has brought the stream."""
    slot, used = entry["slot"], out.used[0]
    latest, kept = used["latest"], first_refused
    for at in range(first_refused, used["refused"]):
        if out.refused[at]["target"] <= latest:  # it was only out of order
            _admit(out, out.refused_readings, at)
        else:
            out.refused[kept] = out.refused[at]
            out.refused_readings[kept] = out.refused_readings[at]
            kept += 1
    used["refused"] = kept
    for feature in range(state.readings.shape[1] if state.streams[slot]["held"] else 0):
        leap = state.leaps[slot, feature]
        if state.readings[slot, feature]["count"]:
            if went_on and entry["tick"] != leap["doubt_tick"]:
                leap["doubts"], leap["doubt_tick"] = leap["doubts"] + 1, entry["tick"]
            if leap["target"] <= latest or leap["doubts"] >= 2:
                _decide(state, slot, feature, leap["target"] <= latest, out)


@inner
def _end_piece(slot: int, first: int, settled: int, out: Output) -> None:
    used = out.used[0]
    header = out.headers[used["pieces"]]
    header["stream"], header["size"] = slot, WORDS * (used["readings"] - first)
    out.settled_before[used["pieces"]] = settled
    used["pieces"] += 1


@inner
def _has_closed(rules: Rules, time: int, leap: np.void, settled: int) -> bool:
    wait = 0 if leap["origin"] == NEVER else (time - leap["origin"]) // _MINUTES_A_YEAR
    return number_at(rules.calendar, time) < number_at(rules.calendar, settled - wait)


@inplace
def _wait(rules: Rules, state: Leaps, clock: np.void, slot: int, silence: int, out: Output) -> int:
    """Judge the leaps after this much silence. Returns how far they settle event time."""
    held, leaps, stream = state.readings[slot], state.leaps[slot], state.streams[slot]
    furthest = -1
    for feature in range(len(held)):
        if held[feature]["count"] and (
            furthest < 0 or held[feature]["time"] > held[furthest]["time"]
        ):
            furthest = feature
    settled = held[furthest]["time"] + silence - rules.leeway.grace
    if silence < PAUSE_MS and not _has_closed(
        rules, held[furthest]["time"], leaps[furthest], settled
    ):
        return NEVER
    used = out.used[0]
    first, refused, used["latest"] = used["readings"], used["refused"], NEVER
    for feature in range(len(held)):
        leap = leaps[feature]
        if held[feature]["count"] and leap["doubts"] and leap["origin"] != NEVER:
            _decide(state, slot, feature, False, out)
        elif held[feature]["count"] and _has_closed(rules, held[feature]["time"], leap, settled):
            _decide(state, slot, feature, True, out)
    if used["readings"] > first:
        hear(clock, stream["tick"], stream["silent_since"], stream["silent_since"])
        move_on(clock, rules.leeway, used["latest"])
    if used["readings"] > first or used["refused"] > refused:
        _end_piece(slot, first, NEVER, out)
    return settled if held[furthest]["count"] else NEVER


@inplace
def take_turns(
    rules: Rules, state: Leaps, clocks: Records, entries: Records, readings: Records, out: Output
) -> None:
    """Pass on the readings of a timeline's entries, less the leaps, and move the clocks."""
    used, at, first_refused, start = out.used[0], 0, 0, NEVER
    for i in range(len(entries)):
        entry, slot, tick = entries[i], entries[i]["slot"], entries[i]["tick"]
        clock, stream, settled = clocks[slot], state.streams[slot], NEVER
        if i == 0 or entries[i - 1]["slot"] != slot or entries[i - 1]["tick"] != tick:
            if stream["held"] and tick > stream["tick"]:
                settled = _wait(rules, state, clock, slot, tick - stream["tick"] - TICK, out)
            first_refused, start = used["refused"], clock["latest"]
            used["latest"] = start
        if not stream["held"]:
            stream["tick"], stream["silent_since"] = clock["tick"], clock["silent_since"]
        stream["tick"] = min(stream["tick"], tick)  # a leap's record timestamp may be wild too
        hear(stream, tick, entry["came_after"], entry["came_by"])
        first = used["readings"]
        for _ in range(entry["size"] // WORDS):
            _take(rules, state, entry, readings, at, out)
            at += 1
        if (
            i + 1 == len(entries)
            or entries[i + 1]["slot"] != slot
            or entries[i + 1]["tick"] != tick
        ):
            _end_tick(state, entry, used["latest"] > start, first_refused, out)
        if used["readings"] > first:
            settled = max(settled, settled_before(clock, rules.leeway, tick))
            hear(clock, tick, entry["came_after"], entry["came_by"])
            move_on(clock, rules.leeway, used["latest"])
        _end_piece(slot, first, settled, out)


@inplace
def pass_time(
    rules: Rules, state: Leaps, clocks: Records, moving: Flags, now: int, out: Output
) -> None:
    """Say how far each slot is settled, once all the input that came before `now` is read."""
    for slot in range(len(clocks)):
        clock, stream, settled = clocks[slot], state.streams[slot], NEVER
        if moving[slot]:
            if stream["held"] and not clock["waiting_bytes"] and now > stream["silent_since"]:
                settled = _wait(rules, state, clock, slot, now - stream["silent_since"], out)
            settled = max(settled, settled_at(clock, rules.leeway, now))
        out.settled[slot] = settled
