import base64
import json

import numpy as np
import pytest

from covstream.cli.main import main
from covstream.client import dead_letters
from covstream.kafka import clients
from covstream.records.dead_letter import DeadLetter, write_dead_letter
from covstream.settings import load_settings
from tests.support.snapshots import flags
from tests.support.waiting import wait_for


@pytest.fixture
def command(app, capsys):
    def run(*arguments, code=0):
        assert main(["dead-letters", *arguments, *flags(app)]) == code
        return capsys.readouterr()

    return run


def refuse(app, *values, reason="unparseable"):
    """Write dead letters as a worker does."""
    for offset, value in enumerate(values):
        origin = app.topic("observations"), 0, offset, 1234
        letter = DeadLetter(reason, "why", *origin, b"key", value, [("own", b"header")])
        for record in write_dead_letter(app.topic("dead-letters"), letter):
            app.send(record.key, [record.value], "dead-letters", headers=record.headers)


def resent(app):
    return sorted(record.value() for record in app.records("observations"))


@pytest.mark.slow
def test_refused_rows_count_once_however_often_they_are_resent(app, command):
    rows = np.random.default_rng(0).normal(size=(50, 3))
    worker = app.start_worker(max_streams=1)
    app.send(b"first", [[1, 2, 3]])
    app.snapshot(b"first", 1)
    app.send(b"second", [rows.tolist()], timestamp=1_700_000_000_000)
    app.send(b"bad", [b"{"])
    wait_for(lambda: len(command().out.splitlines()) == 2, "two dead letters")
    worker.stop()
    app.start_worker()

    assert "resent: 2;" in command("--resend").err
    assert app.snapshot(b"second", 50)["event_time"] == 1_700_000_000_000
    assert wait_for(lambda: command().out, "the second refusal").startswith("unparseable\t")
    assert "resent: 1;" in command("--resend").err
    app.send(b"second", [[1, 2, 3]])
    covariance = app.snapshot(b"second", 51)["covariance"]
    np.testing.assert_allclose(covariance, np.cov(np.vstack([rows, [1, 2, 3]]).T), atol=1e-13)


def test_the_list_gives_reasons_as_text_and_whole_records_as_json(app, command):
    large = b"\xff" * 2_000_000
    refuse(app, b"\x1b[2J\t")
    refuse(app, large, reason="too_large")
    out, err = command()
    where = f"{app.id}.observations[0]@0"
    assert f"unparseable\t{where}\tkey\twhy\t\\x1b[2J\\t" in out.splitlines()
    assert "1 too_large" in err
    letter = json.loads(command("--json", "--reason", "too_large").out)
    assert base64.b64decode(letter["value_base64"]) == large
    assert (letter["key"], letter["headers"]) == ("key", [{"name": "own", "value": "header"}])


def test_one_reason_can_be_resent_and_the_rest_later(app, command):
    app.create_topic("observations")
    large = b"2" * 2_000_000
    refuse(app, b"1", b"3")
    refuse(app, large, reason="too_large")
    command("--resend", "--reason", "too_large")
    (record,) = app.records("observations")
    assert (record.key(), record.value()) == (b"key", large)
    assert record.headers() == [("own", b"header"), ("covstream-event-time", b"1234")]
    command("--resend")
    assert "resent: 0" in command("--resend").err
    assert resent(app) == [b"1", large, b"3"]
    assert command().out == ""


def test_a_resend_that_kafka_refuses_loses_and_repeats_nothing(app, command, monkeypatch):
    monkeypatch.setattr(dead_letters, "_LETTERS_PER_TRANSACTION", 1)
    app.create_topic("observations", max_message_bytes=1000)
    refuse(app, b"1", np.random.default_rng(0).bytes(5000))
    assert "after 1 records" in command("--resend", code=2).err
    assert "after 0 records" in command("--resend", code=2).err
    assert resent(app) == [b"1"]
    assert len(command().out.splitlines()) == 1


def test_of_two_resends_at_once_only_one_counts(app, command, monkeypatch):
    app.create_topic("observations")
    refuse(app, b"1", b"2")
    produce = clients.produce

    def overtaken(producer, record):
        monkeypatch.setattr(clients, "produce", produce)
        settings = load_settings(bootstrap_servers=app.address, application_id=app.id)
        assert dead_letters.resend(settings) == 2
        produce(producer, record)

    monkeypatch.setattr(clients, "produce", overtaken)
    assert "cannot resend" in command("--resend", code=2).err
    assert resent(app) == [b"1", b"2"]
