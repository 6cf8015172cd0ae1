"""The dashboard, the metrics page and the Compose stack, against the worker's own metrics."""

import json
import os
import re
import subprocess
import sys
from urllib.parse import urlencode

import yaml

from covstream.local.broker import free_port
from covstream.worker.metrics import Metrics
from tests.deploy.probes import await_answer, get
from tests.support.needs import ROOT, tool
from tests.support.waiting import wait_for

DEPLOY = ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "dashboard.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
VARIABLES = {"$namespace": ".*", "$job": "covstream", "$__rate_interval": "1m", "$__range": "1h"}


def catalogue():
    return {
        family.name + "_total" * (family.type == "counter"): (family.type, family.documentation)
        for family in Metrics().registry.collect()
        if family.name.startswith("covstream_")
    }


def metrics_in(text):
    return set(re.findall(r"(covstream_\w+?)(?:_bucket)?\{", text))


def test_the_metrics_page_is_the_catalogue():
    page = (ROOT / "docs/metrics.md").read_text()
    rows = re.findall(r"^\| `(covstream_\w+)\S*` \| (\w+) \| (.+) \|$", page, re.M)
    assert {name: (kind, meaning) for name, kind, meaning in rows} == catalogue()


def test_the_dashboard_shows_every_metric_and_alerts_use_no_other():
    assert metrics_in(" ".join(QUERIES)) == set(catalogue())
    assert metrics_in((DEPLOY / "alerts.yaml").read_text()) <= set(catalogue())


def test_every_panel_has_a_unit_and_a_description():
    for panel in PANELS:
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]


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


def test_every_dashboard_query_has_data_from_the_stacks_worker_and_feed(broker, start, tmp_path):
    prometheus = tool("prometheus", "run .ci/tools")
    worker_port, port = free_port(), free_port()
    variables = os.environ | SERVICES["worker"]["environment"]
    variables["COVSTREAM_BOOTSTRAP_SERVERS"] = broker.address
    variables["COVSTREAM_APPLICATION_ID"] = "dashboard"
    variables["COVSTREAM_HTTP_PORT"] = str(worker_port)
    worker = start([sys.executable, "-m", "covstream", "run"], variables)
    await_answer(worker, worker_port, "/readyz")
    start([sys.executable, DEPLOY / "feed.py"], variables)

    job = {"job_name": "covstream", "static_configs": [{"targets": [f"127.0.0.1:{worker_port}"]}]}
    config = tmp_path / "prometheus.yaml"
    config.write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}))
    options = f"--storage.tsdb.path={tmp_path / 'data'}", f"--web.listen-address=127.0.0.1:{port}"
    await_answer(start([prometheus, f"--config.file={config}", *options]), port, "/-/ready")

    def values(query):
        query = re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], query)
        answer = get(port, "/api/v1/query?" + urlencode({"query": query}))
        assert answer, f"Prometheus refuses {query}"
        return [float(series["value"][1]) for series in json.loads(answer)["data"]["result"]]

    def empty():
        return [query for query in QUERIES if not any(value >= 0 for value in values(query))]

    wait_for(lambda: not empty(), lambda: f"data for {empty()}")
    throughput, latency = (values(query)[0] for query in QUERIES[:2])
    assert throughput > 0
    assert latency > 0
