"""How a stream is doing, which is what `watch` and `serve` put the worst first by."""

import math
import re
from dataclasses import dataclass
from typing import Literal

import msgspec

from covstream.client.fields import check_schema
from covstream.client.snapshot import Anomaly, Incident, Sampling, Snapshot

State = Literal["incident", "silent", "sensor", "fine"]
STATES: tuple[State, ...] = ("incident", "silent", "sensor", "fine")
"""Worst first. `silent` is of the whole stream; `sensor` is of a silent or stuck feature."""

SILENT_AFTER_MS = 60_000
_USUAL_GAPS = 10  # after which a feature is silent
_LEAST_SILENCE_MS = 5000
_USUAL_PAUSES = 3  # after which a stream is
_PAUSE_MEMORY = 0.9  # of a long pause, from one snapshot to the next


class _Window(msgspec.Struct):
    start: int
    end: int
    full: bool
    n: int


class _Decayed(msgspec.Struct):
    half_life_ms: int
    effective_n: float


class _Outline(msgspec.Struct):
    """A snapshot without its matrices, which is many times quicker to read."""

    schema: int
    features: msgspec.Raw
    n: int
    skipped: int
    missing: dict[str, int]
    event_time: int | None
    window: _Window | None = None
    sampling: Sampling | None = None
    decayed: _Decayed | None = None
    last_seen: dict[str, int | None] | None = None
    anomaly: Anomaly | None = None


class _Version(msgspec.Struct):
    schema: int


@dataclass(frozen=True, slots=True)
class Condition:
    """`event_time` and the values of `silent` are event times; `heard` is by the clock."""

    n: int
    skipped: int
    event_time: int | None
    anomaly: Anomaly | None
    silent: dict[str, int | None]
    heard: int
    """When the stream last had new data."""
    pause: float
    """The longest that it has lately gone without."""

    @property
    def incident(self) -> Incident | None:
        return self.anomaly.incident if self.anomaly else None

    @property
    def stuck(self) -> tuple[str, ...]:
        return self.anomaly.stuck if self.anomaly else ()

    @property
    def has_fault(self) -> bool:
        """Whether it has an open incident, or a silent or stuck feature."""
        anomaly = self.anomaly
        return bool(self.silent or (anomaly and (anomaly.incident or anomaly.stuck)))

    def is_stale(self, now: int, silent_after: int = SILENT_AFTER_MS) -> bool:
        return now - self.heard > max(silent_after, _USUAL_PAUSES * self.pause)

    def state(self, now: int, silent_after: int = SILENT_AFTER_MS) -> State:
        if self.incident:
            return "incident"
        if self.is_stale(now, silent_after):
            return "silent"
        return "sensor" if self.has_fault else "fine"


def condition_of(value: bytes, published: int, before: Condition | None) -> Condition | None:
    """None if `value` is not a snapshot. Raises CovstreamError if it is of a later schema."""
    try:
        outline = msgspec.json.decode(value, type=_Outline)
    except (ValueError, RecursionError):
        _check_later_schema(value)
        return None
    check_schema({"schema": outline.schema}, "snapshots")
    progress = outline.n, outline.skipped, outline.event_time
    heard, pause = published, float(outline.sampling.interval_ms if outline.sampling else 0)
    if before and progress == (before.n, before.skipped, before.event_time):
        heard, pause = before.heard, before.pause  # A worker that takes over publishes it again.
    elif before:
        pause = max(pause, published - before.heard, _PAUSE_MEMORY * before.pause)
    return Condition(*progress, outline.anomaly, silent_features(outline), heard, pause)


def _check_later_schema(value: bytes) -> None:
    try:
        schema = msgspec.json.decode(value, type=_Version).schema
    except (ValueError, RecursionError):
        return
    check_schema({"schema": schema}, "snapshots")


def silent_features(snapshot: Snapshot | _Outline) -> dict[str, int | None]:
    """The features that have gone silent, each with the event time of its last value, if known.

    They are those that the detector names, and those that have missed ten of their usual gaps.
    """
    last_seen = snapshot.last_seen or {}
    silent = {f: last_seen.get(f) for f in snapshot.anomaly.silent} if snapshot.anomaly else {}
    for feature, at in last_seen.items():
        if at is not None and snapshot.event_time is not None:
            age = snapshot.event_time - at
            if age > _LEAST_SILENCE_MS and age > _longest_gap(snapshot, feature):
                silent[feature] = at
    return silent


def _longest_gap(snapshot: Snapshot | _Outline, feature: str) -> float:
    absent = snapshot.missing.get(feature, 0)
    if sampling := snapshot.sampling:
        step: float = sampling.interval_ms
        absent += sampling.filled.get(feature, 0)
    elif (window := snapshot.window) and window.full and window.n:
        step = (window.end - window.start) / window.n
    elif (decayed := snapshot.decayed) and decayed.effective_n > _USUAL_GAPS:
        step = 2 * decayed.half_life_ms / math.log(2) / decayed.effective_n
    else:
        return SILENT_AFTER_MS  # Nothing says how far apart the rows are.
    return _USUAL_GAPS * step * snapshot.n / max(1, snapshot.n - absent)


def natural(name: str) -> str:
    """A key that sorts names as people do.

    >>> sorted(["pump-10", "Tank", "pump-9"], key=natural)
    ['pump-9', 'pump-10', 'Tank']
    """
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())
