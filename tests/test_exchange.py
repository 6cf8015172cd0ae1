"""What the library hands to a real worker, and the examples in docs/reference/library.md."""

import doctest
import json

import numpy as np
import pytest

from covstream.exchange import save_table, summary_record
from covstream.pipeline.offline import Pipeline
from covstream.records.messages import Batch
from covstream.settings import Settings
from covstream.stats import CGL, Gram, calibrate, mahalanobis
from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import ROOT
from tests.support.waiting import wait_for


def send_summary(app, key, estimator):
    app.producer.produce(app.topic("observations"), key=key, **summary_record(estimator))
    assert app.producer.flush(60) == 0


@pytest.mark.slow
def test_a_worker_pools_sites_summaries_and_bounds_them_with_a_table(app, tmp_path):
    rng = np.random.default_rng(0)
    table = calibrate(rng.normal(size=(40, 300, 3)), np.eye(3))
    save_table(tmp_path / "table.json", ["x0", "x1", "x2"], table)
    calibrated = {"bounds": "calibrated", "calibration_file": tmp_path / "table.json"}
    worker = app.start_worker(**calibrated).ready()

    near, far = rng.normal(size=(300, 3)), rng.normal(size=(300, 3)) + 1e14
    indefinite = {"n": 5, "mean": [0, 0, 0], "comoment": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}
    app.send(b"far", [indefinite], headers=summary_record(CGL(3).update(far[0]))["headers"])
    for key, rows, make in (b"near", near, Gram), (b"far", far, CGL):
        for site in np.split(rows, [1, 40]):
            send_summary(app, key, make(3).update_many(site))

    for key, rows in (b"near", near), (b"far", far):
        snapshot = app.snapshot(key, 300)
        assert relative_error(snapshot["covariance"], exact_covariance(rows)) < 1e-14
        assert snapshot["bounds"]["guarantee"] == "finite-sample"
        upper = snapshot["covariance"] + table.radius(300)[0]
        assert np.array_equal(snapshot["bounds"]["upper"], upper)
        assert mahalanobis(snapshot, snapshot["mean"]) == 0
    (letter,) = wait_for(lambda: app.records("dead-letters"), "the dead letter")
    assert dict(letter.headers())["reason"] == b"bad_summary"

    worker.stop()
    assert "is for alpha 0.05" in app.start_worker(**calibrated, alpha=0.1).refusal()


def test_each_summary_is_one_block_so_bounds_start_at_the_nineteenth():
    pipeline, bounded = Pipeline(Settings(features=2)), []
    for site in np.random.default_rng(0).normal(size=(19, 1000, 2)):
        record = summary_record(CGL(2).update_many(site))
        pipeline.feed(Batch([b"key"], [record["value"]], np.array([0]), [record["headers"]]))
        bounded += [json.loads(snapshot)["bounds"] is not None for snapshot in pipeline.snapshots()]
    assert bounded == [False] * 18 + [True]


def test_the_library_page_is_true(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(ROOT / "docs/reference/library.md"), module_relative=False)
    assert result.attempted > 0
    assert result.failed == 0
