"""Sensors that fall silent or stick: a run of missing or of equal values far beyond their habit."""

import math

import numpy as np

from covstream.kernels.jit import Floats, Records, inner, inplace
from covstream.stats.anomaly.events import SENSOR_RECOVERED, SENSOR_SILENT, SENSOR_STUCK
from covstream.stats.anomaly.state import SILENT, STUCK

_FEWEST_RUNS = 20  # values, or changes of value, that make a habit; so a constant is never stuck
_SHORTEST = 20  # rows
_TIMES_HABIT = 4
_FADING = 0.5 ** (1 / 500)  # a habit is the longest run, halved for each 500 that came after it


@inner
def _limit(run: np.void) -> float:
    return max(_SHORTEST, _TIMES_HABIT * float(run["habit"]))


@inner
def _lengthen(run: np.void) -> bool:
    """Returns whether the run has just become too long."""
    run["length"] += 1
    if run["raised"] or run["ended"] < _FEWEST_RUNS or run["length"] < _limit(run):
        return False
    run["raised"] = 1
    return True


@inner
def _end(run: np.void) -> bool:
    """Returns whether the run had been too long. Such a one widens the habit only by a step."""
    raised = run["raised"] != 0
    run["habit"] = max(run["habit"] * _FADING, _limit(run) / 2 if raised else run["length"])
    run["ended"] += 1
    run["length"] = run["raised"] = 0
    return bool(raised)


@inplace
def _report(events: Records, count: int, kind: int, feature: int, run: np.void) -> int:
    event = events[count]
    event["type"], event["feature"], event["blamed"] = kind, feature, 0
    event["since"], event["since_row"] = run["since"], run["since_row"]
    return count + 1


@inplace
def watch(
    sensors: Records,
    runs: Records,
    row: Floats,
    number: int,
    time: int,
    events: Records,
    count: int,
) -> int:
    """Follow a stream's row of this number. Adds up to 2p events to `count`, and returns that."""
    for j in range(len(row)):
        sensor, silent, stuck = sensors[j], runs[j, SILENT], runs[j, STUCK]
        if math.isnan(row[j]):
            if silent["ended"]:  # it has had a value
                if silent["length"] == 0:
                    silent["since"], silent["since_row"] = time, number
                if _lengthen(silent):
                    count = _report(events, count, SENSOR_SILENT, j, silent)
            continue
        if silent["ended"] and row[j] == sensor["last"]:
            if _lengthen(stuck):
                count = _report(events, count, SENSOR_STUCK, j, stuck)
        else:
            if _end(stuck):
                count = _report(events, count, SENSOR_RECOVERED, j, stuck)
            sensor["last"], stuck["since"], stuck["since_row"] = row[j], time, number
        if _end(silent):
            count = _report(events, count, SENSOR_RECOVERED, j, silent)
    return count
