import orjson

from covstream.client.condition import condition_of
from covstream.settings import load_settings
from covstream.web.incidents import MOST_EPISODES, Incidents
from covstream.web.latest import Stream
from tests.support.fleet import anomaly, as_json, blame, fields_of, in_sectors


def episodes(events, **now):
    """After these events, each a type, a time and more fields, and with this in the snapshot."""
    incidents = Incidents(load_settings())
    for kind, at, fields in events:
        event = {"schema": 1, "type": kind, "stream": "s", "row": 0, "event_time": at} | fields
        incidents.take(b"s", orjson.dumps(event))
    value = as_json(fields_of(in_sectors(2), "s", event_time=100, anomaly=anomaly(**now)))
    stream = Stream(b"s", "s", "s", value, condition_of(value, 0, None))
    return [(e.kind, e.feature, e.since, e.until, e.ending) for e in incidents.episodes([stream])]


def closing(since):
    return (
        "incident_closed",
        since + 5,
        {"since": since, "blame": blame("x0"), "reason": "accepted"},
    )


def test_a_sensors_faults_have_their_times_and_the_open_one_is_first():
    events = [
        ("sensor_silent", 12, {"feature": "x0", "since": 10}),
        ("sensor_stuck", 22, {"feature": "x1", "since": 5}),
        ("sensor_recovered", 30, {"feature": "x0", "since": 10}),
        ("of_a_later_release", 31, {}),
        ("incident_opened", 32, {}),
    ]
    assert episodes(events, stuck=["x1"]) == [
        ("stuck", "x1", 5, 100, None),
        ("silent", "x0", 10, 30, "recovered"),
    ]


def test_an_incident_is_listed_once_whichever_topic_is_ahead():
    assert episodes([], blamed="x0", since=7) == [("incident", "x0", 7, 100, None)]
    ended = [("incident", "x0", 7, 12, "accepted")]
    assert episodes([closing(7), closing(7)], blamed="x0", since=7) == ended


def test_only_the_latest_are_kept():
    kept = episodes(map(closing, range(MOST_EPISODES + 3)))
    assert [since for _, _, since, *_ in kept] == list(range(MOST_EPISODES + 2, 2, -1))
