import numpy as np
import pytest

from covstream import CovstreamError
from covstream.exchange import load_table, save_table
from covstream.stats import calibrate

GOLDEN = (
    b'{"calibration_table":1,"features":["a","b"],"alpha":0.05,"held_out_rows":500,"steps":['
    b'{"n":10,"trajectories":40,"radius":[[1.5,0.5],[0.5,2.0]]},'
    b'{"n":50,"trajectories":19,"radius":[[0.75,0.25],[0.25,1.0]]}]}\n'
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "table.json").write_bytes(GOLDEN)
    return tmp_path / "table.json"


def test_version_1_is_read_and_written_byte_for_byte(path, tmp_path):
    table = load_table(path, ("a", "b"), 0.05)
    assert table.radius(50)[0].tolist() == [[0.75, 0.25], [0.25, 1]]
    save_table(tmp_path / "again.json", ("a", "b"), table)
    assert (tmp_path / "again.json").read_bytes() == GOLDEN


def test_radii_round_trip_exactly(path):
    table = calibrate(np.random.default_rng(0).normal(size=(30, 20, 2)), alpha=0.1)
    save_table(str(path), ["a", "b"], table)
    assert np.array_equal(load_table(str(path), ["a", "b"], 0.1).radii, table.radii)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"a","b"', b'"b","a"', "for the features b,a, not a,b"),
        (b"0.05", b"0.1", "for alpha 0.1, not 0.05"),
        (b'table":1', b'table":2', "has version 2"),
        (b'ies":19', b'ies":18', "rests on 18 trajectories, and alpha 0.05 needs 19"),
        (b'"n":50', b'"n":10', "out of order"),
        (b"[0.5,2.0]", b"[0.5]", "2 x 2 radius at step 10"),
        (b"[0.5,2.0]", b"[0.6,2.0]", "symmetric"),
        (b"1.5", b"-1.5", "not a calibration table"),
        (b"}]}", b"", "not a calibration table"),
        (b'{"cal', b'\xff"cal', "not a calibration table"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_with_the_reason(path, old, new, cause):
    path.write_bytes(GOLDEN.replace(old, new))
    with pytest.raises(CovstreamError, match=cause):
        load_table(path, ("a", "b"), 0.05)


def test_file_mistakes_are_named(path):
    table = load_table(path, ("a", "b"), 0.05)
    absent = path.parent / "absent" / "table.json"
    with pytest.raises(CovstreamError, match=r"cannot read .* No such file"):
        load_table(absent, ("a", "b"), 0.05)
    with pytest.raises(CovstreamError, match="cannot write"):
        save_table(absent, ("a", "b"), table)
    with pytest.raises(CovstreamError, match="2 features, and 1 are named"):
        save_table(path, ["a"], table)
