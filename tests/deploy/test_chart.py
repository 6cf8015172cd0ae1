import json
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from pydantic.alias_generators import to_snake

from covstream import __version__
from covstream.settings import Settings, load_settings
from tests.deploy.chart import CHART, PRODUCTION, environment, helm, only, render, worker_pod

ALL_OPTIONS = (PRODUCTION, Path(__file__).with_name("all-options.yaml"))
VALUES = {
    "default": ((), {}),
    "production": ((PRODUCTION,), {}),
    "all options": (ALL_OPTIONS, {}),
    "hpa": ((), {"autoscaling": {"mode": "hpa"}, "calibration": {"configMap": "table"}}),
}
# kubernetes-validate has no schemas for these.
CUSTOM = {"ScaledObject", "TriggerAuthentication", "ServiceMonitor", "PrometheusRule"}


@pytest.fixture(scope="module")
def rendered():
    return {name: render(*files, **values) for name, (files, values) in VALUES.items()}


@pytest.fixture(params=VALUES)
def documents(request, rendered):
    return rendered[request.param]


@pytest.mark.parametrize("name", VALUES)
def test_helm_lints_the_chart(name):
    files, values = VALUES[name]
    done = helm("lint", "--strict", files=files, values=values)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_the_output_fits_kubernetes_schemas(documents, version):
    for document in documents:
        if document["kind"] not in CUSTOM:
            assert kubernetes_validate.validate(document, version, strict=True) == version


def test_pods_meet_the_restricted_pod_security_level(documents):
    for pod in worker_pod(documents)["spec"], only("Pod", documents)["spec"]:
        assert not {"hostNetwork", "hostPID", "hostIPC"} & set(pod)
        context = pod["securityContext"]
        assert context["runAsNonRoot"]
        assert context["runAsUser"] != 0
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        for volume in pod.get("volumes", []):
            assert set(volume) <= {"name", "configMap", "emptyDir", "secret"}
        for container in pod["containers"] + pod.get("initContainers", []):
            assert not any("hostPort" in port for port in container.get("ports", []))
            assert container["securityContext"] | {"readOnlyRootFilesystem": True} == {
                "allowPrivilegeEscalation": False,
                "capabilities": {"drop": ["ALL"]},
                "readOnlyRootFilesystem": True,
            }


def test_selectors_take_the_workers_and_not_the_test_pod(documents):
    for selector in (
        only("Service", documents)["spec"]["selector"],
        only("Deployment", documents)["spec"]["selector"]["matchLabels"],
        only("PodDisruptionBudget", documents)["spec"]["selector"]["matchLabels"],
    ):
        assert selector.items() <= worker_pod(documents)["metadata"]["labels"].items()
        assert not selector.items() <= only("Pod", documents)["metadata"]["labels"].items()


def test_service_links_stay_out_of_the_environment(documents):
    assert worker_pod(documents)["spec"]["enableServiceLinks"] is False


def test_an_autoscaler_owns_the_replica_count(rendered):
    counts = [only("Deployment", each)["spec"].get("replicas") for each in rendered.values()]
    assert counts == [2, None, None, None]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicaz": 3}, "replicaz"),
        ({"settings": {"windw": "1h"}}, "windw"),
        ({"kafka": {"tls": {"enable": True}}}, "enable"),
        ({"resources": {"limits": {"memroy": "1Gi"}}}, "memroy"),
        ({"settings": {"window": "an hour"}}, "window"),
        ({"features": ["x", True]}, "features"),
        ({"kafka": {"properties": {"sasl.password": "x"}}}, "sasl.password"),
        ({"kafka": {"sasl": {"mechanism": "PLAIN"}}}, "kafka.sasl.secret"),
        ({"kafka": {"tls": {"caSecret": "ca"}}}, "kafka.tls.enabled"),
        ({"settings": {"bounds": "calibrated"}}, "calibration.table"),
        ({"calibration": {"table": "{}", "configMap": "x"}}, "not both"),
        ({"autoscaling": {"mode": "hpa", "minReplicas": 7}}, "minReplicas"),
        ({"prometheusRule": {"enabled": True, "without": ["Slow"]}}, "Slow"),
    ],
)
def test_a_wrong_value_is_refused_by_name(values, named):
    done = helm("template", "covstream", values=values)
    assert done.returncode != 0
    assert named in done.stderr


def test_the_chart_offers_every_setting_of_this_version():
    schema = json.loads((CHART / "values.schema.json").read_text())
    offered = set(map(to_snake, schema["properties"]["settings"]["properties"]))
    assert offered | {"features", "bootstrap_servers", "kafka"} == set(Settings.model_fields)
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__


def test_values_reach_the_settings_unchanged(rendered, monkeypatch):
    container = worker_pod(rendered["all options"])["spec"]["containers"][0]
    variables = environment(container, {"covstream-kafka": {"secret": "s3cret"}})
    assert len(variables) == len(container["env"])
    assert variables["OMP_NUM_THREADS"] == "2"
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    settings = load_settings()
    assert settings.model_fields_set == set(Settings.model_fields)
    assert (settings.features, settings.input_topics) == (("x0", "x1"), ("trades", "quotes"))
    assert (settings.window, settings.alpha, settings.max_streams) == (900_000, 0.1, 1_000_000)
    assert (settings.snapshot_interval_ms, settings.manage_topics) == (0, False)
    assert settings.bounds == "calibrated"
    assert {name: value.get_secret_value() for name, value in settings.kafka.items()} == {
        "client.rack": "a",
        "fetch.max.bytes": "10000000",
        "socket.keepalive.enable": "true",
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "worker",
        "sasl.password": "s3cret",
        "ssl.ca.location": "/etc/covstream/ca/root.pem",
        "ssl.certificate.location": "/etc/covstream/client/user.crt",
        "ssl.key.location": "/etc/covstream/client/user.key",
    }


@pytest.mark.parametrize(
    "change", [{"settings": {"window": "1d"}}, {"calibration": {"table": "{}"}}]
)
def test_a_configuration_change_rolls_the_workers(rendered, change):
    assert worker_pod(render(*ALL_OPTIONS, **change)) != worker_pod(rendered["all options"])


def test_keda_watches_both_groups_with_the_workers_credentials(rendered):
    documents = rendered["all options"]
    triggers = [each["metadata"] for each in only("ScaledObject", documents)["spec"]["triggers"]]
    assert [(t["consumerGroup"], t["topic"], t["lagThreshold"]) for t in triggers] == [
        ("risk.merge", "risk.deltas", "2000"),
        ("risk", "trades", "100000"),
        ("risk", "quotes", "100000"),
    ]
    assert {(t["tls"], t["sasl"]) for t in triggers} == {("enable", "scram_sha512")}
    login = only("TriggerAuthentication", documents)["spec"]
    given = {each["parameter"] for each in login["secretTargetRef"] + login["env"]}
    assert given == {"username", "password", "ca", "cert", "key"}


def test_the_rules_are_narrowed_to_the_release(rendered):
    (group,) = only("PrometheusRule", rendered["all options"])["spec"]["groups"]
    (source,) = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"]
    left_out = {r["alert"] for r in source["rules"]} - {r["alert"] for r in group["rules"]}
    assert left_out == {"CovstreamSlow"}
    for rule in group["rules"]:
        assert rule["expr"].count('{job="risk-cov", namespace="risk"}') == rule["expr"].count("{")


def test_the_dashboard_arrives_whole(rendered):
    shipped = only("ConfigMap", rendered["production"])["data"]["covstream.json"]
    assert json.loads(shipped) == json.loads((CHART / "files/dashboard.json").read_text())


@pytest.mark.parametrize(("features", "warns"), [("", True), (["a", "b"], False)])
def test_the_notes_warn_of_missing_features(features, warns):
    done = helm("install", "prices", "--dry-run=client", values={"features": features})
    notes = done.stdout.partition("NOTES:")[2]
    assert "prices.observations" in notes
    assert ("WARNING" in notes) == warns
