"""What happens to each row: it is judged, ranked, followed up if it alarms, and then learnt.

An alarm starts an *episode*, in which rows are also judged by a copy of the model from that
moment. Most episodes end quietly. One in which rows keep failing becomes an incident.
"""

import math
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.rows import clear_row
from covstream.stats.anomaly.events import ACCEPTED, OPENED, RECOVERED, ROW, Events, list_blame
from covstream.stats.anomaly.judging import SHIFT_MARGIN, blame, judge, track
from covstream.stats.anomaly.learning import clear_model, collect, copy_model, factorise, learn
from covstream.stats.anomaly.ranks import add_score, lower_latest, p_value, threshold
from covstream.stats.anomaly.sensors import watch
from covstream.stats.anomaly.state import Models, Streams, Work

_EPISODE_RATE = 0.01  # at a higher rate, healthy rows would fail often enough to open incidents
_MATURE = 200  # scores, before an episode can start
_CONFIRM = 12  # failures after the first alarm that open an incident
_QUIET = 20  # rows without a failure that end an episode
_RELEARN = 500  # the age at which an incident's rows start a new model
_ACCEPT = 1000  # the age at which they are the new normal
# A row weighs less beyond this squared distance per dimension. An incident's rows teach the model
# only slowly, so that the same fault is seen a second time.
_WILD, _WILD_IN_INCIDENT = 10.0, 2.0


class Rules(NamedTuple):
    rate: float
    baseline: int
    """The number of rows to learn from."""
    every_row: bool
    """Whether a row that is no alarm makes an event."""


class Rows(NamedTuple):
    """Rows of many streams, with NaN for a gap."""

    slots: Ints
    times: Ints
    values: Floats
    readings: Floats
    """The same, but with NaN also where a value was carried over and not read."""


@inner
def most_events(p: int) -> int:
    """Of one row: its own, an incident's, and two for each sensor."""
    return 2 + 2 * p


@inplace
def score_rows(
    rules: Rules, streams: Streams, models: Models, rows: Rows, work: Work, events: Events
) -> tuple[int, int]:
    """Score rows for as long as there is room for events. Returns how many of each there were."""
    done = count = 0
    episode_rate = min(rules.rate, _EPISODE_RATE)
    while done < len(rows.slots) and count + most_events(len(work.blame)) <= len(events.heads):
        slot, row, time, first = rows.slots[done], rows.values[done], rows.times[done], count
        stream, sensors, event = streams.heads[slot], streams.sensors[slot], events.heads[count]
        # A baseline too short for any alarm is stretched.
        learning = stream["rows"] < rules.baseline or not _can_alarm(stream, episode_rate)

        event["type"], event["p_value"], event["incident"], event["blamed"] = ROW, np.nan, 0, 0
        if stream["age"]:
            _judge_in_episode(rules, streams, models, slot, row, work, event, events.blame[count])
        judged = _judge(models, 2 * slot, sensors, row, work)
        if judged and models.heads[2 * slot]["ready"] and _can_alarm(stream, rules.rate):
            event["p_value"] = _rank(rules, streams, slot, work)
            if event["p_value"] <= rules.rate and not event["incident"]:
                blame(models, 2 * slot, row, work)
                event["blamed"] = list_blame(work.blame, events.blame[count])
            mature = stream["scores"] >= _MATURE or not learning
            if event["p_value"] <= episode_rate and mature and not stream["age"]:
                _start_episode(streams, models, slot, time, episode_rate, work)
        event["alarm"] = event["p_value"] <= rules.rate
        stream["scored"] += not math.isnan(event["p_value"])
        stream["alarms"] += event["alarm"]
        count += rules.every_row or event["alarm"] != 0

        if learning:
            _learn(streams, models, slot, row, judged, work)
        if stream["age"]:
            count += _follow_episode(streams, models, slot, learning, events, count)
        runs, readings = streams.runs[slot], rows.readings[done]
        count = watch(sensors, runs, readings, stream["rows"], time, events.heads, count)
        for j in range(len(row)):
            sensors[j]["previous"] = row[j]
        for i in range(first, count):
            event = events.heads[i]
            event["slot"], event["row"], event["event_time"] = slot, stream["rows"], time
        stream["out_of_order"] += stream["rows"] > 0 and time < stream["latest"]
        stream["rows"], stream["latest"] = stream["rows"] + 1, time
        done += 1
    return done, count


@inner
def _can_alarm(stream: np.void, rate: float) -> bool:
    return bool(1 / (stream["scores"] + 1) <= rate)


@inner
def _rank(rules: Rules, streams: Streams, slot: int, work: Work) -> float:
    wanted = 1.0 if rules.every_row else rules.rate
    return p_value(streams.heads[slot], streams.scores[slot], work.verdict[0]["score"], wanted)


@inplace
def _judge(models: Models, m: int, sensors: Records, row: Floats, work: Work) -> bool:
    if models.heads[m]["stale"]:
        factorise(models, m, work)
    return judge(models, m, sensors, row, work)


@inner
def _learn(
    streams: Streams, models: Models, slot: int, row: Floats, judged: bool, work: Work
) -> None:
    stream, ring, verdict = streams.heads[slot], streams.scores[slot], work.verdict[0]
    faulty = stream["open"] != 0 and stream["age"] <= _RELEARN
    if judged:
        if models.heads[2 * slot]["ready"] and not faulty:
            track(models, 2 * slot, work)
            add_score(stream, ring, verdict["score"])
            stream["ranked"] += 1
        wild = (_WILD_IN_INCIDENT if faulty else _WILD) * verdict["dimensions"]
        weight = wild / max(verdict["distance"], wild)
        learn(models, 2 * slot, weight, work)
        stream["wild"] = stream["wild"] + 1 if weight < 0.1 else 0
    collect(models, 2 * slot, row, work)
    if stream["wild"] >= _QUIET and not stream["age"]:
        # A machine has started up before there could be an incident. Its past is of no use.
        clear_model(models, 2 * slot)
        lower_latest(stream, ring, len(ring), -np.inf)
        stream["wild"] = stream["scores"] = stream["next_score"] = 0


@inner
def _start_episode(
    streams: Streams, models: Models, slot: int, time: int, rate: float, work: Work
) -> None:
    stream = streams.heads[slot]
    copy_model(models, 2 * slot + 1, 2 * slot)
    stream["threshold"] = threshold(stream, streams.scores[slot], rate)
    stream["age"], stream["since"], stream["since_row"] = 1, time, stream["rows"]
    stream["hits"] = stream["quiet"] = stream["ranked"] = 0
    clear_row(streams.blame, slot)
    _add_blame(streams.blame[slot], work.blame)


@inner
def _judge_in_episode(
    rules: Rules,
    streams: Streams,
    models: Models,
    slot: int,
    row: Floats,
    work: Work,
    event: np.void,
    listed: Records,
) -> None:
    stream, copy, verdict = streams.heads[slot], 2 * slot + 1, work.verdict[0]
    stream["age"] += 1
    if not (_judge(models, copy, streams.sensors[slot], row, work) and models.heads[copy]["ready"]):
        return
    failed = verdict["score"] > stream["threshold"]
    stream["hits"] += verdict["evidence"] > stream["threshold"]
    stream["quiet"] = 0 if failed else stream["quiet"] + 1
    event["incident"] = failed and stream["hits"] >= _CONFIRM
    if not models.heads[2 * slot]["ready"]:  # the copy stands in while a new model is young
        event["p_value"] = _rank(rules, streams, slot, work)
    explained = event["incident"] != 0 or event["p_value"] <= rules.rate
    if failed or explained:
        blame(models, copy, row, work)
        if explained:
            event["blamed"] = list_blame(work.blame, listed)
        if failed:
            _add_blame(streams.blame[slot], work.blame)


@inner
def _follow_episode(
    streams: Streams, models: Models, slot: int, learning: bool, events: Events, count: int
) -> bool:
    """Open or close an incident if it is time. Returns whether that made an event."""
    stream, event = streams.heads[slot], events.heads[count]
    was_open, recovered = stream["open"] != 0, stream["quiet"] >= _QUIET
    if recovered or (stream["age"] >= _ACCEPT and learning):
        if was_open and recovered and stream["age"] > _RELEARN:
            copy_model(models, 2 * slot, 2 * slot + 1)
        stream["age"] = stream["open"] = stream["wild"] = 0
        if not was_open:
            return False
        event["type"] = RECOVERED if recovered else ACCEPTED
    elif stream["hits"] >= _CONFIRM and not was_open:
        # Left as high as they are, the scores of two such openings would hide every later fault.
        highest = stream["threshold"] + SHIFT_MARGIN
        lower_latest(stream, streams.scores[slot], stream["ranked"], highest)
        stream["open"], event["type"] = 1, OPENED
    else:
        if was_open and stream["age"] == _RELEARN and learning:
            # A model of the rows on both sides of a large step would be blind in its direction.
            clear_model(models, 2 * slot)
        return False
    event["since"], event["since_row"] = stream["since"], stream["since_row"]
    event["blamed"] = list_blame(streams.blame[slot], events.blame[count])
    return True


@inplace
def _add_blame(sums: Records, row: Records) -> None:
    """Each feature keeps the value that was furthest from what was expected."""
    for j in range(len(sums)):
        total, own = sums[j], row[j]
        if own["share"] > 0:
            total["share"] += own["share"]
            if abs(own["value"] - own["expected"]) >= abs(total["value"] - total["expected"]):
                total["value"], total["expected"] = own["value"], own["expected"]
