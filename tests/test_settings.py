import argparse
import re
from contextlib import nullcontext

import pytest

from covstream.cli.flags import EVERY_SETTING, add_setting_flags, settings_from
from covstream.cli.main import main
from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.settings import NAMES, load_settings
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
        ("FEATURES", "2049", "FEATURES takes 1 to 2048"),
        pytest.param("FEATURES", ",".join(map(str, range(2049))), "FEATURES takes 1 to", id="long"),
        ("FEATURES", "temp,*", "FEATURES takes * alone"),
        ("MAX_FEATURES", "2049", "MAX_FEATURES"),
        ("MAX_GAP", "5m", "MAX_GAP needs COVSTREAM_SAMPLE"),
        ("TIME_ZONE", "Europe", "TIME_ZONE takes an IANA zone"),
        ("TIME_ZONE", "Mars/Olympus", "TIME_ZONE takes an IANA zone"),
        ("DAY_START", "24:00", "DAY_START takes a time of day"),
        ("WEEK_START", "mon", "WEEK_START should be 'monday'"),
        ("WHERE", "type=trade,quote", "WHERE takes field=value"),
        ("WHERE", "size>=5", "WHERE takes = and !="),
        ("ANOMALY_RATE", "1", "ANOMALY_RATE"),
        ("ANOMALY_BASELINE", "500", "ANOMALY_BASELINE needs COVSTREAM_ANOMALY_RATE"),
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
        {"bounds": "calibrated", "features": "*"},
        {"sample": "1m", "max_gap": "30s"},
        {"features": "*", "matrix_topic": "out", "output_topic": "out"},
    ],
)
def test_settings_that_cannot_work_together_are_refused_by_name(given):
    with pytest.raises(CovstreamError) as refusal:
        load_settings(**{"sample": "1s", "calibration_file": "table.json"} | given)
    assert all(f"COVSTREAM_{name.upper()}" in str(refusal.value) for name in list(given)[-2:])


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


@pytest.mark.parametrize(
    ("features", "pattern", "prefix", "rows"),
    [
        (None, None, "", "skip"),
        ("*", "*", "", "pairwise"),
        ("/fields/*", "/fields/*", "/fields", "pairwise"),
    ],
)
def test_a_pattern_leaves_the_list_empty_and_takes_rows_pairwise(features, pattern, prefix, rows):
    settings = load_settings(features=features)
    assert (settings.features, settings.incomplete_rows) == ((), rows)
    assert (settings.feature_pattern, settings.feature_prefix) == (pattern, prefix)
    assert load_settings(features=features, incomplete_rows="skip").incomplete_rows == "skip"


def test_a_topic_that_is_not_written_may_have_another_role():
    topics = "covstream.anomalies", "covstream.matrices"
    assert load_settings(features=2, input_topics=topics).input_topics == topics
    with pytest.raises(CovstreamError, match="INPUT_TOPICS and COVSTREAM_ANOMALY_TOPIC"):
        load_settings(features=2, input_topics=topics, anomaly_rate=0.01)


def from_flags(line, **defaults):
    parser = argparse.ArgumentParser()
    add_setting_flags(parser, *EVERY_SETTING, **defaults)
    return settings_from(parser.parse_args(line.split()))


def test_flags_are_read_as_variables_are():
    settings = from_flags(
        r"--where type=trade,side=buy --where side!=a\,b --missing -9999 --missing temp=n/a "
        "--time-zone America/New_York --day-start 17:30 --week-start Monday --manage-topics false"
    )
    assert settings.where == ("type=trade", "side=buy", "side!=a,b")
    assert settings.missing == ("-9999", "temp=n/a")
    assert (settings.zone.key, settings.day_start_ms) == ("America/New_York", 63_000_000)
    assert (settings.week_start, settings.manage_topics) == ("monday", False)


def test_a_commands_own_default_yields_to_a_variable_and_that_to_a_flag(monkeypatch):
    assert from_flags("", http_port=1).http_port == 1
    monkeypatch.setenv("COVSTREAM_HTTP_PORT", "2")
    assert from_flags("", http_port=1).http_port == 2
    assert from_flags("--http-port 3", http_port=1).http_port == 3


@pytest.mark.parametrize("command", ["run", "state import"])
def test_every_setting_but_the_secret_ones_is_a_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    text = capsys.readouterr().out
    flags = {flag.replace("-", "_") for flag in re.findall(r"^  --([a-z-]+) \S", text, re.M)}
    assert flags == set(NAMES) - {"schema_registry_url"}
    assert "\nsampling:\n  --sample DURATION" in text
    assert re.match(rf"usage: covstream {command} (FILE )?\[FLAG ...\]\n\n", text)


def test_service_links_are_not_taken_for_misspellings(monkeypatch):
    for name in "PORT", "SERVICE_HOST", "SERVICE_PORT_HTTP", "PORT_9464_TCP":
        monkeypatch.setenv(f"COVSTREAM_{name}", "tcp://127.0.0.1:9464")
    assert load_settings().http_port == 9464


def test_a_reserved_property_is_refused_under_its_topic_prefix_too():
    with pytest.raises(CovstreamError, match="COVSTREAM_KAFKA_TOPIC_ACKS"):
        clients.producer(load_settings(kafka={"topic.acks": "1"}))


def test_the_manual_lists_every_setting_and_no_other():
    listed = re.findall(
        r"^\| `([A-Z_]+?)(?:_\*)?` ", (ROOT / "docs/reference/configuration.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(name.upper() for name in (*NAMES, "kafka"))
