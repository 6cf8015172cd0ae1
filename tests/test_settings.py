import re
from contextlib import nullcontext

import pytest

from covstream.cli.main import main
from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.settings import Settings, load_settings
from tests.support.needs import ROOT


def test_variables_are_read_and_flags_go_on_top(monkeypatch):
    given = {"APPLICATION_ID": "risk", "FEATURES": "a, /b/0", "WINDOW": "15m", "ALPHA": "0.1"}
    for name, value in (given | {"KAFKA_SASL_PASSWORD": "hunter2", "STREAM_TTL": ""}).items():
        monkeypatch.setenv(f"COVSTREAM_{name}", value)
    settings = load_settings(alpha="0.2", window=None)
    assert (settings.features, settings.window, settings.alpha) == (("a", "/b/0"), 900_000, 0.2)
    assert (settings.input_topics, settings.stream_ttl) == (("risk.observations",), None)
    assert settings.kafka["sasl.password"].get_secret_value() == "hunter2"
    assert "hunter2" not in repr(settings)
    assert load_settings(features="2").features == ("x0", "x1")


@pytest.mark.parametrize(
    ("name", "value", "named"),
    [
        ("FEATURES", "", "FEATURES"),
        ("FEATURES", "257", "FEATURES takes 1 to 256"),
        ("FEATURES", ",".join(f"f{i}" for i in range(257)), "FEATURES takes 1 to 256"),
        ("FEATURES", "a,b,a", "FEATURES names 'a' twice"),
        ("ALPHA", "nan", "ALPHA"),
        ("WINDOW", "90", "WINDOW takes a duration"),
        ("WINDWO", "1h", "WINDOW?"),
        ("BOUNDS", "calibrated", "CALIBRATION_FILE"),
        ("SAMPLE", "99ms", "SAMPLE must be between 100ms"),
        ("SERIES_FIELD", "symbol", "SERIES_FIELD needs COVSTREAM_SAMPLE"),
        ("FILL", "5m", "FILL needs COVSTREAM_SAMPLE"),
        ("CHANGE", "diff", "CHANGE needs COVSTREAM_SAMPLE"),
        ("APPLICATION_ID", "a b", "APPLICATION_ID"),
        ("OUTPUT_TOPIC", "covstream.observations", "OUTPUT_TOPIC"),
        ("KAFKA_ISOLATION_LEVEL", "read_uncommitted", "KAFKA_ISOLATION_LEVEL cannot be set"),
        ("KAFKA_NO_SUCH_THING", "1", "KAFKA_NO_SUCH_THING"),
        ("HTTP_PORT", "70000", "HTTP_PORT"),
    ],
)
def test_a_wrong_setting_is_named_in_one_line(monkeypatch, capsys, name, value, named):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("covstream.worker.logs.logging_as_json", nullcontext)
    for variable, text in {"FEATURES": "2", "HTTP_PORT": "0", name: value}.items():
        monkeypatch.setenv(f"COVSTREAM_{variable}", text)
    assert main(["run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"COVSTREAM_{named}" in line


@pytest.mark.parametrize(
    "given",
    [
        {"series_field": "@key", "stream": None, "key_field": None},
        {"bounds": "calibrated", "incomplete_rows": "pairwise"},
    ],
)
def test_settings_that_cannot_work_together_are_refused_by_name(given):
    with pytest.raises(CovstreamError) as refusal:
        load_settings(**{"sample": "1s", "calibration_file": "table.json"} | given)
    assert all(f"COVSTREAM_{name.upper()}" in str(refusal.value) for name in given)


@pytest.mark.parametrize(
    ("given", "limit"),
    [
        ({}, None),
        ({"window": "1h"}, 360_000),
        ({"sample": "1h", "grace": "100ms"}, 5000),
        ({"sample": "1s", "grace": "1m", "window": "1h"}, 60_000),
        ({"sample": "1s", "future_allowance": "1h"}, 3_600_000),
    ],
)
def test_the_default_future_allowance_protects_windows_and_intervals(given, limit):
    assert load_settings(**given).future_limit_ms == limit


def test_service_links_are_not_taken_for_misspellings(monkeypatch):
    for name in "PORT", "SERVICE_HOST", "SERVICE_PORT_HTTP", "PORT_9464_TCP":
        monkeypatch.setenv(f"COVSTREAM_{name}", "tcp://127.0.0.1:9464")
    assert load_settings().http_port == 9464


def test_a_reserved_property_is_refused_under_its_topic_prefix_too():
    with pytest.raises(CovstreamError, match="COVSTREAM_KAFKA_TOPIC_ACKS"):
        clients.producer(load_settings(kafka={"topic.acks": "1"}))


def test_the_manual_lists_every_setting_and_no_other():
    listed = re.findall(
        r"^\| `([A-Z_]+?)(?:_\*)?` ", (ROOT / "docs/configuration.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(name.upper() for name in Settings.model_fields)
