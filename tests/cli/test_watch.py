import io
import json
import os
import pty
import re
import signal
import subprocess

import numpy as np
import pytest
from confluent_kafka import Producer

from covstream.cli.main import main
from covstream.clock import now_ms
from tests.support.application import COVSTREAM
from tests.support.fleet import anomaly, fields_of, in_sectors, publish_all
from tests.support.snapshots import flags, publish, with_count

ODD = "b\x1b[2J\x9b\x7f"


@pytest.fixture
def published(app):
    publish(app, "a", with_count("a", 2), with_count("a", 3))
    publish(app, ODD, with_count(ODD, 4))
    publish(app, "gone", with_count("gone", 2), None)
    return app


def test_once_prints_each_latest_as_json_a_list_or_a_detail(published, once):
    expected = [with_count("a", 3), with_count(ODD, 4)]
    assert list(map(json.loads, once("--json"))) == list(map(json.loads, expected))
    assert [line.split()[0] for line in once()[1:]] == ["stream", "a", r"b\x1b[2J\x9b\x7f"]
    assert once("a")[0].startswith("a  n 3  skipped 0")


@pytest.fixture
def once(app, capsys):
    def printed(*arguments):
        assert main(["watch", "--once", *arguments, *flags(app)]) == 0
        lines = capsys.readouterr().out.splitlines()
        assert "".join(lines).isprintable()
        return lines

    return printed


def test_the_worst_come_first_with_the_feature_to_blame(app, once):
    rows = in_sectors(3)
    states = {"a-10": None, "a-9": anomaly(), "b": anomaly(stuck=["x0"]), "d": anomaly("x2")}
    publish_all(app, [fields_of(rows, name, anomaly=state) for name, state in states.items()])
    publish_all(app, [fields_of(rows, "c")], timestamp=now_ms() - 7_300_000)
    lines = once()
    assert lines[:3] == [
        "d  incident: x2, read 71.5, expected 64.25",
        "c  no data for 2h",
        "b  stuck: x0",
    ]
    assert [line.split()[0] for line in lines[-5:]] == ["d", "c", "b", "a-9", "a-10"]
    assert once("c")[0] == "no data for 2h, so these figures are stale"


def test_a_pattern_lists_its_streams_unless_one_has_that_name(app, once):
    for name in "pump-1", "pump-2", "tank", "[x]", "x":
        publish(app, name, with_count(name, 2))
    assert [line.split()[0] for line in once("pump-*")[2:]] == ["pump-1", "pump-2"]
    assert [json.loads(line)["stream"] for line in once("*a*", "--json")] == ["tank"]
    assert [json.loads(line)["stream"] for line in once("[x]", "--json")] == ["[x]"]
    assert once("[x]")[0].startswith("[x]  n 2")


def test_two_keys_with_one_name_are_both_shown(app, once):
    for n, key in enumerate([b"\xff\xfe", rb"\xff\xfe"], 2):
        app.send(key, [with_count(r"\xff\xfe", n)], topic="snapshots")
    assert len(once()[2:]) == 2
    assert {line.split()[2] for line in once(r"\xff\xfe") if "skipped" in line} == {"2", "3"}


def test_a_wide_stream_has_its_whole_matrices(app, once):
    rows = in_sectors(300)
    rows[:, 299] = rows[:, 7] + 0.01 * rows[:, 299]
    publish_all(app, [fields_of(rows, "wide")])
    np.testing.assert_allclose(json.loads(once("--json")[0])["covariance"], np.cov(rows.T))
    assert "x7, x299" in once()[-1]
    assert any(line.startswith("x7, x299") for line in once("wide"))


def test_once_explains_a_missing_topic_an_empty_one_and_an_unknown_stream(app, capsys):
    assert main(["watch", "--once", *flags(app)]) == 2
    assert "does not exist" in capsys.readouterr().err
    app.create_topic("snapshots")
    assert main(["watch", "--once", *flags(app)]) == 0
    assert capsys.readouterr() == ("", f"{app.id}.snapshots has no snapshots yet\n")
    assert main(["watch", "EWR", "--once", *flags(app)]) == 2
    assert "no snapshot of stream EWR" in capsys.readouterr().err


def test_an_ascii_output_takes_any_name(app, monkeypatch):
    publish(app, "温度", with_count("温度", 2))
    output = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr("sys.stdout", output)
    assert main(["watch", "--once", *flags(app)]) == 0
    assert main(["watch", "--once", "--json", *flags(app)]) == 0
    *_, row, line = output.buffer.getvalue().splitlines()
    assert row.startswith(b"??")
    assert json.loads(line)["stream"] == "温度"


def test_a_pipe_gets_plain_lines_until_sigterm(published):
    command = [*COVSTREAM, "watch", "a", *flags(published)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:
        try:
            assert watch.stdout.readline() == "a: n 3, skipped 0, cov(x0, x1) 4\n"
            publish(published, "a", with_count("a", 5), None)
            assert watch.stdout.readline().startswith("a: n 5,")
            assert watch.stdout.readline() == "a: removed\n"
        finally:
            watch.terminate()
    assert watch.returncode == 0


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_a_live_screen_that_honours_no_color(published, no_color):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm-256color", "NO_COLOR": no_color}
    command = [*COVSTREAM, "watch", "a", *flags(published)]
    seen = b""

    def read_until(text):
        nonlocal seen
        while text not in seen:
            seen += os.read(ours, 65536)

    with subprocess.Popen(command, stdout=theirs, env=environment) as watch:
        os.close(theirs)
        try:
            read_until(b"n 3 ")
            publish(published, "a", with_count("a", 7))
            read_until(b"n 7 ")
            watch.send_signal(signal.SIGINT)
            read_until(b"\x1b[?1049l")  # Back to the screen that the user had.
            assert watch.wait() == 0
        finally:
            watch.kill()
            os.close(ours)
    assert bool(re.search(rb"\x1b\[(\d+;)*[34]\d[;m]", seen)) == (not no_color)


@pytest.mark.slow
def test_an_outage_is_told_and_ctrl_c_still_ends_it_quietly():
    cluster = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    cluster.produce("covstream.snapshots", with_count("a", 2), "a")
    assert cluster.flush(60) == 0
    address = "{0.host}:{0.port}".format(*cluster.list_topics().brokers.values())
    command = [*COVSTREAM, "watch", "--bootstrap-servers", address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watch:
        try:
            assert watch.stdout.readline().startswith(b"a: n 2")
            del cluster
            assert watch.stderr.readline().startswith(b"waiting for Kafka")
        finally:
            watch.send_signal(signal.SIGINT)
        assert (watch.stderr.read(), watch.wait()) == (b"", 0)
