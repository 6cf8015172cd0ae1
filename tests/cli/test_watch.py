import io
import json
import os
import pty
import re
import signal
import subprocess

import pytest
from confluent_kafka import Producer

from covstream.cli.main import main
from tests.support.application import COVSTREAM
from tests.support.snapshots import flags, publish, with_count

ODD = "b\x1b[2J\x9b\x7f"


@pytest.fixture
def published(app):
    publish(app, "a", with_count("a", 2), with_count("a", 3))
    publish(app, ODD, with_count(ODD, 4))
    publish(app, "gone", with_count("gone", 2), None)
    return app


def test_once_prints_each_latest_as_json_a_list_or_a_detail(published, capsys):
    def once(*arguments):
        assert main(["watch", "--once", *arguments, *flags(published)]) == 0
        lines = capsys.readouterr().out.splitlines()
        assert "".join(lines).isprintable()
        return lines

    expected = [with_count("a", 3), with_count(ODD, 4)]
    assert list(map(json.loads, once("--json"))) == list(map(json.loads, expected))
    assert [line.split()[0] for line in once()] == ["stream", "a", r"b\x1b[2J\x9b\x7f"]
    assert once("a")[0].startswith("a  n 3  skipped 0")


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
    _, row, line = output.buffer.getvalue().splitlines()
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
