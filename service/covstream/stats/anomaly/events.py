"""What a scorer reports, in arrays that a kernel can fill."""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Records, inplace
from covstream.kernels.rows import copy_row
from covstream.stats.anomaly.state import record

ROW, OPENED, RECOVERED, ACCEPTED, SENSOR_SILENT, SENSOR_STUCK, SENSOR_RECOVERED = range(7)
TYPES = {
    ROW: "row",
    OPENED: "incident_opened",
    RECOVERED: "incident_closed",
    ACCEPTED: "incident_closed",
    SENSOR_SILENT: "sensor_silent",
    SENSOR_STUCK: "sensor_stuck",
    SENSOR_RECOVERED: "sensor_recovered",
}
REASONS = {RECOVERED: "recovered", ACCEPTED: "accepted"}
MOST_BLAMED = 5

EVENT = record(
    floats="p_value",
    integers="type slot row event_time alarm incident feature since since_row blamed",
)
"""A field that an event's type does not use holds anything."""
BLAMED = np.dtype([("feature", "i8"), ("share", "f8"), ("value", "f8"), ("expected", "f8")])


class Events(NamedTuple):
    """Event i blames the first `heads[i]["blamed"]` of `blame[i]`."""

    heads: Records
    blame: Records

    @classmethod
    def of(cls, count: int) -> "Events":
        return cls(np.zeros(count, EVENT), np.zeros((count, MOST_BLAMED), BLAMED))

    def blamed(self, i: int) -> Records:
        return self.blame[i, : self.heads["blamed"][i]]


@inplace
def list_blame(blame: Records, listed: Records) -> int:
    """List the features that are most to blame, with their shares of all. Returns how many."""
    total, count = 0.0, 0
    for j in range(len(blame)):
        total += blame[j]["share"]
    for j in range(len(blame)):
        share, at = blame[j]["share"] / total, count
        while at and listed[at - 1]["share"] < share:
            if at < MOST_BLAMED:
                copy_row(listed, at, at - 1)
            at -= 1
        if share > 0 and at < MOST_BLAMED:
            listed[at]["feature"], listed[at]["share"] = j, share
            listed[at]["value"], listed[at]["expected"] = blame[j]["value"], blame[j]["expected"]
            count = min(count + 1, MOST_BLAMED)
    return count
