"""The chart on Kubernetes' API server, in a namespace at the restricted Pod Security level."""

import pytest
import yaml

from covstream import __version__
from tests.deploy.chart import CHART, PRODUCTION
from tests.deploy.kubernetes import ApiServer
from tests.support import release

pytestmark = pytest.mark.long
DEPLOYMENTS = "/apis/apps/v1/namespaces/risk/deployments"
SMALL = "--set=features={temp,dewp}", "--set=replicas=6"


@pytest.fixture
def server(start, tmp_path):
    running = ApiServer(start, tmp_path)
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    namespace = {"metadata": {"name": "risk", "labels": labels}}
    assert running.request("POST", "/api/v1/namespaces", namespace)[0] == 201
    accounts = "/api/v1/namespaces/risk/serviceaccounts"  # a controller would make this one
    assert running.request("POST", accounts, {"metadata": {"name": "default"}})[0] == 201
    return running


def deployment(server, name="covstream"):
    return server.request("GET", f"{DEPLOYMENTS}/{name}")[1]["spec"]


def admitted(server, template):
    """The answer to the request that a controller would make for a pod."""
    pod = {"metadata": {"name": "trial"}, "spec": template["spec"]}
    status, reply = server.request("POST", "/api/v1/namespaces/risk/pods?dryRun=All", pod)
    return status == 201 or reply["message"]


def test_upgrades_and_rollbacks_leave_the_count_to_the_autoscaler(server):
    def state():
        spec = deployment(server)
        assert admitted(server, spec["template"]) is True
        return spec["replicas"], spec["template"]["spec"]["containers"][0]["image"]

    server.helm("install", "covstream", release.checkout() / "helm/covstream", *SMALL)
    assert state() == (6, "covstream:0.1.0")
    server.helm("upgrade", "covstream", CHART, "--reuse-values")
    assert state() == (6, f"covstream:{__version__}")
    scaled = "upgrade", "covstream", CHART, *SMALL, "--set=autoscaling.mode=hpa"
    server.helm(*scaled)
    assert state()[0] == 1  # until the autoscaler raises it
    as_autoscaler = f"{DEPLOYMENTS}/covstream/scale?fieldManager=autoscaler"
    assert server.request("PATCH", as_autoscaler, {"spec": {"replicas": 4}})[0] == 200
    server.helm(*scaled, "--set=settings.window=1h")
    assert state()[0] == 4
    assert server.request("PATCH", as_autoscaler, {"spec": {"replicas": 5}})[0] == 200
    server.helm("rollback", "covstream")
    assert state()[0] == 5
    server.helm("rollback", "covstream", "1", "--force-conflicts")
    assert state() == (6, "covstream:0.1.0")
    server.helm("rollback", "covstream", "1", "--force-conflicts")
    assert state() == (6, "covstream:0.1.0")


def test_a_production_install_is_taken_and_its_pods_are_admitted(server):
    for kind in "ServiceMonitor", "PrometheusRule":
        server.define("monitoring.coreos.com", "v1", kind)
    for kind in "ScaledObject", "TriggerAuthentication":
        server.define("keda.sh", "v1alpha1", kind)
    for action in "install", "upgrade":
        server.helm(
            action, "covstream", CHART, f"--values={PRODUCTION}", "--set=serve.enabled=true"
        )
    helm_test = yaml.safe_load(server.helm("get", "hooks", "covstream"))
    worker, serve = (deployment(server, n)["template"] for n in ("covstream", "covstream-serve"))
    assert [admitted(server, pod) for pod in (worker, serve, helm_test)] == [True] * 3
    del worker["spec"]["securityContext"]["seccompProfile"]
    assert "violates PodSecurity" in admitted(server, worker)
    server.helm("uninstall", "covstream")
    assert server.request("GET", DEPLOYMENTS)[1]["items"] == []
