"""What the log holds, seen from outside a process that writes it."""

import json
import subprocess
import sys

import pytest

from covstream.local.broker import free_port
from tests.support.application import Application

PROGRAM = """
import logging, sys
from covstream.worker.logs import logging_as_json
with logging_as_json(sys.argv[1]):
    for client in range(90):
        logging.getLogger("covstream.librdkafka").error("FAIL [client %d] refused", client)
    1 / 0
"""


@pytest.mark.parametrize(("level", "shown"), [("INFO", 1), ("DEBUG", 90)])
def test_the_clients_lines_are_thinned_and_a_bug_is_logged_as_json(level, shown):
    done = subprocess.run([sys.executable, "-c", PROGRAM, level], capture_output=True, text=True)
    *client, last = map(json.loads, done.stderr.splitlines())
    assert (done.returncode, len(client), last["level"]) == (1, shown, "critical")
    assert "ZeroDivisionError" in last["traceback"]


def test_a_worker_says_what_it_started_with_and_why_it_ends_and_shows_no_secret(tmp_path):
    app = Application(f"127.0.0.1:{free_port()}", tmp_path, window="15m", startup_timeout="1s")
    secrets = {"kafka_sasl_password": "s3cret", "schema_registry_url": "http://u:s3cret@127.0.0.1"}
    done = app.command("run", **secrets)
    first, *_, last = map(json.loads, done.stderr.splitlines())
    assert (done.returncode, first["message"], last["level"]) == (2, "starting", "critical")
    assert first["settings"]["features"] == ["x0", "x1", "x2"]
    assert first["settings"]["window"] == 900_000
    assert "sasl.password" in first["settings"]["kafka"]
    assert "alpha" not in first["settings"]
    assert "cannot reach Kafka" in last["message"]
    assert "s3cret" not in done.stderr
