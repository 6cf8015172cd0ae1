"""A worker with no list of features, through kills, against pandas."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.test_discovery import assert_like_pandas, listed_and_delisted, objects

START = 1_700_000_000_000


@pytest.mark.slow
def test_features_that_come_and_go_stay_exact_through_kills(app):
    del app.settings["features"]
    app.settings |= {"time_field": "time", "window": "30s", "checkpoint_interval_ms": 500}
    frame, times = listed_and_delisted(3000), START + np.arange(3000) * 20
    records = objects((frame + 1e9).assign(time=times))
    worker = app.start_worker()
    for turn, some in enumerate(np.split(np.arange(len(frame)), 6)):
        for partition in np.random.default_rng(turn).permutation(3).tolist():
            app.send(b"k", [records[i] for i in some[partition::3]], partition=partition)
        if turn in (1, 3):
            app.snapshot(b"k", some[-1] + 1)
        if turn in (2, 4):
            worker.kill()
            worker = app.start_worker()
    snapshot, frame = app.snapshot(b"k", len(frame)), frame[sorted(frame)]
    assert snapshot["features"] == list(frame)
    assert_like_pandas(snapshot, frame)
    assert_like_pandas(snapshot["window"], frame[times >= snapshot["window"]["start"]])
    assert snapshot["last_seen"]["z"] == times[999]
    assert not app.subscriber.decreases


@pytest.mark.slow
def test_a_list_grows_on_restart_with_pairwise_entries_but_does_not_shrink(app):
    app.settings |= {"features": "b,a", "incomplete_rows": "pairwise"}
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["b", "c", "a"])
    worker = app.start_worker()
    app.send(b"k", objects(frame[:20]))
    app.snapshot(b"k", 20)
    worker.stop()
    assert "has the features b,a" in app.start_worker(features="a,c").refusal()
    app.start_worker(features="b,c,a")
    app.send(b"k", objects(frame[20:]))
    frame.loc[:19, "c"] = np.nan
    assert_like_pandas(app.snapshot(b"k", 40), frame)
