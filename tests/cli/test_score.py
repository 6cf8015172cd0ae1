"""`covstream score`."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream.cli.main import main
from covstream.stats import Detector
from tests.support.anomalies import eventful, traffic
from tests.support.needs import shared_data

ROWS = eventful(np.random.default_rng(0))
TABLE = pd.DataFrame(ROWS, columns=["heat", "flow", "noise"])
TIMES = pd.date_range("2026-01-01", periods=len(ROWS), freq="min")


@pytest.fixture
def score(tmp_path, capsys):
    def run(table, flags="", code=0):
        if isinstance(path := table, pd.DataFrame):
            table.to_csv(path := tmp_path / "pump.csv", index=False)
        assert main(["score", str(path), *flags.split()]) == code
        out, err = capsys.readouterr()
        return list(map(json.loads, out.splitlines())), " ".join(err.split())

    return run


def assert_scores(events, rows, **options):
    expected = Detector(rows.shape[1], **options).update_many(rows).p_value
    np.testing.assert_array_equal(np.array([event["p_value"] for event in events], float), expected)


def test_it_prints_each_rows_score_and_ends_with_the_incidents(score):
    events, err = score(TABLE.assign(time=TIMES), "--time-column time")
    assert_scores(events, ROWS)
    assert "pump incident 2026-01-01 10:00:00 2026-01-01 1" in err
    assert "pump silent 2026-01-01 15:00:00 2026-01-01 16:40:00 noise" in err


def test_with_no_times_it_speaks_of_rows(score):
    events, err = score(TABLE[:1150], "--anomaly-output incidents")
    assert {(event["event_time"], event["since"]) for event in events} == {(None, None)}
    assert events[0]["type"] == "incident_opened"
    assert "pump stuck row 1100 the end heat" in err


def test_the_events_of_mixed_streams_keep_the_files_order(score):
    table = pd.concat([TABLE.assign(pump="b"), TABLE.assign(pump="a")]).sort_index(kind="stable")
    events, _ = score(table, "--key-column pump --anomaly-rate 0.05 --anomaly-baseline 400")
    assert [event["stream"] for event in events] == table["pump"].tolist()
    assert_scores(events[1::2], ROWS, rate=0.05, baseline=400)


def test_a_file_with_the_newest_row_first_is_told_of_and_can_be_sorted(score):
    table = TABLE.assign(time=TIMES)[::-1]
    assert "--sort" in score(table, "--time-column time")[1]
    assert_scores(score(table, "--time-column time --sort")[0], ROWS)


def test_readings_are_sampled_as_pandas_does(score):
    flags = "--series-column sensor --time-column timestamp --sample 15m --fill 30m --features "
    flags += "speed_6005,occupancy_6005,speed_t4013,occupancy_t4013"
    assert_scores(score(shared_data("traffic.csv.gz"), flags)[0], traffic()[0])


def test_a_short_file_says_why_it_has_no_scores(score):
    assert "50 rows, none scored" in score(TABLE[:50])[1]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (TABLE, "--sort", "--sort needs each row's time"),
        (TABLE, "--anomaly-rate 0.00001", "0.0001"),
        (TABLE, "--anomaly-output all", "incidents"),
        (pd.DataFrame(np.eye(257)).add_prefix("x"), "--max-features 300", "too many to score"),
    ],
)
def test_what_cannot_be_scored_is_refused(score, table, flags, message):
    assert message in score(table, flags, code=2)[1]
