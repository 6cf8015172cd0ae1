"""The commands, and the chart's pod, against Kafka with TLS, SCRAM and the documented ACLs."""

import json
import os
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest
from confluent_kafka import Consumer, TopicPartition

from covstream.cli.main import main
from covstream.exchange import save_table
from covstream.local.broker import free_port
from covstream.stats import calibrate
from tests.deploy.chart import PRODUCTION, environment, only, render, worker_pod
from tests.deploy.cluster import SecuredCluster, certificate, documented_acls
from tests.deploy.probes import await_answer, get
from tests.support.waiting import wait_for

ROWS = np.random.default_rng(0).normal(size=(200, 2))
RUN = [sys.executable, "-m", "covstream", "run"]
REFUSED = 'covstream_dead_letters_total{reason="no_features"}'


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    secured = SecuredCluster(tmp_path_factory.mktemp("cluster"))
    with secured.broker:
        yield secured


@pytest.fixture
def covstream(cluster, monkeypatch, capfd, tmp_path):
    """Runs a command as a role, beside rows.csv. Returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("rows.csv", ROWS, delimiter=",", header="a,b", comments="")

    def run(role, application, *arguments, **changes):
        with monkeypatch.context() as patch:
            for name, value in (cluster.variables(role, application) | changes).items():
                patch.setenv(name, value)
            code = main(arguments)
        out, err = capfd.readouterr()
        assert cluster.password not in out + err
        return code, out, err

    return run


def send_and_watch(covstream, application):
    def complete():
        code, out, err = covstream("subscriber", application, "watch", "--once", "--json")
        assert code == 0, err
        return out and json.loads(out)["n"] == len(ROWS) and json.loads(out)

    code, _, err = covstream("sender", application, "send", "rows.csv")
    assert code == 0, err
    snapshot = wait_for(complete, "a snapshot of all the rows")
    np.testing.assert_allclose(snapshot["covariance"], np.cov(ROWS.T), atol=1e-14, rtol=0)
    return snapshot


def worker_variables(cluster, application, port):
    own = {"FEATURES": "a,b", "HTTP_PORT": str(port), "PARTITIONS": "1"}
    settings = {f"COVSTREAM_{name}": value for name, value in own.items()}
    return os.environ | cluster.variables("worker", application) | settings


def test_the_documented_acls_suffice_and_no_secret_shows(cluster, covstream, start, tmp_path):
    cluster.grant(documented_acls("least"))
    port = free_port()
    verbose = {"COVSTREAM_LOG_LEVEL": "DEBUG", "COVSTREAM_KAFKA_DEBUG": "security,conf"}
    eager = {"COVSTREAM_CHECKPOINT_INTERVAL_MS": "100"}
    worker = start(RUN, worker_variables(cluster, "least", port) | verbose | eager)
    await_answer(worker, port, "/readyz")
    send_and_watch(covstream, "least")

    (tmp_path / "other.csv").write_text("c\n1\n")
    assert covstream("sender", "least", "send", "other.csv")[0] == 0
    wait_for(lambda: f"{REFUSED} 1.0" in get(port, "/metrics"), worker.output)
    assert "no_features" in covstream("operator", "least", "dead-letters")[1]
    for command in ["state", "export", "saved"], ["dead-letters", "--resend"], ["reset", "rows"]:
        code, _, err = covstream("operator", "least", *command)
        assert code == 0, err
    wait_for(lambda: f"{REFUSED} 2.0" in get(port, "/metrics"), worker.output)
    with closing(Consumer({"bootstrap.servers": cluster.broker.address, "group.id": "x"})) as admin:
        deltas = TopicPartition("least.deltas", 0)
        wait_for(lambda: admin.get_watermark_offsets(deltas, 10)[0], "covered deltas to be deleted")

    cluster.grant(documented_acls("moved"))
    code, _, err = covstream("worker", "moved", "state", "import", "saved")
    assert code == 0, err

    shown = get(port, "/metrics") + " ".join(psutil.Process(worker.pid).cmdline())
    worker.stop()
    assert worker.wait() == 0
    assert "sasl.password" in worker.output()
    assert cluster.password not in shown + worker.output()


def test_deltas_that_may_not_be_deleted_show_in_the_gauge(cluster, covstream, start):
    missing = "kept.deltas", "DELETE"
    cluster.grant(a for a in documented_acls("kept") if (a.name, a.operation.name) != missing)
    port, eager = free_port(), {"COVSTREAM_CHECKPOINT_INTERVAL_MS": "100"}
    worker = start(RUN, worker_variables(cluster, "kept", port) | eager)
    await_answer(worker, port, "/readyz")
    send_and_watch(covstream, "kept")
    wait_for(lambda: "covered deltas stay" in worker.output(), worker.output)
    wait_for(lambda: "\ncovstream_undeleted_deltas 0.0" not in get(port, "/metrics"), "the gauge")


@pytest.mark.parametrize(
    ("suffix", "operation", "named"),
    [("merge", "READ", "group no-merge.merge"), ("deltas", "WRITE", "Topic authorization failed")],
    ids=["merge", "deltas"],
)
def test_a_missing_acl_stops_the_worker(cluster, covstream, start, suffix, operation, named):
    application = f"no-{suffix}"
    missing = f"{application}.{suffix}", operation
    cluster.grant(a for a in documented_acls(application) if (a.name, a.operation.name) != missing)
    worker = start(RUN, worker_variables(cluster, application, 0))
    send = "sender", application, "send", "rows.csv"
    wait_for(lambda: not worker.running or covstream(*send)[0] == 0, "the input topic")
    wait_for(lambda: not worker.running, "the worker to stop", timeout=60)
    assert worker.wait() == 2, worker.output()
    assert named in worker.output().splitlines()[-1]


@pytest.mark.parametrize("command", [["send", "rows.csv"], ["watch", "--once"]], ids=str)
@pytest.mark.parametrize(
    ("name", "value", "named"),
    [
        ("SASL_PASSWORD", "not-the-password", "SASL_"),
        ("SSL_CA_LOCATION", "other.crt", "SSL_CA_LOCATION"),
        ("SSL_CA_LOCATION", "absent.crt", "SSL_CA_LOCATION"),
    ],
)
def test_a_wrong_password_or_ca_is_named_in_one_line(covstream, command, name, value, named):
    certificate("other.crt")
    changes = {f"COVSTREAM_KAFKA_{name}": value, "COVSTREAM_FEATURES": "a,b"}
    code, _, err = covstream("sender", "least", *command, **changes)
    assert (code, len(err.splitlines())) == (2, 1), err
    assert f"COVSTREAM_KAFKA_{named}" in err
    assert "not-the-password" not in err


def test_a_worker_with_a_wrong_password_stops_and_says_so(cluster, start):
    wrong = {"COVSTREAM_KAFKA_SASL_PASSWORD": "not-the-password"}
    worker = start(RUN, worker_variables(cluster, "least", 0) | wrong)
    assert worker.wait() == 2, worker.output()
    assert "refused the login" in worker.output().splitlines()[-1]
    assert "not-the-password" not in worker.output()


def mounts(pod, documents, secrets):
    """The files and the writable folders that the kubelet would give the first container."""
    maps = {d["metadata"]["name"]: d["data"] for d in documents if d["kind"] == "ConfigMap"}
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    files, writable = {}, []
    for mount in pod["containers"][0]["volumeMounts"]:
        match volumes[mount["name"]]:
            case {"secret": {"secretName": name, "items": items}}:
                data = {item["path"]: secrets[name][item["key"]] for item in items}
            case {"configMap": {"name": name}}:
                data = maps[name]
            case {"emptyDir": _}:
                writable.append(mount["mountPath"])
                continue
        files |= {f"{mount['mountPath']}/{key}": text for key, text in data.items()}
    return {"files": files, "writable": writable}


def test_the_rendered_pod_does_its_job(image, cluster, covstream, start, tmp_path):
    cluster.grant(documented_acls("covstream"))
    past = np.random.default_rng(1).normal(size=(30, len(ROWS), 2))
    save_table(tmp_path / "table", ["a", "b"], calibrate(past, np.eye(2)))
    port = free_port()
    documents = render(
        PRODUCTION,
        features=["a", "b"],
        kafka={"bootstrapServers": cluster.address},
        settings={"replicationFactor": 1, "httpHost": "127.0.0.1", "httpPort": port},
        calibration={"table": (tmp_path / "table").read_text()},
        extraEnv=[{"name": "NUMBA_DEBUG_CACHE", "value": "1"}],
    )
    secrets = {
        "kafka-ca": {"ca.crt": cluster.ca.read_text()},
        "covstream-kafka": {"username": "worker", "password": cluster.password},
    }
    pod = worker_pod(documents)["spec"]
    (container,) = pod["containers"]
    user = pod["securityContext"]["runAsUser"], pod["securityContext"]["runAsGroup"]
    arguments = container.get("command", image.entrypoint) + container["args"]
    sandbox = start(
        image.command(arguments, user, **mounts(pod, documents, secrets)),
        image.environment | environment(container, secrets),
    )
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    for probe in "startupProbe", "readinessProbe", "livenessProbe":
        request = container[probe]["httpGet"]
        await_answer(sandbox, ports[request["port"]], request["path"])

    snapshot = send_and_watch(covstream, "covstream")
    assert snapshot["bounds"]["guarantee"] == "finite-sample"
    assert snapshot["window"]["n"] == len(ROWS)

    hosts = {"/etc/hosts": f"127.0.0.1 {only('Service', documents)['metadata']['name']}\n"}
    helm_test = only("Pod", documents)["spec"]["containers"][0]["command"]
    done = image.run(*helm_test, user=user, files=hosts, writable=())
    assert done.returncode == 0, done.stderr

    (worker,) = psutil.Process(sandbox.pid).children()
    assert (worker.name(), worker.uids().effective) == ("covstream", user[0])
    worker.terminate()
    assert sandbox.wait() == 0
    assert "[cache] data loaded" in sandbox.output()
    assert "[cache] data saved" not in sandbox.output(), "warm_up() misses a kernel"
    assert "ConnectionRefused" in image.run(*helm_test, files=hosts).stderr
