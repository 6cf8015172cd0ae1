"""Features that come and go, against pandas."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream import CovstreamError
from covstream.settings import load_settings
from tests.support.readings import START, Reading, Topic, rows_of
from tests.support.steps import Steps
from tests.support.weighted import ON, assert_same

EVERYTHING = ON | {"window": "30s", "half_life": "20s", "alpha": 0.2}


def discovering(features="*", **settings):
    return Steps(features, input_format="json", **settings)


def objects(frame):
    return [{k: v for k, v in row.items() if v == v} for row in frame.to_dict("records")]


def listed_and_delisted(count, seed=0):
    """Multiples of 1/64, so that a shift rounds nothing. The names come in no order."""
    rng = np.random.default_rng(seed)
    rows = np.round(64 * rng.normal(size=(count, 5)) @ rng.normal(size=(5, 5))) / 64
    rows[: count // 2, 0] = rows[count // 3 :, 1] = rows[: 4 * count // 5, 4] = np.nan
    rows[count // 4 :: 7, 2] = np.nan
    return pd.DataFrame(rows, columns=["m", "z", "b", "q", "a"])


def assert_like_pandas(part, frame):
    present = frame.notna().to_numpy(int)
    assert (part["n"], part["pairs"]) == (len(frame), (present.T @ present).tolist())
    np.testing.assert_allclose(np.array(part["covariance"], float), frame.cov(), 1e-12, 1e-14)


@pytest.mark.parametrize("commits", [3, 40])
def test_every_estimate_is_that_of_a_list_which_had_them_all_from_the_start(commits):
    frame, times = listed_and_delisted(6000), np.arange(6000) * 20
    names = sorted(frame)
    found = discovering(**EVERYTHING)
    listed = discovering(",".join(names), incomplete_rows="pairwise", **EVERYTHING)
    for i, some in enumerate(np.array_split(np.arange(len(frame)), commits)):
        for steps in found, listed:
            steps.send_json(b"k", objects(frame.iloc[some] + 1e9), times[some])
        found.send_json(b"other", [{f"own {i % 3}": i}])
        if i % 7 == 1:
            found.checkpoint()
        if i % 4 == 2:
            found.restart()
    snapshot, expected, frame = found.snapshot(), listed.snapshot(), frame[names]
    assert snapshot["features"] == names
    assert_like_pandas(snapshot, frame)
    assert_like_pandas(snapshot["window"], frame[times >= snapshot["window"]["start"]])
    assert snapshot["missing"] == frame.isna().sum().to_dict()
    assert snapshot["last_seen"] == {name: times[frame[name].last_valid_index()] for name in names}
    assert snapshot["bounds"]["lower"][0][0] < frame["a"].var() < snapshot["bounds"]["upper"][0][0]
    assert snapshot["window"]["drift_p_value"] is not None  # though `z` has gone
    for name in "decayed", "forecast":
        assert_same(snapshot[name], expected[name])
    assert found.snapshot(b"other")["features"] == ["own 0", "own 1", "own 2"]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_series_are_found_in_any_order_of_partitions(order):
    rng = np.random.default_rng(1)
    readings = [
        Reading(START + 1000 * second + k, series, rng.normal(), partition=k)
        for second in range(60)
        for k, series in enumerate("cab")
        if 15 * k <= second < 40 + 10 * k
    ]
    topic = Topic(3, "*", change="diff", fill="2s")
    topic.produce(readings)
    topic.now += 100_000
    for partition in order:
        topic.read(partition, most=7)
        topic.checkpoint()
        topic.restart()
    topic.finish()
    snapshot, rows = topic.snapshot(), rows_of(readings, "abc", fill=2000, change="diff")
    assert_like_pandas(snapshot, rows.dropna(how="all"))
    last = {"a": 49_000, "b": 59_000, "c": 39_000}  # a filled value is no sign of life
    assert snapshot["last_seen"] == {name: START + time for name, time in last.items()}


@pytest.mark.parametrize("sample", [None, "1s"])
def test_names_past_the_limit_are_counted_and_logged_once(sample, caplog):
    steps = discovering(max_features=4, sample=sample, future_allowance="36500d")
    rows = [{"y": i % 7, "z": i * i % 5, f"junk {i}": 1} for i in range(3000)]
    for at in range(0, len(rows), 1000):
        steps.send_json(b"k", rows[at : at + 1000], 1000 * np.arange(at, at + 1000))
    steps.partition.close(None)
    assert steps.commit().counts["surplus_values"] == 2998
    assert sum(len(record) for record, _ in steps.deltas) < 20 * len(json.dumps(rows))
    steps.restart(max_features=8)  # a replay decides as before
    steps.partition.close(None)
    assert steps.snapshot()["features"] == ["junk 0", "junk 1", "y", "z"]
    assert_like_pandas(steps.snapshot(), pd.DataFrame(rows)[steps.snapshot()["features"]])
    assert caplog.text.count("COVSTREAM_MAX_FEATURES=4") == 1


def test_junk_in_many_streams_stays_within_the_memory_limit_and_a_replay_agrees(caplog):
    steps, keys = discovering(memory_limit="40Mi", bounds="off"), [b"%d" % i for i in range(30)]
    for turn in range(6):
        steps.send_json(keys, [{"a": turn} | {f"{turn} {k}": k for k in range(30)}] * len(keys))
    before = [steps.snapshot(key) for key in keys]
    assert {(own["n"], own["mean"][-1]) for own in before} == {(6, 2.5)}
    assert 2 << 20 < steps.partition.nbytes < 10 << 20
    assert max(len(own["features"]) for own in before) < 181
    assert caplog.text.count("COVSTREAM_MEMORY_LIMIT") == 1
    steps.restart(memory_limit="2Gi")
    assert [steps.snapshot(key) for key in keys] == before


@pytest.mark.parametrize("features", ["*", "b,a"])
@pytest.mark.parametrize("sample", [None, "1s"])
def test_a_silent_feature_is_retired_and_comes_back_with_no_past(features, sample):
    options = {"feature_ttl": "10s", "incomplete_rows": "pairwise", "future_allowance": "36500d"}
    steps = discovering(features, sample=sample, grace="1s", **options)
    frame = pd.DataFrame(np.random.default_rng(2).normal(size=(40, 2)), columns=["a", "b"])
    frame.loc[10:29, "b"] = np.nan
    seen = []
    for second, fields in enumerate(objects(frame)):
        steps.send_json(b"k", [fields], 1000 * second)
        seen.append("b" in steps.snapshot()["features"])
        if second % 9 == 0:
            steps.checkpoint()
            steps.restart()
    steps.partition.close(None)
    assert seen[:20] + seen[23:] == [True] * 20 + [False] * 7 + [True] * 10
    frame.loc[:29, "b"] = np.nan
    assert_like_pandas(steps.snapshot(), frame[["a", "b"] if features == "*" else ["b", "a"]])


def test_only_pairwise_entries_can_do_without_a_feature():
    with pytest.raises(CovstreamError, match="FEATURE_TTL needs COVSTREAM_INCOMPLETE_ROWS"):
        load_settings(features="a,b", feature_ttl="1h")


def test_a_list_grows_on_restart_and_a_worker_with_the_old_one_loses_nothing():
    frame = listed_and_delisted(900)[["q", "m", "b"]]
    steps = discovering("q,b", incomplete_rows="pairwise", window="1h")
    steps.send_json(b"k", objects(frame[:400]))
    steps.checkpoint()
    steps.send_json(b"k", objects(frame[400:450]))
    steps.restart(features="q,m,b")
    steps.send_json(b"k", objects(frame[450:800]))
    assert steps.snapshot()["features"] == ["q", "m", "b"]
    steps.restart(features="q,b")
    steps.checkpoint()
    steps.restart(features="q,m,b")
    steps.send_json(b"k", objects(frame[800:]))
    assert_like_pandas(steps.snapshot(), frame)
    assert_like_pandas(steps.snapshot()["window"], frame)


def test_a_refused_streams_rows_are_dead_letters_with_their_names():
    steps, rows = discovering(max_streams=1), [{"a": 1.5}, {"b": 2.5, "a": 3.5}]
    steps.send_json(b"k", rows)
    steps.send_json(b"refused", rows)
    steps.commit()
    assert [json.loads(letter.value) for letter in steps.dead_letters] == rows
