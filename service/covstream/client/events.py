"""Anomaly events as typed Python objects. Times are event times, in epoch ms."""

import dataclasses
from dataclasses import dataclass

import orjson

from covstream.client.fields import Fields, check_schema, pick


@dataclass(frozen=True, kw_only=True)
class Blame:
    """A feature's share of the blame, with its value and the one that the model expected."""

    feature: str
    share: float
    value: float | None
    expected: float | None


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happened in a stream, after `row` of its rows."""

    type: str
    stream: str
    row: int
    event_time: int | None

    @staticmethod
    def from_json(value: bytes | str) -> "Event | None":
        """Read a record of the anomaly topic, or a line of `covstream score`, as a subclass.

        Fields that this version does not know are ignored, and such a type gives None. Raises
        ValueError if it is not an event, and CovstreamError if its schema is a later one.
        """
        try:
            fields = orjson.loads(value)
            check_schema(fields, "events")
            if (kind := _KINDS.get(fields["type"])) is None:
                return None
            known = pick(fields, *(field.name for field in dataclasses.fields(kind)))
            if "blame" in known:
                known["blame"] = blame_in(fields)
            return kind(**known)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"not a covstream event: {error!r}") from None


@dataclass(frozen=True, kw_only=True)
class RowScored(Event):
    """A row's score. `incident` is whether it fails against the model from before an incident."""

    p_value: float | None
    alarm: bool
    incident: bool
    blame: tuple[Blame, ...]


@dataclass(frozen=True, kw_only=True)
class IncidentOpened(Event):
    """The stream has been abnormal since an alarm at the time `since`."""

    since: int | None
    blame: tuple[Blame, ...]


@dataclass(frozen=True, kw_only=True)
class IncidentClosed(Event):
    """The `reason` is "recovered", or "accepted" where the change is the new normal."""

    since: int | None
    blame: tuple[Blame, ...]
    reason: str


@dataclass(frozen=True, kw_only=True)
class SensorEvent(Event):
    """A feature has gone silent, is stuck or has recovered, as `type` says."""

    feature: str
    since: int | None


_KINDS: dict[str, type[Event]] = {
    "row": RowScored,
    "incident_opened": IncidentOpened,
    "incident_closed": IncidentClosed,
    "sensor_silent": SensorEvent,
    "sensor_stuck": SensorEvent,
    "sensor_recovered": SensorEvent,
}


def blame_in(fields: Fields) -> tuple[Blame, ...]:
    names = "feature", "share", "value", "expected"
    return tuple(Blame(**pick(entry, *names)) for entry in fields["blame"])
