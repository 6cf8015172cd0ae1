"""Each stream's own time: its greatest event time, plus the silence since its last record.

Event time is *settled* up to the stream's time less the grace.
"""

from typing import NamedTuple, Self

import numpy as np

from covstream.kernels.jit import inner
from covstream.records.pieces import NEVER
from covstream.records.watermarks import TICK
from covstream.settings import Settings

CLOCK = np.dtype(
    [
        ("latest", "<i8"),
        ("tick", "<i8"),  # the first millisecond of its last record's tick
        ("silent_since", "<i8"),
        ("waiting_bytes", "<i8"),  # a stream is not silent while it has pieces in the timeline
    ]
)


class Leeway(NamedTuple):
    """How far an event time may be behind its stream's time, and ahead of the clock, in ms."""

    grace: int
    future: int

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.grace, settings.future_limit_ms or 0)


@inner
def hear(clock: np.void, tick: int, came_after: int, came_by: int) -> None:
    """End a silence, with a record that came between those two times by the workers' clocks."""
    if clock["tick"] and tick > clock["tick"]:
        clock["silent_since"] += tick - clock["tick"]
    clock["tick"] = max(clock["tick"], tick)
    came = min(max(clock["silent_since"], came_after), came_by)
    clock["silent_since"] = max(came, clock["tick"] + TICK)


@inner
def move_on(clock: np.void, leeway: Leeway, latest: int) -> None:
    """Take the greatest event time of the record that was heard last."""
    # In a backlog, the decoder cannot see that a time was far ahead when it was sent.
    clock["latest"] = max(clock["latest"], min(latest, clock["silent_since"] + leeway.future))


@inner
def settled_before(clock: np.void, leeway: Leeway, tick: int) -> int:
    """How far event time was settled when this tick began, or NEVER if it is no new tick."""
    if tick <= clock["tick"] or clock["latest"] == NEVER:
        return NEVER
    return int(clock["latest"] + tick - clock["tick"] - TICK - leeway.grace)


@inner
def settled_at(clock: np.void, leeway: Leeway, now: int) -> int:
    """How far event time is settled once all the input that came before `now` has been read."""
    if clock["latest"] == NEVER:
        return NEVER
    silence = 0 if clock["waiting_bytes"] else max(now - clock["silent_since"], 0)
    return int(clock["latest"] + silence - leeway.grace)
