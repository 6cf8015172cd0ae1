"""The export's file. golden/export-v1.hex is what version 1 wrote: never change it."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from covstream import CovstreamError
from covstream.backup.convert import Converter, completed
from covstream.records.checkpoint import Position
from covstream.records.export import read_export, write_export
from covstream.settings import load_settings
from tests.support.exact import exact_covariance, relative_error
from tests.support.steps import Steps

GOLDEN = bytes.fromhex((Path(__file__).parent / "golden/export-v1.hex").read_text())
# Each stream's first four rows are in its checkpoint, and the rest are in deltas.
ROWS = np.array([[i, i * i % 7, 1e9 - i**3] for i in range(7)])
STREAMS = {b"a": ROWS, b"\xffd": -ROWS[:6]}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "export").write_bytes(GOLDEN)
    return tmp_path / "export"


def imported(path, **options):
    contents, frames = read_export(path)
    settings = completed(load_settings(**options), contents)
    kept = settings.model_dump(include={"window", "half_life", "incomplete_rows"})
    steps = Steps(settings.features or "*", input_format="json", **kept)
    records = Converter(settings, contents, partitions=1).records(frames, same_input=True)
    steps.checkpoints = {record.key: record.value for record in records}
    steps.restart()
    return steps


@pytest.mark.parametrize(("features", "columns"), [(None, [0, 1, 2]), ("x2,x0", [2, 0])])
def test_version_1_opens_whole(path, features, columns):
    steps = imported(path, features=features)
    for key, rows in STREAMS.items():
        snapshot = steps.snapshot(key)
        for part in snapshot, snapshot["window"], snapshot["decayed"]:
            assert relative_error(part["covariance"], exact_covariance(rows[:, columns])) < 1e-14
        assert snapshot["n"] == snapshot["window"]["n"] == len(rows)
    ((topic, partition, position),) = read_export(path)[0].positions
    assert (topic, partition, position) == (
        "golden.observations",
        0,
        Position(13, position.topic_id),
    )


@pytest.mark.parametrize(
    "options", [{"features": "*"}, {"features": "x2,y,x0,x1", "incomplete_rows": "pairwise"}]
)
def test_an_import_can_add_features_or_begin_to_discover_them(path, options):
    steps = imported(path, **options)
    more = pd.DataFrame({"x0": [9.0, 4], "y": [1.0, 5]})
    steps.now = steps.snapshot(b"a")["event_time"]
    steps.send_json(b"a", more.to_dict("records"), steps.now)
    snapshot = steps.snapshot(b"a")
    rows = pd.concat([pd.DataFrame(ROWS, columns=["x0", "x1", "x2"]), more])[snapshot["features"]]
    assert sorted(snapshot["features"]) == ["x0", "x1", "x2", "y"]
    for part in snapshot, snapshot["window"]:
        np.testing.assert_allclose(np.array(part["covariance"], float), rows.cov(), rtol=1e-12)
    x2 = snapshot["features"].index("x2")
    before = imported(path).snapshot(b"a")["decayed"]["covariance"][2][2]
    assert snapshot["decayed"]["covariance"][x2][x2] == pytest.approx(before, rel=1e-13)


def test_this_release_writes_version_1(path):
    contents, frames = read_export(path)
    write_export(file := io.BytesIO(), [contents, *frames])
    assert file.getvalue() == GOLDEN


def test_any_damage_is_refused_before_anything_is_read(path):
    for at in range(0, len(GOLDEN), 37):
        for damaged in GOLDEN[:at], GOLDEN[:at] + bytes([GOLDEN[at] ^ 1]) + GOLDEN[at + 1 :]:
            path.write_bytes(damaged)
            with pytest.raises(CovstreamError, match=r"checksum is wrong|is not an export"):
                read_export(path)


def test_a_newer_export_or_a_missing_one_is_named(path):
    path.write_bytes(GOLDEN[:8] + b"\x02" + GOLDEN[9:])
    with pytest.raises(CovstreamError, match=r"version 2.*run the newer release"):
        read_export(path)
    with pytest.raises(CovstreamError, match=r"cannot read .*No such file"):
        read_export(path.with_name("absent"))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"features": "x0,y"}, "no feature 'y'.*some of x0,x1,x2"),
        ({"sample": "1s"}, "without COVSTREAM_SAMPLE; unset it"),
        ({"alpha": 0.01}, "needs 160 blocks"),
    ],
)
def test_settings_that_the_export_cannot_follow_are_refused_by_name(path, options, remedy):
    with pytest.raises(CovstreamError, match=remedy):
        imported(path, **options)
