"""The README and the guides, followed as they are written, on real Kafka."""

import re
import uuid
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from covstream.local.broker import free_port
from tests.docs.shell import Shell, shows
from tests.support.needs import ROOT, tool

GUIDES = ROOT / "docs/guides"


@pytest.fixture
def shell(broker, tmp_path):
    """The tests' broker stands for `covstream broker`, and no port is the default one."""
    variables = {"COVSTREAM_BOOTSTRAP_SERVERS": broker.address, "COVSTREAM_HTTP_PORT": "0"}
    with closing(Shell(tmp_path, variables)) as shell:
        yield shell


def follow(shell, guide, application):
    page = re.sub(
        rf"\b{application}\b", f"{application}-{uuid.uuid4().hex[:8]}", (GUIDES / guide).read_text()
    )
    return shell.follow(page, lambda command: command != "covstream broker &")


def test_shown_output_must_be_there_in_order():
    assert shows("n  12\nmean 3.5\nend", "n 12\n...\nend")
    assert not shows("n 123", "n 12")
    assert not shows("a b c", "a c")
    assert not shows("end\nn 12", "n 12\n...\nend")


@pytest.mark.slow
def test_the_machines_guide_finds_the_fault_and_no_other(shell):
    printed = follow(shell, "machines.md", "factory")["python incidents.py"]
    opened, closed = printed.splitlines()
    assert "14:05" <= opened < "14:30"
    assert " pump-2: flow " in opened
    assert "15:35" <= closed < "17:00"


@pytest.mark.slow
def test_the_portfolio_guide_gives_what_pandas_does(shell, tmp_path):
    printed = follow(shell, "portfolio.md", "desk")["python risk.py"]
    trades = pd.read_csv(tmp_path / "trades.csv", parse_dates=["time"])
    prices = trades.pivot_table("price", trades.time.dt.floor("min"), "symbol", "last")
    covariance = np.log(prices).groupby(prices.index.date).diff().cov()
    weights = pd.Series({"BANK": 0.5, "CHIPS": 0.2, "INDEX": 0, "WATER": 0.3})
    betas = (covariance.INDEX / covariance.INDEX.INDEX).drop("INDEX").to_numpy()
    volatility = (weights @ covariance @ weights * 252 * 390) ** 0.5
    assert f"all time  betas {betas.round(2)}  volatility {volatility:.1%}" in printed


@pytest.mark.slow
def test_the_kubernetes_guides_values_install_in_a_dry_run(tmp_path):
    tool("helm", "run .ci/tools")
    page = (GUIDES / "kubernetes.md").read_text()
    page = re.sub(r"helm (install|upgrade) (.*)", r"helm install \2 --dry-run=client", page)
    with closing(Shell(tmp_path, {"KUBECONFIG": str(tmp_path / "none")})) as shell:
        installed, grown = shell.follow(page, lambda command: command.startswith("helm")).values()
    assert "pump-2 is abnormal, and flow is most to blame." in page
    assert "}} is abnormal, and {{" in installed
    assert "replicas: 4" in grown


@pytest.mark.slow
def test_the_readme_takes_a_users_own_topic_to_a_result(shell, app):
    app.send(b"pump-1", [{"flow": k, "power": 2 * k, "note": "ok"} for k in range(50)], "own")
    tool("curl", "install curl")
    port = free_port()
    page = (ROOT / "README.md").read_text().partition("## Use it on your own topic")[2]
    page = page.replace("kafka:9092", f"{app.address} --application-id {app.id}")
    page = page.replace("telemetry", app.topic("own"))
    page = re.sub(r"(covstream serve .*)", rf"\1 --http-port {port} &", page)
    assert len(shell.follow(page, lambda command: command.startswith("covstream"))) == 2
    served = shell.run(f"curl -s 127.0.0.1:{port}/streams/pump-1", '..."n":50,...')
    assert '"features":["flow","power"]' in served
