"""The replica count under autoscaling, which Helm looks up in a mock of Kubernetes' API server."""

import json
from http import HTTPStatus

import pytest
from prometheus_client import CollectorRegistry

from covstream.listener import Reply, listening
from tests.deploy.chart import only, render

VALUES = {
    "autoscaling": {"mode": "hpa", "minReplicas": 3},
    "podDisruptionBudget": {"enabled": False},
    "serviceAccount": {"create": False},
}
KINDS = {"v1": "Service", "apps/v1": "Deployment", "autoscaling/v2": "HorizontalPodAutoscaler"}
DEPLOYMENTS = "/apis/apps/v1/namespaces/risk/deployments"


def discovery():
    routes = {
        "/version": {"major": "1", "minor": "37", "gitVersion": "v1.37.0"},
        "/api": {"versions": ["v1"]},
        "/apis": {"groups": []},
    }
    for full, kind in KINDS.items():
        group, _, version = full.rpartition("/")
        resource = {"name": f"{kind.lower()}s", "kind": kind, "namespaced": True, "verbs": ["get"]}
        path = f"/apis/{full}" if group else f"/api/{full}"
        routes[path] = {"groupVersion": full, "resources": [resource]}
        if group:
            versions = [{"groupVersion": full, "version": version}]
            routes["/apis"]["groups"].append({"name": group, "versions": versions})
    return routes


@pytest.mark.parametrize(("running", "rendered"), [(None, 3), (6, 6), (0, 0)])
def test_an_install_starts_at_the_least_and_an_upgrade_keeps_the_count(
    running, rendered, tmp_path, monkeypatch
):
    routes = discovery()
    routes[DEPLOYMENTS] = {"apiVersion": "apps/v1", "kind": "DeploymentList", "items": []}
    if running is not None:
        live = {"apiVersion": "apps/v1", "kind": "Deployment", "spec": {"replicas": running}}
        routes[f"{DEPLOYMENTS}/covstream"] = live
        routes[DEPLOYMENTS]["items"] = [live]

    def answer(path, query):
        if path not in routes:
            return Reply(HTTPStatus.NOT_FOUND)
        return Reply(HTTPStatus.OK, json.dumps(routes[path]).encode(), "application/json")

    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "none"))
    monkeypatch.setenv("KUBECACHEDIR", str(tmp_path))
    with listening("127.0.0.1", 0, CollectorRegistry(), answer) as port:
        flags = ["--dry-run=server", f"--kube-apiserver=http://127.0.0.1:{port}"]
        flags += ["--disable-openapi-validation", "--take-ownership"]
        documents = render(flags=flags, **VALUES)
    assert only("Deployment", documents)["spec"]["replicas"] == rendered
