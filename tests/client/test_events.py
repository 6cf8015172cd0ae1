import dataclasses
import json
from itertools import islice

import jsonschema
import pytest

from covstream import CovstreamError
from covstream.client import (
    Anomalies,
    Blame,
    Event,
    IncidentClosed,
    IncidentOpened,
    RowScored,
    SensorEvent,
    Snapshot,
)
from tests.support.schemas import EVENT, SNAPSHOT
from tests.support.snapshots import with_count

BLAME = [{"feature": "x0", "share": 0.9, "value": 7.0, "expected": 2.0}]
KINDS = {
    "row": (RowScored, {"p_value": None, "alarm": False, "incident": True, "blame": BLAME}),
    "incident_opened": (IncidentOpened, {"since": 5, "blame": BLAME}),
    "incident_closed": (IncidentClosed, {"since": 5, "blame": [], "reason": "accepted"}),
    "sensor_silent": (SensorEvent, {"feature": "x0", "since": 5}),
    "sensor_stuck": (SensorEvent, {"feature": "x0", "since": 5}),
    "sensor_recovered": (SensorEvent, {"feature": "x0", "since": 5}),
}


def event(kind="row", stream="s", row=3):
    common = {"schema": 1, "type": kind, "stream": stream, "row": row, "event_time": 9}
    return common | KINDS[kind][1]


@pytest.mark.parametrize("kind", EVENT["properties"]["type"]["enum"])
def test_each_type_has_its_class_with_the_fields_that_the_schema_requires(kind):
    jsonschema.validate(fields := event(kind), EVENT)
    typed = Event.from_json(json.dumps(fields | {"added": "later"}))
    assert type(typed) is KINDS[kind][0]
    assert json.loads(json.dumps(dataclasses.asdict(typed))) | {"schema": 1} == fields
    for name in fields:
        lacking = {key: value for key, value in fields.items() if key != name}
        assert not jsonschema.Draft7Validator(EVENT).is_valid(lacking)
        with pytest.raises(ValueError, match="not a covstream event"):
            Event.from_json(json.dumps(lacking))


def test_a_later_type_is_passed_over_and_a_later_schema_is_refused():
    assert Event.from_json(json.dumps(event() | {"type": "later"})) is None
    with pytest.raises(CovstreamError, match="upgrade"):
        Event.from_json(json.dumps(event() | {"schema": 2}))


def test_a_snapshot_has_typed_anomalies_and_last_seen_times():
    plain = with_count("s", 2)
    assert (Snapshot.from_json(plain).anomaly, Snapshot.from_json(plain).last_seen) == (None, None)
    incident = {"since": 5, "blame": BLAME}
    anomaly = {"scored": 9, "alarms": 2, "incident": incident, "silent": ["x1"], "stuck": []}
    anomaly |= {"out_of_order": 3, "unscored": 4}
    fields = json.loads(plain) | {"anomaly": anomaly, "last_seen": {"x0": 9, "x1": None}}
    jsonschema.validate(fields, SNAPSHOT)
    snapshot = Snapshot.from_json(json.dumps(fields))
    assert snapshot.last_seen == {"x0": 9, "x1": None}
    found = snapshot.anomaly
    assert (found.scored, found.alarms, found.silent, found.stuck) == (9, 2, ("x1",), ())
    assert (found.out_of_order, found.unscored) == (3, 4)
    assert (found.incident.since, found.incident.blame) == (5, (Blame(**BLAME[0]),))


def test_it_gives_the_chosen_streams_history_and_then_what_follows(app, caplog):
    with Anomalies(app.address, application_id=app.id, streams="a") as anomalies:
        with pytest.raises(CovstreamError, match=f"{app.id}.anomalies does not exist"):
            anomalies.history()
        later = event(stream="a") | {"type": "later"}
        app.send(b"a", [event("row", "a", 0), b"junk", later, event("row", "a", 1)], "anomalies")
        app.send(b"b", [event(stream="b")], "anomalies")
        assert [(e.stream, e.row) for e in anomalies.history()] == [("a", 0), ("a", 1)]
        assert caplog.text.count("ignoring the record") == 1
        app.send(b"a", [event("incident_opened", "a", 2)], "anomalies")
        (opened,) = islice(anomalies, 1)
        assert (opened.row, opened.blame[0].feature) == (2, "x0")
