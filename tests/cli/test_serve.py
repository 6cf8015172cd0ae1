"""`covstream serve` as a process, on snapshots that the real steps made."""

import json
import re

import numpy as np
import psutil
import pytest

from covstream.cli.main import main
from covstream.web.routes import PAGE
from tests.support.fleet import anomaly, fields_of, in_sectors, publish_all
from tests.support.needs import ROOT
from tests.support.serving import Server
from tests.support.snapshots import flags, publish, snapshot_of, with_count
from tests.support.waiting import wait_for

ROWS = np.random.default_rng(0).normal(size=(400, 3)) @ [[1, 1, 0], [0, 2, -1], [0, 0, 3]]
ODD_NAMES = ["a/b", "50% ?&#+", '"quoted"\\\n', "<script>", "温度", "..", "007", "[x]"]


@pytest.fixture
def serve(app):
    servers = []

    def started(*arguments):
        servers.append(Server(app, *arguments))
        return servers[-1]

    yield started
    for server in servers:
        server.process.kill()


def test_it_waits_for_the_topic_follows_it_and_stops_cleanly(app, serve):
    server = serve()
    listeners = psutil.Process(server.process.pid).net_connections()
    assert [each.laddr.ip for each in listeners if each.status == "LISTEN"] == ["127.0.0.1"]
    assert [server.get(path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 503, 404]
    status, body = server.get("/streams")
    assert (status, app.topic("snapshots") in body["error"]) == (503, True)
    assert server.gauge("serve_current") == 0

    publish(app, "s", with_count("s", 2), with_count("s", 3))
    wait_for(lambda: server.get("/streams/s") == (200, json.loads(with_count("s", 3))), "n = 3")
    publish(app, "foreign", b"not a snapshot")
    publish(app, "empty", snapshot_of([[1, 2]], "empty"))
    publish(app, "s", None)
    wait_for(lambda: set(server.streams_with_gauges()) == {"empty"}, "the removal")
    assert [server.get(f"/streams/{name}")[0] for name in ("s", "foreign")] == [404, 404]
    assert [each["stream"] for each in server.get("/streams")[1]["streams"]] == ["empty"]
    assert server.gauge("serve_current") == 1

    server.process.stop()
    assert server.process.wait() == 0
    assert all(json.loads(line)["level"] for line in server.process.output().splitlines())


def test_gauges_equal_numpy_and_the_snapshots_bounds(app, serve):
    snapshot = snapshot_of(ROWS, window="200s", half_life="1m", forecast="10s")
    publish(app, "s", snapshot)
    server, snapshot = serve().ready(), json.loads(snapshot)
    window = snapshot["window"]
    for scope, rows, bounds in (
        ("all", ROWS, snapshot["bounds"]),
        ("window", ROWS[-window["n"] :], window["bounds"]),
    ):
        one = {"stream": "s", "scope": scope, "feature": "x1"}
        assert server.gauge("stream_rows", stream="s", scope=scope) == len(rows)
        deviation = server.gauge("stream_standard_deviation", **one)
        assert deviation == pytest.approx(rows[:, 1].std(ddof=1), rel=1e-12)
        correlation = server.gauge("stream_correlation", **one, other="x2")
        assert correlation == pytest.approx(np.corrcoef(rows.T)[1, 2], rel=1e-12)
        for side in "lower", "upper":
            limit = server.gauge(f"stream_standard_deviation_{side}", **one)
            assert limit**2 == pytest.approx(bounds[side][1][1])
            limit = server.gauge(f"stream_correlation_{side}", **one, other="x2")
            assert limit == bounds[f"correlation_{side}"][1][2]
    decayed = server.gauge("stream_standard_deviation", stream="s", scope="decayed", feature="x0")
    weights = 2 ** (np.arange(len(ROWS)) / 60)
    assert decayed**2 == pytest.approx(np.cov(ROWS[:, 0], aweights=weights), rel=1e-12)
    pair = {"stream": "s", "scope": "forecast", "feature": "x0", "other": "x1"}
    forecast = snapshot["forecast"]
    assert server.gauge("stream_correlation", **pair) == forecast["correlation"][0][1]
    upper = forecast["bounds"]["correlation_upper"][0][1]
    assert server.gauge("stream_correlation_upper", **pair) == upper
    assert server.gauge("stream_drift_p_value", stream="s") == window["drift_p_value"]
    assert server.gauge("stream_event_time_seconds", stream="s") == 1_700_000_399

    documented = set()
    for name in re.findall(r"`(\w+)`", (ROOT / "docs/reference/serve.md").read_text()):
        if not name.startswith("_"):
            stem = name
        documented.add(stem + name if name.startswith("_") else name)
    exported = re.findall(r"^# HELP covstream_(\w+)", server.get("/metrics")[1], re.M)
    assert set(exported) == {
        n for n in documented if re.match("(stream|incident|sensor|serve)_", n)
    }


def test_names_stay_text_in_urls_and_labels(app, serve):
    for name in ODD_NAMES:
        publish(app, name, with_count(name, 2))
    app.send(b"\xff", [with_count("\\xff", 2)], topic="snapshots")
    server = serve(*ODD_NAMES, "\udcff").ready()
    listed = server.get("/streams")[1]["streams"]
    assert [each["stream"] for each in listed] == sorted([*ODD_NAMES, "\\xff"])
    for each in listed:
        assert server.get(each["url"])[1]["stream"] == each["stream"]
    assert set(server.streams_with_gauges()) == {*ODD_NAMES, "\\xff"}


def test_the_list_comes_in_pages_and_gauges_in_whole_streams_under_the_cap(app, serve):
    names = [f"{kind} {i:04}" for kind in ("pump", "tank") for i in range(PAGE // 2 + 1)]
    snapshot = snapshot_of(ROWS[:5])
    for name in names:
        app.producer.produce(app.topic("snapshots"), snapshot, name)
    assert app.producer.flush(60) == 0
    choice = "tank*", "--feature=x0", "--feature=x2", "--feature=typo", "--max-series=17"
    server = serve(*choice).ready()
    first = server.get("/streams")[1]
    second = server.get(first["next"])[1]
    assert [each["stream"] for each in first["streams"] + second["streams"]] == names
    assert second["next"] is None

    # The rows, the event time, two standard deviations and one correlation.
    assert server.streams_with_gauges() == {"tank 0000": 5, "tank 0001": 5, "tank 0002": 5}
    assert server.gauge("serve_streams", state="left_out") == PAGE // 2 + 1 - 3
    assert (server.gauge("serve_series"), server.gauge("serve_max_series")) == (15, 17)
    log = server.process.output()
    assert (log.count("raise --max-series"), log.count("--feature typo is not")) == (1, 1)


def test_two_keys_with_one_name_do_not_hide_each_other(app, serve):
    name = r"\xff\xfe"
    for n, key in enumerate([b"\xff\xfe", name.encode()], 2):
        app.send(key, [with_count(name, n)], topic="snapshots")
    server = serve().ready()

    def counts():
        return {each["url"]: each["n"] for each in server.get("/streams")[1]["streams"]}

    assert counts() == {"/streams/%FF%FE": 2, "/streams/%5Cxff%5Cxfe": 3}
    assert {url: server.get(url)[1]["n"] for url in counts()} == counts()
    assert server.gauge("stream_rows", stream=f"{name} (key fffe)", scope="all") == 2
    assert server.gauge("stream_rows", stream=name, scope="all") == 3
    publish(app, name, None)
    wait_for(lambda: counts() == {"/streams/%FF%FE": 2}, "the removal of the one alone")


def test_a_wide_stream_is_whole_and_troubles_have_gauges_past_the_cap(app, serve):
    rows, trouble = in_sectors(300), anomaly("x7", since=5000, silent=["x1"], stuck=["x2"])
    publish_all(app, [fields_of(rows, "wide", anomaly=trouble)])
    server = serve().ready()
    np.testing.assert_allclose(server.get("/streams/wide")[1]["covariance"], np.cov(rows.T))
    found = {
        (s.name, s.labels.get("feature")): s.value for s in server.samples() if "stream" in s.labels
    }
    assert found == {
        ("covstream_incident_open", "x7"): 1,
        ("covstream_incident_blame", "x7"): 0.8,
        ("covstream_incident_since_seconds", None): 5,
        ("covstream_sensor_silent", "x1"): 1,
        ("covstream_sensor_stuck", "x2"): 1,
    }


@pytest.mark.parametrize(
    "flag", ["--path-prefix=/api", "--path-prefix=a b", "--silent-after=soon", "--history-mb=-1"]
)
def test_a_bad_flag_is_named(flag, capsys):
    assert main(["serve", flag]) == 2
    assert flag.partition("=")[0] in capsys.readouterr().err


def test_a_negative_cap_is_refused(app, capsys):
    assert main(["serve", "--max-series=-1", *flags(app)]) == 2
    assert "--max-series" in capsys.readouterr().err
