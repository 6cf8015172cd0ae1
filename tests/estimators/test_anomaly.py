"""Scoring through both steps: events, snapshots, checkpoints, and where it cannot work."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from covstream.client import Event
from covstream.exchange import summary_record
from covstream.pipeline.offline import Pipeline
from covstream.pipeline.table import Table
from covstream.records.messages import Batch
from covstream.settings import load_settings
from covstream.stats import Detector, Welford
from tests.support.anomalies import eventful
from tests.support.schemas import EVENT, SNAPSHOT
from tests.support.steps import Steps

GOLDEN = Path(__file__).parent / "golden" / "anomaly-v3.hex"
ROWS = eventful(np.random.default_rng(0))
TIMES = 1000 * np.arange(len(ROWS))


def published(steps):
    records = [r for r in steps.commit().records if r.topic == "covstream.anomalies"]
    assert all(record.key == json.loads(record.value)["stream"].encode() for record in records)
    return [json.loads(record.value) for record in records]


def events_of(**settings):
    steps = Steps(anomaly_rate=0.01, **settings)
    steps.send(b"k", ROWS, TIMES)
    return published(steps)


def fed(objects, times, headers=None, **settings):
    pipeline = Pipeline(load_settings(anomaly_rate=0.01, anomaly_output="rows", **settings))
    values = [own if isinstance(own, bytes) else json.dumps(own).encode() for own in objects]
    for at in range(0, len(values), 100):
        own = values[at : at + 100]
        batch = Batch([b"k"] * len(own), own, times[at : at + 100], [headers] * len(own))
        assert not pipeline.feed(batch)
    pipeline.close()
    events = [json.loads(event) for event in pipeline.events()]
    return events, json.loads(next(pipeline.snapshots()))["anomaly"]


def as_objects(rows, names="abc"):
    return [{k: v for k, v in zip(names, row, strict=True) if v == v} for row in rows.tolist()]


def assert_scores_are_the_detectors(events, rows):
    found = np.array([event["p_value"] for event in events if event["type"] == "row"], float)
    np.testing.assert_array_equal(found, Detector(rows.shape[1]).update_many(rows).p_value)


def test_events_have_the_detectors_scores_and_fit_the_schema_and_the_client():
    events = events_of(anomaly_output="rows")
    assert_scores_are_the_detectors(events, ROWS)
    assert all(event["event_time"] == 1000 * event["row"] for event in events)
    examples = {(event["type"], event.get("alarm")): event for event in events}
    assert {kind for kind, _ in examples} == set(EVENT["properties"]["type"]["enum"])
    for event in events[0], *examples.values():
        jsonschema.validate(event, EVENT)
        assert Event.from_json(json.dumps(event)).row == event["row"]


def test_the_output_setting_only_leaves_events_out():
    every = events_of(anomaly_output="rows")
    assert events_of(anomaly_output="alarms") == [e for e in every if e.get("alarm", True)]
    assert events_of() == [event for event in every if event["type"] != "row"]


def test_a_snapshot_says_what_is_wrong_now():
    steps, found = Steps(anomaly_rate=0.01), []
    for start, end in (0, 650), (650, 950), (950, 1150), (1150, len(ROWS)):
        steps.send(b"k", ROWS[start:end], TIMES[start:end])
        jsonschema.validate(snapshot := steps.snapshot(), SNAPSHOT)
        found.append(snapshot["anomaly"])
    assert found[0]["incident"]["since"] == 600_000
    assert found[0]["incident"]["blame"][0]["feature"] == "x1"
    assert [(own["silent"], own["stuck"]) for own in found[1:3]] == [(["x2"], []), ([], ["x0"])]
    scores = Detector(3).update_many(ROWS)
    counts = {"scored": np.isfinite(scores.p_value).sum(), "alarms": scores.alarm.sum()}
    assert found[3].items() >= (counts | {"out_of_order": 0, "unscored": 0}).items()


def test_restarts_change_no_event_and_repeat_none():
    steps, events = Steps(anomaly_rate=0.01, anomaly_output="rows"), []
    for turn, at in enumerate(range(0, len(ROWS), 70)):
        steps.send(b"k", ROWS[at : at + 70], TIMES[at : at + 70])
        events += published(steps)
        if turn % 3 == 0:
            steps.checkpoint()
        steps.restart(unseen_from=len(steps.deltas))
    assert events == events_of(anomaly_output="rows")


def test_a_discovered_feature_is_scored_as_if_it_had_been_listed():
    rows = ROWS.copy()
    rows[:230, 1] = np.nan
    events, _ = fed(as_objects(rows), TIMES, features="*")
    assert_scores_are_the_detectors(events, rows)
    assert events == fed(as_objects(rows), TIMES, features="a,b,c")[0]


def test_sampled_readings_are_scored_as_their_rows():
    rows, columns = np.nonzero(~np.isnan(ROWS))
    readings = [{"s": "abc"[j], "value": ROWS[i, j]} for i, j in zip(rows, columns, strict=True)]
    events, _ = fed(readings, TIMES[rows], features="a,b,c", series_field="s", sample="1s")
    assert_scores_are_the_detectors(events, ROWS)


def test_a_sensor_whose_last_value_is_filled_in_is_silent_and_not_stuck():
    _, anomaly = fed(as_objects(ROWS[:950]), TIMES[:950], features="a,b,c", sample="1s", fill="1h")
    assert (anomaly["silent"], anomaly["stuck"]) == (["c"], [])


def test_rows_out_of_order_are_counted_and_logged_once(caplog):
    _, anomaly = fed(as_objects(ROWS[:300]), TIMES[:300][::-1].copy(), features="a,b,c")
    assert anomaly["out_of_order"] == 299
    assert caplog.text.count("stream 'k' has rows out of the order") == 1


def test_a_sites_summaries_are_counted_and_logged(caplog):
    site = Welford(3)
    site.update_many(ROWS[:50])
    record = summary_record(site)
    events, anomaly = fed([record["value"]] * 2, TIMES[:2], record["headers"], features="a,b,c")
    assert (events, anomaly["scored"], anomaly["unscored"]) == ([], 0, 100)
    assert "sends summaries" in caplog.text


def test_a_stream_that_grows_too_wide_is_counted_and_logged(caplog):
    objects = as_objects(ROWS[:200]) + [{f"x{i}": i for i in range(300)}] * 5
    _, anomaly = fed(objects, TIMES[:205], features="*", max_features=400, bounds="off")
    assert anomaly["unscored"] == 5
    assert "more than 256 features" in caplog.text


@pytest.mark.parametrize("p", [1, 16, 256])
def test_the_memory_budget_counts_what_the_docs_say(p):
    on, off = (Table(load_settings(features=p, anomaly_rate=rate), p, 1) for rate in (0.01, None))
    assert on.stream_bytes - off.stream_bytes == pytest.approx(200 * p * p + 1000 * p + 8000, 0.1)


def test_stored_bytes_open_and_the_stream_goes_on():
    """They are of the first 650 rows' first two columns, in the middle of an incident."""
    table = Table(load_settings(features=2, anomaly_rate=0.01), 2, 1)
    section, slot = bytes.fromhex(GOLDEN.read_text()), table.open(0, b"k", ("x0", "x1"))
    table.load(slot, {"anomaly": section})
    assert table.save(slot)["anomaly"] == section
    assert table.describe(np.array([slot]))[0]["anomaly"]["incident"]["since"] == 600_000

    detector = Detector(2)
    detector._scorers.load(0, section[8:])
    closed = detector.update_many(ROWS[650:, :2]).events[0]
    assert (closed.reason, closed.since) == ("recovered", 600)
