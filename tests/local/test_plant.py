import numpy as np
import pytest

from covstream.client import Snapshot
from covstream.client.condition import silent_features
from covstream.local import plant
from covstream.pipeline.offline import Pipeline
from covstream.records.messages import Batch
from covstream.settings import load_settings


def troubles(snapshot):
    incident = snapshot.anomaly.incident
    yield from [("astray", incident.blame[0].feature)] if incident else []
    yield from (("silent", feature) for feature in silent_features(snapshot))
    yield from (("stuck", feature) for feature in snapshot.anomaly.stuck)


@pytest.mark.slow
def test_each_fault_is_named_and_clears_and_nothing_else_is_flagged():
    settings = load_settings(**plant.SETTINGS, features="*", future_allowance="1h")
    feed, pipeline = plant.PlantFeed(settings), Pipeline(settings)
    story = {
        5: set(),
        12: {("pump-3", "astray", "flow")},
        24: {("pump-3", "astray", "flow")},
        34: set(),
        45: {("compressor-2", "silent", "dew_point")},
        70: {("chiller-1", "astray", "power")},
        95: {("pump-2", "stuck", "vibration")},
        112: set(),
        125: {("pump-1", "astray", "flow")},
    }
    for seconds, expected in story.items():
        while due := feed.due(seconds):
            _, keys, values, _, headers, times = map(list, zip(*due, strict=True))
            assert not pipeline.feed(Batch(keys, values, np.array(times), headers))
        snapshots = list(map(Snapshot.from_json, pipeline.snapshots()))
        found = {(s.stream, *each) for s in snapshots for each in troubles(s)}
        # A sensor that is stuck may be found to be astray as well.
        assert found - {("pump-2", "astray", "vibration")} == expected, seconds
    assert {s.stream: set(s.features) for s in snapshots} == {
        machine: set(sensors) for machine, sensors in plant.MACHINES.items()
    }
