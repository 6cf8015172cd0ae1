"""The dashboard, the metrics page and the Compose stack, against the worker's own metrics."""

import json
import os
import re
import subprocess
import sys
import uuid

import yaml

from covstream.local.broker import free_port
from covstream.web.gauges import _CATALOGUE
from covstream.worker.metrics import Metrics
from tests.deploy.probes import await_answer
from tests.deploy.prometheus import Prometheus
from tests.support.application import COVSTREAM
from tests.support.needs import ROOT, tool
from tests.support.waiting import wait_for

DEPLOY = ROOT / "deploy"
PANELS, STREAM_PANELS = (
    [p for p in json.loads((DEPLOY / name).read_text())["panels"] if p["type"] != "row"]
    for name in ("dashboard.json", "streams-dashboard.json")
)
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
VARIABLES = {"$namespace": ".*", "$job": "covstream.*", "$__rate_interval": "1m", "$__range": "1h"}
VARIABLES |= {"$stream": "sensor-3", "$scope": "all", "$feature": "x0", "$other": "x1"}
IN_TROUBLE = r"covstream_(incident|sensor)_"  # series that exist only while something is wrong


def queries(panels):
    return [target["expr"] for panel in panels for target in panel["targets"]]


def catalogue():
    return {
        family.name + "_total" * (family.type == "counter"): (family.type, family.documentation)
        for family in Metrics().registry.collect()
        if family.name.startswith("covstream_")
    }


def metrics_in(text):
    return set(re.findall(r"(covstream_\w+?)(?:_bucket)?\{", text))


def test_the_metrics_page_is_the_catalogue():
    page = (ROOT / "docs/reference/metrics.md").read_text()
    rows = re.findall(r"^\| `(covstream_\w+)\S*` \| (\w+) \| (.+) \|$", page, re.M)
    assert {name: (kind, meaning) for name, kind, meaning in rows} == catalogue()


def test_the_dashboard_shows_every_metric_and_alerts_use_no_other():
    assert metrics_in(" ".join(queries(PANELS))) == set(catalogue())
    assert metrics_in((DEPLOY / "alerts.yaml").read_text()) <= set(catalogue())


def test_the_streams_dashboard_and_alerts_use_only_gauges_that_serve_has():
    texts = [file.read_text() for file in DEPLOY.glob("*-alerts.yaml")] + queries(STREAM_PANELS)
    gauges = {f"covstream_{name}" for name in _CATALOGUE}
    assert metrics_in(" ".join(texts)) - gauges == set()


def test_every_panel_has_a_unit_and_a_description():
    for panel in PANELS + STREAM_PANELS:
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]


def test_tiles_ask_for_the_present_and_not_for_the_last_value_in_a_range():
    for panel in PANELS + STREAM_PANELS:
        for target in panel["targets"]:
            assert target.get("instant", False) == (panel["type"] == "stat"), panel["title"]


def test_compose_mounts_files_that_exist_and_publishes_only_on_loopback():
    for service in SERVICES.values():
        for volume in service.get("volumes", []):
            assert (DEPLOY / volume.partition(":")[0]).is_file()
        for port in service.get("ports", []):
            assert port.startswith("127.0.0.1:")


def test_promtool_accepts_the_stacks_configuration():
    command = [tool("promtool", "run .ci/tools"), "check", "config", DEPLOY / "prometheus.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "rules found" in done.stdout


def test_the_dashboards_have_data_from_the_stack_until_its_worker_dies(broker, start, tmp_path):
    ports = {"covstream": free_port(), "covstream-serve": free_port()}
    variables = os.environ | SERVICES["worker"]["environment"]
    variables["COVSTREAM_BOOTSTRAP_SERVERS"] = broker.address
    variables["COVSTREAM_APPLICATION_ID"] = f"dashboard-{uuid.uuid4().hex[:8]}"
    variables["COVSTREAM_WINDOW"] = "2s"  # so that there are soon enough panes for drift
    worker = start([*COVSTREAM, "run", f"--http-port={ports['covstream']}"], variables)
    serve = [*SERVICES["serve"]["command"], f"--http-port={ports['covstream-serve']}"]
    start([*COVSTREAM, *serve], variables)
    prometheus = Prometheus(start, tmp_path, ports)
    await_answer(worker, ports["covstream"], "/readyz")
    start([sys.executable, DEPLOY / "feed.py"], variables)

    def values(query):
        filled = re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], query)
        return [float(series["value"][1]) for series in prometheus.query(filled)]

    def empty():
        wanted = [q for q in queries(PANELS + STREAM_PANELS) if not re.search(IN_TROUBLE, q)]
        return [q for q in wanted if not any(v >= 0 for v in values(q))]

    wait_for(lambda: not empty(), lambda: f"data for {empty()}")
    for query in queries(STREAM_PANELS):
        values(query)  # Prometheus refuses a malformed one
    tiles = {panel["title"]: queries([panel])[0] for panel in PANELS if panel["type"] == "stat"}
    assert values(tiles["Throughput"])[0] > 0
    assert values(tiles["Latency, p99"])[0] > 0
    assert values(tiles["Ready workers"]) == [1]

    worker.kill()
    wait_for(lambda: values(tiles["Ready workers"]) == [0], "the tile to show no worker")
    assert [values(tiles[title]) for title in ("Lag", "Stalest stream", "Last contact")] == [[]] * 3
