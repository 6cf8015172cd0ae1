import json
import os
import re
import socket
import subprocess
import sys
import urllib.request

import numpy as np
import psutil
import pytest

from covstream.cli.main import main
from covstream.local.broker import KAFKA
from covstream.local.java import Unavailable
from tests.support.application import COVSTREAM
from tests.support.broker import java_command, still_running
from tests.support.needs import ROOT
from tests.support.waiting import wait_for


@pytest.fixture(autouse=True)
def _no_browser(monkeypatch):
    monkeypatch.setenv("BROWSER", "true")


@pytest.fixture
def no_kafka(monkeypatch):
    def unavailable():
        raise Unavailable("no Java")

    monkeypatch.setattr("covstream.local.broker.find_java", unavailable)


@pytest.fixture
def readings(tmp_path):
    """The command for a file with a comma in a name, a gap and a future row; a line it prints."""
    rows = np.random.default_rng(0).normal(size=(200, 2))
    lines = ['"temp, C",dewp,at', *(f"{a},{b},2020-01-01" for a, b in rows)]
    lines += ["1,NA,2020-01-01", "1,2,2999-01-01"]
    path = tmp_path / "readings.csv"
    path.write_text("\n".join(lines))
    arguments = ["demo", str(path), "--time-column", "at", "--window", "1d"]
    return arguments, f"readings: n 200, skipped 1, cov(temp; C, dewp) {np.cov(rows.T)[0, 1]:.5g} "


@pytest.mark.slow
def test_it_runs_a_real_worker_apart_from_the_users_kafka_and_sigterm_leaves_nothing(tmp_path):
    java_command(KAFKA)
    with socket.create_server(("127.0.0.1", 0)) as users_kafka:
        port = str(users_kafka.getsockname()[1])
        environment = os.environ | {
            "TMPDIR": str(tmp_path),
            "COVSTREAM_BOOTSTRAP_SERVERS": f"127.0.0.1:{port}",
            "COVSTREAM_HTTP_PORT": port,
            "COVSTREAM_KAFKA_SECURITY_PROTOCOL": "ssl",
            "COVSTREAM_FEATURES": "16",
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*COVSTREAM, "demo"], env=environment, **pipes) as demo:
            try:
                page = demo.stdout.readline().split()[-1]
                line = next((line for line in demo.stdout if "incident" in line), "")
                with urllib.request.urlopen(f"{page}api/streams") as reply:
                    worst = json.load(reply)["streams"][0]
                children = psutil.Process(demo.pid).children()
                commands = [" ".join(child.cmdline()) for child in children]
            finally:
                demo.terminate()
                out, err = demo.communicate()
        users_kafka.setblocking(False)
        with pytest.raises(BlockingIOError):
            users_kafka.accept()
    assert demo.returncode == 0, err
    assert re.search(r"pump-3: n \d+, .*window n .*incident: flow since", line)
    assert (worst["name"], worst["incident"]["blame"][0]["feature"]) == ("pump-3", "flow")
    assert any("kafka.Kafka" in command for command in commands)
    assert any(command.endswith("covstream run") for command in commands)
    assert "compiles" in err
    assert "rows sent" in out
    assert not still_running(children)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_file_is_counted_to_its_end_by_the_real_worker(readings, capsys):
    java_command(KAFKA)
    arguments, expected = readings
    before = psutil.Process().children()
    assert main(arguments) == 0
    out, err = capsys.readouterr()
    assert "202 rows sent, 201 in the snapshots\n" + expected in out
    assert "Running on Apache Kafka" in err
    assert "refused rows: 1" in err
    assert set(psutil.Process().children()) <= set(before)


def test_without_kafka_it_falls_back_and_says_so(no_kafka, readings, capsys):
    arguments, expected = readings
    assert main(arguments) == 0
    out, err = capsys.readouterr()
    assert expected in out
    assert "no Java\nFalling back to librdkafka's in-process cluster" in err


def test_seconds_end_it_with_every_row_counted(no_kafka, capsys):
    assert main(["demo", "--seconds", "1"]) == 0
    assert "96,160 rows sent, 96,160 in the snapshots\n" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="DISPLAY tells of a desktop only on Linux")
@pytest.mark.parametrize("display", [":0", ""])
def test_the_pages_address_is_printed_and_opened_on_a_desktop(
    no_kafka, readings, display, tmp_path, monkeypatch, capsys
):
    opened = tmp_path / "opened"
    monkeypatch.setenv("BROWSER", f"sh -c 'echo %s > {opened}'")
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    assert main(readings[0]) == 0
    (address,) = re.findall(r"http://127\.0\.0\.1:\d+/\n", capsys.readouterr().out)
    if display:
        wait_for(lambda: opened.exists() and opened.read_text() == address, "the browser")
    else:
        assert not opened.exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--seconds", "0"], "--seconds"), (["--features", "3"], "FILE"), (["no.csv"], "no.csv")],
)
def test_a_mistake_is_one_line_before_anything_starts(arguments, cause, capsys):
    assert main(["demo", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("kafka", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_ticks_turn_into_a_correlation_of_returns(kafka, request, capsys):
    if kafka:
        java_command(KAFKA)
    else:
        request.getfixturevalue("no_kafka")
    assert main(["demo", "--ticks", "--seconds", "3"]) == 0
    out, err = capsys.readouterr()
    assert ("Running on Apache Kafka" in err) is kafka
    assert int(re.search(r"records sent, (\d+) sampled rows", out)[1]) >= 26
    assert 0.5 < float(re.findall(r"correlations: AAA-BBB (\S+),", out)[-1]) < 0.95


@pytest.mark.long
def test_the_real_worker_samples_a_file_of_readings(capsys):
    java_command(KAFKA)
    flags = "--series-column name --time-column date --sample 1d --grace 1h"
    assert main(["demo", str(ROOT / "tests/files/inputs/long_form.csv"), *flags.split()]) == 0
    # The fourth day begins as the third ends, so both are still open.
    assert "long_form: n 2, skipped 0, cov(AAA, BBB) 10," in capsys.readouterr().out
